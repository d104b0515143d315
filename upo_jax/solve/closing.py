"""Take a batch of candidates through closing and identity, and keep what may be new."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from upo_jax.backend import executor, sharing
from upo_jax.backend.executor import Route
from upo_jax.solve import identity, kinks, newton
from upo_jax.solve.identity import LARGEST_RADIUS
from upo_jax.solve.newton import CLOSED, DROPPED, NEAR, Marks
from upo_jax.solve.polish import Closed
from upo_jax.solve.shooting import Problem, step_work
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Stepper

# A candidate is closed once it lies this near its orbit, which is far below the gap between orbits, or within so many
# times the noise.
NEAR_ENOUGH = 1e-7
_NOISES = 100
# A core's batch is full when one Newton step of its candidates takes this many multiply-adds, so that expensive ones
# use all cores, or when they hold so many numbers, which fill its cache. A flow's takes the second number, since Python
# comes between its steps.
_BATCH_WORK = (2e7, 1e8)
_BATCH_NUMBERS = 2**19
_FEWEST = 16
# Where it converges quadratically, a flow's candidate is looked up from this far, if among about so many orbits.
_REACH, _COMPARED = 3e-3, 30


class Outcome(NamedTuple):
    """What candidates led to."""

    rough: Closed  # those that may be new, closed well enough to be identified; sources are rows of known orbits
    met: np.ndarray  # the rows of the known orbits that were reached from elsewhere
    tried: int  # the candidates that had an image at every point
    singular: int = 0  # those that closed, or all but did, where the function or its slope has no value

    def columns(self) -> sharing.Arrays:
        return *self.rough.columns(), self.met, np.array([self.tried]), np.array([self.singular])

    @classmethod
    def from_columns(cls, columns: sharing.Arrays) -> "Outcome":
        *rough, met, (tried,), (singular,) = columns
        return cls(Closed(*rough), met, int(tried), int(singular))


@dataclass(frozen=True, eq=False)
class Closer:
    """All that a batch of one period is closed and identified with."""

    stepper: Stepper
    route: Route
    space: Space
    period: int
    known: identity.Index | None = None  # candidates that agree with these, or lie outside the bounds, are dropped
    hasty: bool = False  # whether most candidates head for a known one, and so are looked up before they are closed
    longest: float = np.inf  # no candidate that lasts longer is wanted
    patience: int = newton.PATIENCE

    @property
    def share(self) -> int:
        """The number of candidates that make a batch worth a core."""
        most = min(
            _BATCH_WORK[self.stepper.rule.integrates] / step_work(self.stepper, self.period),
            _BATCH_NUMBERS / self.period / self.stepper.rule.dim,
        )
        return int(max(most, _FEWEST))

    def nothing(self) -> Outcome:
        """Return what no candidates lead to."""
        none = np.zeros(0, int)
        return Outcome(Closed(none, np.zeros((0, self.period, self.stepper.rule.dim)), np.zeros(0)), none, 0)

    def __call__(self, candidates: np.ndarray, origins: np.ndarray, kicks: np.ndarray | None = None) -> Outcome:
        """Close candidates (n, period, dim), each made from the known one at its row of `origins`, or else -1."""
        if len(candidates) == 0:
            return self.nothing()
        stepper, eps = self.stepper, float(np.finfo(self.stepper.dtype).eps)
        # Across a kink, a candidate that converges quadratically may yet lie beside another orbit.
        smooth = not kinks.may_kink(stepper)
        limits = newton.roughly(stepper, NEAR_ENOUGH * smooth, self.patience, self.longest)
        met = [np.zeros(0, int)]

        def recognised(rows: np.ndarray, candidates: np.ndarray, marks: Marks, status: int = NEAR) -> None:
            sought = (marks.status == status) & (marks.radius <= (reach if status == NEAR else LARGEST_RADIUS))
            if self.known is not None and sought.any():
                radius = np.minimum(marks.radius, widest) if status == CLOSED else marks.radius
                ours, theirs = self.known.matches(candidates, np.where(sought, radius, np.nan).astype(float))
                marks.status[ours] = DROPPED
                met.append(theirs[theirs != origins[rows[ours]]])

        # A flow's step is expensive enough to be worth comparing a candidate with a few more orbits.
        reach = max(LARGEST_RADIUS, stepper.rule.integrates * min(_REACH, _COMPARED / (1 + len(self.known or ()))))
        widest = max(NEAR_ENOUGH, _NOISES * max(stepper.noise, 3 * eps))
        between = recognised if self.hasty and smooth else None
        candidates, marks, *_ = Problem(stepper, self.route).solved(candidates, limits, kicks=kicks, between=between)
        recognised(np.arange(len(candidates)), candidates, marks, CLOSED)
        new = np.flatnonzero(marks.status == CLOSED)
        rough = Closed(
            origins[new],
            np.asarray(executor.rows(candidates, new), float),
            np.minimum(marks.radius[new], widest, dtype=float),
        )
        tried, singular = int(np.isfinite(marks.best).sum()), self._singular(candidates, marks, widest)
        return Outcome(self._inside(rough), np.concatenate(met), tried, singular)

    def _singular(self, candidates: np.ndarray, marks: Marks, near: float) -> int:
        """Return how many of a map's candidates were lost to NaN or infinity, `near` an orbit that is not known."""
        if self.known is None or self.stepper.rule.integrates:
            return 0

        def images(x: np.ndarray, _: np.ndarray) -> np.ndarray:
            return self.stepper.advance(x.reshape(-1, x.shape[2]).T.astype(self.stepper.dtype))[0].T.reshape(x.shape)

        x = lost_beside_orbits(self.space, candidates, marks, near, images)[1]
        return len(x) - len(set(self.known.matches(x, np.full(len(x), LARGEST_RADIUS))[0]))

    def _inside(self, rough: Closed) -> Closed:
        if self.known is None or self.space.bounds is None:
            return rough
        slack = np.where(self.space.modulus > 0, np.inf, 10 * LARGEST_RADIUS + 100 * self.stepper.error)
        return rough[self.space.contains(rough.points, slack)]


