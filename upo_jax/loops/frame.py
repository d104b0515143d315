"""The fixed shape of a batch of loops on a device, and the arithmetic of its points.

A batch is (tiles, room, dim, lanes). A loop fills the first `period` places of its lane, and the period is traced. So
kernels are compiled for each doubling of the period, and not for each period.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import devices, tiles
from upo_jax.systems.stepper import Stepper

# A CPU skips the unused places of a row, so short periods can all share one size. An accelerator works through them.
_LEAST_ROOM = {True: 32, False: 8}
# A batch has this many tiles, unless on a CPU their Jacobians would then have more entries than this.
_TILES = 16
_MOST_ENTRIES = 2**25
# A CPU's tile fills its cache, with a number of lanes in this range.
_CPU_LANES = (2, 256)
# A flow's candidates are dear, so a batch has few.
_FLOW_LANES = 64
# An accelerator's tiles are as wide as its memory allows, with this many arrays of Jacobians alive.
_ACCELERATOR_LANES = (1, 512)
_COPIES = 8


@dataclass(frozen=True)
class Frame:
    """A batch's static description. Systems of one dimension share the kernels that take nothing else."""

    tiles: int
    room: int
    dim: int
    lanes: int  # of a tile
    dtype: np.dtype
    wraps: bool  # whether any coordinate is an angle
    for_cpu: bool

    @property
    def size(self) -> int:
        """The number of loops in a full batch."""
        return self.tiles * self.lanes

    def tiles_for(self, count: int) -> int:
        """Return how many tiles some loops take up."""
        return -(-count // self.lanes)

    def filled(self, period: Any) -> jax.Array:
        """Return which places (room, 1) of a lane hold a point."""
        return np.arange(self.room, dtype=np.int32)[:, None] < period

    def steps(self, period: Any) -> Any:
        """Return how many places a kernel's loop goes through."""
        return period if self.for_cpu else self.room

    def gap(self, a: jax.Array, b: jax.Array, geometry: jax.Array) -> jax.Array:
        """Return (a - b) / extent, the short way round angles, for points (..., dim, lanes)."""
        extent, modulus, _ = geometry[..., None]
        gap = a - b
        if self.wraps:
            gap -= modulus * jnp.round(gap / jnp.where(modulus > 0, modulus, 1))
        return gap * (1 / extent)

    def reduced(self, x: jax.Array, geometry: jax.Array) -> jax.Array:
        """Return points with each angle in [seam, seam + modulus)."""
        _, modulus, seam = geometry[..., None]
        return x - modulus * jnp.floor((x - seam) / jnp.where(modulus > 0, modulus, 1)) if self.wraps else x

    def cycled(self, points: jax.Array, offset: jax.Array, period: Any, places: jax.Array) -> jax.Array:
        """Return (n, dim, lanes): the `places` (n, lanes) round loops that begin at `offset` in points (total, dim)."""
        return tiles.rows(points, offset + lax.rem(places, jnp.broadcast_to(period, places.shape))).swapaxes(1, 2)

    def places(self, phase: jax.Array, count: int | None = None) -> jax.Array:
        """Return (room, lanes), or only the first `count` rows: the places from each lane's `phase` on."""
        return phase + np.arange(count or self.room, dtype=np.int32)[:, None]

    def tiled(self, values: np.ndarray, first: int = 0, dtype: Any = None) -> np.ndarray:
        """Return values (n, ...) as (tiles, ..., lanes), from a tile on; zero elsewhere."""
        flat = np.zeros((self.size, *values.shape[1:]), dtype or self.dtype)
        flat[first * self.lanes :][: len(values)] = values
        return np.moveaxis(flat.reshape(self.tiles, self.lanes, *values.shape[1:]), 1, -1)

    def holding(self, loops: np.ndarray) -> np.ndarray:
        """Return a batch with loops (n, period, dim) in its first lanes."""
        return self.tiled(np.pad(loops, [(0, 0), (0, self.room - loops.shape[1]), (0, 0)]))


def frame_of(stepper: Stepper, period: int) -> Frame:
    """Return the frame in which a stepper's loops of a period are proposed and closed."""
    rule = stepper.rule
    room = max(_LEAST_ROOM[rule.for_cpu], 1 << (period - 1).bit_length())
    entries = room * rule.dim * (rule.dim + 1)
    if rule.for_cpu:
        lanes = np.clip(tiles.CACHE_ENTRIES / entries, *_CPU_LANES)
        lanes = min(lanes, _FLOW_LANES) if rule.loops else lanes
        count = int(np.clip(_MOST_ENTRIES / (entries * lanes), 1, _TILES))
    else:
        each = _COPIES * entries + room * (rule.dim + 1) * rule.f.cost
        lanes = np.clip(devices.lanes_that_fit(int(_TILES * each * stepper.dtype.itemsize)), *_ACCELERATOR_LANES)
        count = _TILES
    return Frame(count, room, rule.dim, 1 << int(np.log2(lanes)), stepper.dtype, any(rule.angles), rule.for_cpu)
