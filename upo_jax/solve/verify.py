"""The last stage: keep a closed candidate only if an orbit lies there, and say how far its exponent can be trusted.

Nearly all candidates pass the probe in float64. The others are settled in many digits, or else left in doubt.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upo_jax.backend import devices, digits, sharing
from upo_jax.solve import examination, floquet, identity, kinks, polish, probe, settle
from upo_jax.solve import orbit_set as orbit_sets
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.verdicts import IN_DOUBT, NOT_ISOLATED
from upo_jax.systems.dynamics import Dynamics

# Exponents, and points in extents, that float64 cannot hold to this are taken from many digits.
ACCURACY = 1e-9
# Where a step takes more multiply-adds than this, as an integration does, many digits take seconds for each orbit. They
# are then kept for orbits with a multiplier near the unit circle.
_COSTLIEST = 5e4
# No log multiplier is claimed more finely, as a system's constants are themselves rounded.
_ROUNDING = 16 * np.finfo(float).eps
# A function may be noisier than it seems. Then harder kicks are answered linearly, which near a fold they are not.
_STRENGTHS = (probe.KICK, 64 * probe.KICK)
# A candidate beside a fold fails those. If so gentle a kick changes its multiplier little, that may still show that it
# loses. If not, its orbit's multiplier is less by the second factor with a chance of one in that factor's square.
_GENTLE = 1.0
_LUCK = 30.0
_VAGUE = 1e-6  # an exponent's error
# Orbits whose exponents are this near may be one.
_SAME_EXPONENT = 1e-5
# Once this many candidates have been found on a continuum, others that float64 cannot judge are taken to lie there too.
_FRUITLESS = 8
# The Jacobians of the candidates that go through many digits together hold this many numbers.
_SHARPENED = 2000
# Flat candidates whose keys are this near lie on one chain.
_SAME_CHAIN = 1e-3


class Verdict(NamedTuple):
    """What closed candidates turned out to be."""

    orbits: OrbitSet  # verified, each once, in no order
    doubts: OrbitSet  # candidates that could be neither verified nor refuted
    unlisted: tuple[str, ...]  # for flat candidates that gave no orbit, the statuses that say why


class Contest(NamedTuple):
    """A ranking of which only the best are reported. A candidate that surely loses needs no more digits."""

    wanted: int
    rivals: np.ndarray  # the exponents of the orbits that are verified already

    def bar(self, highest: np.ndarray) -> float:
        """Return the exponent above which an orbit loses, given more orbits whose exponents are at most `highest`."""
        every = np.sort(np.concatenate([self.rivals + ACCURACY, highest]))
        return float(every[self.wanted - 1]) if len(every) >= self.wanted else np.inf

    def entered(self, highest: np.ndarray, orbits: OrbitSet) -> np.ndarray:
        """Return `highest` with more orbits, but for those that may have been counted already."""
        counted = np.concatenate([self.rivals, highest])
        new = (np.abs(orbits.lyapunov[:, None] - counted) > _SAME_EXPONENT).all(axis=1)
        return np.append(highest, (orbits.lyapunov + orbits.error)[new])


def verify(
    dynamics: Dynamics, closed: OrbitSet, flat: np.ndarray, most: int | None = None, contest: Contest | None = None
) -> Verdict:
    """Judge isolated candidates, and `flat` ones (n, period, dim), which stay closed when they are pushed along.

    A thin chain yields candidates without end, so at most `most` of those that float64 cannot place are settled.
    """
    response = _probed(dynamics, closed)
    closed, exists, sound = _judged(closed, response)
    placed = closed.radius < identity.LARGEST_RADIUS
    unplaced, highest = ~exists & ~placed, (closed.lyapunov + closed.error)[exists & placed]
    lowest = np.where(exists & placed, closed.lyapunov - closed.error, -np.inf)
    if contest is not None and len(rows := np.flatnonzero(~exists & placed)):
        moved = _probed(dynamics, closed[rows], (_GENTLE,)).error * closed.time[rows]
        lowest[rows] = closed.lyapunov[rows] - np.where(moved < 1, moved, np.log(_LUCK)) / closed.time[rows]
    costly = (dynamics.exact.cost > _COSTLIEST) & (np.abs(closed.log_modulus).min(axis=1, initial=np.inf) > 1)
    sound |= exists & costly
    sound &= (closed.log_modulus[:, 0] > floquet.FLOORED) | dynamics.exact.rule.integrates
    kinked = np.vstack([kinks.beside(dynamics, closed) & placed[:, None], np.zeros((len(flat), closed.period), bool)])
    bent = np.logical_or.reduce(kinked, axis=1)
    sound &= ~bent[: len(closed)]
    isolated = np.flatnonzero(~sound & ~unplaced)
    candidates = OrbitSet.joined([closed, orbit_sets.unmeasured(dynamics, flat)])
    exists, kept, doubted = (np.append(mask, np.zeros(len(flat), bool)) for mask in (exists, sound, sound & False))
    vague = np.append(np.flatnonzero(unplaced), len(closed) + np.arange(len(flat)))
    sharp, done = _sharpened(dynamics, closed, isolated[(exists & ~bent)[isolated] & (contest is None)])
    isolated, found, unlisted = np.setdiff1d(isolated, done), [sharp] * bool(len(done)), list[str]()
    for row in [*isolated[np.argsort(closed.lyapunov[isolated])], *vague[_sample(candidates.key[vague], most)]]:
        if contest is not None and row < len(closed) and not unplaced[row]:
            kept[row] = (lost := lowest[row] > contest.bar(highest)) and exists[row]
            if lost or (not exists[row] and _among(dynamics, candidates[row : row + 1], found[-1:])):
                continue
        if most is not None and len(unlisted) >= _FRUITLESS and not exists[row]:
            continue
        if row < len(closed) and costly[row]:
            doubted[row] = True
            continue
        try:
            found.append(_settled(dynamics, candidates[row : row + 1], not exists[row], kinked[row]))
            if contest is not None and not exists[row]:
                highest = contest.entered(highest, found[-1][_listable(dynamics, found[-1])])
        except (digits.Unavailable, settle.Unsettled) as reason:
            status = reason.args[0] if isinstance(reason, settle.Unsettled) else IN_DOUBT
            if status == IN_DOUBT and row < len(closed):
                kept[row], doubted[row] = exists[row], bent[row] or not exists[row]
            else:
                unlisted.append(NOT_ISOLATED if status == IN_DOUBT else status)
    parts = [_with_zeros(dynamics, candidates, kept), *found]
    listed = np.concatenate([kept & _listable(dynamics, candidates), *(_listable(dynamics, part) for part in found)])
    orbits = orbit_sets.each_once(dynamics.space, parts, listed) if found else parts[0][listed]
    return Verdict(orbits, candidates[doubted], tuple(dict.fromkeys(unlisted)))


def _judged(closed: OrbitSet, response: probe.Response) -> tuple[OrbitSet, np.ndarray, np.ndarray]:
    """Return candidates with their errors, which of them exist, and which float64 holds well enough."""
    closed = replace(
        closed, error=np.maximum(response.error, _floor(closed.log_modulus[:, 0], closed.time, closed.period))
    )
    exists = response.linear & np.isfinite(response.error)
    return closed, exists, exists & (np.maximum(response.others, response.shift) <= ACCURACY)


def plain_errors(dynamics: Dynamics, closed: OrbitSet, response: probe.Response) -> np.ndarray:
    """Return the errors of a smooth map's candidates that `verify` would take as they are, and NaN for the others."""
    closed, _, sound = _judged(closed, response)
    sound &= (closed.log_modulus[:, -1] > floquet.FLOORED) & dynamics.space.contains(closed.points)
    return np.where(sound & identity.is_prime(dynamics.space, closed.points, closed.radius), closed.error, np.nan)


