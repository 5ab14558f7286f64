"""Which layer of a pretrained model should I transfer from? docs/questions.md reads the result.

pip install timm
python examples/transfer_layer.py [OUT]

Reports that are already in OUT are drawn again without measuring.
"""

import sys
from pathlib import Path

import fashion
import timm
import torch
from matplotlib.figure import Figure
from torch.utils.data import DataLoader, TensorDataset

import torchmanifold as tm

HEAD = "global_pool"  # what the ImageNet classifier reads, and the usual choice
BLOCKS = ["layer1.1", "layer2.0", "layer2.1", "layer3.0", "layer3.1", "layer4.0", "layer4.1"]
LAYERS = ["input", *BLOCKS, HEAD]
SIZE = 64
ANALYSES = {"glue": {"shuffle_control": True}, "linear_probe": {}}


def pretrained():
    """ResNet-18, trained on ImageNet. timm downloads it from the Hugging Face hub."""
    return timm.create_model("resnet18.a1_in1k", pretrained=True)


def loader(train, n_images):
    """Grey images, enlarged and normalised like ImageNet's."""
    images, labels = fashion.load(train)
    images = torch.nn.functional.interpolate(images[:n_images], size=SIZE, mode="bilinear")
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]).view(2, 3, 1, 1)
    return DataLoader(TensorDataset((images - mean) / std, labels[:n_images]), batch_size=50)


out = Path(sys.argv[1] if sys.argv[1:] else "results/transfer_layer")
if not (out / "survey").exists():
    survey = tm.probe(pretrained(), loader(train=False, n_images=5000), LAYERS, ANALYSES, repeats=5)
    survey.save(out / "survey", html=False)
if not (out / "check").exists():
    # Does the choice hold for a readout that learns from more images, and from other ones?
    check = tm.probe(pretrained(), loader(train=True, n_images=3500), LAYERS, ["linear_probe"], samples_per_class=300)
    check.save(out / "check", html=False)
survey, check = tm.Report.load(out / "survey"), tm.Report.load(out / "check")

best = max(LAYERS, key=lambda layer: survey.value("glue/capacity", layer))
for reference in (HEAD, best):
    print("\n50 images a class", tm.compare(survey, key="glue/capacity", against=reference), sep="\n")
    print("\n50 images a class", tm.compare(survey, key="linear_probe/accuracy", against=reference), sep="\n")
    print("\n300 other images a class", tm.compare(check, key="linear_probe/accuracy", against=reference), sep="\n")

figure = Figure(figsize=(12, 4), layout="constrained")
left, middle, right = figure.subplots(1, 3)
tm.plots.layers(survey, ax=left)
tm.plots.differences(tm.compare(survey, key="glue/capacity", against=HEAD), ax=middle)
tm.plots.differences(tm.compare(check, key="linear_probe/accuracy", against=HEAD), ax=right)
middle.set_title("capacity, 50 images a class")
right.set_title("linear probe, 300 other images a class")
for axes in (middle, right):
    axes.margins(y=0.3)  # room for the legend
    axes.get_legend().set_loc("upper right")
figure.savefig(out / "transfer_layer.png", dpi=100)
