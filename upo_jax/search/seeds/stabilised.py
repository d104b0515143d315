"""The stabilised iteration of Diakonos, Schmelcher and Biham: r <- r + lambda C (f^p(r) - r).

The period, lambda, the matrices and the parameters are all traced, so a system has one kernel.
"""

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, sharing
from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import Each, Table, at, product, repeated
from upo_jax.systems.stepper import Args, Rule, Stepper

# A lane does about this many multiply-adds in one launch, fused and under vmap, since not all can be interrupted.
_LANE_WORK = (2e6, 5e5)
# Each step waits for the last, so a core overlaps two vectors of lanes, or four if the steps are this cheap.
_CHEAP = 40
# In a plane, six vectors just fill a core's registers: two of lanes with three starts each. That takes longer to
# compile, which this many multiply-adds repay.
_ABREAST, _LONG = 3, 2e9

_Points = tuple[jax.Array, ...]


def _is_cheap(rule: Rule) -> bool:
    return rule.dim * rule.f.cost <= _CHEAP


def _iterated(
    rule: Rule, lane: jax.Array, starts: jax.Array, matrices: jax.Array, counts: jax.Array, args: Args
) -> jax.Array:
    """`counts` holds the period, the iterations, and the number of starts in a row that share a matrix lambda C."""
    period, iterations, together = counts
    own = [at(matrices, jax.lax.div(len(starts) * lane + k, together)) for k in range(len(starts))]

    def step(points: _Points) -> _Points:
        return tuple(rule.step(x, args)[0] for x in points)

    def iteration(_: jax.Array, xs: _Points) -> _Points:
        if _is_cheap(rule):  # with two steps in a turn, coordinates that only trade places need not be copied
            ys = repeated(period & 1, lambda _, y: step(y), repeated(period >> 1, lambda _, y: step(step(y)), xs))
        else:
            ys = repeated(period, lambda _, y: step(y), xs)
        return tuple(rule.reduced(x + product(c, rule.shortest(y - x, args)), args) for x, y, c in zip(xs, ys, own))

    return jnp.stack(repeated(iterations, iteration, tuple(starts)))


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
    work, abreast, vectors = period * stepper.cost + dim**2, 1, 4 if _is_cheap(rule) else 2
    if _is_cheap(rule) and dim <= 2 and count * together * iterations * work > _LONG and route.is_native():
        work, abreast, vectors = _ABREAST * work, _ABREAST, 2
    padding, table = np.zeros((-count * together % abreast, dim)), np.asarray(matrices, stepper.dtype)
    x = np.concatenate([tiles.reshape(-1, dim), padding], dtype=stepper.dtype).reshape(-1, abreast, dim)
    for left in range(iterations, 0, -(stride := max(1, int(_LANE_WORK[bool(route.obstacle())] / work)))):
        counts = np.array([period, turns := min(left, stride), together], np.int32)
        given = Each(x), Table(table, ("tiles",)), counts, stepper.args
        x = route.mapped(_iterated, rule, len(x), *given, work=turns * work, vectors=vectors)
        devices.check_time()
    return np.asarray(x, float).reshape(-1, dim)[: count * together].reshape(tiles.shape)
