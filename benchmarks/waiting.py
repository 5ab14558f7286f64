"""How long training waits for the default analyses of ResNet-18's default layers, and what they send and save.

    git worktree add ../release 6bb0ec3
    python benchmarks/waiting.py --release ../release [--only background cores release device ranks saving]

The network has had a few steps on Fashion-MNIST at 32 pixels. Its outputs are computed once and then replayed, and an
epoch sleeps for 10 s, so that the host is as idle as it is beside a GPU. The sides of each ratio take turns.
"""

import logging
import multiprocessing
import statistics
import sys
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import nn

ROOT = Path(__file__).resolve().parents[1]
DEVICE_SECONDS, BATCH = 10, 250
warnings.simplefilter("ignore")
logging.disable()


class Replay(nn.Module):
    """Given the numbers of some images, each of its layers returns what that layer of the network gave for them."""

    def __init__(self, outputs):
        super().__init__()
        self.outputs = outputs
        self.layers = nn.ModuleList(nn.Identity() for _ in outputs)

    def forward(self, rows):
        # Slices cost no time. Only the check asks for other rows.
        is_a_run = torch.equal(rows, torch.arange(rows[0], rows[0] + len(rows)))
        chosen = slice(int(rows[0]), int(rows[0]) + len(rows)) if is_a_run else rows
        return [layer(output[chosen]) for layer, output in zip(self.layers, self.outputs, strict=True)]


def resnet_and_images(n_classes):
    """100 images of each class, shuffled."""
    from common import images_by_class
    from torchvision.models import resnet18

    torch.manual_seed(0)
    classes = [images[:100] for images in images_by_class(n_classes)]
    labels = torch.cat([torch.full((len(images),), index) for index, images in enumerate(classes)])
    order = torch.randperm(len(labels))
    images, labels = nn.functional.pad(torch.cat(classes), [2] * 4).expand(-1, 3, -1, -1)[order], labels[order]
    model = resnet18(num_classes=n_classes)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.02, momentum=0.9)
    for inputs, targets in list(zip(images.split(64), labels.split(64), strict=True))[:15]:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), targets).backward()
        optimizer.step()
    return model.eval(), images, labels


@torch.no_grad()
def record(n_classes, path):
    import torchmanifold as tm

    with torch.enable_grad():
        model, images, labels = resnet_and_images(n_classes)
    outputs = {one.name: [] for one in tm.list_layers(model, images[:8]) if one.default}
    for name, parts in outputs.items():
        model.get_submodule(name).register_forward_hook(lambda _, __, output, to=parts: to.append(output.clone()))
    for batch in images.split(BATCH):
        model(batch)
    torch.save(([torch.cat(parts) for parts in outputs.values()], labels), path)


class Run:
    """A Tracker that watches the replayed network."""

    def __init__(self, path, **options):
        import torchmanifold as tm

        outputs, labels = torch.load(path, mmap=True)
        self.model, self.epoch = Replay(outputs), 0
        self.batches = list(zip(torch.arange(len(labels)).split(BATCH), labels.split(BATCH), strict=True))
        self.tracker = tm.Tracker(self.model, "layers.*", progress=False, **options)

    def validate(self):
        """The seconds of the loop, which samples, and those that it then waits for."""
        start, self.epoch = time.perf_counter(), self.epoch + 1
        for rows, _ in self.tracker.watch(self.batches, self.epoch):
            self.model(rows)
            last_batch = time.perf_counter()
        return last_batch - start, time.perf_counter() - last_batch


def medians(rounds):
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def background(paths, arguments):
    times = {}
    for is_in_background in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            run, rounds = Run(paths[50], output_dir=folder, plots="end", background=is_in_background), []
            for _ in range(1 + arguments.rounds):
                start = time.perf_counter()
                for _ in range(1000):  # steps that need the GIL, and then wait for the device
                    time.sleep(DEVICE_SECONDS / 1000)
                rounds.append((time.perf_counter() - start, *run.validate()))
            run.tracker.finish()
        times[is_in_background] = medians(rounds[1:])
    (alone, sampling, waited), (training, beside, still_waited) = times[False], times[True]
    yield "The wait for the analyses with `background=True`, s", waited, still_waited, f"{still_waited / waited:.1%}"
    longer = (training + beside + still_waited) / alone - 1
    yield "An epoch with it, over one without us, s", alone, training + beside + still_waited, f"{longer:+.1%}"
    whole = alone + sampling + waited
    yield "The same in the foreground, s", alone, whole, f"{whole / alone - 1:+.0%}"


def cores(paths, arguments):
    """Beside it, what the machine's second core gives to work that shares nothing."""
    run, square, rounds = Run(paths[10]), np.ones((600, 600)), []
    run.validate()
    for _ in range(4 * arguments.rounds):
        rounds.append([])
        for n_threads in (1, 2):
            torch.set_num_threads(n_threads)
            rounds[-1].append(run.validate()[1])
            with threadpool_limits(1, "blas"), ThreadPoolExecutor(n_threads) as pool:
                start = time.perf_counter()
                list(pool.map(lambda _: square @ square, range(40)))
                rounds[-1].append(time.perf_counter() - start)
    one, peer_one, two, peer_two = medians(rounds)
    yield "Analyses of 10 classes on two cores, over one, s", one, two, f"{one / two:.2f}× faster"
    yield "Its peer, independent matrix products, s", peer_one, peer_two, f"{peer_one / peer_two:.2f}× faster"