def lost_beside_orbits(
    space: Space, candidates: np.ndarray, marks: Marks, near: float, images: Callable[..., np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the points of a map's candidates that turned NaN or infinite `near` a prime orbit.

    `images(points, rows)` evaluates the map.
    """
    # The last residual passes over NaN.
    rows = np.flatnonzero(~(marks.size < np.inf) & (np.minimum(marks.best, marks.residual) <= near))
    if not len(rows):  # as in most batches, which then need not be fetched from their device
        return rows, np.zeros((0, *candidates.shape[1:]))
    x = np.asarray(executor.rows(candidates, rows), float)
    if not (sound := np.isfinite(x.sum(axis=(1, 2)))).any():
        return rows[:0], x[:0]
    rows, x = rows[sound], x[sound]
    closed = (space.distance(images(x, rows), np.roll(x, -1, axis=1)).max(axis=1) <= near) | (marks.best[rows] <= near)
    closed &= space.contains(x, near) & identity.is_prime(space, x, np.full(len(x), LARGEST_RADIUS))
    return rows[closed], x[closed]


def approach(
    dynamics: Dynamics, guesses: np.ndarray, patience: int = newton.PATIENCE, origins: np.ndarray | None = None
) -> Closed:
    """Return the candidates that guesses (n, period, dim) converge to, in float64 with the cheap stepper."""
    closer = Closer(dynamics.cheap, dynamics.route, dynamics.space, guesses.shape[1], patience=patience)
    sources = np.full(len(guesses), -1) if origins is None else origins

    def run(rows: slice) -> sharing.Arrays:
        return closer(dynamics.space.reduced(guesses[rows]), sources[rows]).columns()

    shares = [slice(start, start + closer.share) for start in range(0, len(guesses), closer.share)]
    parts = sharing.spread(run, shares, lambda rows: (guesses[rows], sources[rows], patience))
    return Closed.joined([closer.nothing().rough, *(Outcome.from_columns(part).rough for part in parts)])