def _with_zeros(dynamics: Dynamics, orbits: OrbitSet, kept: np.ndarray) -> OrbitSet:
    """Return a map's orbits with minus infinity for the log of each multiplier that is zero, in the rows `kept`."""
    rows = np.flatnonzero(kept & (orbits.log_modulus[:, -1] < floquet.FLOORED))
    if dynamics.exact.rule.integrates or not len(rows):
        return orbits
    _, times, jacobians = dynamics.exact.linked(np.ascontiguousarray(orbits.points[rows].T))
    zero, log_modulus, phase = np.zeros(orbits.phase.shape, bool), orbits.log_modulus.copy(), orbits.phase.copy()
    zero[rows] = floquet.are_zero(dynamics.tangent_maps(orbits.points[rows], times.T, jacobians)[0])
    log_modulus[zero], phase[zero] = -np.inf, 1
    return replace(orbits, log_modulus=log_modulus, phase=phase)


def _listable(dynamics: Dynamics, orbits: OrbitSet) -> np.ndarray:
    prime = identity.is_prime(dynamics.space, orbits.points, orbits.radius)
    return prime & dynamics.space.contains(orbits.points)  # type: ignore[no-any-return]


def _among(dynamics: Dynamics, one: OrbitSet, orbit_sets: list[OrbitSet]) -> bool:
    """Whether a candidate was settled with its neighbour, as the two orbits of a fold are."""
    space = dynamics.space
    return any(len(s.index(space).matches(one.points, one.radius)[0]) for s in orbit_sets)


