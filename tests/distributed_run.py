"""Two real processes on gloo. `test_distributed.py` runs this file and reads what it writes."""

import json
import os
import sys
from pathlib import Path

import lightning as L
import torch
from torch.utils.data import DataLoader, IterableDataset, Subset

import torchmanifold as tm
from tests.support import QUICK, Classifier, blobs, callback, loader, trainer

N_ROWS = 91  # odd, so that the sampler pads


def process_id(features, labels):
    return {"rank": torch.distributed.get_rank(), "n_points": len(features)}


def write(name, content):
    Path(f"{name}.json").write_text(json.dumps(content))


class WriteLogged(L.Callback):
    def on_train_end(self, run, module):
        write(f"logged{run.global_rank}", {key: float(value) for key, value in run.callback_metrics.items()})


class OnlyOnRankZero(IterableDataset):
    def __iter__(self):
        return iter(loader(N_ROWS, seed=1) if torch.distributed.get_rank() == 0 else [])


class Uneven(Classifier):
    def __init__(self, with_empty_loader):
        super().__init__()
        self.network.norm = torch.nn.Identity()  # DDP itself hangs on buffers if a rank skips validation
        self.allow_zero_length_dataloader_with_multiple_devices = with_empty_loader

    def val_dataloader(self):
        data = loader(N_ROWS, seed=1).dataset
        if self.allow_zero_length_dataloader_with_multiple_devices:
            return DataLoader(Subset(data, range(N_ROWS * (self.global_rank == 0))), 16)
        uneven = Subset(data, range(70) if self.global_rank == 0 else range(70, N_ROWS))
        return [DataLoader(uneven, 16), DataLoader(data, 16), DataLoader(OnlyOnRankZero(), None)]


def even(strategy):
    layers, analyses = ["input", "first", "hidden"], {**QUICK, "who": process_id}
    whole = callback(layers, analyses, baseline=True, output_dir="out")
    sampled = callback(layers, samples_per_class=10, max_classes=2, prefix="sampled/")
    own = callback(["hidden"], loader=loader(N_ROWS, seed=1), prefix="own/")
    run, model = trainer(whole, sampled, own, WriteLogged(), strategy=strategy, devices=2), Classifier()
    run.fit(model, loader(), loader(N_ROWS, seed=1))
    run.test(model, loader(N_ROWS, seed=1), verbose=False)
    if run.is_global_zero:
        torch.save(model.state_dict(), "weights.pt")
        write("reports", [one.report.rows() for one in (whole, sampled, own)])


def uneven(strategy):
    counts = []
    for with_empty_loader in (False, True):
        one, model = callback(None, {"who": process_id}), Uneven(with_empty_loader)
        run = trainer(one, strategy=strategy, devices=2, use_distributed_sampler=False, num_sanity_val_steps=0)
        run.fit(model, loader())
        run.validate(model, verbose=False)
        counts.append([one.report.value("who/n_points", "network.hidden", split=split) for split in one.report.splits])
    if run.is_global_zero:
        write("counts", counts)


def metric_alone(rank):
    torch.distributed.init_process_group(
        "gloo", init_method=f"file://{Path('store').absolute()}", rank=rank, world_size=2
    )
    features, labels = blobs(N_ROWS)
    values = []
    for rows in (torch.arange(rank, N_ROWS, 2), torch.arange(N_ROWS * rank)):
        metric = tm.ManifoldMetric(QUICK, samples_per_class=10)
        for part in rows.split(8) if len(rows) else ():
            metric.update(features[part], labels[part], indices=part if len(rows) == N_ROWS else None)
        values.append(float(metric.compute()["glue/capacity"]))
    torch.manual_seed(0)
    wrapped = torch.nn.parallel.DistributedDataParallel(Classifier().network)
    wrapped(features)
    values.append(tm.probe(wrapped, [(features, labels)], "hidden", QUICK).value("glue/capacity", "hidden"))
    write(f"metric{rank}", values)
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    if sys.argv[1] == "metric":
        torch.multiprocessing.spawn(metric_alone, nprocs=2)
    else:
        {"even": even, "uneven": uneven}[sys.argv[1]](sys.argv[2])
