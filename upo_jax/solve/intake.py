"""The pipeline that adds candidates to an orbit set: close, identify, rank, verify."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upo_jax.backend import devices, sharing
from upo_jax.backend.devices import CACHE_ENTRIES
from upo_jax.solve import closing, examination, floquet, identity, newton, polish
from upo_jax.solve import orbit_set as orbit_sets
from upo_jax.solve.batch import Joined
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.verify import Contest, verify
from upo_jax.systems.dynamics import Dynamics, refuse_timeless
from upo_jax.systems.space import Space

# A batch settles this many candidates that float64 cannot place, and so many more for each known orbit.
_SETTLED = (12, 2)


class Intake(NamedTuple):
    """What a batch of candidates led to."""

    orbit_set: OrbitSet
    new: np.ndarray  # the rows of `orbit_set` that it added
    doubts: OrbitSet  # closed candidates that could be neither verified nor refuted
    unlisted: tuple[str, ...] = ()  # statuses that say why candidates that were not isolated gave no orbit


def recognisable(space: Space, orbit_set: OrbitSet) -> identity.Index:
    """Return an orbit set's candidates as the cheap stepper closes them."""
    return identity.Index(space, orbit_set.rough, orbit_set.radius) if orbit_set.rough.size else orbit_set.index(space)


def refined(dynamics: Dynamics, guesses: np.ndarray) -> Intake:
    """Return the verified prime orbits that guesses (n, period, dim) lead to."""
    rough = closing.approach(dynamics, dynamics.quotient.folded(guesses), newton.LONG_PATIENCE)
    none = orbit_sets.empty(dynamics, guesses.shape[1])
    return admit(dynamics, none, recognisable(dynamics.space, none), [rough])


def admit(
    dynamics: Dynamics,
    orbit_set: OrbitSet,
    index: identity.Index,
    rough: Sequence[polish.Closed],
    met: np.ndarray | None = None,
    keep: int | None = None,
    pilot: bool = False,
    wanted: int | None = None,
) -> Intake:
    """Polish batches of closed candidates, and keep the new prime orbits: the `keep` best, of which `wanted` count.

    A search also names the rows of the orbit set that its other candidates `met`. One that fell back to the orbit that
    it was made from is no evidence that the search finds that orbit. The orbits of a `pilot` search only seed others,
    and are not verified. The `index` is what `recognisable` returns.

    The orbits are ranked, unless a search keeps them all. Then the new ones come last, and the others stay in place.
    """
    space, searching, met = dynamics.space, met is not None, np.zeros(0, int) if met is None else met
    state = functools.cache(lambda: sharing.digest(orbit_set.key))
    candidates, key, rows, met_now = _unknown(dynamics, index, rough, state)
    met = np.concatenate([met, met_now])
    if keep is not None and len(rows) and len(rows) + len(orbit_set) > keep:
        rows = np.sort(rows[_promising(dynamics, orbit_set, candidates[rows], keep)])
    if len(rows) == 0:
        return Intake(_hit(orbit_set, met), np.zeros(0, int), orbit_set[:0])

    known = orbit_set.index(space) if orbit_set.rough.size else index
    shares = [rows[share] for share in polish.shares(dynamics.exact, (len(rows), *candidates.shape[1:]))]
    parts = sharing.spread(
        lambda rows: _polished(dynamics, orbit_set, known, candidates[rows], pilot),
        shares,
        lambda rows: (key[rows], pilot, state()),
        on_host=True,
    )
    flat_candidates, met_late = (np.concatenate([arrays[k] for arrays in parts]) for k in (0, 1))
    fresh = orbit_sets.each_once(space, [OrbitSet(*arrays[2:]) for arrays in parts])
    del parts
    for points in (fresh.points, flat_candidates) if dynamics.exact.rule.attached.time is not None else ():
        refuse_timeless(points, dynamics.step_times(points))
    met = np.concatenate([met, met_late])
    added = _extended if searching and keep is None else functools.partial(_ranked, keep=keep)
    if pilot:  # a thin chain yields candidates without end that float64 cannot place, and a few seed as well as many
        vague = np.flatnonzero(fresh.radius >= identity.LARGEST_RADIUS)
        room = max(0, _SETTLED[0] - int((orbit_set.radius >= identity.LARGEST_RADIUS).sum()))
        return added(_hit(orbit_set, met), fresh.without(vague[room:]))

    most = _SETTLED[0] + _SETTLED[1] * len(orbit_set) if searching else None
    fresh, doubts, unlisted = verify(
        dynamics, fresh, flat_candidates, most, Contest(wanted, orbit_set.lyapunov) if wanted else None
    )
    row, met_last = known.matches(fresh.points, fresh.radius, fresh.key)
    intake = added(_hit(orbit_set, np.concatenate([met, met_last])), fresh.without(row))
    return intake._replace(doubts=doubts, unlisted=unlisted)


