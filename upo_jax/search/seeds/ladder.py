"""The paper's ladder: lowering lambda makes ever more unstable orbits attract the stabilised iteration."""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from upo_jax.search.attractor_sample import AttractorSample, firsts
from upo_jax.search.request import Order, Request, Seeds
from upo_jax.search.seeds import matrices, stabilised
from upo_jax.search.seeds.trajectories import trajectories

# With C = 1, an orbit attracts once lambda < 2 / (1 + |multiplier|). Each rung halves lambda.
_FIRST_STEP = 0.05
# The contracting directions relax as exp(-lambda n), so a rung takes this many times 1 / lambda steps.
_RELAXATION = 3
# The kernel counts iterations in 32 bits.
_LAST_RUNG = 24
_SCATTERED = 0.125
# A lane has settled if it returns within this after one period. Nearer lanes than _SAME are one.
_SETTLED = 0.03
_SAME = 5e-4
_LANES_PER_CANDIDATE = 4


class Rung(NamedTuple):
    """What a rung led to."""

    orders: list[Order]
    moving: np.ndarray  # (tiles, lanes, dim), the lanes that go on; NaN where one escaped or settled


@dataclass(frozen=True, eq=False)
class _Settled:
    """Seeds: the trajectories of the points at which lanes came to rest."""

    points: np.ndarray

    indivisible: ClassVar[bool] = True

    def __call__(self, request: Request) -> Seeds:
        return trajectories(request, self.points)


def step_of(rung: int) -> float:
    """Return lambda at a rung, counted from 0."""
    return _FIRST_STEP / 2**rung


def _shape(sample: AttractorSample, size: int = 0) -> tuple[int, int, int]:
    lanes = 16 if sample.stepper.rule.integrates else 128 if sample.dynamics.dim <= 2 else 64
    total = 2 * sample.lanes // sample.budget.fewer_ladder_lanes
    return max(8, min(total, _LANES_PER_CANDIDATE * size or total) // lanes), lanes, sample.dynamics.dim


def rung_for(log_multiplier: float) -> int:
    """Return the first rung at which C = 1 would stabilise an orbit with this multiplier."""
    return max(0, int(np.ceil((np.logaddexp(0, log_multiplier) + np.log(_FIRST_STEP / 2)) / np.log(2))))


def deepest(sample: AttractorSample, period: int, work: float) -> int:
    """Return the last rung that costs at most `work` multiply-adds; negative if none does."""
    tiles, lanes, _ = _shape(sample)
    allowed = work / sample.budget.less_ladder_work
    first = tiles * lanes * period * sample.stepper.cost * _RELAXATION / _FIRST_STEP
    return min(int(np.floor(np.log2(allowed / first))), _LAST_RUNG)


def climb(request: Request, rung: int, moving: np.ndarray | None = None) -> Rung:
    """Run one rung from fresh starts, and from lanes that were still `moving` after the last.

    If the request has a size, the rung has no more lanes than it takes to make that many candidates.
    """
    sample, space, shape = request.sample, request.sample.space, _shape(request.sample, request.size)
    starts = sample.starts(request.rng, shape[0] * shape[1], _SCATTERED).reshape(shape)
    if moving is not None and moving.shape == shape:
        starts = np.where(np.isfinite(moving), moving, starts)
    starts, unit_free = matrices.choose(request, starts)
    step = step_of(rung)
    scaled = step * unit_free * space.extent[:, None] / space.extent
    iterate = functools.partial(stabilised.iterate, sample.stepper, sample.route)
    ends = iterate(starts, scaled, request.period, int(_RELAXATION / step))

    # With lambda C = 1, one iteration takes a point to its image after a period.
    images = iterate(ends, np.broadcast_to(np.eye(shape[2]), scaled.shape), request.period, 1)
    gap = np.where(sample.within_reach(ends), space.distance(ends, images), np.nan)
    # At most a quarter of the lanes go on, so that wanderers never crowd out fresh starts.
    going = (gap > _SETTLED) & (gap < 1)
    going[:, shape[1] // 4 :] = False

    points = ends.reshape(-1, shape[2])[np.argsort(gap.ravel())[: np.isfinite(gap).sum()]]
    points = points[firsts(np.round(space.embedded(points) / _SAME))[: gap.size // _LANES_PER_CANDIDATE]]
    return Rung([(_Settled(points), len(points))], np.where(going[..., None], ends, np.nan))
