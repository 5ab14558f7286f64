"""What it costs to leave a model as it was: memory where its weights are buffers, and time on a ResNet."""

import statistics

import torch
from common import in_new_process, peak_megabytes, print_row, seconds
from torch import nn
from torchvision.models import resnet18

import torchmanifold as tm
from torchmanifold.capture import undisturbed

WIDTH, DEPTH = 4096, 16


class Packed(nn.Module):
    """Keeps its weights in a buffer, as quantised layers do."""

    def __init__(self):
        super().__init__()
        self.register_buffer("weight", torch.randn(WIDTH, WIDTH).div_(WIDTH**0.5))

    def forward(self, inputs):
        return (inputs @ self.weight).tanh()


@torch.no_grad()
def memory(is_measured):
    batches = [(torch.randn(16, WIDTH), torch.arange(16) % 4) for _ in range(3)]
    tm.probe(nn.ReLU(), batches, "output", progress=False)  # loads the code, which is no cost of the weights
    model = nn.Sequential(*(Packed() for _ in range(DEPTH)))
    if is_measured:
        return peak_megabytes(lambda: tm.probe(model, batches, str(DEPTH - 1), progress=False))
    return peak_megabytes(lambda: [model(inputs).shape for inputs, _ in batches])


@torch.no_grad()
def time_ratio(side):
    model, batches = resnet18().eval(), [torch.randn(32, 3, side, side) for _ in range(8)]

    def plain():
        for images in batches:
            model(images)

    def guarded():
        with undisturbed(model, batches, print, seed=0):
            plain()

    pairs = [(seconds(plain), seconds(guarded)) for _ in range(6)][1:]
    return statistics.median(one for one, _ in pairs), statistics.median(ours / one for one, ours in pairs)


if __name__ == "__main__":
    size = DEPTH * WIDTH**2 * 4 / 1e6
    plain, measured = in_new_process(memory, False), in_new_process(memory, True)
    print_row("weights in buffers, MB", "plain peak, MB", "peak of `probe`, MB", "added, of the weights", header=True)
    print_row(f"{size:.0f}", plain, measured, f"{(measured - plain) / size:.1%}")
    print()
    print_row("ResNet-18, 8 batches of 32", "plain, s", "guarded over plain", header=True)
    for side in (32, 128):
        print_row(f"{side} pixels", *time_ratio(side))