def serve(checkout, path, connection):
    sys.path.insert(0, str(checkout))
    run = Run(path)
    assert Path(sys.modules["torchmanifold"].__file__).is_relative_to(checkout), f"{checkout} holds no torchmanifold"
    while connection.recv():
        time.sleep(1)  # the other side's threads spin for a while after their work
        connection.send(run.validate())


def release(paths, arguments):
    context, sides = multiprocessing.get_context("spawn"), []
    for checkout in (arguments.release.resolve(), ROOT):
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(checkout, paths[50], theirs), daemon=True).start()
        sides.append(ours)
    rounds = [[time for side in sides for time in side.send(True) or side.recv()] for _ in range(2 * arguments.rounds)]
    for side in sides:
        side.send(False)
    old_sampling, old, sampling, new = medians(rounds[1:])
    yield "Analyses in the foreground, over commit 6bb0ec3, s", old, new, f"{old / new:.2f}× faster"
    yield "Sampling, over commit 6bb0ec3, s", old_sampling, sampling, f"{old_sampling / sampling:.2f}× faster"


def device(paths, arguments):
    sys.path.insert(0, str(ROOT))
    import torchmanifold as tm
    from tests import simulated_device

    model, images, labels = resnet_and_images(10)
    sim, traffic = simulated_device.install(), simulated_device.TRAFFIC
    batches = [(x.to(sim), y.to(sim)) for x, y in zip(images.split(BATCH), labels.split(BATCH), strict=True)]
    tracker = tm.Tracker(model.to(sim), progress=False)
    for epoch in range(2):
        traffic.clear()
        tracker.measure(batches, epoch)
    n_layers = len(tracker.report.layers)
    yield "Waits on the simulated device for a layer, 10 classes", "", round(traffic["waits"] / n_layers), ""
    yield "MB copied for a layer, both ways", "", (traffic["to_host"] + traffic["to_device"]) / n_layers / 1e6, ""


def one_rank(rank, n_ranks, path, folder):
    sys.path.insert(0, str(ROOT))
    import torchmanifold as tm
    from tests.traffic import CountReceived

    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=n_ranks)
    outputs, labels = torch.load(path, mmap=True)
    data, counts = torch.utils.data.TensorDataset(torch.arange(len(labels)), labels), []
    for sampler in (torch.utils.data.DistributedSampler(data, shuffle=False), None):
        tracker = tm.Tracker(Replay(outputs), "layers.*", {"nothing": lambda *_: 0}, progress=False)
        with CountReceived() as counter:
            tracker.measure(torch.utils.data.DataLoader(data, BATCH, sampler=sampler))
        counts.append(counter.n_bytes / 1e6)
    torch.save(counts, f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()


def ranks(paths, arguments):
    most = []
    for n_ranks in (2, 4):
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(one_rank, (n_ranks, paths[50], folder), n_ranks)
            most.append(np.max([torch.load(f"{folder}/{rank}.pt") for rank in range(n_ranks)], axis=0))
    for way, two, four in zip(("each with its share", "all with the same loader"), *most, strict=True):
        yield f"Most MB that a rank receives, 4 ranks over 2, {way}", float(two), float(four), f"{four / two:.2f}×"


def saving(paths, arguments):
    """`add_metrics` saves the report. Each epoch repeats one real measurement for 20 layers."""
    with tempfile.TemporaryDirectory() as folder:
        run, seconds = Run(paths[10], output_dir=folder, plots="never"), []
        run.validate()
        report, one = run.tracker.report, replace(run.tracker.report.measurements[0], details={})
        for epoch in range(2, 202):
            report.measurements += [replace(one, layer=f"layer{index}", epoch=epoch) for index in range(20)]
            start = time.perf_counter()
            run.tracker.add_metrics({"accuracy": 0.5}, epoch)
            seconds.append(time.perf_counter() - start)
        start = time.perf_counter()
        report.save(Path(folder, "anew"), html=False)
        anew, last = time.perf_counter() - start, statistics.median(seconds[-10:])
    yield "Saving epoch 200 of 20 layers, over formatting it anew, s", anew, last, f"{anew / last:.0f}× faster"
    yield "The same, over saving epoch 10, s", statistics.median(seconds[5:15]), last, ""


PARTS = {part.__name__: part for part in (background, cores, release, ranks, saving, device)}

if __name__ == "__main__":
    from common import parser_for, print_row

    parser = parser_for(__doc__)
    parser.add_argument("--release", type=Path, help="a checkout of commit 6bb0ec3")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as recordings:
        recorded = {n_classes: f"{recordings}/{n_classes}.pt" for n_classes in (10, 50)}
        for n_classes, path in recorded.items():
            record(n_classes, path)
        print_row("", "peer", "ours", "ratio", header=True)
        for name in (name for name in given.only if name != "release" or given.release):
            for row in PARTS[name](recorded, given):
                print_row(*row)
