"""Two pretrained models beside the values that were published for them.

    pip install transformers timm
    python examples/published_values.py bert TREEBANK
    python examples/published_values.py resnet IMAGES

TREEBANK is a folder of the Penn Treebank's `.mrg` files, such as `corpora/treebank/combined` of NLTK's data. IMAGES has
a folder of at least 500 images for each class. Each command takes about four minutes on two cores.
"""

import re
import sys
from pathlib import Path

import numpy as np
import timm
import torch
from matplotlib.figure import Figure
from torch.utils.data import DataLoader, Subset
from torchvision.datasets import ImageFolder
from transformers import AutoModel, AutoTokenizer

import torchmanifold as tm

# From the public example of Mamou et al., "Emergence of Separable Manifolds in Deep Language Representations".
TAGS = [
    "NN",
    "IN",
    "NNP",
    "DT",
    "JJ",
    "NNS",
    "CD",
    "RB",
    "VBD",
    "VB",
    "CC",
    "TO",
    "VBZ",
    "VBN",
    "PRP",
    "VBG",
    "VBP",
    "MD",
    "POS",
    "PRP$",
    "WDT",
    "JJR",
    "NNPS",
    "RP",
    "WP",
    "WRB",
    "JJS",
    "RBR",
    "EX",
    "RBS",
    "PDT",
    "FW",
    "WP$",
]
MAMOU_LAYERS = [1, 2, 4, 6, 8, 10, 12]
MAMOU = {
    "capacity": [0.142, 0.130, 0.117, 0.107, 0.096, 0.084, 0.095],
    "radius": [0.962, 0.967, 0.981, 0.996, 1.025, 1.068, 1.041],
    "dimension": [12.8, 14.3, 15.9, 17.5, 19.2, 21.4, 19.5],
}
# Read from the plots of Ansuini et al., "Intrinsic dimension of data representations in deep neural networks".
ANSUINI = {"input": 31, "maxpool": 50, "layer1": 94, "layer2": 116, "layer3": 83, "layer4": 43, "global_pool": 23}


def tagged_sentences(folder):
    """Each sentence as pairs of a tag and a word, without the parser's empty elements."""
    for path in sorted(Path(folder).rglob("*.mrg")):
        for tree in re.split(r"(?m)^\(", path.read_text(encoding="utf-8"))[1:]:
            yield [pair for pair in re.findall(r"\(([^\s()]+) ([^\s()]+)\)", tree) if pair[0] != "-NONE-"]


def as_batch(sentences, tokenizer):
    """Each token gets the number and the tag of its word."""
    words = [[word for _, word in sentence] for sentence in sentences]
    batch = tokenizer(words, is_split_into_words=True, padding=True, return_tensors="pt")
    word_ids = [batch.word_ids(row) for row in range(len(sentences))]
    tags = [
        ["" if word is None else sentence[word][0] for word in ids]
        for sentence, ids in zip(sentences, word_ids, strict=True)
    ]
    labels = [[TAGS.index(tag) if tag in TAGS else -100 for tag in row] for row in tags]
    return {**batch, "word_ids": word_ids, "labels": torch.tensor(labels)}


def bert(folder):
    name = "google-bert/bert-base-cased"
    model, tokenizer = AutoModel.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    sentences = sorted(tagged_sentences(folder), key=len)
    batches = [as_batch(sentences[start : start + 32], tokenizer) for start in range(0, len(sentences), 32)]
    report = tm.probe(
        model, batches, "encoder.layer.*", ["mean_field"], pooling="words", samples_per_class=50, repeats=5
    )
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    figure.suptitle("Part-of-speech manifolds in BERT, by mean-field theory")
    for ax, (measure, published) in zip(figure.subplots(1, 3), MAMOU.items(), strict=True):
        print(report.table(f"mean_field/{measure}"), f"\nPublished for layers {MAMOU_LAYERS}: {published}\n")
        ours = [np.mean(values_of(report, layer, f"mean_field/{measure}")) for layer in report.layers]
        ax.plot(range(1, 13), ours, "o-", label="torchmanifold")
        ax.plot(MAMOU_LAYERS, published, "ks", markerfacecolor="none", label="Mamou et al.")
        ax.set(xlabel="layer", ylabel=measure, xticks=range(2, 13, 2))
    figure.axes[0].legend()
    figure.savefig("bert.png", dpi=100)


def resnet(folder, n_classes=3):
    """Like the paper, measure each class by itself on 500 images, and average over the classes."""
    model = timm.create_model("resnet50.a1_in1k", pretrained=True)
    images = ImageFolder(folder, timm.data.create_transform(**timm.data.resolve_model_data_config(model)))
    by_class = []
    for label in np.random.default_rng(0).choice(len(images.classes), n_classes, replace=False):
        loader = DataLoader(Subset(images, np.flatnonzero(np.equal(images.targets, label))[:500]), 20)
        report = tm.probe(model, loader, list(ANSUINI), ["neighbors"], samples_per_class=500, max_features=65_536)
        by_class.append([values_of(report, layer, "neighbors/two_nn")[0] for layer in ANSUINI])
        print(images.classes[label], np.round(by_class[-1], 1))
    for (layer, published), ours in zip(ANSUINI.items(), np.transpose(by_class), strict=True):
        print(f"{layer:12} {ours.mean():5.0f} ± {ours.std(ddof=1):2.0f}   published: {published}")


def values_of(report, layer, key):
    return [made.values[key] for made in report.measurements if made.layer == layer]


if __name__ == "__main__":
    {"bert": bert, "resnet": resnet}[sys.argv[1]](sys.argv[2])
