"""A report whose numbers are planted, and a reader for the page."""

from html.parser import HTMLParser
from pathlib import Path

import torchmanifold as tm
from torchmanifold.report import Measurement
from torchmanifold.results import add, add_metrics

SIZES = {"n_points": 90, "n_classes": 3, "smallest_class": 30, "largest_class": 30, "n_available": 90}


def planted(gain=0.0, splits=("val",), **fields):
    """The dimension of `deep` falls with the epochs. That of `early` moves by less than its error."""
    report = tm.Report()
    for epoch in range(3):
        for split in splits:
            dimensions = {"early": 4 - 0.02 * epoch, "deep": 4 / (1 + epoch + gain + (split == "train"))}
            for layer, dimension in dimensions.items():
                values = {"capacity": 1 / dimension, "capacity_uncertainty": 0.01, "capacity_shuffled": 0.05}
                values |= {"dimension": dimension, "radius": 1.0, "utility": 0.5}
                values = {f"glue/{name}": value for name, value in values.items()}
                add(report, [Measurement(layer, split, epoch, 10 * epoch, 0, values, SIZES, **fields)])
        add_metrics(report, epoch, 10 * epoch, {"val_<b>accuracy": 0.5 + 0.1 * epoch})
    return report


class Page(HTMLParser):
    def __init__(self, folder):
        super().__init__()
        self.tags, self.text, self.images = set(), "", {}
        self.n_figures = 0
        self.feed(Path(folder, "report.html").read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.n_figures += tag == "figure"
        if tag == "img":
            self.images[dict(attributes)["alt"]] = dict(attributes)["src"]

    def handle_data(self, data):
        self.text += data
