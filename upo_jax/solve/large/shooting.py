"""Multiple shooting, matrix-free.

A change of the first point is carried round all the segments, and changes the later points on its way. So the Krylov
space is that of one state, and converges as single shooting does, while each segment stays short enough to be linear.
The duration, the shifts' angles, a level and a step along a branch each border the system by one unknown.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from upo_jax.backend import lockstep
from upo_jax.solve import krylov
from upo_jax.solve.krylov import Hookstep, Recycled, Spectrum, Wanted
from upo_jax.systems.conditions.alignment import Twist
from upo_jax.systems.large.propagator import Propagator

MOST_SEGMENTS = 16

# A Krylov space has between these numbers of vectors, as memory allows. So many tasks may share that.
_VECTORS, _SHARING = (24, 300), 2
# A neutral direction that is shorter than this has vanished, as a shift's does at a state that it fixes.
_VANISHED = 1e-6


class Candidate(NamedTuple):
    """Segments that may close into an orbit."""

    points: np.ndarray  # (segments, size)
    times: np.ndarray  # (segments,)
    steps: np.ndarray  # (segments,)
    twist: Twist  # that carries its end back to its start

    @property
    def time(self) -> float:
        return float(self.times.sum())

    @property
    def starts(self) -> np.ndarray:
        """The times at which the segments begin."""
        return np.cumsum(self.times) - self.times

    def at(self, propagator: Propagator) -> "Candidate":
        """Return it at a propagator's resolution."""
        return self._replace(points=propagator.lifted(self.points), steps=propagator.steps_for(self.times))


class Border(NamedTuple):
    """A parameter as one more unknown, with one more condition."""

    ends: np.ndarray  # (segments, size): how the segments' ends move with it
    excess: np.ndarray  # and the level's excess
    normal: np.ndarray  # (segments size + 1,): to the changes of the points and of the parameter that are allowed


def _inverse_root(rows: np.ndarray) -> np.ndarray:
    """Return the symmetric matrix that makes some rows orthonormal, but for those that have vanished."""
    values, axes = np.linalg.eigh(np.nan_to_num(rows @ rows.T))
    return axes * np.where(values > _VANISHED**2, np.maximum(values, _VANISHED**2) ** -0.5, 0) @ axes.T  # type: ignore[no-any-return]


