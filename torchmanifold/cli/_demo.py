"""`torchmanifold demo`: train a small CNN on handwritten digits with the callback, and write its report."""

import logging
from collections import OrderedDict
from importlib.util import find_spec

import lightning as L
import torch
from jsonargparse import Namespace
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchmanifold._errors import check_count
from torchmanifold._locations import Location
from torchmanifold.callback import ManifoldCallback
from torchmanifold.cli._datasets import digits
from torchmanifold.cli._shared import output_folder, save
from torchmanifold.results import PAGE, place_of, summary

_N_VALIDATION = 700  # enough for 50 of each class
_LAYERS: list[str | type] = ["input", "conv1", "conv2", "hidden"]
_ANALYSES = ["glue", "linear_probe", "hebbian", "local_fci"]


class DigitsCNN(L.LightningModule):
    """A classifier of 8 × 8 digits, with two convolutions and one hidden layer."""

    def __init__(self) -> None:
        super().__init__()
        self.network = nn.Sequential(
            OrderedDict(
                conv1=nn.Sequential(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU()),
                conv2=nn.Sequential(nn.Conv2d(16, 32, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
                hidden=nn.Sequential(nn.Flatten(), nn.Linear(32 * 4 * 4, 128), nn.ReLU()),
                logits=nn.Linear(128, 10),
            )
        )

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self.network(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val_accuracy", (self.network(batch[0]).argmax(dim=1) == batch[1]).float().mean())

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3)


class Digits(L.LightningDataModule):
    """scikit-learn's digits, split at random into training and validation images."""

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        images, labels = digits()
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(seed))
        self.held_out, self.taught = (
            TensorDataset(images[rows], labels[rows]) for rows in order.tensor_split([_N_VALIDATION])
        )

    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(self.taught, batch_size=32, shuffle=True)

    def val_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return DataLoader(self.held_out, batch_size=100)


def run(flags: Namespace) -> None:
    check_count("epochs", flags.epochs)
    check_count("seed", flags.seed, least=0)
    folder = output_folder(flags.out)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.ERROR)
    torch.manual_seed(flags.seed)
    callback = ManifoldCallback(
        _LAYERS,
        _ANALYSES,
        baseline=True,
        output_dir=folder,
        log_keys="main",
        plots="never",  # the page is drawn below
        seed=flags.seed,
    )
    loggers: list[Logger] = [CSVLogger(folder)]
    if find_spec("tensorboard"):
        loggers.append(TensorBoardLogger(folder, name="tensorboard", default_hp_metric=False))
    trainer = L.Trainer(
        max_epochs=flags.epochs,
        devices=1,
        callbacks=[callback],
        logger=loggers,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    print(f"Training a small CNN on digits for {flags.epochs} epochs...", flush=True)
    model, data = DigitsCNN(), Digits(flags.seed)
    trainer.fit(model, datamodule=data)
    print(f"Validation accuracy: {float(trainer.callback_metrics['val_accuracy']):.1%}\n")
    print(summary(callback.report), flush=True)
    save(callback.report, folder)
    print(f"\nOpen {place_of(Location.of(folder), PAGE)}. The Lightning logs are beside it.")
