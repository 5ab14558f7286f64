"""The images that `probe` gives a model."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torchvision.transforms import functional as vision

from torchmanifold.cli._datasets import DataSource, ImagePreparation, PreparedRows
from torchmanifold.cli._images import choose_images
from torchmanifold.cli._parser import parse
from torchmanifold.sampling import SampleOptions

IMAGE = Image.fromarray(np.random.default_rng(0).integers(256, size=(10, 14, 3), dtype="uint8"))
PLAIN = ImagePreparation(None, "RGB", None, flatten=False)


def test_without_a_transform_an_image_becomes_what_torchvision_makes_of_it():
    torch.testing.assert_close(PLAIN(IMAGE), vision.to_tensor(IMAGE))


@pytest.mark.parametrize("image", [IMAGE, vision.to_tensor(IMAGE)], ids=["PIL", "tensor"])
def test_a_shifted_image_is_torchvisions_resized_crop(image):
    source = DataSource([(image, 0)], np.array([0]), is_prepared=True)
    shifted, _ = PreparedRows(source, np.array([0]), PLAIN, shifts=np.array([[3, 1]]), reach=2)[0]
    expected = vision.resized_crop(image, top=1, left=3, height=6, width=10, size=[10, 14])
    torch.testing.assert_close(shifted, vision.to_tensor(expected) if image is IMAGE else expected)


def test_shifted_copies_are_a_share_of_all_shifts_of_all_images():
    source = DataSource([(IMAGE, 0)] * 8, np.arange(8) % 2)
    flags = parse(["probe", "--translate", "1"])[1]
    chosen = choose_images(source, nn.Identity(), PLAIN, SampleOptions(samples_per_class=5), flags)
    assert len(chosen.batches.dataset) == 10
    assert chosen.shares == {0: 10 / (8 * 3 * 3)}
