"""An orbit as a differentiable function of its system's parameters.

Values come from closing the orbit anew. Derivatives come from the implicit function theorem at the
closed orbit, so none passes through Newton's iterations.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.analysis.continuation import spectrum
from upo_jax.analysis.continuation.family import check_names, endings_of, family_of, twist_of
from upo_jax.analysis.continuation.start import start_of
from upo_jax.analysis.continuation.step import Family, Step, factors
from upo_jax.backend import devices
from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.membership import held
from upo_jax.orbits.orbit import Orbit, shaped
from upo_jax.solve import identity
from upo_jax.solve.linear import solve_cyclic
from upo_jax.systems import values as trees
from upo_jax.systems.base import System, model_of
from upo_jax.systems.stepper import Args

# Newton's method is trusted to stay with its orbit while its first shift is no longer than this, in units
# of the extents, and each later one is at most half of the last. Otherwise the parameters move less far.
_LONGEST_SHIFT = 0.1
_SHORTEST_STRIDE = 2.0**-20
_MOST_EVALUATIONS = 1000
# A residual within this factor of the noise may be all that can be had.
_SLACK = 1e3
# A loop that is this near a repeat of a shorter one has merged with it.
_MERGED = 1e-7


class _Start(NamedTuple):
    """The orbit that was given, in segments."""

    points: Any
    planes: Any
    links: Any


def differentiable(system: System, orbit: Orbit) -> Callable[[Mapping[str, Any]], Orbit]:
    """Return a function from a dict of parameters to the orbit at those values, as JAX arrays.

    The function works under `jit`, `grad`, `jacfwd` and `vmap`, and has first derivatives only.
    Parameters left out of the dict keep the system's values. Each call carries the orbit along the
    straight line from those values to the new ones. Where it does not get there, as past a fold, all
    its values and derivatives are NaN, and its `stability` is "lost". The section and the order of the
    points stay as they are. A parameter that is a pytree has a gradient of the same structure.

    Args:
        system: The `Map` or `Flow` that the orbit belongs to.
        orbit: One orbit of a result.

    Examples:
        >>> import jax, upo_jax as upo
        >>> logistic = upo.builtin("logistic")
        >>> fixed_point = upo.differentiable(logistic, upo.refine(logistic, [0.7])[0])
        >>> slope = jax.grad(lambda r: fixed_point({"r": r}).lyapunov)(3.25)  # of log(r - 2)
        >>> print(f"{slope:.9f}")
        0.800000000
    """
    system, orbit = held(system, orbit)
    model_of(system).refuse_matrix_free("differentiable")
    given = start_of(system, orbit)
    _refuse_lost_exponent(system)
    (points,), parts = given.segments.points, given.segments.times.size // orbit.period
    twist, links = twist_of(system, orbit, len(points))
    start = _Start(points, endings_of(system, given, orbit.period), links)
    zeros = int(np.isneginf(orbit.exponents).sum()) * bool(model_of(system).attached.impacts)
    family_along = functools.cache(lambda names: family_of(system, names, twist, parts))

    def orbit_at(params: Mapping[str, Any]) -> Orbit:
        if not (jax.enable_x64.value and devices.x64_everywhere()):
            raise InputError(
                "An orbit's values and derivatives are float64 arrays, which JAX cannot hold while jax_enable_x64 is "
                'off. Call jax.config.update("jax_enable_x64", True).'
            )
        return checked_orbit_at(params)

    @devices.own_settings()
    def checked_orbit_at(params: Mapping[str, Any]) -> Orbit:
        if not isinstance(params, Mapping):
            raise InputTypeError(f"params must be a dict of names and numbers, but is {params!r:.60}.")
        check_names(system, params)
        given = {name: _value(system, name, value) for name, value in params.items() if _varies(system, name, value)}
        family, args, layout = family_along(tuple(sorted(given)))
        values = map(jnp.ravel, layout.leaves(layout.values | given))
        there = _orbit(family, parts, zeros, args, start, jnp.concatenate([jnp.zeros(0), *values]))
        return shaped(there, model_of(system).layout)

    return orbit_at


def _refuse_lost_exponent(system: System) -> None:
    """The last exponent may come from the volume, whose jumps at switches have no derivative."""
    dynamics: Any = model_of(system).dynamics
    if model_of(system).kind != "map" and not dynamics.resolved and dynamics.exact.rule.switch_count:
        raise InputError(
            f"{system.name} switches or has impacts, and contracts too fast for its {dynamics.pieces} segments, so its "
            "last exponent has no derivative. Give more segments."
        )


def _varies(system: System, name: str, value: Any) -> bool:
    """A switch or a size cannot be traced, and yet is in every dict that was made from `system.params`."""
    return (
        name in model_of(system).parameters.traced or not isinstance(value, int | float) or value != system.params[name]
    )


def _value(system: System, name: str, value: Any) -> Any:
    if trees.is_tree(own := model_of(system).parameters.values[name]):
        trees.refuse_other_constants(name, own, value)
    pairs = zip(trees.traced_leaves(own, own), trees.traced_leaves(own, value))
    return trees.filled(own, (_array(name, np.shape(like), leaf) for like, leaf in pairs))


def _array(name: str, shape: tuple[int, ...], value: Any) -> jax.Array:
    try:
        array = jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise TypeError
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"The parameter {name} must be real, but is {value!r:.60}.") from error
    if array.shape != shape:
        raise InputError(
            f"The parameter {name} must have shape {shape}, but has {array.shape}. For many, use jax.vmap."
        )
    return array.astype(jnp.float64)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _orbit(family: Family, parts: int, zeros: int, args: Args, start: _Start, params: jax.Array) -> Orbit:
    """So many multipliers are `zeros`, since a reset loses their dimensions."""
    points, steps = _closed(family, args, start, params)
    merged = jnp.where(_is_prime(family, args, points[::parts]), 1, np.nan)
    points, steps = jax.tree.map(lambda array: merged * array, (points, steps))
    log_volume = None if steps.log_volume is None else steps.log_volume.sum()
    log_modulus, phase = spectrum.multipliers(factors(steps), log_volume)
    lost = np.arange(len(phase))[::-1] < zeros
    log_modulus, phase = jnp.where(lost, 0, log_modulus), jnp.where(lost, 0, phase)
    time, residual = steps.time.sum(), jnp.abs(_defects(family, args, points, steps.image)).max()
    # Capped, since an infinity would turn the derivatives of all the other fields into NaN.
    modulus = jnp.exp(jnp.minimum(log_modulus, np.log(np.finfo(float).max) - 1))
    fields: Any = (
        points[::parts],
        len(points) // parts,
        time,
        modulus * phase,
        jnp.where(lost, -np.inf, log_modulus / time),
        lax.stop_gradient(residual),
    )
    return replace(Orbit(*fields), symmetry=family.twist.forth, shift=family.shift(points, steps))


@functools.partial(jax.jit, static_argnums=0)  # so that the integrator is traced once, however often it is used
def _steps(family: Family, args: Args, start: _Start, x: jax.Array, params: jax.Array) -> Step:
    return jax.vmap(family.step, (0, None, 0, 0))(x, args._replace(params=params), start.planes, start.links)


def _defects(family: Family, args: Args, x: jax.Array, images: jax.Array) -> jax.Array:
    return jax.vmap(family.rule.shortest, (0, None))(images - jnp.roll(x, -1, axis=0), args) / args.extent


def _shifts(jacobians: jax.Array, defects: jax.Array) -> jax.Array:
    def solve(jacobians: np.ndarray, defects: np.ndarray) -> np.ndarray:
        return solve_cyclic(np.moveaxis(jacobians, 0, -1)[..., None], defects.T[..., None], spectrum.UNDAMPED)[..., 0].T

    return spectrum.on_host(solve, defects, jacobians, defects)


class _Walk(NamedTuple):
    """Newton's method on its way from the old parameters (0) to the new (1)."""

    closed: Any  # the last loop that closed
    reached: Any  # and where on the way it did
    slope: Any  # how fast the loop moved on its last stride
    stride: Any
    x: Any  # the iterate, at reached + stride
    longest: Any  # the longest shift that it may take next
    steps: Step
    evaluations: Any


