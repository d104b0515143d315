"""Run a function on many boxes at once, down every way that its branches may take for any of them.

A run has one outcome for each comparison or rounding, so along it the function is smooth. The boxes that may have
another outcome get another run, which repeats the outcomes so far.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")

# Boxes are given up after so many runs, and where a rounding may give more than so many whole numbers.
_MOST_RUNS = 256
_MOST_FLOORS = 8


class _Ended(Exception):
    """No box is left on a path."""


class Path:
    """One run's outcomes. Unless it is `forking`, a box that may have two is given up."""

    def __init__(self, given: list[Any], count: int, forking: bool) -> None:
        self.forking, self.taken, self._given = forking, list[Any](), given
        self.going, self.lost = np.ones(count, bool), np.zeros(count, bool)
        self.others: list[tuple[list[Any], np.ndarray]] = []

    def decided(self, options: Callable[[], dict[Any, Any]]) -> Any:
        """Return one outcome. `options` returns each with the boxes that may have it."""
        if len(self.taken) < len(self._given):
            self.taken.append(self._given[len(self.taken)])
            return self.taken[-1]
        possible = {outcome: mask & self.going for outcome, mask in options().items()}
        if not self.forking or len(self.others) > _MOST_RUNS:
            self._lose(sum(mask.astype(int) for mask in possible.values()) != 1)
        ways = [([*self.taken, outcome], mask & self.going) for outcome, mask in possible.items()]
        if not (ways := [way for way in ways if way[1].any()]):
            raise _Ended
        (self.taken, self.going), *others = ways
        self.others += others
        return self.taken[-1]

    def _lose(self, boxes: Any) -> None:
        self.lost, self.going = self.lost | (self.going & boxes), self.going & ~np.asarray(boxes)

    def floor(self, floors: Callable[[], tuple[Any, Any]]) -> float:
        """Return one whole part. `floors` returns the least and the greatest that each box may have."""

        def options() -> dict[float, Any]:
            least, most = (np.broadcast_to(end, self.going.shape) for end in floors())
            self._lose(~((most - least < _MOST_FLOORS) & (np.abs(least) < 2**52)))
            wholes = np.unique(np.unique(least[self.going])[:, None] + np.arange(_MOST_FLOORS))
            return {whole: (least <= whole) & (whole <= most) for whole in wholes.tolist()}

        return float(self.decided(options))


def explored(
    run: Callable[[np.ndarray, Path], Result], count: int, forking: bool
) -> Iterator[tuple[np.ndarray, np.ndarray, Result | None]]:
    """Yield, for each path, the boxes that `run` was given, those of them that may take it, and its result.

    The result is None for boxes that were given up.
    """
    waiting, runs = [(list[Any](), np.arange(count))], 0
    while waiting:
        (given, boxes), runs = waiting.pop(), runs + 1
        if forking and runs > _MOST_RUNS:
            yield boxes, np.ones(len(boxes), bool), None
            continue
        path = Path(given, len(boxes), forking)
        try:
            result = run(boxes, path)
        except _Ended:
            pass
        else:
            yield boxes, path.going, result
        if path.lost.any():
            yield boxes, path.lost, None
        waiting += [(outcomes, boxes[mask]) for outcomes, mask in path.others]
