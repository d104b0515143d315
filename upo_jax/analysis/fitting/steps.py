"""The steps that a series made in delay coordinates, which are what a map is fitted to."""

from typing import NamedTuple

import numpy as np

# A long series gives so many runs of so many successive steps.
_RUNS, _RUN = 200, 50


class Steps(NamedTuple):
    """Steps with no gap in them. Those that share a sample are neighbours."""

    samples: np.ndarray  # (m,): each channel's at one time, then those a step later
    places: np.ndarray  # (n, channels + dim), in `samples`: a step's new sample, and then the state before it
    times: np.ndarray  # (n,)
    channels: int

    @property
    def passages(self) -> np.ndarray:
        return self.samples[self.places]

    def within(self, dim: int) -> "Steps":
        """Return the same steps, with only the newest coordinates of their states."""
        return self._replace(places=self.places[:, : self.channels + dim])


def steps_of(series: np.ndarray, dim: int, delay: int, rng: np.random.Generator) -> Steps:
    """Return the steps of a series (n, channels), or if it is long, some from all over it."""
    channels = series.shape[1]
    lags = delay * np.arange(1 + -(-dim // channels))
    gaps = np.append(0, np.cumsum(np.isnan(series).any(axis=1)))
    ends = lags[-1] + np.flatnonzero(gaps[lags[-1] + 1 :] == gaps[: -lags[-1] - 1])
    drawn = rng.permutation(len(ends) // _RUN + 1) < _RUNS
    ends = ends[np.argsort(ends % delay, kind="stable")][drawn[np.arange(len(ends)) // _RUN]]
    rows, places = np.unique(ends[:, None] % delay * len(series) + ends[:, None] - lags, return_inverse=True)
    places = (channels * places.reshape(-1, 1) + np.arange(channels)).reshape(len(ends), len(lags) * channels)
    return Steps(series[rows % len(series)].ravel(), places, ends, channels).within(dim)
