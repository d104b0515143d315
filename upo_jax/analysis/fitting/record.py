"""The data themselves as witnesses: the stretches that follow an orbit, and their own close returns."""

import functools
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from upo_jax.analysis.fitting.storage import Fit
from upo_jax.solve.identity import divisors

# A stretch follows an orbit for a full turn and so many steps more.
_MORE = 2
# The search is seeded from so many close returns. One that closes within the tolerance should have an orbit within so
# many times that.
_SEEDS, _BESIDE = 256, 3.0
_MOST_UNMATCHED = 8


def _gap(a: np.ndarray, b: np.ndarray) -> float:
    """Return the largest gap between two loops (period, channels), wherever they begin."""
    return float(min(np.abs(np.roll(a, k, axis=0) - b).max() for k in range(len(a))))


def _from_repeats(loops: np.ndarray) -> np.ndarray:
    """Return by how much each of (n, period, channels) fails to repeat with a shorter period."""
    gaps = [np.abs(loops - np.roll(loops, lag, axis=1)).max(axis=(1, 2)) for lag in divisors(loops.shape[1])[:-1]]
    return np.min(gaps, axis=0, initial=np.inf)  # type: ignore[no-any-return]


class Record:
    """The samples of a fit's steps, in standard deviations. Loops are (n, period, channels)."""

    def __init__(self, fit: Fit) -> None:
        (new, states), dim = np.split(fit.passages, [fit.channels], axis=1), len(fit.middle)
        firsts = np.flatnonzero(np.append(True, (states[1:] != fit.passages[:-1, :dim]).any(axis=1)))
        before = states[firsts, : dim - dim % fit.channels].reshape(len(firsts), -1, fit.channels)[:, ::-1]
        runs = zip(before, np.split(new, firsts[1:]))
        self.samples = np.vstack([part for run in runs for part in (np.full_like(new[:1], np.nan), *run)])
        self._tolerance = fit.tolerance
        self._stretches = functools.lru_cache(4)(self._of_period)

    def _of_period(self, period: int) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return where the stretches with no gap begin, those (n, length, channels), and their tree."""
        from scipy.spatial import KDTree  # a third of a second to import

        length = period + _MORE + 1
        padded = np.pad(self.samples, [(0, length), (0, 0)], constant_values=np.nan)
        every = sliding_window_view(padded, length, axis=0).swapaxes(1, 2)
        starts = np.flatnonzero(np.isfinite(every).all(axis=(1, 2)))
        return starts, every[starts], KDTree(every[starts].reshape(-1, length * padded.shape[1]))

    @staticmethod
    def _turns(loops: np.ndarray) -> np.ndarray:
        """Return (n, period, length channels): what a stretch would be that began at each point."""
        count, period, channels = loops.shape
        steps = (np.arange(period)[:, None] + np.arange(period + _MORE + 1)) % period
        return loops[:, steps].reshape(count, period, steps.shape[1] * channels)

    def distances(self, loops: np.ndarray) -> np.ndarray:
        """Return the largest gap along the stretch that is nearest to each loop."""
        tree = self._stretches(loops.shape[1])[2]
        return tree.query(self._turns(loops), p=np.inf)[0].min(axis=1)  # type: ignore[no-any-return]

    def are_borne_out(self, loops: np.ndarray) -> np.ndarray:
        """Return which loops the data follow, and can tell from a shorter one that is run several times."""
        prime = _from_repeats(loops) > 2 * self._tolerance
        return prime & (self.distances(loops) <= self._tolerance)  # type: ignore[no-any-return]

    def told_apart(self, loops: np.ndarray) -> np.ndarray:
        """Return rising rows of loops. Of those within the tolerance of each other, the data's nearest stays."""
        kept: list[int] = []
        for row in np.argsort(self.distances(loops)).tolist():
            kept += [row] * all(_gap(loops[row], loops[other]) > self._tolerance for other in kept)
        return np.array(sorted(kept), int)

    def counts(self, loops: np.ndarray) -> list[int]:
        """Return how many stretches follow each loop. Those that overlap are one."""
        starts, stretches, tree = self._stretches(loops.shape[1])
        near = (np.concatenate(tree.query_ball_point(turns, self._tolerance, np.inf)) for turns in self._turns(loops))
        gaps = (np.diff(np.sort(starts[rows.astype(int)]), prepend=-np.inf) for rows in near)
        return [int((gap >= stretches.shape[1]).sum()) for gap in gaps]

    def _returns(self, period: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the loops that come closest to repeating, and not sooner, and by how much each fails to."""
        stretches = self._stretches(period)[1]
        gaps = [np.abs(stretches[:, lag:] - stretches[:, :-lag]).max(axis=(1, 2)) for lag in divisors(period)]
        gaps[-1][np.min(gaps[:-1], axis=0, initial=np.inf) < _BESIDE * self._tolerance] = np.inf
        best = np.argsort(gaps[-1])[: min(_SEEDS, np.isfinite(gaps[-1]).sum())]
        return stretches[best, 1 : 1 + period], gaps[-1][best]

    def close_returns(self, period: int) -> np.ndarray:
        """Return the data's own loops, the closest first."""
        return self._returns(period)[0]

    def unmatched(self, loops: np.ndarray) -> list[np.ndarray]:
        """Return the returns within the tolerance that lie beside none of some loops, nor beside each other."""
        (returns, gaps), known = self._returns(loops.shape[1]), list(loops)
        for loop in returns[(gaps <= self._tolerance) & (_from_repeats(returns) > _BESIDE * self._tolerance)]:
            known += [loop] * all(_gap(loop, other) > _BESIDE * self._tolerance for other in known)
        return known[len(loops) :][:_MOST_UNMATCHED]
