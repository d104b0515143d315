"""How a search spends its work, by how expensive the system's steps are, whatever its kind."""

import math
from typing import NamedTuple

import numpy as np

from upo_jax.systems.dynamics import Dynamics

# Where the least that a seeding method should make would cost more multiply-adds than this, it makes fewer.
_COSTLIEST = 1e9
_FEWEST = 12


class Budget(NamedTuple):
    """The defaults are for steps that cost next to nothing, as a map's do."""

    # The ladder has so many times fewer lanes, and is allowed so many times less work.
    fewer_ladder_lanes: int = 1
    less_ladder_work: int = 1
    # It begins this many rungs above the one needed. If it `rests` once that deep, meeting all orbits again stands in.
    rungs_above: int = 2
    ladder_rests: bool = False
    # A catalogue's close returns are each the best of this many ends; and all are chosen from so many times fewer.
    ends: int = 20
    fewer_ends: int = 1
    # A catalogue's candidates for each orbit: close returns, splices, swaps and partners. Swaps reach all orbits most
    # evenly, and partners the rarest.
    shares: tuple[float, ...] = (0.75, 1.1, 1.4, 0.5)
    # The range of a partner's push, as a share of the orbits' range. Most that are pushed gently fall back.
    push: tuple[float, float] = (0.15, 1.0)
    # Descent may be used without being asked for.
    descends: bool = True
    # A ranking's seeding method makes at most this many candidates in a round.
    most_candidates: int = 2048
    # A catalogue's smallest round has this share of its usual size. If the search goes on, some orbits are rare, and
    # it grows by one factor in each round, up to another.
    first_share: float = 1.0
    rise: tuple[float, float] = (1.0, 1.0)
    most_rounds: int = 60
    # A round has at least this many parts of chains.
    fewest_chains: int = 2
    # No candidate is kept as a seed that lasts longer than this factor times `max_time`.
    overtime: float = math.inf
    # Whether rounds that bring nothing new are evidence that nothing is missing.
    conclusive: bool = True


# An integrated step costs a third of a Newton step, and on the ladder 60 times a map's for each multiply-add. Descent
# never led to more of a flow's orbits in the same time.
_INTEGRATED = Budget(
    fewer_ladder_lanes=4,
    less_ladder_work=60,
    rungs_above=0,
    ladder_rests=True,
    ends=24,
    fewer_ends=3,
    shares=(1.0, 1.0, 1.5, 0.25),
    push=(0.02, 0.6),
    descends=False,
    most_candidates=256,
    first_share=0.5,
    rise=(1.5, 8.0),
)
# Each orbit takes seconds to close, and all seeding methods but the chains make only a handful of candidates. All
# rounds draw those from one sample of returns, so they miss the same orbits.
_EXPENSIVE = _INTEGRATED._replace(
    first_share=1.0, rise=(1.0, 1.0), most_rounds=20, fewest_chains=6, overtime=1.02, conclusive=False
)


def budget_of(dynamics: Dynamics) -> Budget:
    return _EXPENSIVE if dynamics.expensive else _INTEGRATED if dynamics.cheap.rule.integrates else Budget()


def affordable(dynamics: Dynamics, period: int, work: float, least: int, most: int) -> int:
    """Return how many candidates can be linearised once for about `work` multiply-adds, within limits."""
    each = period * dynamics.dim * (dynamics.cheap.cost + dynamics.dim**2)
    return int(np.clip(work / each, np.clip(_COSTLIEST / each, _FEWEST, least), most))
