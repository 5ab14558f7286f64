"""What capture costs on ResNet-50 at 224 pixels, with its stem, 16 blocks and pooling;
the check's passes; and memory."""

import pickle
import statistics

import torch
from common import in_new_process, peak_megabytes, print_row, seconds
from torchvision.models import resnet50
from transformers import BertConfig, BertModel

import torchmanifold as tm
from torchmanifold.tracker import Recorder

LAYERS = ["maxpool", "layer?.?", "avgpool"]
BATCH = 16


@torch.no_grad()
def hook_cost():
    model, images, labels = resnet50().eval(), torch.randn(BATCH, 3, 224, 224), torch.arange(BATCH)
    recorder = Recorder(LAYERS, samples_per_class=None)
    recorder.attach(model)
    one_pass = recorder.begin(None, "val", strict=True)

    def watched(targets):
        one_pass.start_batch((images, targets))
        model(images)
        one_pass.finish_batch()

    runs = {
        "plain": lambda: model(images),
        "every row kept": lambda: watched(labels),
        "no row kept": lambda: watched(labels * 0 - 100),
    }
    rounds = [{name: seconds(run) for name, run in runs.items()} for _ in range(12)][1:]
    print_row(f"batch of {BATCH}", "s", "against plain", header=True)
    for name in runs:
        ratio = statistics.median(one[name] / one["plain"] for one in rounds)
        print_row(name, f"{statistics.median(one[name] for one in rounds):.2f}", f"{ratio - 1:+.1%}")


@torch.no_grad()
def memory(with_probe):
    model = resnet50().eval()
    batches = ((torch.randn(len(rows), 3, 224, 224), rows % 50) for rows in torch.arange(1500).split(BATCH))
    if with_probe:
        return peak_megabytes(lambda: tm.probe(model, batches, LAYERS, samples_per_class=30, progress=False))
    return peak_megabytes(lambda: [model(images).shape for images, _ in batches])


def n_points(features, labels):
    return len(features)


@torch.no_grad()
def check_cost(name):
    """The forward passes of three epochs beyond their batches, and their time against one batch's."""
    labels = torch.arange(BATCH) % 4
    if name == "ResNet-50":
        model, inputs = resnet50().eval(), {"x": torch.randn(BATCH, 3, 224, 224)}
    else:
        mask = torch.arange(128) < torch.randint(20, 129, (BATCH, 1))
        model = BertModel(BertConfig()).eval()
        inputs = {"input_ids": torch.randint(1000, mask.shape) * mask, "attention_mask": mask.long()}
    batches, calls = [{**inputs, "label": labels}], []
    model.register_forward_hook(lambda *_: calls.append(1))
    model(**inputs)
    tracker = tm.Tracker(model, None, [n_points], pooling="mean")
    first, *later = (seconds(lambda epoch=epoch: tracker.measure(batches, epoch)) for epoch in range(3))
    print_row(name, len(calls) - 4, (first - min(later)) / min(later))


def vocabulary(n_tokens):
    """Words of a Zipf distribution, each token labelled with itself."""
    model, frequencies = torch.nn.Embedding(50_000, 768), 1 / torch.arange(1.0, 50_001)
    noisy = torch.nn.Sequential(model, Jitter())
    ids = (torch.multinomial(frequencies, 32 * 128, replacement=True).view(32, 128) for _ in range(n_tokens // 4096))
    batches = ((one, one) for one in ids)
    return peak_megabytes(
        lambda: tm.probe(noisy, batches, "1", [n_points], pooling="steps", classes="frequent", progress=False)
    )


class Jitter(torch.nn.Module):
    def forward(self, vectors):
        return vectors + 0.1 * vectors.roll(1, dims=1)


def stream(n_rows):
    metric = tm.ManifoldMetric()

    def feed():
        for _ in range(n_rows // 250):
            metric.update(torch.randn(250, 2048), torch.randint(1000, (250,)))

    return peak_megabytes(feed), len(pickle.dumps(metric)) / 1e6


if __name__ == "__main__":
    hook_cost()
    print()
    print_row("the check", "extra passes in a run", "their time, in batches", header=True)
    for name in ("ResNet-50", "BERT-base with padding"):
        check_cost(name)
    print()
    print_row("tokens from 50,000 words", "peak MB", header=True)
    for count in (200_000, 2_000_000):
        print_row(f"{count:,}", in_new_process(vocabulary, count))
    print()
    print_row("50 classes × 30 images", "peak MB", header=True)
    print_row("plain inference", in_new_process(memory, False))
    print_row("`probe`, default analyses", in_new_process(memory, True))
    print()
    print_row("rows of 2,048 features in 1,000 classes", "peak MB", "held MB", header=True)
    for count in (50_000, 500_000):
        print_row(f"{count:,}", *in_new_process(stream, count))
