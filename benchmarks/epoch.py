"""What the callback's default analyses on four layers add to an epoch of the small CNN on Fashion-MNIST."""

import logging
import statistics
import time

import lightning as L
from common import fashion, print_row

import torchmanifold as tm


class Clock(L.Callback):
    def __init__(self):
        self.training, self.validation = [], []

    def on_train_epoch_start(self, *_):
        self.start = time.perf_counter()

    def on_validation_start(self, *_):
        self.middle = time.perf_counter()

    def on_validation_end(self, *_):
        self.training.append(self.middle - self.start)
        self.validation.append(time.perf_counter() - self.middle)


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.ERROR)
    L.seed_everything(0, verbose=False)
    clock, callback = Clock(), tm.ManifoldCallback(fashion.LAYERS, every_n_epochs=2)
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_checkpointing": False,
        "enable_model_summary": False,
    }
    trainer = L.Trainer(max_epochs=6, accelerator="cpu", num_sanity_val_steps=0, callbacks=[clock, callback], **quiet)
    trainer.fit(fashion.Classifier(), fashion.loader(train=True), fashion.loader(train=False))
    # Every other validation is measured, so the rest are the baseline from the same run.
    added = statistics.median(clock.validation[::2]) - statistics.median(clock.validation[1::2])
    epoch = statistics.median(clock.training)
    print_row("training on 60,000 images, s", "added by the callback, s", "share", header=True)
    print_row(epoch, added, f"{added / epoch:.1%}")
