"""Train the leaky RNN on one of the 20 cog tasks, and follow the dimension of its states.

    python examples/cog_rnn.py fit --config configs/cog_rnn.yaml --data.task ctx_dm1

Training stops at 90% accuracy. The manifold is every state of 200 trials, as in Fadanni et al.,
"Exploring neural manifolds across a wide range of intrinsic dimensions".
"""

import lightning as L
import torch
from lightning.pytorch.cli import LightningCLI
from torch.utils.data import DataLoader

import torchmanifold as tm
from torchmanifold.synthetic import CogTrials, LeakyRNN, cog_trials


class CogRNN(L.LightningModule):
    def __init__(self, learning_rate: float = 1e-3):
        super().__init__()
        self.network, self.learning_rate = LeakyRNN(), learning_rate

    def training_step(self, batch):
        trials = CogTrials(**batch)
        return trials.loss(self.network(trials.inputs))

    def validation_step(self, batch):
        trials = CogTrials(**batch)
        self.log("accuracy", trials.accuracy(self.network(trials.inputs)).float(), batch_size=len(trials.inputs))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=self.learning_rate)


class CogTask(L.LightningDataModule):
    """Every training batch is new. Validation is 200 fixed trials, in batches with different timings."""

    def __init__(self, task: str = "fd_go", batches_per_epoch: int = 250):
        super().__init__()
        self.task, self.batches_per_epoch = task, batches_per_epoch

    def train_dataloader(self):
        first = 1000 + self.trainer.current_epoch * self.batches_per_epoch
        return self._loader(range(first, first + self.batches_per_epoch), n_trials=64)

    def val_dataloader(self):
        return self._loader(range(10), n_trials=20)

    def _loader(self, seeds, n_trials):
        return DataLoader(seeds, None, collate_fn=lambda seed: vars(cog_trials(self.task, n_trials, seed=seed)))


class PrintDimensions(L.Callback):
    def on_fit_end(self, trainer, pl_module):
        (report,) = (one.report for one in trainer.callbacks if isinstance(one, tm.ManifoldCallback))
        print(
            f"{trainer.datamodule.task}: {trainer.callback_metrics['accuracy']:.1%} after {trainer.global_step} steps"
        )
        for key in ["local_fci/dimension", "neighbors/mle", "neighbors/two_nn", "spectrum/parallel_analysis"]:
            print(f"{key}: {report.value(key, 'recurrent'):.2f}")


if __name__ == "__main__":
    LightningCLI(CogRNN, CogTask, trainer_defaults={"callbacks": [PrintDimensions()]}, save_config_callback=None)
