"""A map's images and Jacobians, enclosed over many boxes at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from upo_jax.backend import digits
from upo_jax.backend.function import Traced
from upo_jax.proofs import paths, rules
from upo_jax.proofs.balls import Balls
from upo_jax.proofs.intervals import Intervals, check_processor
from upo_jax.proofs.jets import Jet


class Pieces(NamedTuple):
    """The smooth pieces of a map that some boxes meet. Each point of a box lies in one of its pieces."""

    box: np.ndarray  # (m,) the box of each
    images: Intervals  # (dim, m)
    jacobians: Intervals  # (dim, dim, m); unknown where a box meets several pieces


@dataclass(frozen=True)
class Enclosure:
    """A traced map with its parameters. Its methods raise `digits.Unavailable` for an operation with no rule."""

    f: Traced
    params: np.ndarray

    def _runs(self, x: Any, dim: int, count: int, slopes: bool) -> Iterator[tuple[np.ndarray, np.ndarray, Any]]:
        numbers = type(x)

        def run(boxes: np.ndarray, path: paths.Path) -> Any:
            state = np.empty(dim, object)
            for k in range(dim):
                state[k] = Jet(
                    path, x[k] if len(boxes) == count else x[k, boxes], {k: numbers.exact(1)} if slopes else {}
                )
            return digits.evaluate(self.f.jaxpr, [state, 0.0, self.params], rules.arithmetic(path, numbers))[0]

        with np.errstate(all="ignore"):
            return iter(list(paths.explored(run, count, forking=numbers is Intervals)))

    def over_balls(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return images (dim, n) and Jacobians (dim, dim, n) of balls (dim, n), and which balls meet a branch."""
        dim, count = x.shape
        images, jacobians = (Balls.exact(np.zeros(shape)).array for shape in (x.shape, (dim, *x.shape)))
        branching = np.zeros(count, bool)
        for boxes, mine, jets in self._runs(Balls(x), dim, count, slopes=True):
            branching[boxes[mine]] |= jets is None
            for row, jet in enumerate(() if jets is None else jets):
                images[row, boxes[mine]] = np.broadcast_to(jet.value.array, mine.shape)[mine]
                for k, slope in jet.slopes.items():
                    jacobians[row, k, boxes[mine]] = np.broadcast_to(slope.array, mine.shape)[mine]
        return images, jacobians, branching

    def pieces(self, x: Intervals, slopes: bool = True) -> Pieces:
        """Return the pieces that boxes (dim, n) meet, in the order of the boxes."""
        check_processor()
        (dim, count), parts = x.low.shape, []
        for boxes, mine, jets in self._runs(x, dim, count, slopes):
            ends = np.zeros((2, dim, 1 + dim * slopes, len(boxes))) + (np.nan if jets is None else 0)
            for row, jet in enumerate(() if jets is None else jets):
                for k, part in [(-1, jet.value), *jet.slopes.items()]:
                    ends[0, row, k + 1], ends[1, row, k + 1] = part.low, part.high
            parts.append((boxes, ends) if mine.all() else (boxes[mine], ends[..., mine]))
        box, ends = parts[0]
        if len(parts) > 1:
            box, ends = (np.concatenate(part, axis=-1) for part in zip(*parts))
            box, ends = box[order := np.argsort(box, kind="stable")], ends[..., order]
            ends[:, :, 1:, np.bincount(box)[box] > 1] = np.nan
        ends[:, ~np.isfinite(ends[1] - ends[0])] = np.nan
        return Pieces(box, Intervals(*ends[:, :, 0]), Intervals(*ends[:, :, 1:]))

    def smooth(self, x: Intervals, slopes: bool = True) -> tuple[Intervals, Intervals]:
        """Return the images and Jacobians of boxes (dim, n); unknown for one that meets several pieces."""
        box, images, jacobians = self.pieces(x, slopes)
        if len(box) == x.low.shape[1]:
            return images, jacobians
        _, first, counts = np.unique(box, return_index=True, return_counts=True)
        return images.each(lambda end: np.where(counts > 1, np.nan, end[:, first])), jacobians[..., first]