def _unknown(
    dynamics: Dynamics, index: identity.Index, rough: Sequence[polish.Closed], state: Callable[[], str]
) -> tuple[Joined, np.ndarray, np.ndarray, np.ndarray]:
    """Return the candidates, their keys, the rows of one copy of each new prime orbit, and the known rows that are met.

    `state` names the index to other hosts.
    """
    space = dynamics.space
    if sum(batch.points.size for batch in rough) <= identity.SHARED:
        rough = [polish.Closed.joined(rough)]
    rough = [replace(b, points=dynamics.quotient.folded(b.points)) if len(b) else b for b in rough]

    def looked_up(batch: polish.Closed) -> sharing.Arrays:
        if len(batch) == 0:
            return np.zeros(0), np.zeros(0), np.zeros(0, int)
        key = identity.keys(space, batch.points)
        radius = np.where(identity.is_prime(space, batch.points, batch.radius), batch.radius, np.nan)
        row, found = index.matches(batch.points, radius, key)
        radius[row] = np.nan
        return key, radius, found[found != batch.source[row]]

    if len(rough) == 1:
        key, radius, met = looked_up(rough[0])
    else:
        parts = sharing.spread(looked_up, rough, lambda b: (b.source, b.radius, b.points[:1], state()), on_host=True)
        key, radius, met = map(np.concatenate, zip(*parts))
    candidates = Joined([batch.points for batch in rough])
    rows = identity.distinct(space, candidates, radius, key)
    return candidates, key, rows[np.isfinite(radius[rows])], met


def _polished(
    dynamics: Dynamics, orbit_set: OrbitSet, known: identity.Index, rough: np.ndarray, pilot: bool
) -> sharing.Arrays:
    """Return the flat candidates among rough ones, the known rows that are met, and the new orbits' columns."""
    space = dynamics.space

    def are_real(candidates: np.ndarray, radius: np.ndarray) -> np.ndarray:
        # Just past a period doubling, only verifying can tell a candidate from a shorter one run twice.
        sharp = np.inf if pilot else max(identity.DEFAULT_RADIUS, 100 * dynamics.exact.noise)
        real = identity.is_prime(space, candidates, np.minimum(radius, sharp))
        real &= dynamics.are_orbits(candidates) & dynamics.quotient.phased(candidates)
        return real & space.contains(candidates, slack=0 if pilot else radius[:, None, None])

    def on_host(candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray, OrbitSet]:
        closed, flat = polish.polish(dynamics.exact, space, candidates)
        closed = replace(closed, points=dynamics.quotient.folded(closed.points))
        real = are_real(closed.points, closed.radius)
        closed, flat_candidates = closed[real & ~flat], closed.points[real & flat]
        row, met = known.matches(closed.points, closed.radius)
        closed = closed.without(row)
        return (
            flat_candidates,
            met,
            orbit_sets.measured(dynamics, closed, candidates[closed.source, : orbit_set.rough.shape[1]]),
        )

    candidates = identity.from_first_point(space, rough)
    if not examination.applies(dynamics):
        flat, met, fresh = on_host(candidates)
        return flat, met, *fresh.columns()
    fresh, left = examination.measured(dynamics, candidates)
    fresh = fresh[are_real(fresh.points, fresh.radius)]
    row, met = known.matches(fresh.points, fresh.radius, fresh.key)
    if len(left) == 0:
        return left, met, *fresh.without(row).columns()
    flat, met_too, more = on_host(left)
    return flat, np.concatenate([met, met_too]), *OrbitSet.joined([fresh.without(row), more]).columns()


