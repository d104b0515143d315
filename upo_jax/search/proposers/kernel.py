"""The stabilised iteration of Diakonos, Schmelcher and Biham: r <- r + lambda C (f^p(r) - r).

Lanes run in tiles that share a matrix. The period, lambda, the matrices and the parameters are all
traced, so a system compiles this kernel once. A CPU runs each tile as one native loop nest whose data
stays in the first cache; an accelerator runs all tiles side by side.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

from upo_jax.backend import devices, rewrite
from upo_jax.systems.stepper import SMALL_DIM, Args, Parts, Rule, Stepper, join, split

# A CPU call has room for this many tiles, and is given about this much work, in multiply-adds, so
# that calls are long against their overhead and short against a user's patience.
_CPU_TILES = 16
_CPU_WORK = 2e9
# Steps are unrolled up to about this much work, which keeps their results in registers.
_UNROLLED_WORK = 40


def _unrollings(rule: Rule) -> tuple[int, ...]:
    """Return the sizes of the unrolled blocks that any period is made up of."""
    if not rule.native or rule.loops:
        return (1,)
    # Beyond two coordinates XLA computes a block once for each of them, so long blocks lose.
    longest = int(np.clip(_UNROLLED_WORK / rule.f.cost, 1, 10 if rule.dim <= 2 else 2))
    return tuple(dict.fromkeys((longest, max(longest // 3, 1), 1)))


def _repeat(rule: Rule, count: Any, body: Callable[[Parts], Parts], x: Parts) -> Parts:
    """Apply `body` `count` times. Two coordinates travel as one complex array, which makes one fusion."""
    if not (rule.native and rule.dim == 2):
        return lax.fori_loop(0, count, lambda _, x: body(x), x)
    z = lax.fori_loop(0, count, lambda _, z: lax.complex(*body((z.real, z.imag))), lax.complex(*x))
    return z.real, z.imag


def _tile(rule: Rule, args: Args, x: jax.Array, matrix: jax.Array, period: Any, iterations: Any) -> jax.Array:
    """Iterate one tile (dim, lanes) with matrix = lambda C."""
    step, dim = rule.lanes(args), rule.dim

    def image(y: Parts) -> Parts:
        left = period
        for block in _unrollings(rule):

            def steps(y: Parts, block: int = block) -> Parts:
                for _ in range(block):
                    y = step(y)
                return y

            y, left = _repeat(rule, lax.div(left, np.int32(block)), steps, y), lax.rem(left, np.int32(block))
        return y

    def moved(x: Parts, y: Parts) -> Parts:
        # Arithmetic is done on parts: XLA sees through a stack that is only taken apart again.
        defect = rule.shortest(join(tuple(map(jnp.subtract, y, x)), dim), args)
        if dim > SMALL_DIM:
            shift = [jnp.matmul(matrix, defect, precision="highest")]
        else:
            shift = [sum((row[j] * defect[j] for j in range(1, dim)), row[0] * defect[0]) for row in matrix]
        return split(rule.reduced(join(tuple(map(jnp.add, x, shift)), dim), args))

    def iteration(x: Parts) -> Parts:
        return jax.vmap(moved, in_axes=-1, out_axes=-1)(x, image(x))

    return join(_repeat(rule, iterations, iteration, split(x)), dim)


@rewrite.kept_single
def iterate_tiles(rule: Rule, args: Args, x: jax.Array, matrices: jax.Array, counts: jax.Array) -> jax.Array:
    """The kernel: x is (tiles, dim, lanes), matrices (tiles, dim, dim), counts (period, iterations, used)."""

    def tile(counts: jax.Array, args: Args, x: jax.Array, matrix: jax.Array) -> jax.Array:
        return _tile(rule, args, x, matrix, counts[0], counts[1])

    def native_tile(*operands: Any) -> jax.Array:
        # The attribute asks XLA for one function, where it would dispatch each operation of each loop.
        # XLA aborts on such a call if an operand goes unused, so all the numbers travel as one.
        numbers, unpacked = ravel_pytree(operands)
        result = jax.jit(lambda numbers, counts: tile(counts, *unpacked(numbers)))(numbers, counts)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    def next_tile(index: jax.Array, x: jax.Array) -> jax.Array:
        operands = args, x[index], matrices[index]
        result = native_tile(*operands) if rule.native else tile(counts, *operands)
        return lax.dynamic_update_index_in_dim(x, result, index, 0)

    if rule.for_cpu:
        return lax.fori_loop(0, counts[2], next_tile, x)
    return jax.vmap(tile, in_axes=(None, None, 0, 0))(counts, args, x, matrices)


def tile_lanes(rule: Rule) -> int:
    """Return the number of lanes in a tile."""
    if not rule.for_cpu:
        return 128
    return 32 if rule.loops else 128 if rule.dim <= 2 else 64


def iterate(stepper: Stepper, tiles: np.ndarray, matrices: np.ndarray, period: int, iterations: int) -> np.ndarray:
    """Iterate tiles (t, lanes, dim), each with its matrix lambda C of (t, dim, dim), on all devices."""
    rule, (count, lanes, dim) = stepper.rule, tiles.shape
    share = -(-count // devices.workers())
    if rule.for_cpu:
        room = _CPU_TILES
        batch = int(np.clip(_CPU_WORK / (lanes * period * max(iterations, 1) * stepper.cost), 1, min(room, share)))
    else:
        fit = devices.lanes_that_fit(64 * (dim + int(rule.f.cost))) // lanes
        room = batch = max(1, min(fit, 1 << (share - 1).bit_length()))
    kernel = devices.compiled(iterate_tiles, rule.for_cpu)

    def run(start: int) -> np.ndarray:
        used = min(batch, count - start)
        rows = start + np.arange(room) % used
        x, matrix = tiles[rows].swapaxes(1, 2).astype(stepper.dtype), matrices[rows].astype(stepper.dtype)
        result = kernel(rule, stepper.args, x, matrix, np.array([period, iterations, used], np.int32))
        return np.asarray(result)[:used].swapaxes(1, 2)

    return np.concatenate(devices.spread(run, range(0, count, batch)), dtype=np.float64)
