"""A batch of candidates on a device, with what is known of each."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import devices, resident, rewrite, tiles
from upo_jax.loops.frame import Frame

# A lane is dropped, going through Newton's method, near enough to be looked up, or closed.
DROPPED, GOING, NEAR, CLOSED = range(4)


class Marks(NamedTuple):
    """What is known of a lane. All are floats, so that they travel as one array."""

    status: Any
    radius: Any  # how far the loop may be from the rule's true orbit
    best: Any  # residual so far
    size: Any  # of the last step
    idle: Any  # steps that failed to halve the residual
    steps: Any
    time: Any  # round the loop
    log_scale: Any  # of the monodromy
    push: Any  # if not zero, the loop first moves this far along its response to a kick
    origin: Any  # the row of the known orbit that the candidate was made from, or -1
    met: Any  # the row of the known orbit that it led to, or -1
    score: Any  # by which closed loops are ranked


class Lanes(NamedTuple):
    """A batch. One tile of it has the same arrays without their first axis."""

    loops: Any  # (tiles, room, dim, lanes)
    marks: Any  # (tiles, marks, lanes)
    monodromy: Any  # (tiles, dim, dim, lanes), in extents. Until the first step, its first column is the kick.


def marks_of(lanes: Lanes) -> Marks:
    """Return a batch's marks, each (tiles, lanes)."""
    return Marks(*lanes.marks.swapaxes(0, 1))


def empty(frame: Frame) -> Lanes:
    """Return a batch of dropped lanes. Its marks and kicks are on the host, and may still be written to."""
    shapes = (len(Marks._fields), frame.lanes), (frame.dim, frame.dim, frame.lanes)
    loops = resident.spare((frame.tiles, frame.room, frame.dim, frame.lanes), frame.dtype)
    lanes = Lanes(loops, *(np.zeros((frame.tiles, *shape), frame.dtype) for shape in shapes))
    marks = marks_of(lanes)
    marks.best[:], marks.size[:], marks.origin[:], marks.met[:] = np.inf, np.inf, -1, -1
    return lanes


@devices.donating(1, 2)
@rewrite.kept_single
def gather(frame: Frame, spare: Lanes, lanes: Lanes, order: jax.Array, span: jax.Array) -> tuple[Lanes, Lanes]:
    """The kernel: fill some tiles with the lanes that `order` names. Without a spare, XLA would copy all tiles."""

    def taken(_: Any, index: jax.Array) -> Lanes:
        options: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        tile, lane = lax.div(index, np.int32(frame.lanes)), lax.rem(index, np.int32(frame.lanes))
        return Lanes(*(jnp.moveaxis(array.at[tile, ..., lane].get(**options), 0, -1) for array in lanes))

    spare = tiles.over(taken, span, frame.for_cpu, spare, order)
    return spare, tiles.over(lambda _, tile: tile, span, frame.for_cpu, lanes, spare)


def gathered(frame: Frame, lanes: Lanes, order: np.ndarray, count: int) -> Lanes:
    """Return a batch whose tiles, as far as `count` lanes reach, hold its first lanes in a new order."""
    index = np.arange(frame.size, dtype=np.int32)
    index[: len(order)] = order
    spare = Lanes(*(resident.spare(array.shape, frame.dtype) for array in lanes))
    span = resident.counts(0, frame.tiles_for(count))
    spare, lanes = devices.compiled(gather)(frame, spare, lanes, index.reshape(frame.tiles, -1), span)
    resident.release(*spare)
    return lanes


def marks_on_host(frame: Frame, lanes: Lanes, used: int) -> Marks:
    """Return a copy of the marks of the first `used` lanes, each (used,)."""
    marks = np.array(np.asarray(lanes.marks)[: frame.tiles_for(used)].swapaxes(0, 1), order="C")
    return Marks(*marks.reshape(len(marks), -1)[:, :used])


def statuses(lanes: Lanes, used: int) -> np.ndarray:
    """Return the first mark of the first `used` lanes."""
    return np.asarray(lanes.marks)[:, 0].flatten()[:used]
