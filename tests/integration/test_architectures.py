import math

import pytest
import timm
import torch
import torchvision
from torch import nn

import torchmanifold as tm
from tests.capture.support import padded_batches, padding_mask
from tests.support import QUICK, Lambda, captured, unrolled

LABELS = torch.arange(6) % 2
VISION = {
    "resnet50": (lambda: torchvision.models.resnet50(), ["maxpool", "layer1.0", "layer3.5", "layer4.2", "avgpool"]),
    "vgg16": (lambda: torchvision.models.vgg16(), ["features.1", "features.4", "features.27", "classifier.4"]),
    "vit_b_16": (
        lambda: torchvision.models.vit_b_16(image_size=64),
        ["conv_proj", "encoder.layers.encoder_layer_0", "encoder.layers.encoder_layer_11", "encoder.ln"],
    ),
    "timm vit": (
        lambda: timm.create_model("vit_tiny_patch16_224", img_size=64),
        ["patch_embed", "blocks.0", "blocks.11"],
    ),
    "timm swin": (
        lambda: timm.create_model("swin_tiny_patch4_window7_224", img_size=64),
        ["patch_embed", "layers.0.blocks.0", "layers.3.blocks.1"],
    ),
    "timm convnext": (lambda: timm.create_model("convnext_tiny"), ["stem", "stages.3.blocks.2"]),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*linearly separable", "ignore:.*nested tensor")


def check_defaults(model, batches, landmarks):
    report = tm.probe(model, batches, analyses=QUICK)
    listed = tm.list_layers(model, batches[0])
    assert 5 <= len(report.layers) <= 20 + 1  # the classifier's input comes on top
    assert report.layers == [one.name for one in listed if one.default]
    assert [name for name in report.layers if name in landmarks] == landmarks
    assert all(math.isfinite(report.value("glue/capacity", name)) for name in landmarks)
    return {one.name: one for one in listed}


@pytest.mark.filterwarnings("ignore:.*constant")  # torchvision's ViT starts with a zero head
@pytest.mark.parametrize("name", VISION)
def test_vision_models(name):
    build, landmarks = VISION[name]
    listed = check_defaults(build(), [(torch.randn(6, 3, 64, 64), LABELS)], landmarks)
    if name == "resnet50":
        assert (listed["layer1.0.relu"].n_calls, listed["layer4"].shape) == (3, (6, 2048, 2, 2))


@pytest.mark.parametrize(
    ("name", "widths"),
    [
        ("timm swin", {"patch_embed": 96, "layers.1.blocks.0": 192, "norm": 768}),
        (
            "timm convnext",
            {"stem": 96, "stages.1.blocks.0": 192, "stages.1.blocks.0.norm": 192, "stages.1.blocks.0.mlp.act": 768},
        ),
        ("timm vit", {"blocks.3": 192}),
    ],
)
def test_mean_pooling_keeps_the_channels_wherever_they_are(name, widths):
    model, batches = VISION[name][0](), [(torch.randn(6, 3, 64, 64), LABELS)]
    assert {layer: captured(model, batches, layer, pooling="mean").shape[1] for layer in widths} == widths


def test_mlp():
    layers = [part for _ in range(6) for part in (nn.Linear(30, 30), nn.BatchNorm1d(30), nn.ReLU(), nn.Dropout())]
    check_defaults(nn.Sequential(*layers, nn.Linear(30, 2)), [(torch.randn(6, 30), LABELS)], ["2", "6", "22", "24"])


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU, nn.RNNCell])
def test_recurrent_models(kind):
    def run(m, x):
        states = (
            unrolled(m, m.embed(x)) if kind is nn.RNNCell else m.cell(m.embed(x).transpose(0, 1))[0].transpose(0, 1)
        )
        return m.head(states[:, -1])

    head = nn.Sequential(nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 2))
    model = Lambda(run, head=head, cell=kind(8, 20), embed=nn.Linear(3, 8))
    check_defaults(model, [(torch.randn(6, 9, 3), LABELS)], ["embed", "cell", "head.1", "head.2"])


def test_padded_transformer():
    def run(m, inputs, lengths):
        return m.head(m.encoder(m.embed(inputs), src_key_padding_mask=padding_mask(inputs, lengths))[:, 0])

    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(16, 2, 32, batch_first=True), 3)
    model = Lambda(run, embed=nn.Linear(8, 16), encoder=encoder, head=nn.Linear(16, 3))
    check_defaults(model, padded_batches()[1], ["embed", "encoder.layers.0", "encoder.layers.2", "head"])
