"""`probe` builds torchvision's and timm's models as those libraries do, and loads what they save."""

import hashlib
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from torchvision import models

import torchmanifold as tm
from torchmanifold.cli import main
from torchmanifold.cli._models import WeightSource, _published_name_of, build_model
from torchmanifold.cli._weights import load_weights

IMAGE = Image.fromarray(np.random.default_rng(0).integers(256, size=(50, 60, 3), dtype="uint8"))


def loaded(name, state, file="weights.pt", size=None, weights_name=None, **arguments):
    torch.save(state, file)
    model = build_model(name, arguments, WeightSource((Path(file),), name=weights_name), size)
    load_weights(model.module.eval(), Path(file), None)
    return model


def assert_same_weights(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["mnasnet0_5", "squeezenet1_1", "shufflenet_v2_x0_5"])
def test_a_classifier_loads_its_own_state_dict_and_lists_its_layers(name, capsys):
    original = models.get_model(name)
    assert_same_weights(loaded(name, original.state_dict()).module, original)
    assert main(["probe", "--model", name, "--weights", "weights.pt", "--image_size", "32", "--list_layers"]) == 0
    assert re.search(r" 2 x 1000 .* yes", capsys.readouterr().out)


def test_densenets_published_keys():
    def build():
        return models.DenseNet(4, (2, 2), 8)

    original, copy = build(), build()
    legacy = {re.sub(r"(norm|conv)([12])\.", r"\1.\2.", key): value for key, value in original.state_dict().items()}
    assert "features.denseblock1.denselayer1.norm.1.weight" in legacy
    torch.save({key: value for key, value in legacy.items() if "num_batches" not in key}, "legacy.pth")
    load_weights(copy, Path("legacy.pth"), None)
    assert_same_weights(copy, original)


def test_googlenets_published_file_gives_what_torchvision_gives(monkeypatch):
    published = models.GoogLeNet_Weights.IMAGENET1K_V1
    state, file = models.googlenet(init_weights=False).state_dict(), published.url.rpartition("/")[2]
    model = loaded("googlenet", state, file, size=32)
    # torchvision finds the file in its cache, and downloads nothing.
    monkeypatch.setenv("TORCH_HOME", ".")
    monkeypatch.setattr("torch.hub.download_url_to_file", lambda *_, **__: pytest.fail("It is not in the cache."))
    Path("hub/checkpoints").mkdir(parents=True)
    torch.save(state, f"hub/checkpoints/{file}")
    reference, images = models.googlenet(weights=published).eval(), model.preprocess(IMAGE)[None]
    assert model.module.conv1(model.module._transform_input(images)).equal(
        reference.conv1(reference._transform_input(images))
    )
    assert model.module(images).equal(reference(images))

    # What is saved from it has no side heads, and needs its name.
    assert loaded("googlenet", reference.state_dict(), weights_name="IMAGENET1K_V1").module.transform_input
    with pytest.warns(tm.ManifoldWarning, match="--weights_name IMAGENET1K_V1"):
        assert not loaded("googlenet", reference.state_dict()).module.transform_input


def test_a_renamed_file_is_known_by_its_content():
    Path("mine.pt").write_bytes(b"weights")
    start = hashlib.sha256(b"weights").hexdigest()[:8]
    choices = {
        "V1": SimpleNamespace(url="models/net-0123abcd.pth"),
        "V2": SimpleNamespace(url=f"models/net-{start}.pth"),
    }
    assert _published_name_of((Path("mine.pt"),), choices) == "V2"
    assert _published_name_of((Path("mine.pt"),), {"V1": choices["V1"]}) is None


@pytest.mark.parametrize(
    ("name", "weights_name", "crop", "resize"),
    [
        ("vit_h_14", None, 224, 224),
        ("vit_h_14", "IMAGENET1K_SWAG_E2E_V1", 518, 518),
        ("resnet50", "IMAGENET1K_V1", 224, 256),
        ("resnet50", None, 224, 232),
    ],
)
def test_the_preprocessing_fits_the_model_and_the_named_weights(name, weights_name, crop, resize):
    with torch.device("meta"):
        model = build_model(name, {}, WeightSource(name=weights_name), None)
    assert model.preprocess(IMAGE).shape == (3, crop, crop)
    assert model.preprocess.resize_size == [resize]
    assert getattr(model.module, "image_size", crop) == crop


def test_a_timm_vit_at_another_size():
    original = timm.create_model("test_vit")
    with pytest.warns(tm.ManifoldWarning, match="interpolated"):
        model = loaded("test_vit", original.state_dict(), size=32)
    reference = timm.create_model(
        "test_vit", pretrained=True, pretrained_cfg_overlay={"file": "weights.pt"}, img_size=32
    )
    assert_same_weights(model.module, reference)
    assert model.module(model.preprocess(IMAGE)[None]).shape == (1, 1000)


def test_a_torchvision_vit_at_another_size():
    original, smaller = (models.VisionTransformer(size, 8, 1, 1, 4, 4) for size in (32, 16))
    torch.save(original.state_dict(), "weights.pt")
    with pytest.warns(tm.ManifoldWarning, match="interpolated"):
        load_weights(smaller, Path("weights.pt"), None)
    expected = models.vision_transformer.interpolate_embeddings(16, 8, original.state_dict())
    torch.testing.assert_close(smaller.state_dict(), expected)


@pytest.mark.parametrize("name", ["test_vit", "test_resnet"])
def test_a_timm_model_with_one_channel(name, capsys):
    flags = f"probe --model {name} --model_args.in_chans=1 --image_size 32 --data digits --list_layers"
    assert main(flags.split()) == 0
    assert "2 x 1 x 32 x 32" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "choice"), [("resnet18", "IMAGENET1K_V1"), ("test_vit", "r160_in1k")])
def test_unknown_weights_list_the_known(name, choice):
    with pytest.raises(ValueError, match=f"no weights 'V9'. Choose from {choice}"):
        build_model(name, {}, WeightSource(name="V9"), None)
