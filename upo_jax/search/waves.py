"""A round's batches, closed and admitted. A large catalogue takes them in waves, and so holds few candidates at once.

Each wave drops what the earlier ones found, so an orbit is also compared, and sent to other hosts, less often.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upo_jax.backend import sharing
from upo_jax.search.request import Job, Order, Request, fulfil, jobs_of
from upo_jax.solve import intake as intakes
from upo_jax.solve.closing import Closer, approach
from upo_jax.solve.intake import Intake
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.polish import Closed
from upo_jax.solve.verdicts import SINGULAR
from upo_jax.systems.dynamics import Dynamics

# A wave's unknown candidates are to hold this many numbers, or this share of the catalogue, which is indexed for each.
_NUMBERS = 2**22
_SHARE = 1 / 8
# A wave has at least this many batches, to keep the cores busy.
_FEWEST = 16


class _Wave(NamedTuple):
    intake: Intake
    tried: int
    unknown: float  # the share of its candidates that closed on no known orbit


def admitted(
    dynamics: Dynamics,
    request: Request,
    orders: Sequence[Order],
    closed: list[Closed],
    keep: int | None,
    pilot: bool,
    wanted: int | None,
) -> tuple[Intake, int]:
    """Return what some orders and candidates that are already `closed` lead to, and how many candidates were tried.

    The last three arguments are those of `intake.admit`.
    """
    sample, before = request.sample, request.orbit_set
    closer = Closer(
        sample.stepper, sample.route, sample.space, request.period, request.known, keep is None, request.longest
    )

    def wave(jobs: list[Job], orbit_set: OrbitSet, closed: list[Closed]) -> _Wave:
        known = request.known if len(orbit_set) == len(before) else intakes.recognisable(sample.space, orbit_set)
        outcomes = fulfil(request, replace(closer, known=known), jobs, orbit_set)
        rough, met = [outcome.rough for outcome in outcomes], np.concatenate([outcome.met for outcome in outcomes])
        if sample.stepper.dtype != np.float64:
            single = Closed.joined(rough)
            rough = [approach(sample.dynamics, single.points, origins=single.source)]
        intake = intakes.admit(dynamics, orbit_set, known, rough + closed, met, keep, pilot, wanted)
        intake = intake._replace(unlisted=intake.unlisted + (SINGULAR,) * any(outcome.singular for outcome in outcomes))
        return _Wave(intake, sum(outcome.tried for outcome in outcomes), sum(map(len, rough)) / max(_size(jobs), 1))

    jobs = jobs_of(request, closer.share, orders)
    done = _Wave(Intake(before, np.zeros(0, int), before[:0]), 0, 1.0)
    while keep is None and (count := _waves_for(jobs, done)) > 1:
        with sharing.briefly():
            done = _joined(done, wave(jobs[::count], done.intake.orbit_set, []))
        del jobs[::count]
    intake, tried, _ = _joined(done, wave(jobs, done.intake.orbit_set, closed))
    if keep is not None:
        return intake, tried
    after = intake.orbit_set  # a round counts once for an orbit, however many of its waves led there
    hits = np.minimum(after.hits, 1 + np.pad(before.hits, (0, len(after) - len(before))))
    return intake._replace(orbit_set=replace(after, hits=hits)), tried


def _size(jobs: list[Job]) -> int:
    return sum(size for job in jobs for _, size in job.orders)


def _waves_for(jobs: list[Job], last: _Wave) -> int:
    """Return how many waves some batches call for, if they fare like the last."""
    points = last.intake.orbit_set.points
    numbers = last.unknown * _size(jobs) * math.prod(points.shape[1:])
    return min(round(numbers / max(_NUMBERS, _SHARE * points.size)), len(jobs) // _FEWEST)


def _joined(earlier: _Wave, later: _Wave) -> _Wave:
    a, b = earlier.intake, later.intake
    intake = Intake(
        b.orbit_set, np.append(a.new, b.new), OrbitSet.joined([a.doubts, b.doubts]), a.unlisted + b.unlisted
    )
    return _Wave(intake, earlier.tried + later.tried, later.unknown)
