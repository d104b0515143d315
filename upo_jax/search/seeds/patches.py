"""Seeds: a small flow's candidates patched together from unrelated returns, and closed in shorter legs."""

from typing import Any

import numpy as np

from upo_jax.search.attractor_sample import labels_of
from upo_jax.search.request import Order, Request, Seeds
from upo_jax.solve import newton, segments
from upo_jax.solve.segments import Segments
from upo_jax.systems.stepper import SMALL_DIM

# Beyond this period too few patchworks close.
_LONGEST = 5
# Each start is drawn from this many, evenly over cells this wide in extents.
_POOL = 4
_CELL = 0.1
# Segments are closed this near, in extents, and whole returns then go on.
NEAR = 1e-4


def _starts(request: Request) -> np.ndarray:
    """Return points of shorter orbits, and as many from all over the trails, however seldom they pass there."""
    sample, rng, count = request.sample, request.rng, request.size * request.period
    points = sample.starts(rng, _POOL * count, scattered=0)
    cells = np.unique(labels_of(np.round(sample.space.embedded(points) / _CELL)), return_inverse=True)[1]
    weights = 1 / np.bincount(cells)[cells]
    starts = points[rng.choice(len(points), count, p=weights / weights.sum())]
    known = np.concatenate(
        [starts[:0], *(s.points.reshape(-1, starts.shape[1]) for s in request.library.orbit_sets.values())]
    )
    return np.where(rng.random((count, 1)) < 0.5, rng.choice(known, count), starts) if len(known) else starts


def seeds_of(request: Request, returns: Segments) -> Seeds:
    """Return the candidates that returns in segments lead to, a period of them at a time."""
    dynamics: Any = request.sample.dynamics
    count, limits = request.period * dynamics.segments, newton.roughly(dynamics.cheap, NEAR, newton.PATIENCE + 1)
    guesses = Segments(returns.points.reshape(-1, count, request.dim), returns.times.reshape(-1, count))
    closed = segments.closed(dynamics.cheap, guesses, dynamics.segments, limits)[0]
    return Seeds(dynamics.quotient.folded(closed.points[:, :: dynamics.segments]))


def _patched(request: Request) -> Seeds:
    dynamics: Any = request.sample.dynamics
    x = dynamics.quotient.started(_starts(request).T)[0]
    lengths = dynamics.cheap.advance(x)[1] / dynamics.segments
    return seeds_of(request, segments.along(dynamics.cheap, x, lengths, dynamics.segments))


def patches(request: Request, size: int) -> list[Order]:
    """Order patchworks, if the system is a small flow and the period short."""
    rule = request.sample.stepper.rule
    return [(_patched, size)] if rule.integrates and request.period <= _LONGEST and rule.dim <= SMALL_DIM else []
