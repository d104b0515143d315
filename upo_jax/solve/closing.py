"""Take a batch of candidates through closing and identity, and keep what may be new."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from upo_jax.backend import executor, sharing
from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import Each, Length
from upo_jax.solve import identity, newton
from upo_jax.solve.identity import LARGEST_RADIUS
from upo_jax.solve.newton import CLOSED, DROPPED, GOING, NEAR, Limits, Marks
from upo_jax.solve.polish import Closed
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.routes import MOST_COORDINATES
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Stepper

# A candidate is closed once it lies this near its orbit, which is far below the gap between orbits, or within so many
# times the noise.
_NEAR = 1e-7
_NOISES = 100
# The share of its digits that a step may give up to a quicker linear solve.
_SPARE_DIGITS = 0.6
# A core's batch is full when one Newton step of its candidates takes this many multiply-adds, so that expensive ones
# use all cores, or when they hold so many numbers, which fill its cache.
_BATCH_WORK = 2e7
_BATCH_NUMBERS = 2**19
_FEWEST = 16
_USUAL_STEPS = 6

# The linear solve for a state that is too large to fuse.
_WIDE = Route(lambda _: "the size of the state")


class Outcome(NamedTuple):
    """What candidates led to."""

    rough: Closed  # those that may be new, closed well enough to be identified; sources are rows of known orbits
    met: np.ndarray  # the rows of the known orbits that were reached from elsewhere
    tried: int  # the candidates that had an image at every point

    def columns(self) -> sharing.Arrays:
        return *self.rough.columns(), self.met, np.array([self.tried])

    def joined(self, parts: list[sharing.Arrays]) -> "Outcome":
        """Return this outcome with the columns of others."""
        *rough, met, tried = map(np.concatenate, zip(self.columns(), *parts))
        return Outcome(Closed(*rough), met, int(tried.sum()))


def step_work(stepper: Stepper, period: int) -> float:
    """Return about how many multiply-adds one Newton step of a candidate takes."""
    return period * stepper.rule.dim * (stepper.cost + stepper.rule.dim**2)


def _stepped(
    stepper: Stepper, route: Route, candidates: np.ndarray, marks: np.ndarray, kicks: np.ndarray, limits: Limits
) -> Any:
    """Return candidates and their marks after all their Newton steps if those are fused, and else after one."""
    rule, count, period = stepper.rule, len(candidates), Length("period", candidates.shape[1])
    given, obstacle = (Each(candidates, ("period",)), Each(marks), Each(kicks)), route.obstacle()
    # Unfused steps are linearised for all points at once, except in float32, where an accelerator can take part.
    if not rule.integrates and not (obstacle and candidates.dtype == np.float64):
        steps = candidates.dtype.type(1 if obstacle else newton.MOST_STEPS + 1)
        work, numbers = 8 * min(steps, _USUAL_STEPS) * step_work(stepper, period.count), (stepper.args, limits, steps)
        return route.mapped(newton.closed, rule, count, *given, period, *numbers, work=work, stay=not obstacle)
    route.note(obstacle)
    candidates = np.asarray(candidates)
    image, times, jacobians = stepper.linked(x := candidates.T.astype(float))
    links = np.concatenate([jacobians, stepper.space.difference(image, np.roll(x, -1, axis=1), axis=0)[:, None]], 1)
    linear = tuple(Each(np.asarray(a, candidates.dtype), ("period",)) for a in (links.transpose(3, 2, 0, 1), times.T))
    solver = _WIDE.mapped if rule.dim > MOST_COORDINATES else executor.mapped
    work = 8 * period.count * rule.dim**3
    return solver(newton.stepped, rule.angles, count, *given, linear, period, stepper.args.geometry, limits, work=work)


def solved(
    stepper: Stepper,
    route: Route,
    candidates: np.ndarray,
    limits: Limits,
    kicks: np.ndarray | None = None,
    between: Callable[[np.ndarray, np.ndarray, Marks], None] | None = None,
) -> tuple[np.ndarray, Marks]:
    """Return candidates (n, period, dim) and their marks, once each is closed or dropped.

    `between(rows, candidates, marks)` sees those that are stepped one step at a time, and may drop some.
    """
    candidates, limits = executor.typed(candidates, stepper.dtype), Limits(*np.array(limits, stepper.dtype))
    kicks = np.asarray(np.zeros(candidates.shape[::2]) if kicks is None else kicks, stepper.dtype)
    every, marks = _stepped(stepper, route, candidates, newton.begun(kicks), kicks, limits)
    while len(rows := np.flatnonzero((marks[:, 0] == GOING) | (marks[:, 0] == NEAR))):
        candidates, some = _stepped(stepper, route, every[rows], marks[rows], kicks[rows], limits)
        if between is not None:
            between(rows, candidates, Marks(*some.T))
        every[rows], marks[rows] = np.asarray(candidates), some
    return every, Marks(*marks.T)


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
            _BATCH_WORK / step_work(self.stepper, self.period), _BATCH_NUMBERS / self.period / self.stepper.rule.dim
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
        damping = np.clip(100 * stepper.error, 1e-10, newton.MOST_DAMPING)
        limits = Limits(stepper.noise, stepper.error, self.patience, _NEAR, damping, eps**-_SPARE_DIGITS, self.longest)
        met = [np.zeros(0, int)]

        def recognised(rows: np.ndarray, candidates: np.ndarray, marks: Marks, status: int = NEAR) -> None:
            sought = (marks.status == status) & (marks.radius <= LARGEST_RADIUS)
            if self.known is not None and sought.any():
                radius = np.minimum(marks.radius, widest) if status == CLOSED else marks.radius
                ours, theirs = self.known.matches(candidates, np.where(sought, radius, np.nan).astype(float))
                marks.status[ours] = DROPPED
                met.append(theirs[theirs != origins[rows[ours]]])

        widest = max(_NEAR, _NOISES * max(stepper.noise, 3 * eps))
        candidates, marks = solved(stepper, self.route, candidates, limits, kicks, recognised if self.hasty else None)
        recognised(np.arange(len(candidates)), candidates, marks, CLOSED)
        new = np.flatnonzero(marks.status == CLOSED)
        rough = Closed(
            origins[new],
            np.asarray(executor.rows(candidates, new), float),
            np.minimum(marks.radius[new], widest, dtype=float),
        )
        return Outcome(self._inside(rough), np.concatenate(met), int(np.isfinite(marks.best).sum()))

    def _inside(self, rough: Closed) -> Closed:
        if self.known is None or self.space.bounds is None:
            return rough
        slack = np.where(self.space.modulus > 0, np.inf, 10 * LARGEST_RADIUS + 100 * self.stepper.error)
        return rough[self.space.contains(rough.points, slack)]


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
    return closer.nothing().joined(parts).rough
