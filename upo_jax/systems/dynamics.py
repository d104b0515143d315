"""A system made ready for searching: its steppers, its geometry and where its trajectories go."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from upo_jax.backend.executor import Route
from upo_jax.errors import InputError
from upo_jax.systems.checks import shown
from upo_jax.systems.conditions.group import Group
from upo_jax.systems.conditions.quotient import Quotient
from upo_jax.systems.routes import route_of
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Functions, Stepper

# A coordinate whose late range is below this share of its whole range has settled to a point.
_SETTLED = 1e-3
# A drift takes a trajectory further in each quarter of its time, by this share of the way. Each gain is some share of
# the last: the first if it may be drifting, and the second if it surely approaches nothing.
_DRIFT = 0.08
SLOWING, UNSLOWED = 0.7, 0.995


class NoAttractor(InputError):
    """A system's trajectories escape, rest or make no returns, so a search has nowhere to look."""


class Legs(NamedTuple):
    """Stretches of trajectory that make up orbits. As a rule they are the steps from each point to the next."""

    starts: np.ndarray  # (dim, n)
    phases: np.ndarray  # (n,) the time at each start, which only a forced flow feels
    times: np.ndarray  # (n,) how long each lasts


class Factors(NamedTuple):
    """What the multipliers of candidates come from."""

    matrices: np.ndarray  # (rank, rank, steps, n), whose product has them as eigenvalues
    log_volume: np.ndarray | None = None  # its true log determinant, where they cannot resolve the smallest
    zeros: np.ndarray | None = None  # (n,) how many are zero, since a reset loses dimensions


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What the searches need of a system. A map steps exactly; flows override what differs."""

    space: Space
    cheap: Stepper  # seeds and roughly closes candidates
    exact: Stepper  # closes them for the record
    attractor: np.ndarray  # (n, dim): where x0's trajectory ends up; empty without x0
    box: np.ndarray  # (dim, 2): the bounds, or else the trajectory's range
    section: str | None = None
    pieces: int = 1  # the number of tangent maps that make up a step
    # Where few trajectories stay within the bounds: (n, 2, dim) points of those that do, and their images; and the
    # longest period whose orbits they stay long enough to show.
    survivors: np.ndarray | None = None
    longest_shown: float = np.inf

    @property
    def dim(self) -> int:
        return len(self.box)

    @property
    def rank(self) -> int:
        """The number of an orbit's multipliers."""
        return self.dim

    @property
    def expensive(self) -> bool:
        """Whether an orbit takes seconds to close for the record."""
        return False

    @property
    def surveyed_section(self) -> np.ndarray:
        """Those numbers of a section that its name does not fix, and that another survey may give otherwise."""
        return np.zeros(0)

    @cached_property
    def samples(self) -> np.ndarray:
        """Points (n, dim) of the attractor, and as many of the box."""
        shape = len(self.attractor) or 64, self.dim
        return np.concatenate([self.attractor, np.random.default_rng(0).uniform(self.box[:, 0], self.box[:, 1], shape)])

    @cached_property
    def route(self) -> Route:
        """How the cheap stepper's stages are run."""
        return route_of(self.cheap, self.samples)

    @property
    def group(self) -> Group | None:
        return self.exact.rule.conditions.group

    @property
    def quotient(self) -> Quotient:
        return replace(self.exact.quotient, space=self.space)

    @cached_property
    def _without_group(self) -> Self:
        parts: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        parts = {name: part.whole() for name, part in parts.items() if isinstance(part, Stepper)}
        return replace(self, **parts)

    def whole(self) -> Self:
        """Return these dynamics with no symmetries, whose steps are true stretches of trajectory."""
        return self if self.group is None else self._without_group

    def changed(self, functions: Functions, params: np.ndarray, horizon: float | None) -> Self:
        """Return these dynamics at other parameters, with the scales that the survey showed."""
        parts: dict[str, Any] = {field.name: getattr(self, field.name) for field in fields(self)}
        steppers: dict[str, Any] = {name: part for name, part in parts.items() if isinstance(part, Stepper)}
        return replace(self, **{name: part.changed(functions, params, horizon) for name, part in steppers.items()})

    def pilot(self) -> "Dynamics":
        """Return these dynamics with the cheap stepper taken as exact, for orbits that only seed others."""
        pilot = Dynamics(self.space, self.cheap, self.cheap, self.attractor, self.box, self.section)
        vars(pilot)["route"] = self.route
        return pilot

    def coarse(self) -> "Dynamics":
        """Return these dynamics with the errors of the exact stepper much larger, so that they can be measured."""
        return self

    def backdrop(self) -> np.ndarray:
        """Return points (n, dim) that picture the attractor; none without x0."""
        return self.attractor

    def step_times(self, candidates: np.ndarray) -> np.ndarray:
        """Return how long the steps of a map's candidates (n, period, dim) last."""
        if self.exact.rule.attached.time is None or not len(candidates):
            return np.ones(candidates.shape[:2])
        return self.exact.advance(candidates.reshape(-1, self.dim).T)[1].reshape(candidates.shape[:2])

    def time_errors(self, candidates: np.ndarray, shifts: Any) -> np.ndarray:
        """Return by what share the times of a map's candidates may change as they move so far, in extents."""
        if self.exact.rule.attached.time is None:
            return np.zeros(len(candidates))
        times, ways = self.step_times(candidates), np.reshape(shifts, (-1, 1, 1)) * np.eye(self.dim)[:, None, None]
        changes = (np.abs(self.step_times(self.space.moved(candidates, way)) - times) for way in (*ways, *-ways))
        return (sum(changes) + 4 * np.spacing(times)).sum(axis=1) / times.sum(axis=1)  # type: ignore[no-any-return]

    def are_orbits(self, candidates: np.ndarray) -> np.ndarray:
        """Return which candidates (n, period, dim) are orbits: not limits at a jump, nor a fit's inventions."""
        return np.ones(len(candidates), bool)

    def model_errors(self, candidates: np.ndarray, lyapunov: np.ndarray) -> np.ndarray:
        """Return how far orbits' exponents may be off because the system itself is uncertain."""
        return np.zeros(len(candidates))

    def supports(self, candidates: np.ndarray) -> list[tuple[int, float]] | None:
        """Return how often and how closely the data follow each orbit, if the system was fitted to some."""
        return None

    def told_apart(self, orbits: np.ndarray) -> np.ndarray | slice:
        """Return the rows of one of each group of orbits that such data cannot tell apart."""
        return slice(None)

    def close_returns(self, period: int) -> np.ndarray:
        """Return the candidates (n, period, dim) that such data show."""
        return np.zeros((0, period, self.dim))

    def unmatched(self, orbits: np.ndarray) -> tuple[tuple[float, ...], ...]:
        """Return the plainest of those that lie beside none of a period's orbits, by their first coordinate."""
        return ()

    @property
    def trusted(self) -> bool:
        """Whether its orbits can stand for those of the true system."""
        return True

    def confirmed(self, x: np.ndarray, time: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Return which candidates (dim, period, n), with a time and slopes (period, n), a finer integration closes."""
        return np.ones(x.shape[-1], bool)

    def steps_to(self, x: np.ndarray, targets: np.ndarray, limit: np.ndarray, near: float) -> list[np.ndarray]:
        """Return the images and times of points (dim, n) that should come `near` to targets within a time limit."""
        return self.exact.advance(x)

    def tangent_maps(self, candidates: np.ndarray, times: np.ndarray, jacobians: np.ndarray) -> Factors:
        """Take closed candidates (n, period, dim), and their steps' times (n, period) and Jacobians."""
        return Factors(jacobians)


def refuse_timeless(points: np.ndarray, times: np.ndarray) -> None:
    """Refuse a map's orbits (n, period, dim) unless the times (n, period) of their steps are all positive."""
    for row, k in np.argwhere(~((times > 0) & (times < np.inf)))[:1]:
        raise InputError(
            f"time is {times[row, k]:.6g} at the point {shown(points[row, k])} of an orbit of period {times.shape[1]}, "
            "and must be positive and finite. Correct it, or give bounds that leave that point out."
        )


def size_of(x0: np.ndarray) -> np.ndarray:
    """Return a first guess at each coordinate's unit."""
    return np.where(x0 == 0, np.abs(x0).max() or 1.0, np.abs(x0))


def escape_error(x0: np.ndarray, name: str) -> NoAttractor:
    """Return the error for an x0 whose trajectory does not stay bounded."""
    return NoAttractor(
        f"The trajectory of {name} from x0={shown(x0)} escapes to infinity or turns NaN. Give an x0 in "
        "the attractor's basin, or for a repeller give bounds and no x0."
    )


def drifting(quarters: list[np.ndarray], share: float = SLOWING) -> np.ndarray:
    """Return in which coordinates a trajectory, as four stretches (n, dim) of equal duration, keeps going away."""
    reach = np.maximum.accumulate([np.abs(part - quarters[0][0]).max(axis=0) for part in quarters])
    gains = np.diff(reach, axis=0)
    return np.logical_and((gains > _DRIFT * reach[1:]).all(axis=0), (gains[1:] > share * gains[:-1]).all(axis=0))


def refuse_drift(
    x0: np.ndarray, name: str, quarters: list[np.ndarray], modulus: np.ndarray, share: float = UNSLOWED
) -> None:
    """Refuse a trajectory that is `drifting` in a coordinate that is no angle."""
    for k in np.flatnonzero(drifting(quarters, share) & (modulus == 0))[:1]:
        raise NoAttractor(
            f"The trajectory of {name} from x0={shown(x0)} drifts away, or escapes to infinity: x[{k}] has reached "
            f"{quarters[-1][-1, k]:.3g}, and goes on. If that is an angle, give its modulus in wrap. Else give an x0 "
            "on the attractor, or bounds and no x0."
        )


def range_of(trajectories: np.ndarray, chaotic: bool) -> np.ndarray:
    """Return a box (dim, 2) of positive extent around trajectories (steps, lanes, dim).

    It is the attractor's range. Around a sink, the transient is what shows the saddle, so it is included.
    """
    columns = np.moveaxis(trajectories, -1, 0).reshape(trajectories.shape[-1], -1).copy()  # rows are quick to reduce
    whole, late = (
        np.stack([x.min(axis=1), x.max(axis=1)], axis=1) for x in (columns, columns[:, columns.shape[1] // 2 :])
    )
    size = np.abs(whole).max(axis=1)
    moving = np.ptp(late, axis=1) > np.maximum(_SETTLED * np.ptp(whole, axis=1), 1e-9 * size)
    # A coordinate at rest has no range, so its distance from zero must serve as its unit.
    reach = np.maximum(np.ptp(whole, axis=1), np.where(size > 0, size, 1.0))
    at_rest = late.mean(axis=1, keepdims=True) + reach[:, None] * np.array([-0.5, 0.5])
    return np.where(moving[:, None], late if chaotic else whole, at_rest)
