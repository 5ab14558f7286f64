"""All of `probe` with its defaults, over the bare forward passes, for two pretrained models on 500 examples.

python benchmarks/probing.py [resnet] [bert]

It needs timm and transformers.
"""

import re
import statistics
from pydoc_data.topics import topics

import torch
from common import images_by_class, parser_for, print_row, seconds

import torchmanifold as tm

LABELS = torch.arange(500) % 10


def resnet():
    import timm

    images = torch.stack([garment[:50] for garment in images_by_class(10)], dim=1).flatten(0, 1)
    images = (torch.nn.functional.interpolate(images, 224, mode="bilinear").repeat(1, 3, 1, 1) - 0.45) / 0.225
    model = timm.create_model("resnet50.a1_in1k", pretrained=True).eval()
    return model, list(zip(images.split(32), LABELS.split(32), strict=True)), lambda batch: model(batch[0]), {}


def bert():
    from transformers import AutoModel, AutoTokenizer

    name, text = "google-bert/bert-base-cased", " ".join(" ".join(topics.values()).split())
    model, tokenizer = AutoModel.from_pretrained(name).eval(), AutoTokenizer.from_pretrained(name)
    sentences = list(dict.fromkeys(re.findall(r"[A-Z][a-z]* [a-z][^.]{40,200}\.", text)))[:500]
    batches = [
        (dict(tokenizer(sentences[start : start + 32], padding=True, return_tensors="pt")), LABELS[start : start + 32])
        for start in range(0, 500, 32)
    ]
    return model, batches, lambda batch: model(**batch[0]), {"pooling": "mean"}


def compare(make, rounds):
    model, batches, forward, options = make()

    @torch.no_grad()
    def bare():
        for batch in batches:
            forward(batch)

    tm.probe(model, batches[:2], progress=False, **options)
    times = [
        (seconds(bare), seconds(lambda: tm.probe(model, batches, progress=False, **options))) for _ in range(rounds)
    ]
    alone, probed = map(statistics.median, zip(*times, strict=True))
    print_row(make.__name__, alone, probed, f"{probed / alone:.2f}×")


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("models", nargs="*", default=["resnet", "bert"])
    arguments = parser.parse_args()
    print_row("model", "forward passes, s", "`probe`, s", "ratio", header=True)
    for name in arguments.models:
        compare({"resnet": resnet, "bert": bert}[name], 1 if arguments.quick else 3)
