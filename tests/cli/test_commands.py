import csv
import statistics
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.io
import torch
import torchvision
from lightning.pytorch.callbacks import ModelCheckpoint
from PIL import Image
from safetensors.torch import save_file
from torch import nn
from torch.utils.data import DataLoader

import torchmanifold as tm
from tests.support import QUICK, ROOT, blobs, callback, fit, mlp
from torchmanifold.cli import main

GLUE = "--analyses glue --options.glue.n_draws=12"
OWN = f"--model tests.support:mlp --data tests.support:blobs --layers hidden {GLUE}"
SEEN = []


def colour_model():
    """Its outputs are its three mean colours."""
    model = nn.Sequential(nn.Conv2d(3, 3, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    model[0].weight.data, model[0].bias.data = 9 * torch.eye(3)[..., None, None], torch.zeros(3)
    return model


def recording_transform(image):
    SEEN.append(torchvision.transforms.functional.to_tensor(image))
    return SEEN[-1]


def probe(flags, out="out"):
    assert main(["probe", *flags.split(), "--out", out]) == 0
    return tm.Report.load(out)


@pytest.fixture(autouse=True)
def _without_pictures(monkeypatch, request):
    if "page" not in request.node.name:
        monkeypatch.setattr("torchmanifold.plots._page.pictures", lambda *_: [])


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    """Three classes, in each of which one colour grows from image to image."""
    folder, random = tmp_path_factory.mktemp("images"), np.random.default_rng(0)
    for channel, name in enumerate(["a red", "b green", "c blue"]):
        (folder / name).mkdir()
        for index in range(8):
            pixels = random.integers(100, size=(40, 40, 3)) + 20 * index * (np.arange(3) == channel)
            Image.fromarray(pixels.astype("uint8")).save(folder / name / f"{index}.png")
    return folder


def test_demo_and_its_page(capsys, caplog, monkeypatch):
    monkeypatch.setattr("torchmanifold.tracker._overhead._LEAST_SECONDS", 0)
    monkeypatch.setattr("torchmanifold.tracker._overhead._LARGE_SHARE", 0)
    with caplog.at_level("WARNING", "torchmanifold.overhead"):
        assert main(["demo", "--out", "out", "--epochs", "2"]) == 0
    assert "background=True" not in caplog.text  # the demo has no such flag
    history = [value for _, value in tm.Report.load("out").history("glue/capacity", "hidden")]
    assert history == sorted(history)
    assert history[-1] > 1.5 * history[0]
    assert "glue/capacity  start  epoch 0  epoch 1" in capsys.readouterr().out
    assert "glue/capacity/hidden" in Path("out/lightning_logs/version_0/metrics.csv").read_text()


def test_a_torchvision_model_gets_its_own_preprocessing(images):
    model = torchvision.models.resnet18(num_classes=3)
    torch.save(model.state_dict(), "weights.pt")
    report = probe(
        f"--model resnet18 --model-args.num_classes=3 --weights weights.pt --data {images} --layers layer1 {GLUE}"
    )
    data = torchvision.datasets.ImageFolder(images, torchvision.models.ResNet18_Weights.DEFAULT.transforms())
    expected = tm.probe(model, DataLoader(data, 5), "layer1", QUICK).value("glue/capacity", "layer1")
    assert report.value("glue/capacity", "layer1") == pytest.approx(expected, rel=1e-4)
    assert report.measurements[0].details["glue/classes"] == ["a red", "b green", "c blue"]


def test_a_timm_model_on_digits_and_listing_its_layers(capsys):
    flags = "--model test_vit --data digits --samples_per_class 3"
    assert 5 <= len(probe(f"{flags} {GLUE}").layers) <= 20
    assert "random weights" in capsys.readouterr().err
    assert main(["probe", *flags.split(), "--list-layers"]) == 0
    assert ["blocks.0", "Block", "2", "x", "101", "x", "64", "1", "yes"] in [
        line.split() for line in capsys.readouterr().out.splitlines()
    ]


def test_a_torchvision_data_set():
    raw = Path("store/MNIST/raw")
    raw.mkdir(parents=True)
    pixels, labels = np.random.default_rng(0).integers(256, size=(20, 8, 8)), np.arange(20) % 2
    for split in ("train", "t10k"):
        for name, values in {"images-idx3": pixels, "labels-idx1": labels}.items():
            header = np.array([0x800 + values.ndim, *values.shape], ">i4").tobytes()
            (raw / f"{split}-{name}-ubyte").write_bytes(header + values.astype("uint8").tobytes())
    report = probe(f"--model torch.nn:Flatten --data mnist --data_args.root=store --layers output {GLUE}")
    expected = tm.functional.glue(pixels.reshape(20, -1), labels, n_draws=12).capacity
    assert report.value("glue/capacity", "output") == pytest.approx(float(expected), rel=1e-5)


def test_data_sets_that_take_a_split_give_their_held_out_one(images, capsys):
    pixels = np.random.default_rng(0).integers(256, size=(8, 8, 3, 30), dtype="uint8")
    for split, count in {"train": 30, "test": 12}.items():
        scipy.io.savemat(f"{split}_32x32.mat", {"X": pixels[..., :count], "y": 1 + np.arange(count)[:, None] % 3})
    # Imagenette, like ImageNet, has no test split.
    for name, folder in zip(["n01440764", "n02102040"], images.iterdir(), strict=False):
        Path("imagenette2/val", name).mkdir(parents=True)
        for image in list(folder.iterdir())[:4]:
            Image.open(image).save(f"imagenette2/val/{name}/{image.stem}.jpeg")

    flags = f"--model torch.nn:Flatten --data_args.root=. --layers output {GLUE} --data"
    with mock.patch.object(torchvision.datasets.SVHN, "_check_integrity"):  # of the real files
        for data, split, count in [
            ("svhn", "test", 12),
            ("svhn --data_args.split=train", "train", 30),
            ("imagenette", "val", 8),
        ]:
            report = probe(f"{flags} {data}")
            assert (report.settings["data"]["split"], report.measurements[0].sizes["n_points"]) == (split, count)
            assert f"{split} split, with {count} examples" in capsys.readouterr().out


def test_the_flags_of_the_sample_choose_the_images(images):
    flags = f"--model {__name__}:colour_model --data {images} --layers input {GLUE} --samples_per_class 3"
    assert main(["probe", *flags.split(), "--out", "out", "--classes", "a red", "c blue"]) == 0
    (one,) = tm.Report.load("out").measurements
    assert one.details["glue/classes"] == ["a red", "c blue"]
    assert (one.sizes["n_points"], one.sizes["n_available"]) == (6, 16)
    sizes = probe(f"{flags} --max_classes 2").measurements[0].sizes
    assert (sizes["n_classes"], sizes["n_available_classes"]) == (2, 3)
    for data in ("tests.support:blobs", "tests.support:loader"):
        assert probe(f"{OWN} --data {data} --classes 0 2").measurements[0].details["glue/classes"] == [0, 2]


def segmented():
    masks = torch.randint(3, (4, 6, 6), generator=torch.Generator().manual_seed(0))
    return nn.functional.one_hot(masks, 30).permute(0, 3, 1, 2) + torch.rand(4, 30, 6, 6), masks


def sequences():
    features, labels = blobs(24)
    return features[:, None] * torch.arange(3.0)[:, None] + torch.randn(24, 3, 24), labels


def test_pixels_and_steps():
    flags = f"--model torch.nn:ReLU --layers input {GLUE} --data {__name__}"
    sizes = probe(f"{flags}:segmented --pooling pixels --ignore_index 1 --samples_per_class 9").measurements[0].sizes
    assert (sizes["n_classes"], sizes["n_points"], sizes["n_features"]) == (2, 18, 30)
    by_step = probe(f"{flags}:sequences --per_step").measurements[0].by_step
    assert by_step["step"] == [0, 1, 2]
    assert by_step["glue/capacity"] == sorted(by_step["glue/capacity"])


def test_only_the_kept_images_are_read(images):
    flags = f"--model {__name__}:colour_model --data {images} --layers input {GLUE}"
    flags += f" --transform {__name__}:recording_transform"
    SEEN.clear()
    probe(f"{flags} --samples_per_class 3 --max_classes 2")
    assert len(SEEN) == 6
    SEEN.clear()
    probe(f"{flags} --samples_per_class 2 --most_confident 0.25")
    assert len(SEEN) == 24 + 6
    assert min(float(image.mean(dim=(1, 2)).max()) for image in SEEN[24:]) > (45 + 20 * 6) / 255
    SEEN.clear()
    probe(f"{flags} --samples_per_class 5 --translate 1")
    assert len(torch.stack(SEEN).unique(dim=0)) == 15
    assert torch.stack(SEEN).mean(dim=(2, 3)).view(3, 5, 3).std(dim=1).max() < 0.005


def test_checkpoints_give_the_callbacks_curve():
    saver, one = ModelCheckpoint("saved", "{epoch}", save_top_k=-1), callback(samples_per_class=20)
    run = fit(one, saver, enable_checkpointing=True, validation=DataLoader([blobs()], None))
    report = probe(f"{OWN} --samples_per_class 20 --weights saved/epoch=1.ckpt saved/epoch=0.ckpt")
    np.testing.assert_allclose(
        report.history("glue/capacity", "hidden"), one.report.history("glue/capacity", "hidden"), rtol=1e-5
    )
    assert [made.step for made in report.measurements] == [made.step for made in one.report.measurements]
    save_file(
        {f"module._orig_mod.{key}": value for key, value in run.model.network.state_dict().items()}, "last.safetensors"
    )
    last = probe(f"{OWN} --samples_per_class 20 --weights last.safetensors")
    assert last.value("glue/capacity", "hidden") == report.value("glue/capacity", "hidden")


def test_state_dicts_are_ordered_by_the_epoch_in_their_names():
    for epoch in (1, 10, 2):
        torch.save(mlp().state_dict(), f"run3_epoch{epoch}.pt")
    curve = probe(f"{OWN} --weights run3_epoch1.pt run3_epoch10.pt run3_epoch2.pt").history("glue/capacity", "hidden")
    assert [epoch for epoch, _ in curve] == [1, 2, 10]
    assert curve[2][1] == probe(f"{OWN} --weights run3_epoch10.pt").value("glue/capacity", "hidden")


class Relabelled:
    features, labels = blobs(n_classes=6)

    def __len__(self):
        return 90

    def __getitem__(self, row):
        return self.features[row], self.labels[row] // 2


def test_a_data_sets_items_decide_its_classes():
    assert probe(f"{OWN} --data {__name__}:Relabelled").measurements[0].sizes["n_classes"] == 3


def test_repetitions_give_error_bars_and_runs_compare_on_one_page():
    report = probe(f"{OWN} --repeats 3 --samples_per_class 10", "first")
    values = [one.values["glue/capacity"] for one in report.measurements]
    assert [one.seed for one in report.measurements] == [0, 1, 2]
    assert report.value("glue/capacity", "hidden") == pytest.approx(statistics.mean(values))
    bars = tm.plots.layers(report).axes[0].containers[0][2][0].get_segments()
    assert np.ptp(bars[0][:, 1]) == pytest.approx(2 * report.uncertainty("glue/capacity", "hidden"))
    assert {one.sizes["n_available"] for one in report.measurements} == {90}

    probe(OWN, "second")
    Path("second/report.html").unlink()
    assert main(["report", "second"]) == main(["report", "first", "second", "--out", "both"]) == 0
    assert Path("second/report.html").exists()
    assert "do not compare" in Path("both/report.html").read_text(encoding="utf-8")
    with open("both/results.csv", newline="") as file:
        assert {row["run"] for row in csv.DictReader(file)} == {"first", "second"}
    assert main(["report", "first", "second", "--out", "first"]) == 1


@pytest.mark.parametrize(("name", "n_layers"), [("resnet50", 19), ("vgg16", 12), ("vgg16_smooth", 20)])
def test_the_papers_configs_run_and_flags_override_them(images, name, n_layers):
    smaller = "--weights random --image_size 32 --samples_per_class 4 --repeats 1 --max_features 200"
    report = probe(f"{smaller} --config {ROOT / 'configs' / name}.yaml --data {images}")
    assert len(report.layers) == n_layers
    assert {one.sizes["n_points"] for one in report.measurements} == {12}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--data digits", "needs --model and --data"),
        ("--model resnet5 --data digits", "closest are 'resnet50'"),
        ("--model nowhere:build --data digits", "Cannot import nowhere:build"),
        ("--model resnet18 --data ./absent", "no folder ./absent"),
        ("--model resnet18 --data .", "one folder of images for each class"),
        ("--model resnet18 --data cifar10", "--data_args.download=true"),
        (f"{OWN} --layers hiden", "closest are 'hidden'"),
        (f"{OWN} --weights other.pt", "lacks 'first.weight'"),
        (f"{OWN} --weights resized.pt", "size mismatch for out.bias"),
        (f"{OWN} --weights deeper.pt", "'hidden.extra', which the model lacks"),
        (f"{OWN} --weights two.pt", "--weights_prefix"),
        (f"{OWN} --weights whole.pt", "never run"),
        (f"{OWN} --device cuda:99", "--device"),
        (f"{OWN} --config absent.yaml", "absent.yaml"),
        (f"{OWN} --data digits", "cannot be multiplied"),
    ],
)
def test_mistakes_end_with_one_line(flags, message, capsys):
    state = mlp().state_dict()
    two = {f"{owner}.{key}": value for key, value in state.items() for owner in ("model", "ema")}
    files = {"other": nn.Linear(2, 2).state_dict(), "resized": state | {"out.bias": torch.ones(9)}, "whole": mlp()}
    for name, content in (files | {"two": two, "deeper": state | {"hidden.extra": torch.ones(1)}}).items():
        torch.save(content, f"{name}.pt")
    assert main(["probe", *flags.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
