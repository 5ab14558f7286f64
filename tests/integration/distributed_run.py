"""Two real processes on gloo. `test_distributed.py` runs this file and reads what it writes."""

import json
import os
import sys
from pathlib import Path

import accelerate
import lightning as L
import torch
from lightning.pytorch.strategies import ModelParallelStrategy
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset, Subset, TensorDataset

import torchmanifold as tm
from tests.support import QUICK, Classifier, blobs, callback, loader, mlp, trainer
from tests.traffic import CountReceived

N_ROWS = 91  # odd, so that the sampler pads


def process_id(features, labels):
    return {"rank": torch.distributed.get_rank(), "n_points": len(features)}


def total(features, labels):
    return features.sum()


def write(name, content):
    Path(f"{name}.json").write_text(json.dumps(content))


class WriteLogged(L.Callback):
    def on_train_end(self, run, module):
        logged = {key: float(value) for key, value in run.callback_metrics.items()}
        write(f"logged{run.global_rank}", {key: value for key, value in logged.items() if "alone/" not in key})
        write(f"alone{run.global_rank}", logged["alone/who/n_points/first"])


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
    logits = callback(["output", "out"], {"total": total}, prefix="logits/")
    alone = callback(["first"], {"who": process_id}, distributed=False, prefix="alone/", output_dir="alone")
    later = callback(layers, background=True, baseline=True, every_n_epochs=2, prefix="later/", output_dir="later")
    callbacks, model = [whole, sampled, own, logits, alone, later, WriteLogged()], Classifier()
    run = trainer(*callbacks, strategy=strategy, devices=2)
    run.fit(model, loader(), loader(N_ROWS, seed=1))
    run.test(model, loader(N_ROWS, seed=1), verbose=False)
    if run.is_global_zero:
        torch.save(model.state_dict(), "weights.pt")
        write("reports", [one.report.rows() for one in (whole, sampled, own, later)])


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


def batches_of(rank):
    """Unequal in number, and sorted by class, so that the ranks would skip different ones."""
    features, labels = blobs(N_ROWS, seed=1)
    rows = labels.argsort(stable=True).tensor_split([60])[rank]
    return [(features[part], labels[part]) for part in rows.split(6)]


def plain_loop(wrap, is_measured):
    torch.manual_seed(0)
    network = mlp()
    network.norm = torch.nn.Identity()
    model = wrap(network)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
    tracker = tm.Tracker(model, ["first", "hidden"], {**QUICK, "who": process_id}, samples_per_class=5)
    data = loader(N_ROWS, seed=1).dataset
    validation = DataLoader(data, 8, sampler=DistributedSampler(data, shuffle=False))
    for epoch in range(2):
        for inputs, labels in loader():
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
        if is_measured:
            tracker.measure(batches_of(torch.distributed.get_rank()), epoch, split="uneven")
            tracker.measure(validation, epoch)
    weights = {
        name: one.full_tensor() if hasattr(one, "full_tensor") else one for name, one in network.state_dict().items()
    }
    return weights, tracker


def sharded(network):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(network.hidden, mesh=mesh)
    return fully_shard(network, mesh=mesh)


def in_the_background(rank):
    """The last `finish` is called on the first rank only, which must not hang."""
    data = loader(N_ROWS, seed=1).dataset
    validation = DataLoader(data, 8, sampler=DistributedSampler(data, shuffle=False))
    torch.manual_seed(0)
    model = mlp()
    expected = tm.Tracker(model, ["first", "hidden"], QUICK).measure(validation)
    tracker = tm.Tracker(model, ["first", "hidden"], QUICK, background=True)
    for epoch in range(2):
        tracker.measure(validation, epoch)
    tracker.finish()
    torch.testing.assert_close([values for _, _, values in tracker.collect()], [expected] * 2, equal_nan=True)
    tracker.measure(validation, epoch=2)
    if rank == 0:
        tracker.finish()
    assert len(tracker.report.history("glue/capacity", "hidden")) == 3 - rank
    torch.distributed.barrier()


def bytes_received(rank):
    """Of one layer of 100 points and 0.8 MB, which the first rank analyses, for the same data and for shares of it."""
    data = TensorDataset(torch.randn(1000, 2000, generator=torch.Generator().manual_seed(0)), torch.arange(1000) % 2)
    counts = []
    for sampler in (None, DistributedSampler(data, shuffle=False)):
        with CountReceived() as counter:
            tm.Tracker(torch.nn.Identity(), "output", [total]).measure(DataLoader(data, 100, sampler=sampler))
        counts.append(counter.n_bytes)
    write(f"bytes{rank}", counts)


def without_a_trainer(rank):
    store = f"file://{Path('store').absolute()}"
    torch.distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    metric_alone(rank)
    in_the_background(rank)
    bytes_received(rank)
    values = {}
    for name, wrap in {"ddp": torch.nn.parallel.DistributedDataParallel, "fsdp": sharded}.items():
        weights, tracker = plain_loop(wrap, is_measured=True)
        torch.testing.assert_close(weights, plain_loop(wrap, is_measured=False)[0], rtol=0, atol=0)
        assert tracker.report.value("who/n_points", "hidden", split="uneven") == 15
        values[name] = tracker.latest["glue/capacity/hidden"]
        torch.save(weights, f"{name}{rank}.pt")

    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1")
    accelerator = accelerate.Accelerator(cpu=True)
    torch.manual_seed(0)
    model, validation = accelerator.prepare(mlp().eval(), loader(N_ROWS, 8, seed=1))
    tracker = tm.Tracker(model, "hidden", QUICK, samples_per_class=None)
    n_rows = 0
    for inputs, _ in tracker.watch(validation):
        n_rows += len(model(inputs))
    values["accelerate"] = tracker.latest["glue/capacity/hidden"]
    assert n_rows == 48
    write(f"tracker{rank}", values)
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()


class Sharded(Classifier):
    def configure_model(self):
        self.network.norm = torch.nn.Identity()
        fully_shard(self.network.hidden, mesh=self.device_mesh["data_parallel"])
        fully_shard(self.network, mesh=self.device_mesh["data_parallel"])


def fsdp(_):
    """Few points of sorted classes, so that the ranks would skip different batches."""
    features, labels = blobs(N_ROWS, seed=1)
    validation = DataLoader(TensorDataset(features[labels.argsort()], labels.sort().values), 4)
    one = callback(["first", "hidden"], baseline=True, samples_per_class=3)
    weights = []
    for callbacks in ([one], []):
        torch.manual_seed(0)
        model, strategy = Sharded(), ModelParallelStrategy(data_parallel_size=2, tensor_parallel_size=1)
        run = trainer(*callbacks, strategy=strategy, devices=2)
        run.fit(model, loader(), validation)
        weights.append({name: one.full_tensor() for name, one in model.network.state_dict().items()})
    torch.testing.assert_close(*weights, rtol=0, atol=0)

    plain = mlp()
    plain.norm = torch.nn.Identity()
    plain.load_state_dict(weights[0])
    alone = tm.probe(plain, validation, "hidden", QUICK, samples_per_class=3).value("glue/capacity", "hidden")
    write(f"fsdp{run.global_rank}", [one.report.history("glue/capacity", "hidden"), alone])


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    if sys.argv[1] == "plain":
        torch.multiprocessing.spawn(without_a_trainer, nprocs=2)
    else:
        {"even": even, "uneven": uneven, "fsdp": fsdp}[sys.argv[1]](sys.argv[2])
