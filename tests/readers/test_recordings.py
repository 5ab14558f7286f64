"""Files of arrays, and the layouts that recordings come in."""

import re
from datetime import datetime, timezone
from pathlib import Path

import h5py
import hdf5storage
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmanifold as tm
from tests.support import ROOT, our_warnings
from torchmanifold.readers import ReadOptions, read_recording

CUBE = np.random.default_rng(0).poisson(5, size=(3, 8, 6, 10)).astype(float)  # class, point, time, feature
RATES, LABELS = CUBE.mean(axis=2).reshape(24, 10), np.arange(3).repeat(8)
NAMES = np.array(["cat", "mouse", "émeu"])[LABELS]


def load(data, labels=None, **options):
    return read_recording(data, ReadOptions(labels=labels, **options), needs_labels=True)


def assert_holds(found, features=RATES, labels=LABELS):
    values = found.features.toarray() if scipy.sparse.issparse(found.features) else found.features
    np.testing.assert_allclose(values, features)
    np.testing.assert_array_equal(found.labels, labels)


def cell(*items):
    cells = np.empty((1, len(items)), object)
    for place, item in enumerate(items):
        cells[0, place] = item
    return cells


@pytest.fixture(scope="module", params=["5", "7.3"])
def matlab(request, tmp_path_factory):
    path = str(tmp_path_factory.mktemp("matlab") / "data.mat")
    trials = np.empty((1, 24), [("rates", object), ("name", object)])
    for place in range(24):
        trials[0, place] = (RATES[place : place + 1], str(NAMES[place]))
    neurons = {f"neuron{one}": cell(*CUBE.reshape(24, 6, 10)[:, :, one : one + 1]) for one in range(6)}
    content = {
        "subject": {"rates": cell(RATES[:5], RATES), "angle": 22.5 * LABELS[None], "names": cell(*map(str, NAMES))},
        "cube": CUBE,
        "trials": trials,
        "classes": cell(RATES[:8].T, RATES[8:15].T, RATES[16:].T),
        "grid": cell(*RATES[:, None]).reshape(3, 8),
        "D": {**neurons, "speed": neurons["neuron0"]},
    }
    if request.param == "5":
        scipy.io.savemat(path, content)
    else:
        hdf5storage.savemat(path, content, store_python_metadata=False)
    return path


def test_matlab_cells_and_structs(matlab):
    with our_warnings() as messages:
        assert_holds(load(matlab, "subject/angle", features="subject/rates/1"), labels=22.5 * LABELS)
        assert_holds(load(matlab, "subject/names", features="/subject/rates/1"), labels=NAMES)
        assert_holds(load(matlab, "trials/*/name", features="trials/*/rates"), labels=NAMES)
        assert_holds(load(matlab, features="cube", axes="class,point,time,feature"))
        assert_holds(load(matlab, features="grid", axes="class,point,feature"))
        assert_holds(load(matlab, features="classes"), np.delete(RATES, 15, axis=0), np.delete(LABELS, 15))
    assert messages == []


