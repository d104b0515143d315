"""The stabilised iteration of Diakonos, Schmelcher and Biham: r <- r + lambda C (f^p(r) - r).

Lanes run in tiles that share a matrix. The period, lambda, the matrices and the parameters are all
traced, so a CPU compiles one kernel for a system, and runs each tile as one native loop nest whose data
stays in the first cache. An accelerator runs all tiles side by side.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import devices, resident, rewrite, sharing
from upo_jax.backend.tiles import as_one_function, chosen, repeated
from upo_jax.systems.stepper import SMALL_DIM, Args, Parts, Rule, Stepper, join, split

# A CPU call has room for this many tiles, and is given about this much work, in multiply-adds, so
# that calls are long against their overhead and short against a user's patience.
_CPU_TILES = 16
_CPU_WORK = 2e9
# An accelerator is sent one call after another, each of this many iterations.
_ACCELERATOR_ITERATIONS = 20
# XLA computes a step once for each coordinate. Up to this many multiply-adds, that is quicker than packing them.
_CHEAP = 20


def _unrollings(rule: Rule) -> tuple[int, ...]:
    """Return the sizes of the blocks that any period is made up of. Two steps let coordinates trade buffers."""
    return (2, 1) if rule.native and rule.f.cost <= _CHEAP else (1,)


def _repeat(rule: Rule, count: Any, body: Callable[[Parts], Parts], x: Parts) -> Parts:
    """Apply `body` `count` times. Two dear coordinates travel as one complex array, which makes one fusion."""
    if not (rule.native and rule.dim == 2 and rule.f.cost > _CHEAP):
        return lax.fori_loop(0, count, lambda _, x: body(x), x)
    z = lax.fori_loop(0, count, lambda _, z: lax.complex(*body((z.real, z.imag))), lax.complex(*x))
    return z.real, z.imag


def _moved(rule: Rule, args: Args, matrix: jax.Array, x: Parts, y: Parts) -> Parts:
    """Return x + matrix (y - x) for a tile, where matrix = lambda C."""
    dim = rule.dim

    def moved(x: Parts, y: Parts) -> Parts:
        # Arithmetic is done on parts: XLA sees through a stack that is only taken apart again.
        defect = rule.shortest(join(tuple(map(jnp.subtract, y, x)), dim), args)
        if dim > SMALL_DIM:
            shift = [jnp.matmul(matrix, defect, precision="highest")]
        else:
            shift = [sum((row[j] * defect[j] for j in range(1, dim)), row[0] * defect[0]) for row in matrix]
        return split(rule.reduced(join(tuple(map(jnp.add, x, shift)), dim), args))

    return jax.vmap(moved, in_axes=-1, out_axes=-1)(x, y)


def _tile(rule: Rule, counts: jax.Array, args: Args, x: jax.Array, matrix: jax.Array) -> jax.Array:
    """Iterate one tile (dim, lanes) on a CPU."""
    step = rule.lanes(args)

    def image(y: Parts) -> Parts:
        left = counts[0]
        for block in _unrollings(rule):

            def steps(y: Parts, block: int = block) -> Parts:
                for _ in range(block):
                    y = step(y)
                return y

            y, left = _repeat(rule, lax.div(left, np.int32(block)), steps, y), lax.rem(left, np.int32(block))
        return y

    return join(_repeat(rule, counts[1], lambda x: _moved(rule, args, matrix, x, image(x)), split(x)), rule.dim)


def iterate_tiles(rule: Rule, args: Args, x: jax.Array, matrices: jax.Array, counts: jax.Array) -> jax.Array:
    """A CPU's kernel: x is (tiles, dim, lanes), matrices (tiles, dim, dim), counts (period, iterations, used)."""

    def next_tile(index: jax.Array, x: jax.Array) -> jax.Array:
        tile = functools.partial(_tile, rule)
        result = (as_one_function(tile) if rule.native else tile)(counts, args, x[index], matrices[index])
        return lax.dynamic_update_index_in_dim(x, result, index, 0)

    return lax.fori_loop(0, counts[2], next_tile, x)