def _advanced(family: Family, args: Args, start: _Start, params: jax.Array, walk: _Walk) -> _Walk:
    """Take one Newton step; then lengthen the stride if the loop has closed, or halve it if it will not."""
    aim = jnp.minimum(walk.reached + walk.stride, 1)
    steps = _steps(family, args, start, walk.x, params + (1 - aim) * (args.params - params))
    defects = _defects(family, args, walk.x, steps.image)
    shifts = _shifts(steps.jacobian, defects)
    size, residual = jnp.abs(shifts).max(), jnp.abs(defects).max()
    noise = jnp.maximum(family.noise, np.finfo(float).eps * jnp.abs(walk.x / args.extent).max())
    stalled = ~(size <= walk.longest)
    closed = (residual <= 2 * noise) | (stalled & (residual <= _SLACK * noise * (1 + jnp.abs(steps.jacobian).max())))
    secant = jax.vmap(family.rule.shortest, (0, None))(walk.x - walk.closed, args) / (aim - walk.reached)
    loop, slope = jnp.where(closed, walk.x, walk.closed), jnp.where(closed, secant, walk.slope)
    reached = jnp.where(closed, aim, walk.reached)
    stride = jnp.where(closed, 2 * walk.stride, jnp.where(stalled, (aim - walk.reached) / 2, walk.stride))
    x = jnp.where(closed | stalled, loop + slope * jnp.minimum(stride, 1 - reached), walk.x + shifts * args.extent)
    return _Walk(
        closed=loop,
        reached=reached,
        slope=slope,
        stride=stride,
        x=jax.vmap(family.rule.reduced, (0, None))(x, args),
        longest=jnp.where(closed | stalled, _LONGEST_SHIFT, size / 2),
        steps=steps,
        evaluations=walk.evaluations + 1,
    )


