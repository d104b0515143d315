"""The stabilised iteration of Diakonos, Schmelcher and Biham: r <- r + lambda C (f^p(r) - r).

The period, lambda, the matrices and the parameters are all traced, so a system has one kernel.
"""

import jax
import numpy as np

from upo_jax.backend import devices, sharing
from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import Each, Table, at, repeated
from upo_jax.solve.ring import product
from upo_jax.systems.stepper import Args, Rule, Stepper

# A lane does about this many multiply-adds in one launch, fused and under vmap, since not all can be interrupted.
_LANE_WORK = (2e6, 5e5)
# Each step waits for the last, so a core overlaps this many vectors of lanes, or two unless the steps are this cheap.
_VECTORS = 4
_CHEAP = 40


def _is_cheap(rule: Rule) -> bool:
    return rule.dim * rule.f.cost <= _CHEAP


def _iterated(
    rule: Rule, lane: jax.Array, x: jax.Array, matrices: jax.Array, counts: jax.Array, args: Args
) -> jax.Array:
    """`counts` holds the period, the iterations, and the number of lanes in a row that share a matrix lambda C."""
    period, iterations, together = counts
    matrix = at(matrices, jax.lax.div(lane, together))

    def step(y: jax.Array) -> jax.Array:
        return rule.step(y, args)[0]

    def iteration(_: jax.Array, x: jax.Array) -> jax.Array:
        if _is_cheap(rule):  # with two steps in a turn, coordinates that only trade places need not be copied
            image = repeated(period & 1, lambda _, y: step(y), repeated(period >> 1, lambda _, y: step(step(y)), x))
        else:
            image = repeated(period, lambda _, y: step(y), x)
        return rule.reduced(x + product(matrix, rule.shortest(image - x, args)), args)

    return repeated(iterations, iteration, x)  # type: ignore[no-any-return]


def _iterate_flow(
    stepper: Stepper, tiles: np.ndarray, matrices: np.ndarray, period: int, iterations: int
) -> np.ndarray:
    x, space = tiles.astype(float), stepper.space
    for _ in range(iterations):
        image = stepper.follow(x.reshape(-1, x.shape[2]), period)[:, -1].reshape(x.shape)
        x = space.reduced(x + np.einsum("tij,tnj->tni", matrices, space.difference(image, x) * space.extent))
    return x


def iterate(
    stepper: Stepper, route: Route, tiles: np.ndarray, matrices: np.ndarray, period: int, iterations: int
) -> np.ndarray:
    """Iterate tiles (t, lanes, dim), each with its matrix lambda C of (t, dim, dim), on all devices."""
    rule, (count, together, dim) = stepper.rule, tiles.shape
    if rule.integrates:
        route.note(route.obstacle())
        shares = [rows for rows in np.array_split(np.arange(count), devices.cores()) if len(rows)]
        parts = sharing.spread(
            lambda rows: [_iterate_flow(stepper, tiles[rows], matrices[rows], period, iterations)],
            shares,
            lambda rows: (tiles[rows], matrices[rows], period, iterations),
            on_host=True,
        )
        return np.concatenate([ends for (ends,) in parts])
    x, table = np.asarray(tiles.reshape(-1, dim), stepper.dtype), Table(np.asarray(matrices, stepper.dtype), ("tiles",))
    work, vectors = period * stepper.cost + dim**2, _VECTORS if _is_cheap(rule) else 2
    for left in range(iterations, 0, -(stride := max(1, int(_LANE_WORK[bool(route.obstacle())] / work)))):
        counts = np.array([period, turns := min(left, stride), together], np.int32)
        x = route.mapped(
            _iterated, rule, len(x), Each(x), table, counts, stepper.args, work=turns * work, vectors=vectors
        )
        devices.check_time()
    return np.asarray(x, float).reshape(tiles.shape)
