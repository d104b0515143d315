"""From the closed candidates of a large system or a delay equation to the orbits that users get, and back."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from upo_jax.errors import InputError
from upo_jax.orbits.membership import check_kind, open_error
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.records import Provenance, origin_of
from upo_jax.solve.large import record
from upo_jax.solve.large.path import Path, section_of, through
from upo_jax.solve.large.record import Cut, Verified
from upo_jax.solve.large.shooting import Candidate, Links
from upo_jax.systems.base import System, model_of
from upo_jax.systems.conditions.alignment import Twist
from upo_jax.systems.large import history, setup
from upo_jax.systems.large.propagator import Propagator

# A stored history has this many samples for each of its rows, between which a spline of this degree passes.
_OVERSAMPLING, _DEGREE = 2, 9
# An orbit closes if its defects are within this, and so many times its own residual and the steps' error.
_CLOSED, _ERRORS = 1e-6, 100


def provenance_of(system: System, propagator: Propagator, method: str, seed: int | None, given: bool) -> Provenance:
    """Return what a result records of its origin. The section may be the one that the user has `given`."""
    model = model_of(system)
    wrap = tuple(m or None for m in model.wrap.tolist()) if model.wrap.any() else ()
    geometry: Any = {"extent": tuple(propagator.scale.tolist()), "wrap": wrap, "section": section_of(model, given)}
    return replace(origin_of(system), seed=seed, method=method, **geometry)


def orbit_at(propagator: Propagator, cut: Cut, time: float, multipliers: np.ndarray, residual: float) -> Orbit:
    """Return an orbit's returns as users get them, but for a state's shape."""
    group, dim, time = propagator.model.conditions.group, propagator.model.dim, propagator.duration(cut.points, time)
    points, past = cut.points[:, :dim] + 0.0, None
    if propagator.elements:
        shares = np.linspace(1, 0, 1 + _OVERSAMPLING * (cut.points.shape[1] // dim - 1))
        past = history.values_at(cut.points.reshape(len(points), -1, dim), shares)
    elif propagator.space.modulus.any():
        points = propagator.space.reduced(points)
    with np.errstate(divide="ignore"):
        exponents = np.log(np.abs(multipliers)) / time
    shift = 0.0 if group is None else group.shift_of((cut.twist.angles + 0.0).tolist())
    return Orbit(
        points, len(points), time, multipliers + 0j, exponents, residual, np.nan, cut.twist.word, shift, None, past
    )


def orbit_of(found: Verified, given: bool) -> tuple[Orbit, bool]:
    """Return a verified orbit, and whether its points lie on the section that the user has `given`."""
    propagator, path = found.links.propagator, Path(found.links.propagator, found.links.candidate)
    times = path.crossings(given)
    if given and not len(times):
        return orbit_of(found, False)
    cut = record.canonical(propagator, record.cut_at(path, times if len(times) else np.zeros(1)))
    orbit = orbit_at(propagator, cut, path.time, found.multipliers, found.residual)
    return replace(orbit, lyapunov_error=found.error / orbit.time), given


def within_bounds(path: Path, times: np.ndarray) -> bool:
    """Return whether an orbit's states at some times lie within the system's bounds."""
    model = path.propagator.model
    if model.bounds is None:
        return True
    space, points = model.geometry()[0], np.array([path.at(t)[: model.dim] for t in times]).reshape(1, -1, model.dim)
    return bool(space.contains(space.reduced(points))[0])


def _states(system: System, orbit: Orbit) -> np.ndarray:
    """Return an orbit's points; for a delay equation, their histories."""
    from scipy.interpolate import make_interp_spline

    if not hasattr(model_of(system), "delays"):
        return np.asarray(orbit.points)
    if orbit.history is None or orbit.history.shape[1] <= _DEGREE:
        raise InputError(f"This orbit has no history, which {system.name} needs. Close its points with refine first.")
    samples = orbit.history.shape[1]
    elements = max(1, samples // (_OVERSAMPLING * history.DEGREE))
    spline = make_interp_spline(np.linspace(1, 0, samples)[::-1], orbit.history[:, ::-1], _DEGREE, axis=1)
    return spline(history.shares_of(elements)).reshape(orbit.period, -1)  # type: ignore[no-any-return]


def passing(path: Path, x: np.ndarray, exactly: bool = True) -> float:
    """Return when a trajectory first passes by a state, or one of its images, about as near as it ever does."""
    alignment = path.propagator.alignment
    gaps = (
        np.linalg.norm(alignment.gap(path.points, x), axis=1)
        if exactly
        else alignment.distances(x[None], path.points)[0]
    )
    gaps = np.concatenate([[0], np.nan_to_num(gaps, nan=np.inf), [np.inf]])  # the start itself is no passage
    dips = path.times[(gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:])]
    passages = [path.passage(x, t, exactly, closed=False) for t in dips] or [(0.0, np.inf)]
    least = min(distance for _, distance in passages)
    return next(t for t, distance in passages if distance <= 2 * least + _CLOSED)


def leg(propagator: Propagator, x: np.ndarray, following: np.ndarray, most: float) -> float:
    """Return how long a flow takes from one state to another, up to some time."""
    return passing(Path(propagator, through(propagator, x, max(most, propagator.longest))), following)


def candidate_of(system: System, orbit: Orbit, parameter: str | None = None) -> tuple[Propagator, Candidate]:
    """Return the segments from each of an orbit's points to the next, with a propagator that suits them."""
    check_kind(system, [orbit])
    propagator, states = setup.unfitted(model_of(system), parameter), _states(system, orbit)
    time = float(orbit.time) if propagator.autonomous else orbit.period
    propagator = setup.fitted(propagator, states[0], time)[0]
    states, group = propagator.lifted(states), propagator.alignment.group
    times = np.ones(orbit.period)
    if propagator.autonomous:
        sharp = record.resolved(propagator, through(propagator, states[0], time / orbit.period))[0].propagator
        legs: list[float] = []
        for x, following in pairwise(sharp.lifted(states)):
            legs.append(leg(sharp, x, following, time - sum(legs)))
        times = np.array([*legs, time - sum(legs)])
    back = Twist()
    if group is not None:
        end = propagator.alignment.moved(states[0], Twist(tuple(orbit.symmetry), group.angles_of(orbit.shift)))
        back = propagator.alignment.nearest(end, states[0]).twist
    if not (times > 0).all():
        raise open_error(system, "its points do not follow each other within its time")
    return propagator, Candidate(states, times, propagator.steps_for(times), back)


def links_of(system: System, orbit: Orbit, parameter: str | None = None) -> tuple[Links, float]:
    """Refuse anything but one orbit of the system. Return its segments for the record, and their steps' error."""
    links, error = record.resolved(*candidate_of(system, orbit, parameter))
    if not links.size <= _CLOSED + _ERRORS * (min(error, record.SAME) + float(orbit.residual)):
        fault = f"a step misses by {links.size:.1e} of the attractor's size"
        raise open_error(system, fault if links.size < np.inf else "a step gives NaN or infinity")
    if abs(lag := links.propagator.duration(links.candidate.points, links.candidate.time) / orbit.time - 1) > _CLOSED:
        raise open_error(system, f"the time is off by {abs(lag):.1e} of itself")
    return links, error


def path_of(system: System, orbit: Orbit) -> Path:
    """Return an orbit as a curve, at the finer resolution."""
    links = links_of(system, orbit)[0]
    finer = replace(links.propagator, step=links.propagator.finer().step)
    return Path(finer, links.candidate.at(finer))
