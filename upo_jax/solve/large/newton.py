"""Close one candidate: descend its defects, and then take Newton's steps within a trust region (Viswanath 2007)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from upo_jax.backend import devices
from upo_jax.solve.krylov import Recycled
from upo_jax.solve.large.shooting import Links

CLOSED, OPEN, LOST, AT_REST, GIVEN_UP = "closed", "open", "lost", "at rest", "given up"

# The first radius of the trust region, and the longest.
_RADII = (0.2, 1.0)
# A step is refused below the first share of its predicted gain. Below the second the region shrinks, and above the
# third it grows.
_GAINS = (0.05, 0.4, 0.75)
# A linear solve leaves between these shares of the defects.
_SHARES = (1e-4, 3e-2)
# A candidate has stalled if so many steps left this share of its defects.
_STALL = (4, 0.75)
# Within this many times the tolerance, rounding may be what stalls it.
_SLACK = 100
# A flow's candidate heads for an equilibrium or a travelling wave once it travels this share of its first way; or the
# second, if its defects have only shrunk with it. It has got there once it travels no further than the last number.
_SHRUNK, _STILL = (0.1, 0.5), 1e-3
# Its duration may change by this factor, and its steps are counted anew once they have grown by the second.
_STRETCHED, _RESTEPPED = 2.0, 1.2
# Descent takes this many steps, divided by the band, which makes Newton's cheaper; and ends at these defects.
_DESCENTS, _DESCENDED = 32, 0.02
_MEMORY, _BACKTRACKS = 8, 4


class Closing(NamedTuple):
    """Where a candidate ended."""

    fate: str
    links: Links
    recycled: Recycled | None = None


@functools.cache
def _lbfgs() -> tuple[Any, Any]:
    import optax  # half a second to import

    optimiser = optax.scale_by_lbfgs(_MEMORY)
    return jax.jit(optimiser.init), jax.jit(optimiser.update)


def _shrunk(links: Links, first: Links) -> bool:
    if not links.propagator.autonomous:
        return False
    in_proportion = links.size * first.travel > links.travel * first.size / 2
    return links.travel < max(_SHRUNK[in_proportion] * first.travel, _STILL)


def descended(links: Links) -> Links:
    """Return a candidate after some steps of L-BFGS on its squared defects, which widen Newton's basin."""
    propagator, first, state, place = links.propagator, links, None, 0.0
    for _ in range(_DESCENTS // propagator.band**2 if propagator.reversible else 0):
        if not _DESCENDED < links.size < np.inf or _shrunk(links, first):
            break
        gradient, (begin, update) = links.gradient(), _lbfgs()
        with jax.default_device(devices.host()):
            direction, state = update(gradient, state or begin(gradient), place + 0 * gradient)
        step = -np.asarray(direction) if np.dot(direction, gradient) > 0 else -gradient
        step = step * min(1, _RADII[0] / np.linalg.norm(step))
        for step in (step / 4**k for k in range(_BACKTRACKS)):
            if (trial := Links(propagator, links.moved(step))).size < links.size:
                break
        else:
            break
        links, place = trial, place + step
    return links


def closed(
    links: Links,
    tolerance: float,
    patience: int,
    recycled: Recycled | None = None,
    first: Links | None = None,
    hopeless: Callable[[Links], bool] = lambda _: False,
) -> Closing:
    """Take at most so many steps, until the defects are within a tolerance. `first` is what the candidate began as."""
    propagator, radius, sizes, first = links.propagator, _RADII[0], list[float](), first or links
    while links.size < np.inf:
        candidate = links.candidate
        if _shrunk(links, first) or candidate.time < first.candidate.time / _STRETCHED:
            return Closing(AT_REST, links)
        if links.size <= tolerance:
            return Closing(CLOSED, links, recycled)
        if (candidate.times > _RESTEPPED * propagator.longest * candidate.steps).any():
            links = Links(propagator, candidate.at(propagator))
            continue
        if hopeless(links):
            return Closing(GIVEN_UP, links)
        sizes.append(links.size)
        stalled = len(sizes) > _STALL[0] and links.size > _STALL[1] * sizes[-1 - _STALL[0]]
        stalled |= len(sizes) > 1 and sizes[-2] / 2 < links.size <= _SLACK * tolerance
        if stalled or len(sizes) > patience or candidate.time > _STRETCHED * first.candidate.time:
            break
        share = max(np.clip(links.size, *_SHARES), tolerance / links.size / 4)
        trial, radius, recycled = _stepped(links, share, radius, recycled)
        if trial is None:
            break
        links = trial
    return Closing(
        CLOSED if links.size <= _SLACK * tolerance else OPEN if links.size < np.inf else LOST, links, recycled
    )


def _stepped(links: Links, share: float, radius: float, recycled: Recycled | None) -> tuple[Links | None, float, Any]:
    """Return the candidate after one step, the next radius, and what the next solve may use."""
    hookstep, recycled = links.hookstep(share, recycled)
    best, shrunk = None, False
    while hookstep is not None and radius > _SHARES[0] * links.size:
        step, predicted = hookstep.within(radius)
        trial, length = Links(links.propagator, links.moved(step)), float(np.linalg.norm(step))
        gain, bound = (links.size - trial.size) / max(links.size - predicted, 1e-300), length > 0.99 * radius
        if best is not None and not trial.size < best.size:
            return best, radius / 2, None
        if not gain > _GAINS[0]:
            radius, shrunk = length / 3, True
            continue
        if (
            gain > _GAINS[2] and bound and not shrunk and radius < _RADII[1]
        ):  # another trial costs far less than a solve
            best, radius = trial, 2 * radius
            continue
        radius = length / 2 if gain < _GAINS[1] else radius
        # A preconditioned space is too narrow to turn a step that the region cuts short.
        return trial, radius, None if bound and links.propagator.band == 1 else recycled
    return best, radius, None