def _is_prime(family: Family, args: Args, x: jax.Array) -> jax.Array:
    x = jax.vmap(family.rule.conditions.ended, (0, None))(x, args)
    gaps = [_defects(family, args, x, jnp.roll(x, shorter - 1, axis=0)) for shorter in identity.divisors(len(x))[:-1]]
    return jnp.all(jnp.array([jnp.abs(gap).max() > _MERGED for gap in gaps], bool))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _closed(family: Family, args: Args, start: _Start, params: jax.Array) -> tuple[jax.Array, Step]:
    """Return the loop that `start`, closed at `args.params`, becomes at `params`, and its steps; or NaN."""

    def going(walk: _Walk) -> jax.Array:
        return (walk.reached < 1) & (walk.stride >= _SHORTEST_STRIDE) & (walk.evaluations < _MOST_EVALUATIONS)

    x = start.points
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(functools.partial(_steps, family), args, start, x, params))
    walk = _Walk(x, np.float64(0), 0 * x, np.float64(1), x, np.float64(_LONGEST_SHIFT), blank, np.int64(0))
    walk = lax.while_loop(going, functools.partial(_advanced, family, args, start, params), walk)
    return jax.tree.map(lambda array: jnp.where(walk.reached == 1, array, jnp.nan), (walk.closed, walk.steps))


@_closed.defjvp
@devices.own_settings()  # JAX traces a rule later, under the user's
def _closed_jvp(family: Family, primals: Any, tangents: Any) -> Any:
    """The integrator runs in forward mode only. So form the whole Jacobian, which JAX can then transpose."""
    args, start, params = primals
    x, steps = _closed(family, *primals)

    def column(direction: jax.Array) -> tuple[jax.Array, Step]:
        # The first pass finds how the points move, and the second how their steps change with them.
        def newton(_: Any, state: Any) -> Any:
            dx = state[0]
            d_steps = jax.jvp(functools.partial(_steps, family, args, start), (x, params), (dx, direction))[1]
            defects = (d_steps.image - jnp.roll(dx, -1, axis=0)) / args.extent
            return dx + _shifts(steps.jacobian, defects) * args.extent, d_steps

        return lax.fori_loop(0, 2, newton, jax.tree.map(jnp.zeros_like, (x, steps)))

    moving = np.array(family.moving, int)
    jacobian = jax.vmap(column)(np.eye(len(params))[moving])
    return (x, steps), jax.tree.map(lambda part: jnp.tensordot(tangents[2][moving], part, 1), jacobian)