class Links:
    """A candidate's segments, and by how much each misses the next.

    A *step* is the changes of the points over sqrt(segments), then of the `neutral` directions, the level's and the
    parameter's.
    """

    def __init__(self, propagator: Propagator, candidate: Candidate) -> None:
        self.propagator, self.candidate = propagator, candidate
        self._clocks = list(zip(candidate.starts, candidate.times, candidate.steps))
        self.ends = np.array([propagator.advanced(x, *clock) for x, clock in zip(candidate.points, self._clocks)])
        self._image = propagator.alignment.moved(self.ends[-1], candidate.twist)
        following = np.roll(candidate.points, -1, axis=0)
        self.defects = propagator.alignment.gap(np.vstack([self.ends[:-1], self._image]), following)
        gradients, self.excess = propagator.level(candidate.points[0])
        self._to_level = _inverse_root(gradients / (largest := np.abs(gradients).max(initial=1e-300))) / largest
        self._normals = self._to_level @ gradients
        # The steps keep a level only as well as they are accurate, and no orbit can make up for that.
        self.defects[-1] -= self._normals @ self.defects[-1] @ self._normals
        size = np.hypot(np.linalg.norm(self.defects), np.linalg.norm(self._to_level @ self.excess))
        self.size = float(np.nan_to_num(size, nan=np.inf))

    @cached_property
    def velocities(self) -> np.ndarray:
        """An autonomous flow's, at the segments' ends, where the fast modes of a stiff one have relaxed."""
        return np.array([self.propagator.velocity(end) for end in self.ends])

    @cached_property
    def _ways(self) -> np.ndarray:
        """How the last segment's image moves with the logarithm of the duration, and with each angle."""
        ways = self.propagator.alignment.directions(self._image)
        if not self.propagator.autonomous:
            return ways
        return np.vstack([self._turned(self.velocities[-1:]) * self.candidate.time, ways])

    @cached_property
    def _rates(self) -> np.ndarray:
        """How that logarithm and the angles change with each neutral direction."""
        return _inverse_root(self._ways)

    @cached_property
    def neutral(self) -> np.ndarray:
        """The orthonormal directions along the orbit and along the shifts, at the first point."""
        return self._rates @ self._ways  # type: ignore[no-any-return]

    @cached_property
    def travel(self) -> float:
        """About how far an autonomous flow's orbit moves, besides its shifts; infinite for other systems."""
        if not self.propagator.autonomous:
            return np.inf
        total = 0.0
        for end, v, time in zip(self.ends, self.velocities, self.candidate.times):
            ways = self.propagator.alignment.directions(end)
            ways = _inverse_root(ways) @ ways
            total += time * np.linalg.norm(v - ways @ v @ ways)
        return float(total)

    def _turned(self, vectors: np.ndarray) -> np.ndarray:
        return self.propagator.alignment.pushed(self.ends[-1], vectors, self.candidate.twist)

    def pushed(self, segment: int, vectors: np.ndarray) -> np.ndarray:
        """Carry vectors (n, size) over one segment, and after the last back to the start."""
        vectors = self.propagator.pushed(self.candidate.points[segment], vectors, *self._clocks[segment])
        return self._turned(vectors) if segment == len(self._clocks) - 1 else vectors

    def swept(self, u: np.ndarray, border: Border | None = None, mending: float = 0) -> tuple[np.ndarray, np.ndarray]:
        """Apply the linear system to unknowns (n, ...), and return their steps too. Inner defects may be mended."""
        (count, size), neutral, normals = self.candidate.points.shape, len(self.neutral), len(self._normals)
        first, along, unfolding, parameter = np.split(u, np.cumsum([size, neutral, normals]), axis=1)
        changes, delta, last = [], first, count - 1
        for k, time in enumerate(self.candidate.times):
            changes.append(delta)
            forcing = np.zeros((1, size)) if border is None else parameter * border.ends[k]
            if k < last and self.propagator.autonomous:
                forcing = forcing + np.outer(along @ self._rates[:, 0] * time, self.velocities[k])
            delta = self.pushed(k, delta) + (forcing + mending * self.defects[k] if k < last else 0)
        rates = along @ self._rates
        rates[:, :1] *= self.candidate.times[-1] / self.candidate.time if self.propagator.autonomous else 1
        delta = delta + rates @ self._ways + (0 if border is None else parameter * self._turned(border.ends[-1:]))
        points = np.hstack(changes) / np.sqrt(count)
        rows = [first - delta + unfolding @ self._normals, first @ self.neutral.T, first @ self._normals.T]
        if border is not None:
            rows[-1] = rows[-1] + parameter * (self._to_level @ border.excess)
            rows.append(np.hstack([points, parameter]) @ border.normal[:, None])
        return np.hstack(rows), np.hstack([points, along, 0 * unfolding, parameter])

    def _most(self, copies: int) -> int:
        room = self.propagator.capacity // (copies * max(_SHARING, lockstep.team_size()))
        return int(np.clip(room, *_VECTORS))

    def _draw(self, size: int) -> krylov.Draw:
        rng = np.random.default_rng(0)
        return lambda count: self.propagator.free(rng.normal(size=(count, size)))

    def hookstep(
        self, share: float, recycled: Recycled | None, border: Border | None = None, along: bool = False
    ) -> tuple[Hookstep | None, Recycled | None]:
        """Solve for a step that leaves a share of the defects; or for the direction `along` which they stay."""
        b = np.concatenate([self.defects[-1], 0 * self._ways[:, 0], -self._to_level @ self.excess, [0] * bool(border)])
        b, inner = (np.eye(1, len(b), len(b) - 1)[0], 0.0) if along else (b, np.linalg.norm(self.defects[:-1]))
        if inner:
            (carried,), (mending,) = self.swept(0 * b[None], border, mending=1)
            b = b - carried
        band, most = self.propagator.band, self._most(2 * len(self.ends) + 2)
        tolerance = share * (1 if along else self.size)
        found = krylov.gmres(lambda u: self.swept(u, border), b, tolerance, band, most, self._draw(len(b)), recycled)
        matrix, steps, wanted = found.space.matrix, found.outputs, found.space.rows @ b
        if inner:  # how much of the inner defects to mend is one more unknown
            inside = found.space.rows @ carried
            rest = np.hypot(inner, np.linalg.norm(carried - inside @ found.space.rows))
            matrix = np.block([[matrix, inside[:, None]], [np.zeros(matrix.shape[1]), rest]])
            steps, wanted = [*steps, mending], np.append(wanted + inside, rest)
        sound = len(steps) and np.isfinite(matrix).all()
        return Hookstep(matrix, wanted, np.array(steps)) if sound else None, found.recycled

    def changes(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return by how much a step changes the points, the times and the angles."""
        points, times = self.candidate[:2]
        rates = step[points.size :][: len(self.neutral)] @ self._rates
        shifts = step[: points.size].reshape(points.shape) * np.sqrt(len(points)) * self.propagator.space.extent
        return (shifts, times * rates[0], rates[1:]) if self.propagator.autonomous else (shifts, 0 * times, rates)

    def moved(self, step: np.ndarray) -> Candidate:
        """Return the candidate after a step."""
        (points, times, steps, twist), (shifts, delays, turns) = self.candidate, self.changes(step)
        times = times + np.clip(delays, -times / 2, times)
        return Candidate(points + shifts, times, steps, twist._replace(angles=twist.angles + turns))

    def gradient(self) -> np.ndarray:
        """Return that of half the squared defects, as a step."""
        propagator, (points, times, _, twist), ends = self.propagator, self.candidate, list(self.defects)
        ends[-1] = propagator.alignment.pulled(self.ends[-1], ends[-1], twist)
        pulled = np.array([propagator.pulled(x, w, *clock) for x, w, clock in zip(points, ends, self._clocks)])
        slopes = self._ways @ self.defects[-1]
        if propagator.autonomous:
            slopes[0] = times @ (self.velocities * ends).sum(axis=1)
        by_points = propagator.free(pulled - np.roll(self.defects, 1, axis=0)) * np.sqrt(len(points))
        return np.append(by_points, self._rates @ slopes)

    def across(self) -> Callable[[np.ndarray], np.ndarray]:
        """Return the projection of vectors (n, size) onto the directions that have multipliers."""
        others = np.vstack([self.neutral, self._normals])
        others = _inverse_root(others) @ others
        return lambda vectors: self.propagator.free(vectors - vectors @ others.T @ others)

    def spectrum(self, wanted: Wanted) -> Spectrum | None:
        """Return a closed candidate's leading multipliers."""
        across, draw = self.across(), self._draw(self.propagator.size)

        def round_once(vectors: np.ndarray) -> np.ndarray:
            vectors = across(vectors)
            for k in range(len(self.ends)):
                vectors = self.pushed(k, vectors)
            return across(vectors)

        most = max(self._most(2), min(3 * wanted.least, self.propagator.capacity // 2))
        return krylov.arnoldi(round_once, wanted, max(self.propagator.band, 2), most, lambda count: across(draw(count)))
