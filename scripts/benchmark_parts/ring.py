"""How many of a large flow's published orbits one search finds."""

import warnings

import numpy as np

import upo_jax as upo
from benchmark_parts.common import aim, cold, table

_TIME = 50
# Times and exponents at the length 22, from Cvitanovic, Davidchack and Siminos (2010), and how closely they hold.
# fmt: off
_PUBLISHED = np.array([
    (10.253, 0.0332), (14.331, 0.3109), (16.315, 0.3279), (32.357, 0.0648), (32.797, 0.0186), (33.386, 0.0445),
    (33.497, 0.0730), (34.638, 0.0517), (35.166, 0.0720), (35.970, 0.0489), (36.216, 0.0552), (38.595, 0.0996),
    (39.707, 0.1283), (40.143, 0.2305), (40.345, 0.2297), (41.079, 0.0823), (41.505, 0.1007), (41.548, 0.1036),
    (43.610, 0.0524), (44.706, 0.0657), (45.502, 0.2344), (45.539, 0.2345), (46.061, 0.1058), (46.508, 0.1013),
    (46.516, 0.1000), (46.906, 0.0786), (47.077, 0.1010), (47.321, 0.0884), (47.459, 0.0465), (47.639, 0.0653),
    (47.639, 0.0506), (48.201, 0.0695),
])
# fmt: on
_WITHIN = (0.01, 0.003)
_MULTIPLIERS = [(1, 100), (100, 1000), (1000, 100_000)]


def _searched() -> upo.Orbits:
    warnings.simplefilter("ignore", upo.UpoWarning)
    return upo.find_all(upo.builtin("kuramoto_sivashinsky_ring"), max_time=_TIME)


def report() -> str:
    orbits, seconds, megabytes = cold(_searched)
    same = (np.abs(_PUBLISHED[:, None] - [(orbit.time, orbit.lyapunov) for orbit in orbits]) < _WITHIN).all(axis=2)
    multipliers, rows = np.exp(_PUBLISHED.prod(axis=1)), []
    for low, high in _MULTIPLIERS:
        among = same[(low <= multipliers) & (multipliers < high)]
        rows.append([f"{low:,} to {high:,}", len(among), among.any(axis=1).sum()])
    aim(same.any(axis=1).sum() >= 28 and seconds <= 600 and megabytes <= 4000, "28 orbits in 600 s and 4 GB")
    method = (
        f"`find_all` with `max_time={_TIME}`, against the orbits of Cvitanovic, Davidchack and Siminos (2010).\n"
        f"It finds **{same.any(axis=1).sum()} of {len(same)}**, and {(~same.any(axis=0)).sum()} besides, in "
        f"{seconds:.0f} s and {megabytes:,.0f} MB."
    )
    return table("The Kuramoto-Sivashinsky ring", method, ["Multiplier", "Published", "Found"], rows)
