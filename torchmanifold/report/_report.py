"""`Report`, the public face of a run's measurements: looking values up, saving and loading."""

import os
from typing import TYPE_CHECKING, Any

from torchmanifold import results
from torchmanifold._locations import Location
from torchmanifold.results import COLUMNS, Measurement, Records, estimate, require

if TYPE_CHECKING:
    from pandas import DataFrame


class Report(Records):
    """The results of a tracker, of a callback, of `probe` or of a command.

    Where `split` is not given, it is the validation split if there is one, and else the first.

    Attributes:
        measurements: every `Measurement`, in the order that they were made.
        metrics: the run's own validation metrics, as dicts of `epoch`, `step` and `values`.
        settings: the options that the measurements were made with.
        versions: the versions of the libraries that made them.

    >>> import torch, torchmanifold as tm
    >>> model = torch.nn.Sequential(torch.nn.Linear(200, 300), torch.nn.ReLU())
    >>> report = tm.probe(model, [tm.synthetic.gaussian_manifolds()], ["input", "1"], ["glue"])
    >>> report.value("glue/separable_fraction", "input")
    1.0
    """

    def value(self, key: str, layer: str, *, epoch: int | None = None, split: str | None = None) -> float:
        """The latest value, or the last one of `epoch`. Repeats are averaged."""
        return estimate([self._repeats(key, layer, epoch, split)], key).value

    def uncertainty(self, key: str, layer: str, *, epoch: int | None = None, split: str | None = None) -> float:
        """The error bar of `value`, or NaN if none is known. `table` says what it covers."""
        return estimate([self._repeats(key, layer, epoch, split)], key).error.size

    def history(self, key: str, layer: str, *, split: str | None = None) -> list[tuple[int | None, float]]:
        """`(epoch, value)` for every time that the layer was measured."""
        return [(epoch, estimate([repeats], key).value) for epoch, repeats in self._timeline(key, layer, split)]

    def by_step(
        self, key: str, layer: str, *, epoch: int | None = None, split: str | None = None
    ) -> list[tuple[int, float]]:
        """`(time step, value)` within a trial, for a report that was made with `per_step=True`."""
        layers = results.at_epoch(self, epoch, split)[1]
        require("layer", layer, list(layers))
        grid = results.step_grid_of([{layer: layers[layer]}], key)
        return [(int(step), one.value) for step, one in zip(grid.places, grid.column(layer), strict=True)]

    def table(self, key: str = "glue/capacity", *, split: str | None = None) -> str:
        """A text table of one key, with a row for each layer and a column for each epoch."""
        return results.history_table(self, key, split).text()

    def rows(self) -> list[dict[str, Any]]:
        """The tidy table of `results.csv`, with one row for each value."""
        return results.rows_of(self)

    def to_dataframe(self) -> "DataFrame":
        """`rows` as a pandas DataFrame."""
        from pandas import DataFrame  # slow to import

        types = {"epoch": "Int64", "step": "Int64", "time_step": "Int64", "value": float, "uncertainty": float}
        return DataFrame(self.rows(), columns=COLUMNS).astype(types)

    def save(self, folder: str | os.PathLike[str], *, html: bool = True) -> None:
        """Write `results.json`, `results.csv` and, with `html`, `report.html`, to a path or an fsspec URL.

        Nothing is lost: other results in the folder are first copied to `results.1.json`, and where a file of one of
        these names is not torchmanifold's, ours is named as in `results.torchmanifold.csv`.
        """
        location = Location.of(folder)
        location.make_folder()
        results.keep_other_results(location, self)
        results.write_results(location, self)
        if html:
            from torchmanifold.plots import write_page  # matplotlib is slow to import

            write_page(location, {"": self})

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Report":
        """Read a folder that `save` wrote, or its `results.json`."""
        location = Location.of(folder)
        if location.is_folder():
            ours = results.place_of(location, results.JSON)
            location = ours if ours.exists() else location / results.JSON
        if not location.is_file():
            raise FileNotFoundError(f"There is no report at {location}. Give a folder that holds a results.json.")
        report = cls()
        results.read_json(report, location.read(), str(location))
        return report

    def _repr_html_(self) -> str:
        from torchmanifold.plots import notebook_view  # matplotlib is slow to import

        return notebook_view(self)

    def _timeline(self, key: str, layer: str, split: str | None) -> list[tuple[int | None, list[Measurement]]]:
        """The epoch and the repeats of every time that the layer was measured. Unknown names raise a KeyError."""
        require("key", key, self.keys)
        times = results.by_time(self, split)
        require("layer", layer, results.distinct(name for layers in times.values() for name in layers))
        return [(epoch, layers[layer]) for (epoch, _), layers in times.items() if layer in layers]

    def _repeats(self, key: str, layer: str, epoch: int | None, split: str | None) -> list[Measurement]:
        timeline = self._timeline(key, layer, split)
        found = [repeats for at, repeats in timeline if epoch in (None, at)]
        if not found:
            raise KeyError(f"Epoch {epoch} was not measured; these were: {[at for at, _ in timeline]}.")
        return found[-1]