def adopt(dynamics: Dynamics, orbit_set: OrbitSet, wanted: int | None) -> Intake:
    """Verify an orbit set that was filled without that stage, as a pilot search's is."""
    most = _SETTLED[0] + _SETTLED[1] * int((orbit_set.radius < identity.LARGEST_RADIUS).sum())
    orbits, doubts, _ = verify(
        dynamics, orbit_set, orbit_set.points[:0], most, Contest(wanted, np.zeros(0)) if wanted else None
    )
    return _ranked(orbit_set[:0], orbits, None)._replace(doubts=doubts)


def including(space: Space, intake: Intake, orbits: list[OrbitSet]) -> Intake:
    """Return an intake with verified orbits from elsewhere, if they have its period, in place of their copies.

    Those with no error are in doubt.
    """
    for more in (part for part in orbits if len(part) and part.period == intake.orbit_set.period):
        if np.isnan(more.error).any():
            intake = intake._replace(doubts=OrbitSet.joined([intake.doubts, more]))
            continue
        orbit_set = intake.orbit_set
        copies = orbit_set.index(space).matches(more.points, more.radius)[1]
        ranked = _ranked(orbit_set.without(copies), more, None)
        intake = intake._replace(orbit_set=ranked.orbit_set, new=np.arange(len(ranked.orbit_set)))
    return intake


def merged(space: Space, orbit_set: OrbitSet, more: OrbitSet) -> OrbitSet:
    """Return the verified orbits of two orbit sets, each once, with the hits of both."""
    theirs, ours = orbit_set.index(space).matches(more.points, more.radius)
    return _ranked(_hit(orbit_set, ours, more.hits[theirs]), more.without(theirs), None).orbit_set


def _hit(orbit_set: OrbitSet, rows: np.ndarray, times: np.ndarray | int = 1) -> OrbitSet:
    hits = orbit_set.hits.copy()
    hits[rows] += times
    return replace(orbit_set, hits=hits)


def _extended(orbit_set: OrbitSet, fresh: OrbitSet) -> Intake:
    return Intake(orbit_set.extended(fresh), len(orbit_set) + np.arange(len(fresh)), fresh[:0])


def _ranked(orbit_set: OrbitSet, fresh: OrbitSet, keep: int | None) -> Intake:
    if len(fresh) == 0:
        return Intake(orbit_set, np.zeros(0, int), fresh)
    order = np.argsort(np.concatenate([orbit_set.lyapunov, fresh.lyapunov]), kind="stable")[:keep]
    return Intake(OrbitSet.gathered([orbit_set, fresh], order), np.flatnonzero(order >= len(orbit_set)), fresh[:0])


def _promising(dynamics: Dynamics, orbit_set: OrbitSet, candidates: np.ndarray, keep: int) -> np.ndarray:
    """Return the candidates that would rank among the best, judged before the costly exact closing."""

    def exponents(candidates: np.ndarray) -> np.ndarray:
        found = np.full(len(candidates), np.nan)
        if examination.applies(dynamics):
            found = examination.leading(dynamics, candidates) / dynamics.step_times(candidates).sum(axis=1)
        if len(rows := np.flatnonzero(np.isnan(found))):
            _, times, jacobians = dynamics.cheap.linked(candidates[rows].T)
            found[rows] = floquet.eigenvalues_of_product(jacobians)[0].max(axis=1) / times.sum(axis=0)
        return found

    inside = np.flatnonzero(dynamics.space.contains(candidates, slack=100 * dynamics.cheap.error))
    chunks = np.array_split(candidates[inside], 1 + candidates[inside].size * candidates.shape[2] // CACHE_ENTRIES)
    estimates = np.concatenate(devices.spread(exponents, chunks, on_host=True))
    # An orbit must beat a known one by more than rounding, or equal exponents would swap places forever.
    margin = 1e-12 * orbit_set.period / orbit_set.time.min(initial=np.inf)
    order = np.argsort(np.concatenate([orbit_set.lyapunov, estimates + margin]), kind="stable")[:keep]
    return inside[order[order >= len(orbit_set)] - len(orbit_set)]
