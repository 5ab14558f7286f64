"""Pretrained models, which are downloaded: our points against hand-written hooks, and no false warning.

Run them with `-m pretrained`, or only those of under 350 MB with `-m "pretrained and not large"`.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import transformers
from PIL import Image
from sklearn.datasets import load_sample_images
from torch.testing import assert_close

import torchmanifold as tm
from tests.support import ROOT, Spy, our_warnings
from torchmanifold.cli import main

pytestmark = pytest.mark.pretrained
LABELS = torch.arange(12) % 3
TOPICS = ["The soup was cooked in an old oven", "A judge sent the jury home", "That comet orbits a distant planet"]
TEXTS = [TOPICS[row % 3] + " again, and then once more at night"[: [0, 6, 16, 26][row // 3]] + "." for row in range(12)]


def texts(name):
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    alone = [dict(tokenizer(text, return_tensors="pt")) for text in TEXTS]
    return dict(tokenizer(TEXTS, padding=True, return_tensors="pt")), alone


def translations(name):
    batch, alone = texts(name)
    with_targets = [{**inputs, "decoder_input_ids": inputs["input_ids"].roll(1, 1)[:, :-2]} for inputs in alone]
    targets = torch.nn.utils.rnn.pad_sequence([inputs["decoder_input_ids"][0] for inputs in with_targets], True, -1)
    return {
        **batch,
        "decoder_input_ids": targets.clamp(0),
        "decoder_attention_mask": (targets >= 0).long(),
    }, with_targets


def crops():
    photographs = load_sample_images().images
    return [Image.fromarray(photographs[row % 2][15 * row :, 30 * row :][:224, :224]) for row in range(12)]


def one_by_one(batch):
    return batch, [{key: values[row, None] for key, values in batch.items()} for row in range(12)]


def images(name):
    return one_by_one(dict(transformers.AutoImageProcessor.from_pretrained(name)(crops(), return_tensors="pt")))


def sounds(name):
    time = np.arange(8000) / 16000
    tones = [np.sin(2 * np.pi * (200 + 90 * row) * time) * np.sin(2 * np.pi * (2 + row) * time) for row in range(12)]
    batch = dict(
        transformers.AutoFeatureExtractor.from_pretrained(name)(tones, sampling_rate=16000, return_tensors="pt")
    )
    return one_by_one(batch | ({"decoder_input_ids": torch.full((12, 2), 50258)} if "whisper" in name else {}))


large = partial(pytest.param, marks=pytest.mark.large)
ZOO = [
    ("distilbert/distilgpt2", texts, "h.", "mean_after_first"),
    ("sentence-transformers/all-MiniLM-L6-v2", texts, "encoder.layer.", "mean"),
    ("google-t5/t5-small", translations, "decoder.block.", "last"),
    ("facebook/dinov2-small", images, "encoder.layer.", "cls"),
    ("microsoft/resnet-50", images, "encoder.stages.", "mean"),
    ("openai/whisper-tiny", sounds, "encoder.layers.", "mean"),
    large("google-bert/bert-base-cased", texts, "encoder.layer.", "cls"),
    large("google/vit-base-patch16-224", images, "layer", "mean"),
    large("facebook/wav2vec2-base-960h", sounds, "encoder.layers.", "mean"),
]


def by_hand(output, pooling):
    """The point of one example that ran alone, and so has no padding."""
    steps = (output if isinstance(output, torch.Tensor) else output[0])[0]
    steps = steps.flatten(1).T if steps.ndim == 3 else steps
    return {"mean": steps.mean(0), "mean_after_first": steps[1:].mean(0), "cls": steps[0], "last": steps[-1]}[pooling]


@pytest.mark.parametrize(("name", "inputs", "blocks", "pooling"), ZOO)
def test_the_default_layers_give_the_points_of_hand_written_hooks(name, inputs, blocks, pooling):
    model, (batch, alone), spy = transformers.AutoModel.from_pretrained(name).eval(), inputs(name), Spy()
    with our_warnings() as messages:
        report = tm.probe(model, [{**batch, "label": LABELS}], None, {"spy": spy}, pooling=pooling, max_features=None)
    # Before any attention, every example has the same class token, and every text the same last one.
    assert [message for message in messages if "constant" not in message or blocks in message] == []
    measured = [made.layer for made in report.measurements if np.isfinite(made.values["spy/value"])]
    expected = {layer: [] for layer in measured if blocks in layer}
    assert len(expected) >= 4
    for layer, points in expected.items():
        hook = lambda _, __, output, points=points: points.append(by_hand(output, pooling))  # noqa: E731
        model.get_submodule(layer).register_forward_hook(hook)
    with torch.no_grad():
        for example in alone:
            model(**example)
    for layer, points in expected.items():
        scale = float(torch.stack(points).abs().max())
        assert_close(spy.features[measured.index(layer)].float(), torch.stack(points), rtol=0, atol=1e-4 * scale)


def test_gpt2s_first_token_and_left_padding_are_named():
    model, (batch, _) = transformers.AutoModel.from_pretrained(name := "distilbert/distilgpt2"), texts(name)
    with pytest.warns(tm.ManifoldWarning, match="first token is far larger"):
        tm.probe(model, [{**batch, "label": LABELS}], "h.3", {"spy": Spy()}, pooling="mean")
    with pytest.warns(tm.ManifoldWarning, match="padding on its left"):
        flipped = {key: values.flip(1) for key, values in batch.items()}
        tm.probe(model, [{**flipped, "label": LABELS}], "h.3", {"spy": Spy()}, pooling="last")


@pytest.mark.parametrize("name", ["facebook/dinov2-small", "hiera"])
def test_tokens_are_placed_on_their_patches(name):
    """A map whose labels are its rows shows where each token was placed."""
    if name == "hiera":
        model, layer = timm.models.hiera.Hiera(img_size=(64, 64), embed_dim=16, stages=(1, 1, 1, 1)).eval(), "blocks.0"
        pixels = torch.randn(2, 3, 64, 64)
        maps = model.forward_intermediates(pixels, indices=[0], intermediates_only=True)[0].permute(0, 2, 3, 1)
    else:
        model, layer = transformers.AutoModel.from_pretrained(name), "layernorm"
        pixels = images(name)[0]["pixel_values"][:2]
        maps = model(pixels)[0][:, 1:].unflatten(1, (16, 16))
    rows = (torch.arange(pixels.shape[2]) * 16 // pixels.shape[2])[:, None].expand(2, -1, pixels.shape[3])
    tm.probe(model, [(pixels, rows)], layer, {"spy": (spy := Spy())}, pooling="pixels")
    for row in range(16):
        assert_close(spy.features[0][spy.labels[0] == row].sum(0).float(), maps[:, row].sum((0, 1)), atol=1e-2, rtol=0)


@pytest.mark.parametrize(("config", "n_layers"), [("resnet50", 19), large("vit", 14)])
def test_the_papers_configs_run_on_published_weights(config, n_layers):
    for row, image in enumerate(crops()):
        Path(f"images/{row % 2}").mkdir(parents=True, exist_ok=True)
        image.save(f"images/{row % 2}/{row}.png")
    flags = ["--config", str(ROOT / f"configs/{config}.yaml"), "--data", "images", "--repeats", "1", "--out", "out"]
    assert main(["probe", *flags]) == 0
    assert len(tm.Report.load("out").layers) == n_layers