def _floor(log_modulus: np.ndarray, time: np.ndarray, period: int) -> np.ndarray:
    return _ROUNDING * np.maximum(period / time, np.abs(np.nan_to_num(log_modulus, neginf=0) / time))


def _probed(dynamics: Dynamics, closed: OrbitSet, strengths: tuple[float, ...] = _STRENGTHS) -> probe.Response:
    response = probe.Response(np.zeros(len(closed), bool), *np.full((3, len(closed)), np.inf))

    def kicked(job: tuple[np.ndarray, float, bool]) -> sharing.Arrays:
        if examination.applies(dynamics):
            return examination.kicked(dynamics, closed[job[0]], job[1]).columns()
        return probe.kicked(dynamics, closed[job[0]], *job[1:]).columns()

    # A flow has no more digits to turn to, so what is still in doubt or vague gets kicks that are shaped to it.
    # An expensive one nearly always needs those, and gets them first.
    plain, fitted = (
        [(strength, False) for strength in strengths],
        [(strengths[0], True)] * dynamics.exact.rule.integrates,
    )
    for strength, shaped in fitted + plain if dynamics.expensive else plain + fitted:
        rows = np.flatnonzero(~response.linear | (shaped & (response.error > _VAGUE)))
        jobs = [(rows[chunk], strength, shaped) for chunk in orbit_sets.chunks(dynamics, len(rows), closed.period)]
        parts = sharing.spread(kicked, jobs, lambda job: (closed.key[job[0]], *job[1:]), on_host=True)
        for (chunk, *_), part in zip(jobs, parts):
            taken = part[0] | (not shaped)
            for column, values in zip(response.columns(), part):
                column[chunk[taken]] = values[taken]
    return response


def _sample(keys: np.ndarray, most: int | None) -> np.ndarray:
    """Return the indices of `most` candidates, which take turns between the chains that they lie on."""
    order = np.argsort(keys)
    crowd = np.searchsorted(keys[order], keys + _SAME_CHAIN) - np.searchsorted(keys[order], keys - _SAME_CHAIN)
    return np.argsort(np.random.default_rng(0).exponential(size=len(keys)) * crowd)[:most]


def _sharpened(dynamics: Dynamics, closed: OrbitSet, rows: np.ndarray) -> tuple[OrbitSet, list[int]]:
    """Return the orbits that many digits give at once for some rows, and which rows those are."""
    chunks = np.array_split(rows, 1 + len(rows) * closed.period * dynamics.dim**2 // _SHARPENED)

    def part(some: np.ndarray) -> sharing.Arrays:
        found = settle.sharpened(dynamics, closed.points[some])
        done = some[list(found)]
        return done, *_measured(dynamics, closed[done], list(found.values())).columns()

    parts = sharing.spread(part, filter(len, chunks), lambda some: (some, closed.points[some]), on_host=True)
    sharp = OrbitSet.joined([OrbitSet(*arrays[1:]) for arrays in parts] or [closed[:0]])
    return sharp, [row for arrays in parts for row in arrays[0].tolist()]


def _settled(dynamics: Dynamics, one: OrbitSet, crowded: bool, kinked: np.ndarray) -> OrbitSet:
    """Return the orbits that an orbit set's one candidate leads to."""
    (orbits,) = devices.spread(
        lambda candidate: settle.settle(dynamics, candidate, float(one.radius[0]), crowded, kinked),
        one.points,
        on_host=True,
    )
    return _measured(dynamics, one[np.zeros(len(orbits), int)], orbits)


def _measured(dynamics: Dynamics, like: OrbitSet, orbits: list[settle.Settled]) -> OrbitSet:
    """Return settled orbits, which inherit the hits of the candidates that they came from."""
    if not orbits:
        return like
    points, radius, log_modulus, phase, error = map(np.array, zip(*orbits))
    log_modulus, phase = log_modulus[:, : dynamics.rank], phase[:, : dynamics.rank]  # a shift's is zero
    candidates, space = identity.from_first_point(dynamics.space, dynamics.quotient.folded(points)), dynamics.space
    time, rounding = dynamics.step_times(candidates).sum(axis=1), polish.noise_of(dynamics.exact, space, candidates)
    late = np.abs(np.nan_to_num(log_modulus[:, 0], neginf=0)) * dynamics.time_errors(candidates, 4 * rounding)
    images = dynamics.exact.linked(candidates.T)[0].T
    residual = space.distance(images, np.roll(candidates, -1, axis=1)).max(axis=1)
    error = np.maximum(error * (like.period / time) + late / time, _floor(log_modulus[:, 0], time, like.period))
    key = identity.keys(space, candidates)
    return OrbitSet(candidates, radius, key, residual, time, log_modulus, phase, like.hits, like.rough, error)
