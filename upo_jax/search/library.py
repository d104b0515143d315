"""The orbits of shorter periods, as one table on the devices."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from upo_jax.backend import resident
from upo_jax.backend.resident import Resident
from upo_jax.loops.frame import Frame
from upo_jax.loops.shelf import Shelf

# The smallest table has room for this many numbers.
_NUMBERS = 2**21


class Library:
    """For each length below a period, the *cycles* that fill it: orbits of that period, and repeats of shorter ones.

    A length's cycles are rows `start[length]` on of `cycles`, by rising multiplier.
    """

    def __init__(self, frame: Frame, period: int, shelves: Mapping[int, Shelf]) -> None:
        self.period, self.shelves = period, shelves
        parts = [shelf.loops.reshape(-1, frame.dim) for shelf in shelves.values()]
        capacity = resident.size_class(sum(part.size for part in parts) / _NUMBERS) * _NUMBERS // frame.dim
        self.points = Resident(resident.padded(parts, (capacity, frame.dim), frame.dtype))
        filling: defaultdict[int, list[np.ndarray]] = defaultdict(list)
        for (q, shelf), offset in zip(shelves.items(), np.cumsum([0, *map(len, parts)])):
            rows = np.stack(
                [offset + q * np.arange(len(shelf)), np.full(len(shelf), q), shelf.log_modulus[:, 0] / q], 1
            )
            for length in range(q, period, q) if len(shelf) else ():
                filling[length].append(rows)
        self.count, self.best = np.zeros(period + 1, int), np.zeros(period + 1)
        groups = [np.zeros((0, 3))]
        for length in sorted(filling):
            rows = np.concatenate(filling[length])
            groups.append(rows[np.argsort(rows[:, 2], kind="stable")])
            self.count[length], self.best[length] = len(rows), max(length * groups[-1][0, 2], 0)  # a log multiplier
        self.start = np.cumsum(self.count) - self.count
        self.cycles = np.concatenate(groups)[:, :2].astype(np.int32)  # (n, 2): the offset among the points, the period

    def drawn(self, rng: np.random.Generator, lengths: np.ndarray, greedy: bool) -> np.ndarray:
        """Return (n, 3): the offset, the period and a random place of a cycle of each length."""
        count, (share, turn) = self.count[lengths], rng.random((2, len(lengths)))
        rank = 2 * (1 + count / 2) ** share - 2 if greedy else share * count  # greedy ranks fall off as 1 / rank
        cycles = self.cycles[self.start[lengths] + np.minimum(rank.astype(int), count - 1)]
        return np.column_stack([cycles, turn * cycles[:, 1]]).astype(np.int32)
