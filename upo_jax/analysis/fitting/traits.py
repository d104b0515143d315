"""What real recordings have besides their signal: a transient at the start, and the steps of a converter."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

# States have so many samples. They are compared with at most so many of the later half.
_LENGTH, _COMPARED = 3, 20_000
# A transient lies in this first share of a series. Its states are so many times as far from the later ones as all but a
# few others are, and at least so many standard deviations.
_EARLY, _FEW, _FURTHER, _LEAST = 0.25, 0.005, 2.0, 0.1
# It goes on while one of this many states is such a one.
_LAPSE = 10
# Values are rounded if they take at most this share of as many levels, which lie this near to whole steps.
_LEVELS, _WHOLE = 0.5, 0.05


def transient(series: np.ndarray) -> int:
    """Return how many of the first samples of (n, channels) lie where the series never comes back."""
    from scipy.spatial import KDTree  # a third of a second to import

    late = series[len(series) // 2 :]
    if not np.isfinite(late).all(axis=1).sum() > _LAPSE * _LENGTH or not np.nanstd(late, axis=0).all():
        return 0
    states = sliding_window_view(series / np.nanstd(late, axis=0), _LENGTH, axis=0)
    early, middle, later = np.split(np.arange(len(states)), [int(_EARLY * len(states)), len(states) // 2])

    def some(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = rows[:: 1 + len(rows) // _COMPARED]
        rows = rows[np.isfinite(states[rows]).all(axis=(1, 2))]
        return rows, states[rows].reshape(-1, _LENGTH * series.shape[1])

    (rows, first), (_, usual), tree = some(early), some(middle), KDTree(some(later)[1])
    if not (len(usual) and tree.n and len(rows)):
        return 0
    apart = tree.query(first)[0] > max(_FURTHER * np.quantile(tree.query(usual)[0], 1 - _FEW), _LEAST)
    excess = np.cumsum(np.where(apart, _LAPSE, -1))
    return int(rows[excess.argmax()]) + 1 if excess.max() > 0 else 0


def quantum(channel: np.ndarray) -> float:
    """Return the step that a channel's values are rounded to; 0 if none shows."""
    levels = np.unique(known := channel[np.isfinite(channel)])
    if not 2 < len(levels) <= _LEVELS * len(known):
        return 0.0
    steps = np.diff(levels) / (step := np.quantile(np.diff(levels), 0.25, method="lower"))
    return float(step) if np.median(np.abs(steps - steps.round())) < _WHOLE else 0.0
