"""Two real processes on gloo, in which the model exchanges data or one process fails. `test_ranks.py` runs this."""

import itertools
import json
import os
import socket
import sys
import time
import warnings
from datetime import timedelta
from pathlib import Path

import accelerate
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel, fully_shard
from torch.distributed.fsdp.wrap import ModuleWrapPolicy
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, IterableDataset

import torchmanifold as tm
from tests.support import QUICK, Lambda, blobs, loader, our_warnings
from tests.tracker.scenarios import SCENARIOS

KEY = "glue/capacity/1"


def network(activation=None):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(24, 60), activation or nn.ReLU(), nn.Linear(60, 60), nn.Tanh(), nn.Linear(60, 3))


def gathered(values):
    everyone = [torch.empty_like(values) for _ in range(2)]
    dist.all_gather(everyone, values.detach().contiguous())
    return torch.cat(everyone)


def own_batches(rank):
    return list(loader(seed=1, batch_size=15))[rank::2]


def fsdp1(rank):
    """For each set-up: whether the weights are as without us, and the value over that of the plain model."""
    found = {}
    for name, options in {
        "flat": {},
        "original parameters": {"use_orig_params": True},
        "mixed precision": {"mixed_precision": dist.fsdp.MixedPrecision(torch.bfloat16, cast_forward_inputs=True)},
    }.items():
        weights = []
        for is_measured in (False, True):
            policy = (
                ModuleWrapPolicy([nn.Linear])
                if name != "flat"
                else lambda module, recurse, **_: (
                    recurse or (isinstance(module, nn.Linear) and module.out_features == 3)
                )
            )
            model = FullyShardedDataParallel(
                network(), device_id=torch.device("cpu"), auto_wrap_policy=policy, **options
            )
            optimizer = torch.optim.SGD(model.parameters(), 0.1)
            tracker = tm.Tracker(model, ["1", "3"], QUICK)
            baseline = tracker.measure(own_batches(rank), epoch=-1)[KEY] if is_measured else None
            for epoch in range(2):
                for step, (inputs, labels) in enumerate(own_batches(rank)):
                    optimizer.zero_grad()
                    nn.functional.cross_entropy(model(inputs), labels).backward()
                    if is_measured and step == 1:  # a gathered copy would now go stale
                        tracker.measure(own_batches(rank), epoch)
                    optimizer.step()
                with torch.no_grad():
                    batches = own_batches(rank)
                    for inputs, _ in tracker.watch(batches, epoch, split="watched") if is_measured else batches:
                        model(inputs)
            weights.append(torch.cat([one.detach().flatten() for one in model.parameters()]))
        plain = tm.probe(network(), loader(seed=1), "1", QUICK).value("glue/capacity", "1")
        found[name] = [weights[0].equal(weights[1]), baseline / plain]
    return found


def gathering(rank):
    """Only one process has padding, and only one has as many steps as examples."""

    def contrastive(self, input_ids, attention_mask):
        pooled = (self.hidden(self.embed(input_ids)) * attention_mask[..., None]).sum(dim=1)
        return pooled @ gathered(pooled).T

    torch.manual_seed(0)
    model = DistributedDataParallel(Lambda(contrastive, embed=nn.Embedding(50, 64), hidden=nn.Linear(64, 64)))
    torch.manual_seed(rank)
    mask = torch.ones(12, 10 + 2 * rank, dtype=torch.long)
    mask[3:9, 6:] = rank
    batches = [
        {"input_ids": torch.randint(50, mask.shape), "attention_mask": mask, "labels": torch.arange(12) % 3}
        for _ in range(3)
    ]
    tracker = tm.Tracker(model, "hidden", QUICK, pooling="mean")
    with our_warnings() as messages, torch.no_grad():
        for batch in tracker.watch(batches):
            model(input_ids=batch["input_ids"], attention_mask=batch["attention_mask"])
        watched = tracker.latest["glue/capacity/hidden"]
        measured = tracker.measure(batches, epoch=1)["glue/capacity/hidden"]
        tracker.measure(batches[: 2 + rank], epoch=2)
    return [watched, measured, tracker.report.measurements[-1].sizes["n_points"], messages]


