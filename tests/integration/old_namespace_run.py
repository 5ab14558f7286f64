"""Trains with `pytorch_lightning`. `test_lightning.py` runs this file and reads the reports that it writes."""

import os
import sys

import pytorch_lightning as pl
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests import support


class Classifier(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = support.mlp()

    forward = support.Classifier.forward
    training_step = support.Classifier.training_step
    validation_step = support.Classifier.validation_step
    configure_optimizers = support.Classifier.configure_optimizers


def train(callbacks, **options):
    torch.manual_seed(0)
    model = Classifier()
    run = pl.Trainer(max_epochs=2, accelerator="cpu", enable_progress_bar=False, callbacks=callbacks, **options)
    run.fit(model, support.loader(shuffle=True), support.loader(seed=1))
    return model.state_dict()


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    board = pl.loggers.TensorBoardLogger("board")
    watching = support.callback(baseline=True, output_dir="watching", plots="end", log_keys="main")
    own = support.callback(baseline=True, output_dir="own loader", loader=support.loader(seed=1))
    unmeasured = train([], logger=False)
    for callbacks, logger in [
        (watching, board),
        ([own, pl.callbacks.ModelCheckpoint(monitor="glue/capacity/hidden")], False),
    ]:
        torch.testing.assert_close(train(callbacks, logger=logger), unmeasured, rtol=0, atol=0)
    assert EventAccumulator(board.log_dir).Reload().Tags()["images"] == ["plots/overview"]
