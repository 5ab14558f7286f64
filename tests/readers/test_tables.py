"""Tables, however they were saved, give the same points and labels, or a message that names the cause."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmanifold as tm
from tests.support import Spy, blobs, our_warnings
from torchmanifold.readers import ReadOptions, read_recording

FEATURES, LABELS = (part.numpy() for part in blobs(12, width=4))
FEATURES = FEATURES.astype(float).round(4)
ROWS = [
    ["a", "b", "c", "d", "label"],
    *([*map(str, row), str(label)] for row, label in zip(FEATURES, LABELS, strict=True)),
]
CLASSES = np.random.default_rng(0).permutation(40) % 4
COUNTS = np.random.default_rng(1).poisson(5, size=(40, 10))
SPIKES = pd.DataFrame(COUNTS).add_prefix("n").assign(label=CLASSES)
pytestmark = pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")


def text(rows=ROWS, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def indexed(name, values):
    return text([[name, *ROWS[0]], *([str(value), *row] for value, row in zip(values, ROWS[1:], strict=False))])


def with_cells(cells):
    """`ROWS`, with more cells at the end of some."""
    return text([[*row, *cells.get(number, [])] for number, row in enumerate(ROWS)])


def load(data, **options):
    return read_recording(data, ReadOptions(**options), needs_labels=True)


def read(content, **options):
    Path("data.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load("data.csv", **options)


def assert_holds(found, features, labels):
    np.testing.assert_array_equal(found.features, features)
    np.testing.assert_array_equal(np.unique(found.labels, return_inverse=True)[1], labels)


SAME = {
    "clean": text(),
    "BOM": text([row[::-1][:1] + row[:4] for row in ROWS]).encode("utf-8-sig"),
    "UTF-16": text(delimiter="\t", end="\r\n").encode("utf-16"),
    "UTF-16 without a mark": text().encode("utf-16-be"),
    "semicolons": text(delimiter=";"),
    "decimal commas": text(delimiter=";").replace(".", ","),
    "tabs and decimal commas": text(delimiter="\t").replace(".", ","),
    "quoted decimal commas": text([[f'"{cell.replace(".", ",")}"' for cell in row] for row in ROWS]),
    "declared separator": "sep=;\n" + text(delimiter=";"),
    "old Mac line ends": text(end="\r"),
    "blank rows": "\n" + text(end="\n\n,,,,\n"),
    "title": "Recordings, day 3\n" + text(),
    "padded title": "Label study;;;;\n;;;;\n" + text(delimiter=";"),
    "settings above": "Sampling rate,30000,Hz\nLabel,mouse 3\n" + text(),
    "groups of columns": "V1,,V2,,\n" + text(),
    "empty columns": text([["", *row, "", ""] for row in ROWS]),
    "spaces": text(delimiter=" , "),
    "numpy.savetxt": "# " + text(delimiter=" "),
    "aligned with spaces": text([[cell.rjust(9) for cell in row] for row in ROWS], delimiter=" "),
    "capitals": text().replace("label", "Label"),
    "minus signs": text().replace("-", "−"),
    "labels as floats": text([ROWS[0], *([*row[:4], row[4] + ".0"] for row in ROWS[1:])]),
    "text labels": text([ROWS[0], *([*row[:4], f'"kind, {row[4]}"'] for row in ROWS[1:])]),
    "angles": text([ROWS[0], *([*row[:4], f"{22.5 + 90 * int(row[4])}°"] for row in ROWS[1:])], ";").replace(".", ","),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode("utf-16")),
}
# Each with the words of its warning.
SAME_WITH_A_WARNING = {
    "Windows code page": (text().replace("a,b", "é,b", 1).encode("cp1252"), "Windows-1252"),
    "unnamed index": (indexed("", range(12)), "as an index"),
    "index after filtering": (indexed("Unnamed: 0", [1, 2, 5, *range(10, 19)]), "'Unnamed: 0' is left out"),
    "named row numbers": (indexed("k", range(12, 0, -1)), "numbers the rows"),
    "every other trial": (indexed("k", range(100, 124, 2)), "numbers the rows"),
    "row names": (indexed("id", "abcdefghijkl"), "'id' is left out"),
    "R's row names": (indexed("", range(1, 13))[1:], "as an index"),
    "dates with spaces, between tabs": (indexed("day", ["15 Mar 2024"] * 12).replace(",", "\t"), "holds no numbers"),
    "dates with spaces, between spaces": (indexed("day", ["15 Mar 2024"] * 12).replace(",", " , "), "holds no numbers"),
    "dates": (indexed("day", [f"2024-03-{day:02}" for day in range(1, 13)]), "holds no numbers"),
    "remarks": (with_cells({0: ["what happened"], 3: ['"moved,\ntwice"'], 5: ["2 licks"]}), "holds no numbers"),
    "remarks without a name": (with_cells({4: ["", "see lab book"]}), "holds no numbers"),
    "a number among few remarks": (with_cells({0: ["extra"], 3: ["3"], 5: ["odd"]}), "holds no numbers"),
    "units": (text([ROWS[0], ["Hz"] * 4, *ROWS[1:]]), "hold no number are left out: 2"),
    "footer": (text() + "\nExported by the rig\n", "hold no number are left out: 15"),
    "repeated header": (text([*ROWS[:7], ROWS[0], *ROWS[7:]]), "hold no number are left out: 8"),
    "total": (text([*ROWS, [*map(str, FEATURES.sum(axis=0)), "Total"]]), "sum up the others are left out: 14"),
    "unnamed mean": (text([*ROWS, list(map(str, FEATURES.mean(axis=0)))]), "sum up the others"),
}
REFUSED = {
    "empty cell": (text().replace(ROWS[3][1], "", 1), "empty cell in row 4, column 'b'"),
    "empty label": (text([*ROWS, ROWS[1][:4]]), "empty cell in row 14, column 'label'"),
    "missing label": (text([*ROWS, [*ROWS[1][:4], "NA"]]), "'NA' in row 14"),
    "missing trial": (text([*ROWS, ["", "", "", "", "1"]]), "row 14, column 'a'.*drop_missing"),
    "spreadsheet error": (text().replace(ROWS[3][1], "#N/A", 1), "'#N/A' in row 4, column 'b'"),
    "nan": (text().replace(ROWS[3][1], "nan", 1), "'nan' in row 4"),
    "infinity": (text().replace(ROWS[3][1], "inf", 1), "'inf' in row 4"),
    "text cell": (text().replace(ROWS[3][1], "about 3", 1), "'about 3' in row 4, column 'b'"),
    "header sorted into the data": (text(ROWS[1:4] + ROWS), "above its header"),
    "unquoted decimal commas": (text().replace(".", ","), "semicolons or tabs"),
    "one shifted row": (text([*ROWS, *ROWS[1:] * 10, ["1"] * 9]), "row 134.*semicolons or tabs"),
    "stray quotes": (with_cells({0: ["note"], 2: ['"so'], 6: ['so"']}), "quote in row 3"),
    "open quote": (with_cells({0: ["note"], 2: ['"so']}), "open quote"),
    "mixed notations": (text(delimiter=";").replace(".", ",", 7), "notation"),
    "thousands or decimals": ("a;b;label\n1,234;5;0\n2,500;7;0\n", "`decimal='point'`"),
    "no label column": (text().replace("label", "kind"), "'kind'.*`labels="),
    "no header": (text(ROWS[1:]), "no header"),
    "two label columns": (text([[*row, row[4]] for row in ROWS]), "2 label columns"),
    "header only": (text(ROWS[:1]), "no rows"),
    "empty": ("", "empty"),
    "cut workbook": (b"PK\x03\x04...", "damaged"),
    "cut archive": (gzip.compress(text().encode())[:99], "damaged"),
    "picture": (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "is an image, which is not read"),
}


@pytest.mark.parametrize("name", SAME)
def test_ways_of_saving_a_table_give_the_same_data(name):
    with our_warnings() as messages:
        assert_holds(read(SAME[name]), FEATURES, LABELS)
    assert messages == []


@pytest.mark.parametrize("name", SAME_WITH_A_WARNING)
def test_what_is_left_out_is_named(name):
    content, message = SAME_WITH_A_WARNING[name]
    with pytest.warns(tm.ManifoldWarning, match=message):
        assert_holds(read(content), FEATURES, LABELS)


@pytest.mark.parametrize("name", REFUSED)
def test_other_tables_are_refused_with_the_cause(name):
    with pytest.raises(ValueError, match=REFUSED[name][1]):
        read(REFUSED[name][0])


@given(
    form=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    exponent=st.integers(-9, 9),
    index=st.booleans(),
)
def test_what_pandas_writes_is_read_back(form, encoding, exponent, index):
    frame = pd.DataFrame(FEATURES * 1.2345 * 10.0**exponent, columns=list("äbcd")).assign(label=LABELS)
    frame.to_csv("data.csv", sep=form[0], decimal=form[1], encoding=encoding, index=index)
    np.testing.assert_allclose(load("data.csv").features, frame.iloc[:, :4], rtol=1e-9)


NO_NEURONS = {
    "trial": np.random.default_rng(2).permutation(60)[:40],
    "stimOnset_ms": np.random.default_rng(2).uniform(0, 900, 40),
    "x": np.random.default_rng(2).uniform(1, 3, 40).cumsum(),
    "b": np.arange(40) // 8,
    "t": np.arange(40) % 20 * 2.5,
    "angle": 22.5 * CLASSES,
    "k": SPIKES.groupby("label").cumcount(),
    "correct": COUNTS[:, 0] > 4,
}


@pytest.mark.parametrize("name", NO_NEURONS)
@pytest.mark.parametrize("as_file", [True, False])
def test_facts_about_the_trial_are_no_neurons(name, as_file):
    frame = SPIKES.assign(**{name: NO_NEURONS[name]})
    frame.to_csv("data.csv", index=False)
    data = "data.csv" if as_file else frame
    with pytest.warns(tm.ManifoldWarning, match=f"'{name}' is left out"):
        found = load(data)
    assert_holds(found, COUNTS, CLASSES)
    assert f"Left out: '{name}'" in found.account["summary"]
    with our_warnings() as messages:
        assert load(data, ignore=name).features.shape == (40, 10)
        assert load(data, features="*").features.shape == (40, 11)
    assert messages == []


def test_doubtful_columns_stay_with_a_warning():
    with pytest.warns(tm.ManifoldWarning, match="unlike the others count as features too: 'pupil'"):
        assert load(SPIKES.assign(pupil=COUNTS[::-1, 0])).features.shape == (40, 11)
    with pytest.warns(tm.ManifoldWarning, match="'n10' counts as a feature, but is constant within each class"):
        assert load(SPIKES.assign(n10=CLASSES == 1).astype(int)).features.shape == (40, 11)


def test_ordinary_features_raise_no_doubt():
    from sklearn.datasets import load_digits, load_iris, load_wine

    noiseless = pd.DataFrame(np.eye(4)[CLASSES], columns=list("wxyz")).assign(target=CLASSES)
    for frame in [*(one(as_frame=True).frame for one in (load_iris, load_wine, load_digits)), noiseless]:
        with our_warnings() as messages:
            assert read(frame.to_csv(index=False), labels="target").features.shape[1] == frame.shape[1] - 1
        assert messages == []


@pytest.mark.parametrize(
    "header", [951_000_000 + 7 * np.arange(10), [17, 3, 45, 8, 21, 5, 9, 12, 30, 1], np.arange(10) / 4]
)
def test_numbers_can_name_the_columns(header):
    content = pd.DataFrame(COUNTS // 2, columns=header).to_csv(index=False)
    with pytest.warns(tm.ManifoldWarning, match="taken as its header"):
        np.testing.assert_array_equal(read(content, labels="none").features, COUNTS // 2)
    assert len(read(content, labels="none", header=False).features) == 41


@pytest.mark.parametrize("seed", range(8))
def test_a_first_point_is_no_header(seed):
    random = np.random.default_rng(seed)
    values = random.poisson(np.sort(random.uniform(0, 10 ** (1 + seed % 3), 3 + 2 * seed)), size=(30, 3 + 2 * seed))
    with our_warnings() as messages:
        found = read(pd.DataFrame(values).to_csv(index=False, header=False), labels="none")
    np.testing.assert_array_equal(found.features, values)
    assert messages == []


def test_remarks_may_hold_other_separators():
    content = pd.DataFrame(FEATURES).add_prefix("n").assign(remark="a; b | c").to_csv(index=False)
    np.testing.assert_array_equal(read(content, labels="none").features, FEATURES)


def test_labels_that_look_alike():
    assert len(set(read("a,label\n0.5,\u00e9 x\n0.7,e\u0301\u00a0x\n").labels)) == 1
    assert len(set(read("a,label\n0.5,é\n".encode() + "0.7,é\n".encode("cp1252")).labels)) == 1
    with pytest.warns(tm.ManifoldWarning, match="'Cat.' and 'cat' count as two"):
        read("a,label\n0.5,cat\n0.7,Cat.\n0.2,cat\n")
    with pytest.warns(tm.ManifoldWarning, match="'1.1' and '1.10' count as one"):
        read("a,label\n0.5,1.1\n0.7,1.10\n")


def test_labels_in_a_table_of_their_own():
    features = text([["id", *ROWS[0][:4]], *([str(index), *row[:4]] for index, row in enumerate(ROWS[1:]))])
    pairs = [[str(index), str(label)] for index, label in enumerate(LABELS)]
    for content, name in [
        (text([["id", "label"], *pairs]), "labels.csv"),
        (text([["", "0"], *pairs]), "labels.csv"),
        (text([["kind", "size"], *([label, "3"] for _, label in pairs)]), "labels.csv:kind"),
        (text([[label for _, label in pairs]]), "labels.csv"),
        (text([["label"], *([f"a kind, {label}"] for _, label in pairs)]), "labels.csv"),
    ]:
        Path("labels.csv").write_text(content)
        assert_holds(read(features, labels=name), FEATURES, LABELS)
    for content, message in [
        (text([["id", "label"], *pairs[::-1]]), "in one order"),
        ("kind\n" + "a\nb\n" * 6, "header or a class"),
    ]:
        Path("labels.csv").write_text(content)
        with pytest.raises(ValueError, match=message):
            read(features, labels="labels.csv")


@pytest.mark.parametrize("spacer", ["'", "’", " ", "\u202f"])
def test_thousands_may_be_set_apart(spacer):
    content = f"a;b;label\n1{spacer}234,5;5;0\n2{spacer}000{spacer}001;7;0\n"
    assert read(content).features.tolist() == [[1234.5, 5], [2_000_001, 7]]


def test_options_name_other_columns():
    found = read(text().replace("label", "kind"), labels="kind", latents="a", ignore="b")
    np.testing.assert_equal([found.features, found.latents, found.labels], [FEATURES[:, 2:], FEATURES[:, :1], LABELS])
    np.testing.assert_equal(read(text(ROWS[1:]), labels="5").features, FEATURES)
    np.testing.assert_equal(read(text(), features="[ab]", labels="none").features, FEATURES[:, :2])
    assert read("a;b;label\n1.234;5,5;0\n2.500,5;7;0\n").features.tolist() == [[1234, 5.5], [2500.5, 7]]
    assert read("a;b;label\n1,234;5;0\n2,500;7;0\n", decimal="comma").features.tolist() == [[1.234, 5], [2.5, 7]]


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet", "frame"])
def test_missing_trials_are_dropped_on_request_and_counted(kind):
    frame = SPIKES.astype("Int64").assign(label=np.array(list("abcd"))[CLASSES])
    frame.loc[3, "n2"] = frame.loc[5, "label"] = frame.loc[8, "n0":"n9"] = None
    data = frame if kind == "frame" else f"data.{kind}"
    if kind != "frame":
        getattr(frame, "to_excel" if kind == "xlsx" else f"to_{kind}")(data, index=False)
    with pytest.raises(ValueError, match="drop_missing=True"):
        load(data)
    found = load(data, drop_missing=True)
    assert_holds(found, np.delete(COUNTS, [3, 5, 8], axis=0), np.delete(CLASSES, [3, 5, 8]))
    assert "Dropped as missing: 3 points." in found.account["summary"]


def test_other_files_of_tables():
    SPIKES.to_parquet("a.parquet")
    SPIKES.set_index("label").to_parquet("indexed.parquet")
    pd.DataFrame({"embedding": list(COUNTS), "label": pd.Categorical(CLASSES)}).to_parquet("vectors.parquet")
    SPIKES.to_feather("a.feather")
    SPIKES.to_csv("a.csv.zip", index=False)
    SPIKES.to_csv("really_text.xls", index=False, sep="\t")
    SPIKES.to_excel("a.xlsx", index=False)
    for path in Path().iterdir():
        with our_warnings() as messages:
            assert_holds(load(path), COUNTS, CLASSES)
        assert messages == []
    with zipfile.ZipFile("a.csv.zip", "a") as archive:
        archive.writestr("b.csv", "")
    with pytest.raises(ValueError, match=r"2 files: a.csv, b.csv"):
        load("a.csv.zip")


def test_a_workbook_as_people_make_it():
    order = np.argsort(LABELS, kind="stable")
    book = openpyxl.Workbook()
    book.active.append(["The second sheet has the rates."])
    sheet = book.create_sheet("Day 1")
    sheet["B1"] = "Firing rates, mouse 3"
    sheet.merge_cells("B1:G1")
    for row in [
        [],
        [None, "Label ", *"abcd", "Comments"],
        *([None, f"kind {LABELS[one]}", *FEATURES[one]] for one in order),
    ]:
        sheet.append(row)
    for top in (4, 8, 12):
        sheet.merge_cells(f"B{top}:B{top + 3}")
    sheet["G5"], sheet["C6"] = "sleepy", str(sheet["C6"].value).replace(".", ",")
    sheet.append([None, "Mean", *FEATURES.mean(axis=0).round(1)])
    book.save("a.xlsx")
    assert_holds(load("a.xlsx"), FEATURES[order], LABELS[order])

    book.copy_worksheet(sheet).title = "Day 2"
    book["Day 2"]["D7"] = "oops"
    book.save("a.xlsx")
    with pytest.raises(ValueError, match=r"several tables.*'Day 1' \(16 × 7\); 'Day 2'"):
        load("a.xlsx")
    assert_holds(load("a.xlsx", sheet="Day 1"), FEATURES[order], LABELS[order])
    with pytest.raises(ValueError, match="'oops' in row 7, column 'b'"):
        load("a.xlsx", sheet="Day 2")


@pytest.mark.parametrize("kind", ["csv", "xlsx", "frame"])
def test_neurons_as_rows(kind):
    frame = SPIKES.set_axis([f"trial {row}" for row in range(40)]).T
    data = frame if kind == "frame" else f"data.{kind}"
    if kind != "frame":
        (frame.to_csv if kind == "csv" else frame.to_excel)(data)
    with pytest.raises(ValueError, match="feature,point"):
        load(data)
    assert_holds(load(data, axes="feature,point"), COUNTS, CLASSES)


@pytest.mark.parametrize("trials", [np.arange(40), NO_NEURONS["k"]], ids=["through the table", "in each class"])
@pytest.mark.parametrize(("name", "units"), [("neuron", "n{}".format), ("u", int)])
def test_long_tables(trials, name, units):
    wide = pd.DataFrame(COUNTS, columns=map(units, range(10))).assign(trial=trials, label=CLASSES)
    content = wide.melt(["trial", "label"], var_name=name, value_name="count").to_csv(index=False)
    with pytest.raises(ValueError, match=f"`axes='point=trial,feature={name}'` and `features='count'`"):
        read(content)
    assert_holds(read(content, axes=f"point=trial,feature={name}"), COUNTS, CLASSES)

    lines = content.splitlines(keepends=True)
    with pytest.raises(ValueError, match=r"1 of 40 points.*if it means zero"):
        read("".join(lines[:-1]), axes=f"point=trial,feature={name}")
    with pytest.raises(ValueError, match=r"Row 402 .* same 'trial' and"):
        read(content + lines[1], axes=f"point=trial,feature={name}")


def test_long_tables_with_time():
    cube = np.random.default_rng(0).normal(size=(12, 5, 3))
    index = pd.MultiIndex.from_product(
        [range(12), [-0.1, 0, 0.1, 0.2, 1], list("abc")], names=["trial", "time", "unit"]
    )
    frame = pd.DataFrame({"rate": cube.ravel(), "label": LABELS.repeat(15)}, index).reset_index()
    with pytest.raises(ValueError, match="point=trial,time=time,feature=unit"):
        load(frame)
    late_first = frame.sort_values("time", ascending=False, kind="stable")
    found = load(late_first, axes="point=trial,time=time,feature=unit", window=(1, 3))
    np.testing.assert_allclose(found.features, cube[:, 1:3].mean(axis=1))
    half = frame.pivot(index=["trial", "time", "label"], columns="unit", values="rate").reset_index()
    assert_holds(load(half, axes="point=trial,time=time", pooling="steps"), cube, LABELS)


def test_labels_in_another_order_than_the_frame_are_refused():
    with pytest.raises(ValueError, match="different orders"):
        load(SPIKES.drop(columns="label"), labels=SPIKES["label"].sort_values())


@pytest.mark.parametrize("cell", [np.ndarray.tolist, np.asarray, list, tuple, torch.tensor], ids=lambda f: f.__name__)
@pytest.mark.parametrize("options", [{}, {"index": False, "sep": ";"}, {"index": False, "sep": "\t"}], ids=str)
def test_a_vector_in_each_cell_of_a_csv(cell, options):
    vectors, spy = np.random.default_rng(0).normal(size=(12, 40)).round(3), Spy()
    table = pd.DataFrame({"label": np.arange(12) % 3, "embedding": [cell(row) for row in vectors]})
    table.to_csv("vectors.csv", **options)
    for features in (None, "embedding"):
        tm.analyze("vectors.csv", analyses={"spy": spy}, features=features, progress=False)
        np.testing.assert_allclose(spy.features[-1], vectors, atol=1e-6)


def test_vectors_that_were_cut_when_they_were_saved_are_refused():
    pd.DataFrame({"label": [0, 1] * 3, "embedding": list(np.ones((6, 2000)))}).to_csv("cut.csv", index=False)
    with pytest.raises(ValueError, match=r"row 2, column 'embedding' whose middle .* `to_parquet`"):
        tm.analyze("cut.csv")


def test_brackets_in_names_and_labels_are_no_vectors():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 500))).rename(columns="cell ({})".format)
    table.assign(label=[(1, 0, 0), (0, 1, 0)] * 6).to_csv("cells.csv", index=False)
    recording = read_recording("cells.csv", ReadOptions())
    assert recording.features.shape == (12, 500) and set(recording.labels) == {"(1, 0, 0)", "(0, 1, 0)"}
