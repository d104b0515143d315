"""The route of a system's stages. Before its function is fused, a step and its Jacobian are compared with JAX's own."""

import functools
import warnings
from dataclasses import replace

import jax
import numpy as np

from upo_jax.backend import executor
from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import Each
from upo_jax.errors import InputError, UpoWarning
from upo_jax.systems.stepper import Args, Rule, Stepper

# Newton's method is written out number by number, which for a larger state takes longer to compile than it saves.
MOST_COORDINATES = 10

_POINTS = 16
# In extents, and for each unit of slope: far more than rounding, and far less than any fault.
TOLERANCE = 1e-8
# In float32, the same for the usual point; and the orders of magnitude of an extent whose square is well within range.
_SINGLE_TOLERANCE = 1e-2
_SINGLE_ORDERS = 15


def route_of(stepper: Stepper, points: np.ndarray) -> Route:
    """Return a new route for a float64 stepper, which is tried at some of the points (n, dim)."""
    return Route(functools.partial(_obstacle, stepper, _some(points)))


def in_precision(stepper: Stepper, dtype: str, route: Route, points: np.ndarray) -> Stepper:
    """Return a float64 stepper as a search takes it in a precision, if that can hold its steps at points (n, dim)."""
    if dtype == "float64":
        return stepper
    if stepper.rule.needs_float64:
        raise InputError('So stiff a flow cannot be searched in single precision. Pass dtype="float64".')
    extent, remedy = stepper.args.extent, 'Pass dtype="float64", or write the system in units nearer to 1.'
    if (np.abs(np.log10(extent)) > _SINGLE_ORDERS).any():
        worst = extent[np.argmax(np.abs(np.log10(extent)))]
        raise InputError(
            f"A coordinate's size is {worst:.3g}; float32 takes 1e-{_SINGLE_ORDERS} to 1e{_SINGLE_ORDERS}. {remedy}"
        )
    with np.errstate(all="ignore"):
        single = replace(stepper, args=jax.tree.map(lambda array: np.asarray(array, dtype), stepper.args))
        if not stepper.rule.integrates:
            gaps = _gaps(stepper, route, _some(points).astype(dtype), single.args)
            if len(gaps := gaps[gaps >= 0]) and np.median(gaps) > _SINGLE_TOLERANCE:
                raise InputError(f"In float32 this map's steps overflow, or lose all their digits. {remedy}")
    return single


def _some(points: np.ndarray) -> np.ndarray:
    return points[np.linspace(0, len(points) - 1, _POINTS).astype(int)]


def _linearised(rule: Rule, _: jax.Array, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array, jax.Array]:
    return rule.linearised(x, args)


def _gaps(stepper: Stepper, route: Route, points: np.ndarray, args: Args) -> np.ndarray:
    """Return how far a route's steps and Jacobians lie from JAX's own, for their size; -1 where JAX has none."""
    images, _, jacobians = route.mapped(_linearised, stepper.rule, len(points), Each(points), args, work=stepper.cost)
    space, (expected, _, slopes) = stepper.space, stepper.linearise(points.T.astype(float))
    with np.errstate(all="ignore"):
        slopes = np.moveaxis(slopes, -1, 0)
        gaps = np.abs(jacobians * (space.extent / space.extent[:, None]) - slopes).max(axis=(1, 2))
        size = 1 + np.abs(slopes).max(axis=(1, 2)) + np.abs(expected.T / space.extent).max(axis=1)
        gaps = np.maximum(gaps / size, space.distance(images.astype(float), expected.T)) / size
    return np.where(np.isfinite(size), np.nan_to_num(gaps, nan=np.inf), -1)


def _obstacle(stepper: Stepper, points: np.ndarray, route: Route) -> str:
    rule = stepper.rule
    if rule.dim > MOST_COORDINATES:
        return f"a state of more than {MOST_COORDINATES} coordinates"
    if obstacle := route.fusing(_linearised, rule, Each(points), stepper.args):
        return obstacle
    return disagreement(points, _gaps(stepper, route, points, stepper.args))


def disagreement(points: np.ndarray, gaps: np.ndarray) -> str:
    """Return the obstacle, and warn of it, if fused code lies too far from JAX's own at any of some points."""
    if gaps.max() <= TOLERANCE:
        return ""
    warnings.warn(
        f"The fused form of this function differs from JAX's own at {points[np.argmax(gaps)].tolist()}, so the slower "
        f"vmap route is taken. Set {executor.SETTING}=vmap to take it without this warning.",
        UpoWarning,
        stacklevel=2,
    )
    return "a difference from JAX's own evaluation"
