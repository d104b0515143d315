"""Take one batch of candidates through closing, identity and ranking on its device, and fetch what is new."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from upo_jax.backend import devices, resident, sharing, tiles
from upo_jax.backend.resident import Resident
from upo_jax.loops import lanes as batches
from upo_jax.loops import newton, sieve
from upo_jax.loops.frame import Frame, frame_of
from upo_jax.loops.identity import LARGEST_RADIUS
from upo_jax.loops.lanes import DROPPED, GOING, Lanes, Marks
from upo_jax.loops.polish import Closed
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Stepper

# A closed loop is taken to lie this near its orbit, or within this many times the noise.
_NEAR = 1e-7
_NOISES = 100
# Where only the best are kept, a batch yields this many times as many, as some are repeats of shorter orbits.
_SPARE = 2
# Exponents this near are taken for copies of one orbit when those are counted.
_SAME_SCORE = 1e-4
# A batch is full when one Newton step of its loops takes this many multiply-adds, so that dear ones use all cores.
_BATCH_WORK = 2e7
_FEWEST = 16


class Catch(NamedTuple):
    """What candidates led to."""

    rough: Closed  # loops that may be new, closed well enough to be identified; their sources are rows of known ones
    met: np.ndarray  # the rows of the known loops that were reached from elsewhere
    tried: int  # the candidates that had an image at every point

    def columns(self) -> sharing.Arrays:
        return *self.rough.columns(), self.met, np.array([self.tried])

    def joined(self, parts: list[sharing.Arrays]) -> "Catch":
        """Return this catch with the columns of others."""
        *rough, met, tried = map(np.concatenate, zip(self.columns(), *parts))
        return Catch(Closed(*rough), met, int(tried.sum()))


def tile_at(_: None, loops: jax.Array, index: jax.Array) -> jax.Array:
    """The kernel: one tile of a batch."""
    return tiles.at(loops, index[0])


@dataclass(frozen=True, eq=False)
class Closer:
    """All that a batch of one period is closed and sifted with."""

    stepper: Stepper
    space: Space
    frame: Frame
    period: int
    known: Resident[sieve.Known] | None = None  # without a table, every closed loop is fetched
    keep: int | None = None  # only this many of the best are wanted,
    ceiling: float = np.inf  # and none with a higher exponent
    longest: float = np.inf  # or a longer duration
    patience: int = newton.PATIENCE

    @property
    def share(self) -> int:
        """The number of candidates that make a batch worth a core."""
        each = self.period * self.frame.dim * (self.stepper.cost + self.frame.dim**2)
        return int(min(max(_BATCH_WORK / each, _FEWEST), self.frame.size)) if self.frame.for_cpu else self.frame.size

    def nothing(self) -> Catch:
        """Return what no candidates lead to."""
        none = np.zeros(0, int)
        return Catch(Closed(none, np.zeros((0, self.period, self.frame.dim)), np.zeros(0)), none, 0)

    def warm_up(self) -> None:
        """Compile the kernels, by closing one loop of NaN."""
        self(self.given(np.full((1, self.period, self.frame.dim), np.nan), np.full(1, -1)), 1)

    def given(self, loops: np.ndarray, origins: np.ndarray) -> Lanes:
        """Return a batch of loops (n, period, dim) from the host."""
        lanes = batches.empty(self.frame)._replace(loops=jax.device_put(self.frame.holding(loops)))
        marks = batches.marks_of(lanes)
        marks.status[:], marks.origin[:] = self.frame.tiled(np.full(len(loops), GOING)), self.frame.tiled(origins)
        return lanes

    def __call__(self, lanes: Lanes, used: int) -> Catch:
        """Close a batch, whose candidates lie among its first `used` lanes."""
        frame, marks = self.frame, batches.marks_on_host(self.frame, lanes, used)
        # In a catalogue most loops head for a known orbit, and are dropped as soon as that shows.
        sight = LARGEST_RADIUS if self.known is not None and self.keep is None else 0.0
        met, tried = [np.zeros(0)], 0
        while going := int((marks.status == GOING).sum()):
            limits = newton.Limits(self.stepper.noise, self.stepper.error, self.patience, sight, self.longest)
            lanes = self._sifted(newton.close(self.stepper, frame, lanes, self.period, used, going, limits), used)
            marks, sight = batches.marks_on_host(frame, lanes, used), 0.0
            met, tried = [*met, marks.met], max(tried, int(np.isfinite(marks.best).sum()))
            scores = np.where(marks.status == DROPPED, np.inf, marks.score)
            used = self._wanted(scores[marks.status != DROPPED])
            order = np.argsort(scores, kind="stable")
            lanes = batches.gathered(frame, lanes, order, used) if used else lanes
            marks = Marks(*(mark[order[:used]] for mark in marks))
        parts = [devices.compiled(tile_at)(None, lanes.loops, resident.counts(t)) for t in range(frame.tiles_for(used))]
        loops = [self.nothing().rough.loops, *(np.asarray(part)[: self.period].transpose(2, 0, 1) for part in parts)]
        resident.release(lanes.loops)
        radius, rows = np.minimum(marks.radius.astype(float), self._widest), np.concatenate(met).astype(int)
        return Catch(Closed(marks.origin.astype(int), np.concatenate(loops)[:used], radius), rows[rows >= 0], tried)

    @property
    def _widest(self) -> float:
        return max(_NEAR, _NOISES * max(self.stepper.noise, 3 * float(np.finfo(self.frame.dtype).eps)))

    def _wanted(self, scores: np.ndarray) -> int:
        if self.keep is None:
            return len(scores)
        distinct = np.cumsum(np.diff(np.sort(scores), prepend=-np.inf) > _SAME_SCORE)
        return int((distinct <= _SPARE * self.keep).sum())

    def _sifted(self, lanes: Lanes, used: int) -> Lanes:
        if self.known is None:
            return lanes
        geometry, box, mesh = map(resident.constant, self._numbers)
        counts = resident.counts(self.period, 0, self.frame.tiles_for(used))
        marks = devices.compiled(sieve.sift)(self.frame, geometry, lanes, self.known.here(), box, mesh, counts)
        return lanes._replace(marks=marks)

    @cached_property
    def _numbers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        space, dtype = self.space, self.frame.dtype
        box: Any = np.array([-np.inf, np.inf]) if space.bounds is None else space.bounds
        slack = np.where(space.modulus > 0, np.inf, (10 * LARGEST_RADIUS + 100 * self.stepper.error) * space.extent)
        box = (box + slack[:, None] * [-1, 1]).T[..., None].astype(dtype)
        # Any finite ceiling asks the kernel for exponents.
        ceiling = np.inf if self.keep is None else min(self.ceiling, 1e30)
        return self.stepper.args.geometry, box, np.array(sieve.Mesh(self._widest, ceiling), dtype)


def approach(
    stepper: Stepper,
    space: Space,
    guesses: np.ndarray,
    patience: int = newton.PATIENCE,
    origins: np.ndarray | None = None,
) -> Closed:
    """Return the loops that guesses (n, period, dim) converge to, in float64 on the host's cores."""
    stepper, period = stepper.on("cpu", "float64"), guesses.shape[1]
    closer = Closer(stepper, space, frame_of(stepper, period), period, patience=patience)
    sources = np.full(len(guesses), -1) if origins is None else origins

    def run(rows: slice) -> sharing.Arrays:
        loops = space.reduced(guesses[rows])
        return closer(closer.given(loops, sources[rows]), len(loops)).columns()

    shares = [slice(start, start + closer.share) for start in range(0, len(guesses), closer.share)]
    parts = sharing.spread(run, shares, lambda rows: (guesses[rows], sources[rows], patience), on_host=True)
    return closer.nothing().joined(parts).rough
