"""Polish, measure and probe a small map's candidates in lanes, as `polish.py` and `probe.py` do on the host.

The host is left with the few candidates that may lie on a continuum, or whose multipliers a lane cannot part.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import (
    Axis,
    Each,
    Length,
    Table,
    at,
    chosen,
    each_row,
    empty,
    following,
    product,
    repeated,
    size_of,
)
from upo_jax.solve import newton, polish, probe, ring
from upo_jax.solve import orbit_set as orbit_sets
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.shooting import Problem, step_work
from upo_jax.solve.spectrum import Spectrum, spectrum
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.stepper import SMALL_DIM, Args, Rule

_EPS = float(np.finfo(float).eps)
# A candidate is visited as it is, and then after each of three kicks.
_VISITS = 4


class _Findings(NamedTuple):
    """What the visits to a candidate have shown. Errors are those of log multipliers."""

    own: Spectrum
    gain: Any  # how far the candidate answers a kick of 1, if it was visited just once
    slope: Any  # of its steepest step
    linear: Any
    shift: Any
    errors: Any  # (dim,); the first covers the phase too


def _examined(
    rule: Rule,
    _: jax.Array,
    x: jax.Array,
    floors: jax.Array,
    kicks: jax.Array,
    shakes: jax.Array,
    strength: jax.Array,
    period: Axis,
    args: Args,
) -> _Findings:
    """With a `strength` of zero, only measure the candidate. `floors` holds its noise and its residual."""
    dim, measuring = rule.dim, strength == 0

    def visit(k: jax.Array, state: tuple[jax.Array, jax.Array, _Findings]) -> tuple[jax.Array, jax.Array, _Findings]:
        unkicked, shifts, found = state

        def moved(i: jax.Array) -> jax.Array:
            return at(x, i) + lax.select(k > 0, at(shifts, i), jnp.zeros(dim)) * args.extent

        links = each_row(lambda i: rule.link(moved(i), moved(following(i, period.count)), args)[0], period)
        unkicked = each_row(lambda i: lax.select(k > 0, at(unkicked, i), at(links, i)), period)

        def kicked(i: jax.Array, k: jax.Array) -> tuple[jax.Array, ...]:
            """Return a step's Jacobian, its defect, a kick, and the sizes of its kicks and of its slope."""
            jacobian, defect = lax.split(at(unkicked, i), [dim, 1], 1)
            slope = lax.max(size_of(jacobian), 1.0)
            size = strength * lax.max(floors[0] * slope, floors[1])
            return jacobian, defect[:, 0], at(at(kicks, i), k), size, slope

        def judged(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            jacobian, defect, kick, size, slope = kicked(i, k - 1)
            tangents, answer = lax.split(at(links, i), [dim, 1], 1)
            expected = defect + product(jacobian, at(shifts, i)) - at(shifts, following(i, period.count))
            # Where a multiplier is exactly 1, no shift answers the kick at all.
            miss = lax.max(size_of(answer[:, 0] - expected), size_of(expected + size * kick))
            return state[0] & (miss <= probe.LINEAR * size), state[1] | (
                size_of(tangents - jacobian) > probe.LINEAR * slope
            )

        linear, kinked = repeated(period.count * (k > 0), judged, (found.linear, np.False_))
        new = spectrum(lambda i: at(links, i)[:, :dim] * (1 + strength * _EPS * at(at(shakes, i), k)), period, dim)
        own = chosen(k > 0, found.own, new)
        # Multipliers of one modulus may change places, so the leading one is compared with the nearest.
        gaps = lax.abs(new[0] - own[0][0]) + lax.sqrt(lax.square(new[1] - own[1][0]) + lax.square(new[2] - own[2][0]))
        errors = lax.max(lax.abs(new[0] - own[0]), jnp.where(np.arange(dim) == 0, jnp.min(gaps), 0))

        def link(i: jax.Array) -> jax.Array:
            jacobian, defect, kick, size, _ = kicked(i, k)
            push = lax.select(measuring, at(at(kicks, i), _VISITS - 1), defect + size * kick)
            return lax.concatenate([jacobian * (1 + polish.UNTUNING * measuring), push[:, None]], 1)

        steepest = repeated(period.count, lambda i, top: lax.max(top, size_of(at(links, i)[:, :dim])), np.float64(1))
        block = ring.block_for(1 + steepest, jnp.float64(newton.GROWTH))
        shifts, size = ring.solved(link, period, dim, jnp.float64(1e-30), block)
        errors = jnp.where(kinked, np.inf, lax.max(found.errors, errors))
        return (
            unkicked,
            shifts,
            _Findings(own, size, steepest, linear, lax.max(found.shift, size * (k < _VISITS - 1)), errors),
        )

    zero = np.zeros(dim)
    nothing = _Findings(Spectrum(zero, zero, zero), zero[0], zero[0], np.True_, zero[0], zero)
    start = empty((period.size, dim, dim + 1), float), empty((period.size, dim), float), nothing
    return repeated(lax.select(measuring, np.int32(1), np.int32(_VISITS)), visit, start)[2]  # type: ignore[no-any-return]


@functools.lru_cache(64)
def _kicks(period: int, dim: int) -> tuple[Table, Table]:
    """Return the kicks of each visit, the last of which is for measuring, and the shakes of the Jacobians' entries."""
    rng = np.random.default_rng(0)
    two = rng.normal(size=(2, period, dim))
    two /= np.sqrt((two**2).mean(axis=0))  # so that no coordinate is spared
    # The third way is opposite to the others, so a kink or a jump is met on whichever side it lies.
    kicks = np.stack([*two, -two.mean(axis=0), rng.uniform(-1, 1, (period, dim))], axis=1)
    shakes = rng.normal(size=(period, _VISITS, dim, dim)) * (np.arange(_VISITS) > 0)[:, None, None]
    return Table(kicks, ("period",)), Table(shakes, ("period",))


def _findings(
    dynamics: Dynamics, route: Route, candidates: np.ndarray, floors: np.ndarray, strength: float
) -> _Findings:
    stepper, (count, period, dim) = dynamics.exact, candidates.shape
    given = (
        Each(candidates, ("period",)),
        Each(floors),
        *_kicks(period, dim),
        np.float64(strength),
        Length("period", period),
    )
    work = 16 * step_work(stepper, period) * (_VISITS if strength else 1)
    return route.mapped(_examined, stepper.rule, count, *given, stepper.args, work=work)  # type: ignore[no-any-return]


def applies(dynamics: Dynamics) -> bool:
    """Return whether a system's candidates are examined in lanes."""
    rule = dynamics.exact.rule
    return rule.dim <= SMALL_DIM and not rule.conditions and not rule.integrates and not dynamics.route.obstacle()


def leading(dynamics: Dynamics, candidates: np.ndarray) -> np.ndarray:
    """Return the log of the largest multiplier of roughly closed candidates; NaN where the host must find it."""
    found = _findings(dynamics, dynamics.route, candidates, np.zeros((len(candidates), 2)), 0)
    return np.asarray(found.own.log_modulus[:, 0])


def polished(dynamics: Dynamics, route: Route, rough: np.ndarray) -> tuple[OrbitSet, np.ndarray, np.ndarray]:
    """Close candidates fully. Return them with their multipliers, their rows, and which are plainly isolated."""
    stepper, space = dynamics.exact, dynamics.space
    candidates, marks, *_ = Problem(stepper, route).solved(space.reduced(rough), newton.fully(stepper))
    rows = np.flatnonzero(marks.status == newton.CLOSED)
    candidates, residual = np.asarray(candidates)[rows], marks.residual[rows]
    found = _findings(dynamics, route.of(rows), candidates, np.zeros((len(candidates), 2)), 0)
    plain = ~polish.may_be_flat(stepper, found.gain) & np.isfinite(found.own.log_modulus[:, 0])
    if space.modulus.any():  # the host puts a point that is within rounding of a seam on it
        plain &= (np.abs(space.reduced(candidates) - candidates) <= space.modulus / 2).all(axis=(1, 2))
    known = {"log_modulus": found.own.log_modulus, "phase": found.own.real + 1j * found.own.imag, "residual": residual}
    radius = polish.radius_of(found.gain, np.maximum(polish.noise_of(stepper, space, candidates), residual))
    time = dynamics.step_times(candidates).sum(axis=1)
    return replace(orbit_sets.unmeasured(dynamics, candidates), **known, radius=radius, time=time), rows, plain


def measured(dynamics: Dynamics, rough: np.ndarray) -> tuple[OrbitSet, np.ndarray]:
    """Close candidates fully. Return the plainly isolated ones, with their multipliers, and those left to the host."""
    orbit_set, _, plain = polished(dynamics, dynamics.route, rough)
    return orbit_set[plain], orbit_set.points[~plain]


def answered(
    dynamics: Dynamics, route: Route, orbit_set: OrbitSet, images: np.ndarray, strength: float
) -> tuple[probe.Response, np.ndarray]:
    """Return how candidates answer kicks of `strength` times the noise, and the rows that are left to the host.

    No orbit is accepted on the word of the fused code alone, so the `images` of its points are JAX's own.
    """
    noise, space = polish.noise_of(dynamics.exact, dynamics.space, orbit_set.points), dynamics.space
    found = _findings(dynamics, route, orbit_set.points, np.stack([noise, orbit_set.residual], axis=1), strength)
    residual = space.distance(images, np.roll(orbit_set.points, -1, axis=1)).max(axis=1)
    sound = residual <= probe.LINEAR * probe.KICK * np.maximum(noise * found.slope, orbit_set.residual)
    errors = found.errors
    if dynamics.exact.rule.attached.time is not None:
        errors = errors + np.abs(orbit_set.log_modulus) * dynamics.time_errors(orbit_set.points, found.shift)[:, None]
    response = probe.response_of(orbit_set, found.linear & sound, found.shift, errors / orbit_set.time[:, None])
    return response, np.flatnonzero(sound & ~np.isfinite(found.errors[:, 0]))


def kicked(dynamics: Dynamics, orbit_set: OrbitSet, strength: float) -> probe.Response:
    """Return how the orbit set's candidates answer kicks of `strength` times the noise."""
    images = dynamics.exact.advance(orbit_set.points.reshape(-1, dynamics.dim).T)[0].T.reshape(orbit_set.points.shape)
    response, rows = answered(dynamics, dynamics.route, orbit_set, images, strength)
    if len(rows):
        for column, values in zip(response.columns(), probe.kicked(dynamics, orbit_set[rows], strength).columns()):
            column[rows] = values
    return response