def huggingface(rank):
    from tests import huggingface_support as hf

    one, runs = hf.callback(baseline=True), []
    for callbacks in ([], [one]):
        runs.append(run := hf.trainer(*callbacks, ddp_backend="gloo"))
        run.train()
    pairs = zip(*(run.model.parameters() for run in runs), strict=True)
    alone = tm.probe(run.model, [hf.collate(hf.texts(1))], hf.LAYER, QUICK, pooling="mean")
    values = [value for _, value in one.report.history("glue/capacity", hf.LAYER)]
    logged = [entry[hf.KEY] for entry in run.state.log_history if hf.KEY in entry]
    return [
        all(a.equal(b) for a, b in pairs),
        run.args.world_size,
        values,
        logged,
        alone.value("glue/capacity", hf.LAYER),
    ]


class Fault(nn.ReLU):
    """Raises on the processes in `ranks`. `gathers` says whether it exchanges data "before" or "after" that."""

    ranks = ()

    def __init__(self, gathers=None):
        super().__init__()
        self.gathers = gathers

    def forward(self, inputs):
        if self.gathers == "before":
            gathered(inputs)
        strike()
        if self.gathers == "after":
            gathered(inputs)
        return super().forward(inputs)


def strike():
    if dist.get_rank() in Fault.ranks:
        raise torch.OutOfMemoryError("The true cause.")


class Rows(IterableDataset):
    def __init__(self, is_faulty):
        self.is_faulty = is_faulty

    def __iter__(self):
        for row, example in enumerate(zip(*blobs(96), strict=True)):
            if self.is_faulty and row == 70:
                strike()
            yield example


def outcomes(model, batches, ranks, first_epoch=0):
    """Of three measurements, the second of which fails on `ranks`: each one's value or error, and the seconds taken."""
    tracker, found = tm.Tracker(model, ["1", "4"], QUICK), []
    for epoch in range(first_epoch, 3):
        Fault.ranks, start = ranks if epoch == 1 else (), time.monotonic()
        try:
            value = tracker.measure(batches, epoch)[KEY]
        except Exception as error:
            return [*found, f"raised {error}"], time.monotonic() - start
        found.append("a value" if value > 0 else f"NaN: {tracker.report.measurements[-1].notes}")
    return found, 0


def dispatched(is_faulty):
    return accelerate.Accelerator(cpu=True).prepare(DataLoader(Rows(is_faulty), 8))


def recovering(rank):
    return {
        "plain": outcomes(network(Fault()), own_batches(rank), [1]),
        "a loader that exchanges": outcomes(network(Fault()), dispatched(False), [1]),
        "after the exchange": outcomes(network(Fault("before")), own_batches(rank), [1]),
        "all before the exchange": outcomes(network(Fault("after")), own_batches(rank), [0, 1]),
        "the loader of a sharded model": outcomes(sharded(network()), DataLoader(Rows(True), 8), [1]),
    }


def sharded(model):
    mesh = dist.init_device_mesh("cpu", (2,))
    for part in (model[0], model[2], model):
        fully_shard(part, mesh=mesh)
    return model


STOPPING = {
    "a sharded model": lambda rank: outcomes(sharded(network(Fault())), own_batches(rank), [1]),
    "before the exchange": lambda rank: outcomes(network(Fault("after")), own_batches(rank), [0]),
    "a loader that exchanges": lambda rank: outcomes(network(), dispatched(True), [0]),
    "the first measurement": lambda rank: outcomes(network(Fault()), own_batches(rank), [1], first_epoch=1),
}


def scenarios(rank):
    """A failed assertion ends both processes, and the test shows it."""
    for scenario, background in itertools.product(SCENARIOS, (False, True)):
        scenario(background)
    return len(SCENARIOS)


SOUND = {one.__name__: one for one in (scenarios, fsdp1, gathering, recovering, huggingface)}


def run(rank, ports):
    warnings.simplefilter("ignore")
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", MASTER_ADDR="127.0.0.1")
    found = {}
    for port, cases in zip(ports, [SOUND, *({name: case} for name, case in STOPPING.items())], strict=True):
        os.environ["MASTER_PORT"] = str(port)
        dist.init_process_group("gloo", timeout=timedelta(seconds=120))
        found |= {name: case(rank) for name, case in cases.items()}
        Path(f"rank{rank}.json").write_text(json.dumps(found))
        dist.destroy_process_group()


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    os.chdir(sys.argv[1])
    torch.multiprocessing.start_processes(
        run, ([free_port() for _ in range(1 + len(STOPPING))],), 2, start_method="spawn"
    )