def test_a_struct_with_a_field_for_each_neuron(matlab):
    options = {"labels": LABELS, "axes": "feature,point,time"}
    with pytest.warns(tm.ManifoldWarning, match="unlike the others count too: 'speed'"):
        load(matlab, features="D", **options)
    assert_holds(load(matlab, features="D/neuron*", **options), RATES[:, :6])
    assert_holds(load(matlab, features="D", ignore="speed", **options), RATES[:, :6])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "cube (3 × 8 × 6 × 10)"),
        (
            {"features": "subject/rates/2"},
            "count from 0. Choose one with `features`. Contents: subject/rates/0 (5 × 10)",
        ),
        ({"features": "subject/rates/1"}, "subject/angle (24)"),
        ({"features": "subject/rates/1", "labels": "angle"}, "trials/0 to trials/23 (24 items)"),
        ({"features": "cube/rates"}, "an array of shape (3, 8, 6, 10)"),
    ],
)
def test_a_wrong_path_lists_the_contents(matlab, options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        load(matlab, **options)


def test_sparse_matrices_and_char_matrices():
    sparse = scipy.sparse.csc_matrix(RATES * (RATES > 5))
    scipy.io.savemat("a.mat", {"features": sparse.T, "labels": NAMES})
    assert_holds(load("a.mat", axes="feature,point"), sparse.toarray(), NAMES)
    scipy.sparse.save_npz("a.npz", sparse)
    assert scipy.sparse.issparse(load("a.npz", LABELS).features)
    assert_holds(load("a.npz", LABELS), sparse.toarray())
    assert_holds(load(torch.tensor(sparse.toarray()).to_sparse(), LABELS), sparse.toarray())
    with h5py.File("b.mat", "w", userblock_size=512) as file:
        group = file.create_group("features")
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(24))
        group.update(data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8"))
        file.create_dataset("kinds", data=[[1]]).attrs["MATLAB_class"] = np.bytes_("categorical")
    assert_holds(load("b.mat", LABELS), sparse.toarray())
    with pytest.raises(ValueError, match="cellstr"):
        load("b.mat", "kinds")


def test_hdf5():
    with h5py.File("data.h5", "w") as file:
        file["v1/responses"] = CUBE.mean(axis=2).transpose(2, 0, 1)
        file["v1/names"] = ["cat", "mouse", "émeu"]
        file["trials"] = np.rec.fromarrays([LABELS, RATES[:, 0], RATES[:, 1]], names="kind,size,angle")
        file.update({f"single/trial{place}": RATES[place] for place in range(24)})
        file["broken"] = h5py.SoftLink("/absent")
    assert_holds(load("data.h5", "v1/names", features="v1/responses", axes="feature,class,point"), labels=NAMES)
    found = load("data.h5", "trials/kind", features="single", latents=["trials/size", "trials/angle"])
    assert_holds(found)
    np.testing.assert_array_equal(found.latents, RATES[:, :2])
    with pytest.raises(ValueError, match=re.escape("v1/names (3, text); v1/responses (10 × 3 × 8)")):
        load("data.h5")


def test_netcdf_gaps_and_packing():
    packed = (6 * (RATES - 2)).round().astype("i2")
    packed[4, 2] = -999
    attributes = {"_FillValue": np.int16(-999), "scale_factor": np.float64(1 / 6), "add_offset": np.float64(2)}
    letters = np.char.encode(NAMES, "utf-8").astype("S5").view("S1").reshape(24, 5)
    with scipy.io.netcdf_file("old.nc", "w") as file:
        for name, size in {"trial": 24, "unit": 10, "letter": 5}.items():
            file.createDimension(name, size)
        rates = file.createVariable("rates", "h", ("trial", "unit"))
        rates[:] = packed
        for name, value in attributes.items():
            setattr(rates, name, value)
        file.createVariable("kind", "c", ("trial", "letter"))[:] = letters
    with h5py.File("new.nc", "w") as file:
        file.update(rates=packed, kind=letters)
        file["rates"].attrs.update(attributes)
        for axis, name in enumerate(["trial", "unit"]):
            file.create_dataset(name, (packed.shape[axis],), "f4")
            file[name].make_scale("This is a netCDF dimension but not a netCDF variable.")
            file["rates"].dims[axis].attach_scale(file[name])
    for name in ("old.nc", "new.nc"):
        with pytest.raises(ValueError, match=re.escape("rates (24 × 10, trial × unit)")):
            load(name, "kind", features="rate")
        with pytest.raises(ValueError, match="row 4, column 2"):
            load(name, "kind", features="rates")
        assert_holds(
            load(name, "kind", features="rates", drop_missing=True), np.delete(RATES, 4, 0), np.delete(NAMES, 4)
        )


@pytest.mark.filterwarnings("ignore")
def test_the_recipe_for_spike_times_in_nwb():
    pynwb = pytest.importorskip("pynwb")
    pytest.importorskip("pynapple")
    counts, random = CUBE[:, :, 0].reshape(24, 10).astype(int), np.random.default_rng(0)
    session = pynwb.NWBFile("gratings", "session", datetime(2020, 1, 1, tzinfo=timezone.utc))
    session.add_trial_column("orientation", "in degrees")
    for trial in range(24):
        session.add_trial(start_time=float(trial), stop_time=trial + 1.0, orientation=22.5 * LABELS[trial])
    for unit in counts.T:
        late = np.arange(24) + 0.8
        session.add_unit(
            spike_times=np.sort([*(np.arange(24).repeat(unit) + random.uniform(0, 0.5, unit.sum())), *late])
        )
    with pynwb.NWBHDF5IO("session.nwb", "w") as file:
        file.write(session)

    with pytest.raises(ValueError, match=r"'Spike times in NWB' of docs/recordings.md"):
        load("session.nwb")
    section = (ROOT / "docs/recordings.md").read_text(encoding="utf-8").partition("## Spike times in NWB")[2]
    exec(re.search(r"```py\n(.*?)```", section, re.DOTALL)[1], {})
    assert_holds(load("counts.npz"), counts, 22.5 * LABELS)


@given(st.permutations(range(4)))
def test_axes_in_any_order(order):
    roles = np.array(["class", "point", "time", "feature"])[list(order)]
    found = load(CUBE.transpose(order), axes=list(roles))
    by_class = np.argsort(found.labels, kind="stable")
    np.testing.assert_allclose(found.features[by_class], RATES)
    np.testing.assert_array_equal(found.labels[by_class], LABELS)


def test_what_becomes_of_time():
    trials, options = CUBE.reshape(24, 6, 10), {"axes": "class,point,time,feature"}
    assert_holds(load(CUBE, window=(2, 5), **options), trials[:, 2:5].mean(axis=1))
    last = load(CUBE, pooling="last", window=(0, 4), **options)
    assert_holds(last, trials[:, 3])
    assert "Time step 3 is used." in last.account["summary"]
    assert_holds(load(CUBE, pooling="flatten", **options), trials.reshape(24, 60))
    binned = load(CUBE, pooling="steps", window=(1, 6), bin_size=2, **options)
    assert_holds(binned, (trials[:, [1, 3]] + trials[:, [2, 4]]) / 2)
    assert "Time steps 1 to 4, averaged in 2 bins of 2, each give a point." in binned.account["summary"]

    uneven = [trial[: 3 + place % 4] for place, trial in enumerate(trials)]
    assert_holds(load(uneven, LABELS, axes="point,time,feature"), [trial.mean(axis=0) for trial in uneven])
    assert_holds(load(uneven, LABELS, axes="point,time,feature", pooling="steps", window=(0, 3)), trials[:, :3])


def test_labels_and_latents_along_an_axis():
    cube = RATES.reshape(3, 8, 10)
    assert_holds(load(cube, ["cat", "mouse", "émeu"], axes="class,point,feature"), labels=NAMES)
    assert_holds(load(cube, LABELS.reshape(3, 8), axes="point,point,feature"))
    assert_holds(load(cube, np.arange(8) % 2, axes="point,point,feature"), labels=np.arange(24) % 2)
    assert_holds(load(RATES.reshape(3, 2, 4, 10), axes="class,class,point,feature"), labels=np.arange(6).repeat(4))
    np.testing.assert_equal(load(cube, latents=np.eye(3), axes="class,point,feature").latents, np.eye(3)[LABELS])
    np.testing.assert_equal(load(RATES, LABELS[None], latents=RATES[None, :, 0]).latents, RATES[:, :1])


def test_one_array_for_each_class():
    parts, kept = [RATES[:8], RATES[8:15], RATES[16:]], np.arange(24) != 15
    torch.save([torch.tensor(part.T) for part in parts], "list.pt")
    np.savez("named.npz", cat=parts[0], mouse=parts[1], émeu=parts[2])
    for data in (parts, [part.T for part in parts], "list.pt"):
        assert_holds(load(data), RATES[kept], LABELS[kept])
    assert_holds(load("named.npz", axes="class,point,feature"), RATES[kept], NAMES[kept])
    equal = [part.T for part in np.split(RATES, 3)]
    with pytest.raises(ValueError, match="`axes='class,feature,point'` for 3 classes of 8 points"):
        load(equal)
    assert_holds(load(equal, axes="class,feature,point"))


def test_gaps_are_dropped_on_request_and_counted():
    padded = np.ma.array(RATES.reshape(3, 8, 10))
    padded[1, 6:] = padded[:, :, 4] = np.ma.masked
    with pytest.raises(ValueError, match="drop_missing=True"):
        load(padded, axes="class,point,feature")
    found = load(padded, axes="class,point,feature", drop_missing=True)
    assert_holds(found, np.delete(np.delete(RATES, [14, 15], 0), 4, 1), np.delete(LABELS, [14, 15]))
    assert "Dropped as missing: 2 points and 1 feature." in found.account["summary"]
    assert_holds(load(RATES, [None, *NAMES[1:]], drop_missing=True), RATES[1:], NAMES[1:])


@pytest.mark.parametrize(
    ("data", "labels", "message"),
    [
        (RATES.T, None, "pass `axes='feature,point'`"),
        (RATES[::2, :1] + CUBE.reshape(12, -1)[:, :12], LABELS[::2], "pass `axes='feature,point'`"),
        (CUBE.reshape(24, 6, 10), None, "the first axis is taken as the points"),
        (np.c_[RATES, 45 * LABELS], LABELS, "Feature 10, counted from 0, is constant within each class"),
        (np.c_[np.arange(24) ** 1.5, RATES], None, "Feature 0, counted from 0, is in order"),
    ],
)
def test_doubts_are_named_with_what_settles_them(data, labels, message):
    with pytest.warns(tm.ManifoldWarning, match=message):
        load(data, labels)
    settled = {"ignore": [0, 10]} if "Feature" in message else {"axes": ["point", *["feature"] * (data.ndim - 1)]}
    with our_warnings() as messages:
        load(data, labels, **settled)
    assert messages == []


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (RATES.reshape(3, 8, 10), {}, "which axis is which"),
        (RATES.reshape(3, 8, 10), {"labels": [0, 45, 90]}, "which axis is which"),
        (RATES.T, {"labels": LABELS}, "Transpose the features with `axes='feature,point'`"),
        (RATES, {"labels": np.arange(24)}, "a label of its own"),
        (RATES, {"labels": RATES[:, 0] + np.arange(24) / 97}, "continuous measurement"),
        (RATES, {"axes": "trial,neuron"}, "Trials and frames are points"),
        (RATES, {"axes": "class,point,feature"}, "names 3 axes, but the features have 2"),
        (RATES, {"window": (0, 2)}, "need an axis of time"),
        (CUBE, {"axes": "class,point,time,feature", "window": (2, 9)}, "only 6 steps"),
        (CUBE, {"axes": "class,point,time,feature", "labels": [0, 1]}, "each of 24 points"),
        ([RATES[:8], RATES[8:, :5]], {}, "2 arrays of the shapes"),
    ],
)
def test_what_cannot_be_told_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        load(data, **options)


