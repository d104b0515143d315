"""The route of a flow's stages. Before its field is fused, that and its slopes are compared with JAX's own."""

import functools
from dataclasses import replace

import jax
import numpy as np

from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import Each
from upo_jax.backend.pointwise import each
from upo_jax.systems.attached import blended
from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.flows.stepper import FlowStepper
from upo_jax.systems.routes import disagreement

# For a larger state XLA's loops over arrays are as quick, and far quicker to compile.
MOST_COORDINATES = 64
# Under vmap, slopes are taken this many at a time.
_WIDTH = 512


def _sloped(rule: FlowRule, params: jax.Array, x: jax.Array, t: jax.Array, way: jax.Array) -> tuple[jax.Array, ...]:
    return jax.jvp(lambda x: rule.velocity(x, t, params), (x,), (way,))  # type: ignore[no-any-return]


def _lane(rule: FlowRule, _: jax.Array, *arrays: jax.Array) -> tuple[jax.Array, ...]:
    return _sloped(rule, *arrays)


def _slopes(stepper: FlowStepper, route: Route, *rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rule = FlowRule(stepper.rule.f, stepper.rule.angles, None)
    given = np.asarray(stepper.args.params, float), *map(Each, rows)
    return route.mapped(_lane, rule, len(rows[0]), *given, work=3 * rule.cost, width=_WIDTH)  # type: ignore[no-any-return]


def field_values(stepper: FlowStepper, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the velocities (n, dim) at points (n, dim)."""
    return _slopes(stepper, stepper.route, points, times, points)[0]


def field_jacobians(stepper: FlowStepper, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the field's Jacobians (n, dim, dim) at points (n, dim). Each column has a lane."""
    count, dim = points.shape
    rows = np.repeat(points, dim, axis=0), np.repeat(times, dim), np.tile(np.eye(dim), (count, 1))
    return _slopes(stepper, stepper.route, *rows)[1].reshape(count, dim, dim).swapaxes(1, 2)


def field_gaps(stepper: FlowStepper, route: Route, points: np.ndarray) -> np.ndarray:
    """Return how far a route's velocities and their slopes lie from JAX's own at points (n, dim), for their size."""
    rng, extent, rule = np.random.default_rng(0), stepper.args.extent, stepper.rule
    times, ways = rng.random(len(points)) * min(stepper.args.timing.horizon, 1), rng.normal(size=points.shape) * extent
    stepper = replace(stepper, rule=(rule := replace(rule, f=blended(rule.f, rule.attached))))
    own = each(_sloped, FlowRule(rule.f, rule.angles, None), stepper.args.params, points.T, times, ways.T)
    ours, theirs = np.hstack(_slopes(stepper, route, points, times, ways)), np.vstack(own).T
    with np.errstate(all="ignore"):
        gaps, size = (np.abs(part / np.tile(extent, 2)).max(axis=1) for part in (ours - theirs, theirs))
        return np.where(np.isfinite(size) & (gaps != 0), np.nan_to_num(gaps / size, nan=np.inf), 0)


def _obstacle(stepper: FlowStepper, points: np.ndarray, route: Route) -> str:
    if stepper.rule.dim > MOST_COORDINATES:
        return f"a state of more than {MOST_COORDINATES} coordinates"
    f, rows = blended(stepper.rule.f, stepper.rule.attached), (points, points[:, 0], points)
    rule = FlowRule(f, stepper.rule.angles, None)
    obstacle = route.fusing(_lane, rule, np.asarray(stepper.args.params, float), *map(Each, rows))
    return obstacle or disagreement(points, field_gaps(stepper, route, points))


def route_of(stepper: FlowStepper, points: np.ndarray) -> Route:
    """Return a new route for a flow, which is tried at some points (n, dim)."""
    return Route(functools.partial(_obstacle, stepper, points))
