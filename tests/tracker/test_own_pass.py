"""How much of a loader and of a model our own passes run."""

import contextlib
import itertools
import weakref
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, IterableDataset

import torchmanifold as tm
from tests.support import QUICK, Classifier, Lambda, Spy, blobs, callback, loader, mlp, our_warnings, trainer
from torchmanifold.huggingface import ManifoldTrainerCallback


def stream(n_batches=None):
    """A loader without a length, and the list in which it notes each pass's number of batches."""
    lengths = []

    class Stream(IterableDataset):
        def __iter__(self):
            lengths.append(0)
            for seed in itertools.islice(itertools.count(), n_batches):
                lengths[-1] += 1
                assert seed < 5000
                yield blobs(15, seed=seed)

    return DataLoader(Stream(), batch_size=None), lengths


def test_the_callbacks_take_a_stream_without_a_length():
    batches, _ = stream(4)
    ManifoldTrainerCallback(loader=batches)
    one, model = callback(loader=batches), Classifier()
    trainer(one, max_epochs=1).fit(model, loader())
    alone = tm.probe(model, batches, "hidden", QUICK)
    assert one.report.value("glue/capacity", "hidden") == alone.value("glue/capacity", "hidden")


@pytest.mark.parametrize(
    ("name", "limits", "options", "expected"),
    [
        ("train", {"limit_train_batches": 3, "limit_val_batches": 5}, {}, 3),
        ("train", {"max_steps": 2, "accumulate_grad_batches": 2}, {}, 4),
        ("val", {"limit_train_batches": 3, "limit_val_batches": 5}, {}, 5),
        ("val", {"limit_train_batches": 3}, {}, 3),
        ("val", {"limit_val_batches": 5}, {"max_batches": 2}, 2),
    ],
)
def test_an_endless_stream_obeys_the_trainers_limits(name, limits, options, expected):
    batches, lengths = stream()
    trainer(callback(loader={name: batches}, **options), max_epochs=1, **limits).fit(Classifier(), loader())
    assert max(lengths) == expected


def test_a_loader_with_a_length_is_read_whole_despite_them():
    one = callback(loader=loader())
    trainer(one, max_epochs=1, limit_val_batches=1, limit_train_batches=1).fit(Classifier(), loader())
    assert one.report.measurements[0].sizes["n_points"] == 90


@pytest.mark.parametrize(("n_batches", "options", "n_warnings"), [(1001, {}, 1), (None, {"max_batches": 1001}, 0)])
def test_a_long_pass_without_a_length_names_the_option(n_batches, options, n_warnings):
    batches, lengths = stream(n_batches)
    with our_warnings() as messages:
        tm.probe(nn.ReLU(), batches, "output", {"spy": Spy()}, samples_per_class=2, **options)
    assert lengths == [1001]
    assert len(messages) == sum("`max_batches`" in message for message in messages) == n_warnings


@pytest.mark.parametrize("progress", [True, False])
def test_a_generator_goes_on_after_the_batches_that_were_measured(progress):
    batches = (batch for batch in [blobs()] * 5)
    tm.probe(nn.ReLU(), batches, "output", {"spy": Spy()}, max_batches=2, progress=progress)
    assert len(list(batches)) == 3


def inside(block):
    with block():
        torch.rand(1)
        yield from itertools.repeat(blobs())


class Seeded:
    def __enter__(self):
        self.state = torch.get_rng_state()
        torch.manual_seed(7)

    def __exit__(self, *error):
        torch.set_rng_state(self.state)


def stacked():
    stack = contextlib.ExitStack()
    stack.enter_context(torch.no_grad())
    return stack


def tidying_up():
    had_gradients, state = torch.is_grad_enabled(), torch.get_rng_state()
    try:
        yield from itertools.repeat(blobs())
    finally:
        put_back(had_gradients, state)


def put_back(had_gradients, state):
    torch.set_grad_enabled(had_gradients)
    torch.set_rng_state(state)


