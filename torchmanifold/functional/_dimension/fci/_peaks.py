"""Find the mode of the local dimensions, and a second peak that would make the mode misleading.

The density is a sum of Gaussian bells, one for each fit. They are placed in log dimension, so that one rule for their
width works at 2 and at 200. A bell at d is then d times as wide in dimension, and so it is given the height 1 / d.
"""

import numpy as np

_STEPS_PER_BANDWIDTH = 8
_FEWEST_FITS = 50  # fewer scatter into several peaks by chance

# A second peak is judged by its ratio (the larger of its and the mode's dimensions over the smaller), its height (as
# a share of the mode's), the valley (the least density between the two, as a share of its own height), and the share
# of the fits on its side of that valley. It counts in two cases.
# A rival is high enough to become the mode with another seed. It needs a clear valley, or most of the fits.
_RIVAL_RATIO, _RIVAL_HEIGHT, _RIVAL_VALLEY = 1.25, 0.8, 0.5
# A separate group of fits may be far lower than the mode, because it is wider.
_GROUP_RATIO, _GROUP_SHARE, _GROUP_VALLEY = 1.45, 0.25, 0.2


def find_peaks(dimensions: np.ndarray, low: float, high: float) -> tuple[float, float | None, bool]:
    """Return the mode of `dimensions` between `low` and `high`, and the second clear peak in that range or None.

    Also return whether the fits fall into separate groups, so that no one number sums them up, not even the median.
    """
    logs = np.log(dimensions)
    first, third = np.quantile(logs, [0.25, 0.75])
    bandwidth = max(0.9 * min(logs.std(), (third - first) / 1.34) * len(logs) ** -0.2, 0.01)  # Silverman's rule
    places, density = _density(logs, bandwidth, np.log(low), np.log(high))

    def climb(place: float) -> float:
        """Move from a log dimension on the grid up to the nearby peak, by mean shift, and return its dimension."""
        for _ in range(30):
            log_weights = -0.5 * ((place - logs) / bandwidth) ** 2 - logs
            weights = np.exp(log_weights - log_weights.max())
            place = weights @ logs / weights.sum()
        return float(np.clip(np.exp(place), low, high))

    top = int(density.argmax())
    padded = np.pad(density, 1)
    peaks = np.flatnonzero((density > padded[:-2]) & (density >= padded[2:]))
    kinds = {peak: _stands_apart(peak, top, places, density, logs) for peak in peaks.tolist()}
    seconds = [peak for peak in kinds if any(kinds[peak])]
    if not seconds or len(logs) < _FEWEST_FITS:
        return climb(places[top]), None, False
    second = max(seconds, key=lambda peak: density[peak])
    return climb(places[top]), climb(places[second]), any(is_group for _, is_group in kinds.values())


def _density(logs: np.ndarray, bandwidth: float, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid of log dimensions from `start` to `stop`, and the density on it, up to a constant factor."""
    step = bandwidth / _STEPS_PER_BANDWIDTH
    reach = 5 * _STEPS_PER_BANDWIDTH
    n_places = int((stop - start) / step) + 1
    bins = np.round((logs - start) / step).astype(int) + reach
    near = (bins >= 0) & (bins < n_places + 2 * reach)
    counts = np.bincount(bins[near], np.exp(-logs[near]), n_places + 2 * reach)
    bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / _STEPS_PER_BANDWIDTH) ** 2)
    return start + step * np.arange(n_places), np.convolve(counts, bell, "valid")


def _stands_apart(peak: int, top: int, places: np.ndarray, density: np.ndarray, logs: np.ndarray) -> tuple[bool, bool]:
    """Decide whether the peak at the grid index `peak` is a rival of the mode at `top`, and a separate group."""
    left, right = sorted((peak, top))
    bottom = left + int(density[left : right + 1].argmin())
    ratio = np.exp(places[right] - places[left])
    height = density[peak] / density[top]
    valley = density[bottom] / density[peak]
    share = np.mean(logs > places[bottom] if peak > top else logs < places[bottom])

    is_rival = ratio >= _RIVAL_RATIO and height >= _RIVAL_HEIGHT and (valley <= _RIVAL_VALLEY or share > 0.5)
    is_group = ratio >= _GROUP_RATIO and share >= _GROUP_SHARE and valley <= _GROUP_VALLEY
    return bool(is_rival), bool(is_group)