@pytest.mark.parametrize("name", ["a.mat", "a.h5", "a.nc", "a.npy", "a.npz", "a.parquet", "a.xlsx"])
@pytest.mark.parametrize("content", [b"", b"MATLAB 5.0 MAT-file" + b" " * 200, b"CDF\x01\0\0", b"PAR1....."])
def test_damaged_files_are_refused(name, content):
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=name):
        load(name)


def test_groups_are_found_wherever_labels_are():
    subjects = np.array(["ann", "bo", "cy", "di"])[np.arange(24) % 4]
    np.savez("data.npz", features=RATES, labels=LABELS, subject=subjects)
    wide = pd.DataFrame(RATES).add_prefix("n").assign(label=LABELS, subject=subjects)
    wide.to_csv("wide.csv", index=False)
    wide[["subject"]].rename(columns={"subject": "group"}).to_csv("groups.csv", index=False)
    long = wide.assign(trial=np.arange(24) // 4 % 2).melt(["label", "subject", "trial"], var_name="neuron")
    for found in [
        load("data.npz", groups="subject"),
        load("wide.csv", groups="subject"),
        load(RATES, LABELS, groups="groups.csv"),
        load(RATES.reshape(3, 8, 10), axes="class,point,feature", groups=subjects[:8]),
        load(long, axes="point=trial,feature=neuron", groups="subject"),
    ]:
        assert_holds(found)
        assert found.groups.tolist() == subjects.tolist()
        assert "Groups: 4" in found.account["summary"]

    with pytest.raises(ValueError, match="The groups hold NaN or missing"):
        load(RATES, LABELS, groups=[None, *subjects[1:]])
    assert_holds(load(RATES, LABELS, groups=[None, *subjects[1:]], drop_missing=True), RATES[1:], LABELS[1:])
    with pytest.raises(ValueError, match="`groups` for each of 24"):
        load(RATES, LABELS, groups=subjects[:5])