def around(block, batches):
    with block():
        yield from map(tuple, batches)


def in_turns(generators):
    while True:
        yield from [next(one) for one in generators]


BLOCKS = [torch.no_grad, torch.inference_mode, torch.random.fork_rng, Seeded, stacked]
BLOCKS += [partial(torch.autocast, "cpu"), partial(torch.device, "cpu")]
HOLDERS = {
    "bare": iter,
    "map": lambda one: map(tuple, one),
    "nested": lambda one: (batch for batch in one),
    "closure": lambda one: (next(one) for _ in range(9)),
    "list": lambda one: in_turns([one]),
    "in another block": lambda one: around(partial(torch.autocast, "cpu"), one),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("generator", [*(partial(inside, block) for block in BLOCKS), tidying_up])
def test_a_block_in_a_generator_does_not_reach_into_training(generator, holder):
    def state():
        modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.is_autocast_enabled("cpu")
        return modes, torch.overrides.has_torch_function((torch.empty(1),)), torch.get_rng_state().tolist()

    torch.rand(5)
    before, batches = state(), HOLDERS[holder](generator())
    with our_warnings() as messages:
        tm.probe(nn.ReLU(), batches, "output", {"spy": Spy()}, max_batches=2)
    only_restores = generator is tidying_up or generator.args[0] in (torch.random.fork_rng, Seeded)
    assert any("was closed" in message for message in messages) == (not only_restores or holder == "in another block")
    assert state() == before
    torch.rand(5)  # training goes on, so what the generator has noted is stale
    before = state()
    del batches
    tm.probe(nn.ReLU(), [blobs()], "output", {"spy": Spy()})
    assert state() == before


def test_a_generator_that_the_user_closes_puts_back_the_users_own_state():
    before, batches = torch.get_rng_state(), tidying_up()
    tm.probe(nn.ReLU(), batches, "output", {"spy": Spy()}, max_batches=2)
    batches.close()
    assert torch.is_grad_enabled() and torch.get_rng_state().equal(before)


def test_a_generator_that_is_dropped_ends_in_the_next_pass_and_not_in_training():
    batches = inside(torch.no_grad)
    with torch.no_grad():
        tm.probe(nn.ReLU(), batches, "output", {"spy": Spy()}, max_batches=2)
    batches = weakref.ref(batches)
    assert torch.is_grad_enabled()
    tm.probe(nn.ReLU(), [blobs()], "output", {"spy": Spy()})
    assert torch.is_grad_enabled() and batches() is None


def test_an_ordinary_loader_runs_without_gradients():
    encoder = nn.Linear(24, 24)
    batches = DataLoader([0], None, collate_fn=lambda _: (torch.tensor(encoder(blobs()[0]).numpy()), blobs()[1]))
    assert tm.probe(nn.ReLU(), batches, "output", QUICK).value("glue/capacity", "output") > 0


def seeded_batch_by_batch():
    for seed in itertools.count():
        state = torch.get_rng_state()
        try:
            torch.manual_seed(seed)
            batch = blobs()
        finally:
            torch.set_rng_state(state)
        yield batch


def with_its_own_randomness():
    own = torch.Generator()
    state = own.get_state()
    while True:
        yield blobs()
        own.set_state(state)


class Resumable:
    """A block that could set a random state, but does not when it ends."""

    __slots__ = ("not_loaded_yet",)

    def __getattr__(self, name):
        raise RuntimeError("Measuring must not load this.")

    def __enter__(self):
        pass

    def __exit__(self, *error):
        pass

    def load_state_dict(self, state):
        torch.set_rng_state(state)


HARMLESS_BLOCKS = [Path(__file__).open, contextlib.ExitStack, contextlib.nullcontext, contextlib.suppress, Resumable]


@pytest.mark.parametrize(
    "generator",
    [*(partial(inside, block) for block in HARMLESS_BLOCKS), seeded_batch_by_batch, with_its_own_randomness],
)
def test_a_generator_with_no_state_to_put_back_stays_open(generator):
    batches = generator()
    tm.probe(nn.ReLU(), batches, "output", {"spy": Spy()}, max_batches=2)
    assert next(batches, None) is not None


def test_a_generator_that_training_reads_from_stays_open():
    with contextlib.closing(tidying_up()) as batches:
        next(batches)
        tm.probe(nn.ReLU(), batches, "output", {"spy": Spy()}, max_batches=2)
        assert next(batches, None) is not None


def test_a_generator_that_enters_a_block_in_a_later_pass_is_closed_then():
    def later():
        yield blobs()
        yield from inside(torch.no_grad)

    tracker, batches = tm.Tracker(nn.ReLU(), "output", {"spy": Spy()}, max_batches=1), later()
    tracker.measure(batches, epoch=0)
    with pytest.warns(tm.ManifoldWarning, match="was closed"):
        tracker.measure(batches, epoch=1)
    batches.close()
    assert torch.is_grad_enabled()


def test_an_iterator_that_has_ended_is_named_as_the_cause():
    tracker, batches = tm.Tracker(nn.ReLU(), "output", {"spy": Spy()}, max_batches=1), iter([blobs()])
    tracker.measure(batches, epoch=0)
    with pytest.warns(tm.ManifoldWarning, match="gave no batch.*used up"):
        tracker.measure(batches, epoch=1)


def measured_and_watched(model, batches, layer, **options):
    """The points of our own pass, which may stop early, and those of a loop that runs the whole model."""
    spy = Spy()
    tracker = tm.Tracker(model.eval(), layer, {"spy": spy}, **options)
    tracker.measure(batches)
    with torch.no_grad():
        for inputs, _ in tracker.watch(batches, epoch=1):
            model(inputs)
    return spy.features


def test_later_layers_run_only_until_it_is_known_that_they_change_nothing():
    model, sizes = mlp(), []
    model.out.register_forward_hook(lambda module, args, output: sizes.append(len(output)))
    tm.probe(model, loader(batch_size=15), "hidden", QUICK)
    assert sizes.count(15) == 1
    torch.testing.assert_close(*measured_and_watched(model, loader(), "hidden"))


def test_a_layer_that_runs_more_often_on_longer_inputs_gives_its_last_call():
    def in_chunks(self, inputs):
        return self.out(sum(self.layer(chunk) for chunk in inputs.split(24, dim=1)))

    model = Lambda(in_chunks, layer=nn.Linear(24, 30), out=nn.Linear(30, 3))
    batches = [blobs(15, width=width, seed=seed) for seed, width in enumerate([24, 24, 48, 24, 48])]
    torch.testing.assert_close(*measured_and_watched(model, batches, "layer"))


def test_a_model_that_tidies_up_at_the_end_of_forward_runs_whole():
    def with_skips(self, inputs):
        self.skips.append(inputs)
        hidden = self.layer(self.skips[0])
        self.skips.clear()
        return self.out(hidden)

    model = Lambda(with_skips, layer=nn.Linear(24, 30), out=nn.Linear(30, 3))
    model.skips = []
    torch.testing.assert_close(*measured_and_watched(model, loader(batch_size=15), "layer"))


@pytest.mark.parametrize("where", ["attribute", "buffer", "array"])
def test_a_model_that_carries_its_state_to_the_next_batch_runs_whole(where):
    def recurrent(self, inputs):
        hidden = self.layer(inputs + torch.as_tensor(self.state))
        if where == "attribute":
            self.state = hidden.mean(dim=0)
        else:
            self.state[:] = hidden.mean(dim=0)
        return self.out(hidden)

    model = Lambda(recurrent, layer=nn.Linear(24, 24), out=nn.Linear(24, 3))
    state = torch.zeros(24)
    model.register_buffer("state", state) if where == "buffer" else setattr(model, "state", state)
    if where == "array":
        model.state = state.numpy()
    torch.testing.assert_close(*measured_and_watched(model, loader(batch_size=15), "layer"))
