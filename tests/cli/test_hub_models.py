"""`probe` on folders that transformers wrote, with small random models."""

import json
from pathlib import Path

import pandas as pd
import pytest
import tokenizers
import torch
import transformers
from PIL import Image

import torchmanifold as tm
from tests.support import QUICK
from torchmanifold.cli import main
from torchmanifold.readers import read_texts

WORDS = ["<end>", *["soup", "salad", "oven", "judge", "trial", "jury", "the", "a", "old", "new"]]
TOPICS = ["food", "law"] * 12
TEXTS = [
    " ".join(WORDS[7 + (row >> bit) % 4] for bit in range(2 + row % 5)) + f" {WORDS[1 + row % 6]}" for row in range(24)
]
SIZES = {"hidden_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2}
pytestmark = pytest.mark.filterwarnings("ignore::torchmanifold.ManifoldWarning")


@pytest.fixture(autouse=True)
def _without_pictures(monkeypatch):
    monkeypatch.setattr("torchmanifold.plots._page.pictures", lambda *_: [])


def probe(flags):
    return main(["probe", *flags.split(), "--analyses", "glue", "--options.glue.n_draws=12", "--out", "out"])


def saved_language_model():
    core = tokenizers.Tokenizer(tokenizers.models.WordLevel({word: place for place, word in enumerate(WORDS)}, "<end>"))
    core.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=core, eos_token="<end>", padding_side="left")
    model = transformers.GPT2LMHeadModel(
        transformers.GPT2Config(vocab_size=11, bos_token_id=0, eos_token_id=0, **SIZES)
    )
    for part in (tokenizer, model):
        part.save_pretrained("language")
    pd.DataFrame({"review": TEXTS, "topic": TOPICS}).to_csv("texts.csv")
    return model.transformer


@pytest.mark.parametrize(("flag", "pooling"), [("", "mean_after_first"), ("--pooling last", "last")])
def test_texts_get_the_models_tokenizer_and_a_pooling_that_suits_them(flag, pooling):
    model = saved_language_model()
    assert probe(f"--model language --data texts.csv --data_args.label=topic --layers h.1 --batch_size 5 {flag}") == 0
    singly = [
        (torch.tensor([list(map(WORDS.index, text.split()))]), [topic])
        for text, topic in zip(TEXTS, TOPICS, strict=True)
    ]
    expected = tm.probe(model, singly, "h.1", QUICK, pooling=pooling).value("glue/capacity", "h.1")
    assert tm.Report.load("out").value("glue/capacity", "h.1") == pytest.approx(expected, rel=1e-3)


def test_images_get_the_models_processor():
    model = transformers.ViTForImageClassification(transformers.ViTConfig(image_size=16, patch_size=8, **SIZES))
    processor = transformers.ViTImageProcessor(size={"height": 16, "width": 16}, image_mean=[0.1, 0.5, 0.9])
    for part in (processor, model):
        part.save_pretrained("vision")
    images = [Image.fromarray(torch.randint(256, (20, 24, 3), dtype=torch.uint8).numpy()) for _ in range(10)]
    for place, image in enumerate(images):
        Path(f"images/{place // 5}").mkdir(parents=True, exist_ok=True)
        image.save(f"images/{place // 5}/{place}.png")
    assert probe("--model vision --data images --layers vit.layernorm") == 0
    batch = {**processor(images, return_tensors="pt"), "labels": torch.arange(10) // 5}
    expected = tm.probe(model, [batch], "vit.layernorm", QUICK).value("glue/capacity", "vit.layernorm")
    assert tm.Report.load("out").value("glue/capacity", "vit.layernorm") == pytest.approx(expected, rel=1e-3)


def test_a_repositorys_own_code_is_never_run(capsys):
    saved_language_model()
    Path("language/own.py").write_text("open('ran', 'w').close()")
    own = {"model_type": "own", "auto_map": {"AutoConfig": "own.Config", "AutoModel": "own.Model"}}
    Path("language/config.json").write_text(json.dumps(own))
    for flag in ("", "--model_args.trust_remote_code=true"):
        assert probe(f"--model language --data texts.csv --data_args.label=topic {flag}") == 1
        assert "never" in capsys.readouterr().err
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model language --data texts.csv", "Name it with --data_args.label=NAME"),
        ("--model language --data digits", "Give a text model a CSV or JSONL file"),
        ("--model resnet18 --data texts.csv --data_args.label=topic", "needs a language model"),
    ],
)
def test_a_mistake_names_the_fix(capsys, flags, message):
    saved_language_model()
    assert probe(flags) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "save",
    [
        lambda table: table.to_csv("texts", index=False),
        lambda table: table.to_csv("texts", sep=";", encoding="utf-8-sig", lineterminator="\r\n"),
        lambda table: table.to_csv("texts", sep="\t", encoding="utf-16"),
        lambda table: table.to_json("texts", orient="records", lines=True),
        lambda table: table.to_json("texts", orient="records"),
    ],
)
def test_texts_are_read_as_they_were_written(save):
    written = ['He said "no", twice; then\tleft.', "NA", "Two\nlines", "1.50", "naïve"]
    save(pd.DataFrame({"Text": [*written, None], "Label": [0, 1, 1, 0, 2, 2]}))
    with pytest.warns(tm.ManifoldWarning, match="1 rows of texts lack"):
        texts, labels = read_texts(Path("texts"))
    assert (texts, labels.tolist()) == (written, [0, 1, 1, 0, 2])