@rewrite.kept_single
def iterate_abreast(
    static: tuple[Rule, int], args: Args, x: jax.Array, matrices: jax.Array, counts: jax.Array
) -> jax.Array:
    """An accelerator's kernel. Its loops have fixed lengths, and the turns beyond the counts do nothing."""
    rule, length = static
    step = rule.lanes(args)

    def tile(x: jax.Array, matrix: jax.Array) -> jax.Array:
        def iteration(n: Any, x: Parts) -> Parts:
            image = repeated(length, lambda i, y: chosen(i < counts[0], step(y), y), x)
            return chosen(n < counts[1], _moved(rule, args, matrix, x, image), x)

        return join(repeated(_ACCELERATOR_ITERATIONS, iteration, split(x)), rule.dim)

    return jax.vmap(tile)(x, matrices)


def _iterate_hosted(stepper: Stepper, tiles: np.ndarray, matrices: np.ndarray, period: int, iterations: int) -> Any:
    """Iterate tiles (t, lanes, dim), with the host between the steps."""
    x, space = tiles.astype(float), stepper.space
    for _ in range(iterations):
        image = stepper.follow(x.reshape(-1, x.shape[2]), period)[:, -1].reshape(x.shape)
        x = space.reduced(x + np.einsum("tij,tnj->tni", matrices, space.difference(image, x) * space.extent))
    return x


def tile_lanes(rule: Rule) -> int:
    """Return the number of lanes in a tile."""
    if not rule.for_cpu:
        return 128
    return 16 if rule.loops else 128 if rule.dim <= 2 else 64


def iterate(stepper: Stepper, tiles: np.ndarray, matrices: np.ndarray, period: int, iterations: int) -> np.ndarray:
    """Iterate tiles (t, lanes, dim), each with its matrix lambda C of (t, dim, dim), on all devices."""
    rule, (count, lanes, dim) = stepper.rule, tiles.shape
    share = -(-count // devices.workers())

    def shared(run: Callable[[slice], sharing.Arrays], size: int) -> np.ndarray:
        shares = [slice(start, min(start + size, count)) for start in range(0, count, size)]
        parts = sharing.spread(run, shares, lambda rows: (tiles[rows], matrices[rows], period, iterations))
        return np.concatenate([ends for (ends,) in parts], dtype=np.float64)

    if rule.hosted:
        return shared(lambda rows: [_iterate_hosted(stepper, tiles[rows], matrices[rows], period, iterations)], share)
    if rule.for_cpu:
        room = _CPU_TILES
        batch = int(np.clip(_CPU_WORK / (lanes * period * max(iterations, 1) * stepper.cost), 1, min(room, share)))
    else:
        fit = devices.lanes_that_fit(64 * (dim + int(rule.f.cost))) // lanes
        room = batch = max(1, min(fit, 1 << (share - 1).bit_length()))
    length = -(-period // (grain := 1 << max(2, period.bit_length() - 2))) * grain  # two lengths for each doubling

    def run(part: slice) -> sharing.Arrays:
        used = part.stop - part.start
        rows = part.start + np.arange(room) % used
        x, matrix = tiles[rows].swapaxes(1, 2).astype(stepper.dtype), matrices[rows].astype(stepper.dtype)
        if rule.for_cpu:
            result = devices.compiled(iterate_tiles, True)(
                rule, stepper.args, x, matrix, resident.counts(period, iterations, used)
            )
        else:
            args, result, matrix = jax.device_put((stepper.args, x, matrix))
            for left in range(iterations, 0, -_ACCELERATOR_ITERATIONS):
                counts = resident.counts(period, min(left, _ACCELERATOR_ITERATIONS))
                result = devices.compiled(iterate_abreast)((rule, length), args, result, matrix, counts)
        return [np.asarray(result)[:used].swapaxes(1, 2)]

    return shared(run, batch)
