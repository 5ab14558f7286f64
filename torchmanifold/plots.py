"""Functions from a `Report` to a matplotlib figure. Save one with `figure.savefig(path)`."""

from torchmanifold.report._plots import alignment, drivers, heat_map, hebbian, layers, multiscale, twist

__all__ = ["alignment", "drivers", "heat_map", "hebbian", "layers", "multiscale", "twist"]
