"""A map's images and Jacobians, enclosed over many boxes at once."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import digits, function, jaxprs
from upo_jax.backend.function import Traced
from upo_jax.proofs import paths, rules
from upo_jax.proofs.balls import Balls
from upo_jax.proofs.intervals import ROUNDING, Intervals, check_processor
from upo_jax.proofs.jets import Jet

# JAX's value may lie this many widths outside an interval, since XLA reorders sums, and has its own sine.
_WIDTHS = 1000
# JAX evaluates this many points at a time.
_BATCH = 256


@functools.lru_cache(16)
def _compiled(f: Traced) -> Callable[..., jax.Array]:
    return jax.jit(jax.vmap(lambda x, params: f(x, 0, params), (1, None), 1))


@functools.lru_cache(16)
def _spread(time: Traced) -> Traced:
    shapes = [atom.shape for atom in jaxprs.shapes(time.jaxpr.jaxpr.invars)]
    return function.derived(lambda x, *rest: jnp.broadcast_to(time(x, *rest), x.shape), "spread", [time], shapes)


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
    time: Traced | None = None  # of a step

    def subject(self, modulus: np.ndarray) -> str:
        """Return a digest of the map, with its angles."""
        # The digest of a trace knows an operation that is an object by its class alone.
        objects = [str(eqn.params["_prim"]) for eqn in jaxprs.equations(self.f.jaxpr.jaxpr) if "_prim" in eqn.params]
        facts = self.f.digest, objects, np.asarray(self.params, float).tolist(), modulus.tolist()
        timing = "" if self.time is None else Enclosure(self.time, self.params).subject(modulus)
        return hashlib.sha256((repr(facts) + timing).encode()).hexdigest()[:32]

    def of_time(self) -> "Enclosure | None":
        """Return the map whose every coordinate is the time of a step, if there is one."""
        return None if self.time is None else Enclosure(_spread(self.time), self.params)

    def by_jax(self, x: np.ndarray) -> np.ndarray:
        """Return the images of points (dim, n) as the user's function gives them, in float64."""
        padded = np.pad(x, [(0, 0), (0, -x.shape[1] % _BATCH)], "edge")
        parts = [_compiled(self.f)(part, self.params) for part in np.split(padded, padded.shape[1] // _BATCH, axis=1)]
        return np.hstack(parts)[:, : x.shape[1]]

    def disagrees(self, x: np.ndarray) -> np.ndarray:
        """Return at which points (dim, n) the user's function surely is not the one that is enclosed."""
        (box, images, _), agrees = self._pieces(Intervals.exact(x), slopes=False), np.zeros(x.shape[1], bool)
        with np.errstate(all="ignore"):
            values, (middle, radius) = self.by_jax(x)[:, box], images.around()
            near = np.abs(values - middle) <= _WIDTHS * (radius + ROUNDING * np.abs(middle))
        agrees[box[(near | np.isnan(radius)).all(axis=0)]] = True
        return ~agrees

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
        return self._pieces(x, slopes)

    def _pieces(self, x: Intervals, slopes: bool) -> Pieces:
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
        with np.errstate(all="ignore"):
            unknown = ~np.isfinite(ends[1] - ends[0])
        ends[:, unknown | unknown[:, :1]] = np.nan
        return Pieces(box, Intervals(*ends[:, :, 0]), Intervals(*ends[:, :, 1:]))

    def smooth(self, x: Intervals, slopes: bool = True) -> tuple[Intervals, Intervals]:
        """Return the images and Jacobians of boxes (dim, n); unknown for one that meets several pieces."""
        box, images, jacobians = self.pieces(x, slopes)
        if len(box) == x.low.shape[1]:
            return images, jacobians
        _, first, counts = np.unique(box, return_index=True, return_counts=True)
        return images.each(lambda end: np.where(counts > 1, np.nan, end[:, first])), jacobians[..., first]
