"""Seeds for multiple shooting: chains of unrelated returns or segments, each beginning near the end of the last.

A trajectory must shadow a whole orbit to return closely, which it does as rarely as the orbit is unstable. A chain may
jump a little at every return, so the same returns hold far more chains, and cost nothing to try.
"""

import functools
from typing import Any

import numpy as np

from upo_jax.search.attractor_sample import firsts, log_uniform
from upo_jax.search.request import Order, Request, Seeds
from upo_jax.solve import newton, segments
from upo_jax.solve.batch import rising
from upo_jax.solve.identity import divisors, rolled
from upo_jax.solve.segments import NEAR, Segments
from upo_jax.systems.stepper import SMALL_DIM

# One return is kept in each cell, so that places count equally, however often they are visited. Cells have a width in
# this range, and at most so many are used.
CELL = (0.02, 0.2)
_NODES = 8192
# So many points are walked through at most, and for each multiply-add of a return the second number. Each leads on to
# one of this many nearest returns.
_WALKED = (2**20, 10)
_NEIGHBOURS = 4
# One walk in this many counts as closed.
_CLOSED = 8
# Chains whose means lie in one cell of this many times that width are one.
_SAME = 1.0
# None is taken within this many times that width of the least unstable few of the orbits that were met twice.
_AVOIDED = 2.5
_MOST_AVOIDED = 32
# Candidates are drawn from this many times as many of the best chains.
_CHOICE = 4
# A round has this many for each close return that it would have had, in parts of one width.
_SHARE = 4
_PART = 32
# Chains of segments cost more, and reach orbits whose returns are steep. Too few close beyond these periods: of a large
# flow, and of a small one.
_LONGEST = (3, 5)
# An orbit is steep if its returns stretch by e to this power, and none counts as stretching more than to the second.
_STEEP, _STEEPEST = 1.25, 14.0
# A detour begins this far from its orbit, in extents.
_PUSH = (1e-3, 0.1)


def one_in_each_cell(places: np.ndarray, width: float, rng: np.random.Generator) -> np.ndarray:
    """Return the first of the places (n, axes) in each cell of a random grid, in their order."""
    return firsts(np.floor(places / width + rng.random(places.shape[1])))


def points_walked(cost: float) -> int:
    """Return through how many points it is worth walking, given the cost of a return."""
    return int(min(_WALKED[0], _WALKED[1] * cost))


def walks(
    starts: list[np.ndarray], ends: list[np.ndarray], period: int, most: int, rng: np.random.Generator, fewest: int = 1
) -> list[np.ndarray]:
    """Walk round layers of segments, from each one's end to a start nearby. Return the best closed walks, by step."""
    from scipy.spatial import KDTree  # a third of a second to import

    legs, ranks = len(starts), np.arange(1, 1 + min(_NEIGHBOURS, *map(len, starts)))
    links = [KDTree(starts[(k + 1) % legs]).query(ends[k], ranks) for k in range(legs)]
    size = min(
        most // (legs * period) + 1,
        len(starts[0]) * len(ranks) ** (legs * period - 1),
    )
    ways, squares = [np.arange(size) % len(starts[0])], np.zeros(size)
    for k, way in enumerate(rng.integers(len(ranks), size=(legs * period - 1, size))):
        jumps, following = links[k % legs]
        squares += jumps[ways[-1], way] ** 2
        ways.append(following[ways[-1], way])
    squares += ((ends[-1][ways[-1]] - starts[0][ways[0]]) ** 2).sum(axis=1)
    best = np.argsort(squares)[: max(fewest, 1 + size // _CLOSED)]
    return [walk[best] for walk in ways]


def _drawn(request: Request, legs: int) -> np.ndarray:
    """Return up to `request.size` chains (n, legs period) of rows of the sample, with so many jumps in each return."""
    return_sample, rng, period = request.sample.return_sample, request.rng, request.period
    width, shuffled = float(log_uniform(rng, *CELL, 1)[0]), rng.permutation(len(return_sample.times))
    layers = return_sample.places[:: (len(return_sample.places) - 1) // legs]
    rows = [shuffled[one_in_each_cell(places[shuffled], width, rng)[:_NODES]] for places in layers[:-1]]
    starts, ends = ([layers[k + end, rows[k]] for k in range(legs)] for end in (0, 1))
    closest = walks(starts, ends, period, points_walked(request.sample.stepper.cost), rng)
    chains = np.transpose([rows[k % legs][walk] for k, walk in enumerate(closest)])
    places = layers[np.arange(legs * period) % legs, chains]
    wanted = return_sample.times[chains].sum(axis=1) <= legs * request.longest
    for shorter in divisors(period)[:-1]:  # none that goes round twice
        wanted &= np.abs(places - np.roll(places, legs * shorter, axis=1)).max(axis=(1, 2)) > 2 * width
    met = request.orbit_set[request.orbit_set.hits > 1]
    avoided = met.points[rising(met.lyapunov)[:_MOST_AVOIDED]]
    for candidate in request.sample.space.embedded(avoided) @ return_sample.axes:
        gaps = (np.abs(places[:, ::legs] - np.roll(candidate, k, axis=0)).max(axis=(1, 2)) for k in range(period))
        wanted &= functools.reduce(np.minimum, gaps) > _AVOIDED * width
    distinct = one_in_each_cell(places[wanted].mean(axis=1), _SAME * width, rng)
    return chains[wanted][rng.permutation(distinct[: _CHOICE * request.size])[: request.size]]


def _of_returns(request: Request) -> Seeds:
    return Seeds(request.sample.return_sample.nodes[:, 0].T[_drawn(request, 1)])


def _closed(request: Request, returns: Segments, patience: int = newton.PATIENCE + 1) -> Seeds:
    """Return the candidates that returns in segments lead to, a period of them at a time."""
    dynamics: Any = request.sample.dynamics
    count, limits = request.period * dynamics.segments, newton.roughly(dynamics.cheap, NEAR, patience)
    guesses = Segments(returns.points.reshape(-1, count, request.dim), returns.times.reshape(-1, count))
    closed = segments.closed(dynamics.cheap, guesses, dynamics.segments, limits)[0]
    return Seeds(dynamics.quotient.folded(closed.points[:, :: dynamics.segments]))


def _of_segments(request: Request) -> Seeds:
    dynamics: Any = request.sample.dynamics
    return_sample, count = request.sample.return_sample, dynamics.segments
    rows = _drawn(request, count).reshape(-1, count).T
    nodes, lengths = return_sample.nodes[:, np.arange(count)[:, None], rows], return_sample.times[rows] / count
    for k in range(1, count) if dynamics.group is not None else ():  # each goes on from where the last ends
        end = dynamics.cheap.carried(nodes[:, k - 1], 0, lengths[k - 1]).place.x
        nodes[:, k] = dynamics.quotient.matched(nodes[:, k], end)[0]
    return _closed(request, Segments(nodes.T, lengths.T))


def _returns_from(dynamics: Any, starts: np.ndarray) -> Segments:
    """Return the returns of starts (n, dim), each in segments."""
    x = dynamics.quotient.started(starts.T)[0]
    return segments.along(dynamics.cheap, x, dynamics.cheap.advance(x)[1] / dynamics.segments, dynamics.segments)


def _loose(request: Request) -> Seeds:
    """Chains with jumps of any size. Half their returns are of shorter orbits, which trajectories may hardly visit."""
    dynamics: Any = request.sample.dynamics
    sample, rng, count = request.sample, request.rng, request.size * request.period
    starts = sample.starts(rng, _CHOICE * count, scattered=0)
    starts = starts[rng.choice(one_in_each_cell(sample.space.embedded(starts), CELL[1] / 2, rng), count)]
    if known := [s.points.reshape(-1, request.dim) for s in request.library.orbit_sets.values() if len(s)]:
        starts = np.where(rng.random((count, 1)) < 0.5, rng.choice(np.concatenate(known), count), starts)
    return _closed(request, _returns_from(dynamics, starts))


def _steepness(request: Request) -> np.ndarray:
    """Return how much each known orbit is worth a detour: nothing if its returns are mild, or it lasts too long."""
    logs, worth = request.orbit_set.log_modulus[:, 0], np.diff(request.favour, prepend=0) * request.orbit_set.hits
    return np.where(
        (logs > _STEEP * request.period) & (worth > worth.max(initial=0) / 2),
        np.exp(np.minimum(logs, _STEEPEST) / 2),
        0,
    )


def _detours(request: Request) -> Seeds:
    """Known orbits, the steepest most often, with one or two returns replaced by those of a point that was pushed."""
    dynamics: Any = request.sample.dynamics
    rng, flow, lanes, chances = request.rng, dynamics.cheap, np.arange(request.size), _steepness(request)
    rows = rng.choice(len(chances), request.size, p=chances / chances.sum())
    points = rolled(request.orbit_set.points[rows], rng.integers(request.period, size=request.size))
    pushes = log_uniform(rng, *_PUSH, request.size)[:, None] * rng.normal(size=points[:, 0].shape)
    detour = flow.follow(dynamics.space.moved(points[:, -1], pushes), 2)
    points[:, 0], twice = detour[:, 1], (lanes % 2 == 1) & (request.period > 2)
    points[twice, 1 % request.period] = detour[twice, 2]
    returns = _returns_from(dynamics, points.reshape(-1, request.dim))
    return _closed(request, returns, 2 * newton.PATIENCE)._replace(origins=rows)


def has_steep_orbits(request: Request) -> bool:
    """Return whether the system is a small flow, and some known orbit's returns stretch far."""
    rule = request.sample.stepper.rule
    return rule.integrates and rule.dim <= SMALL_DIM and bool(_steepness(request).any())


def detours(request: Request, size: int) -> list[Order]:
    """Order detours round steep orbits. Their steeper kin lie beside them."""
    return [(_detours, size)] if has_steep_orbits(request) else []


def uses_chains(request: Request) -> bool:
    """Return whether the system is a flow that is large, or whose shift stretches its returns."""
    rule = request.sample.stepper.rule
    return rule.integrates and (rule.dim > SMALL_DIM or bool(rule.conditions.shifts))


def chains(request: Request, size: int) -> list[Order]:
    """Order chains to go with `size` close returns."""
    if not (uses_chains(request) and len(request.sample.return_sample.times)):
        return []
    parts = max(_SHARE * size // _PART, request.sample.budget.fewest_chains)
    in_segments = parts // (1 + request.period) if request.period <= _LONGEST[0] else 0
    return [(_of_segments, _PART)] * in_segments + [(_of_returns, _PART)] * (parts - in_segments)


def chained_segments(request: Request, size: int) -> list[Order]:
    """Order chains of segments, if the system is a small flow and the period short."""
    rule = request.sample.stepper.rule
    wanted = rule.integrates and rule.dim <= SMALL_DIM and request.period <= _LONGEST[1]
    # The least unstable orbits are not worth a sample of returns.
    linked = wanted and not request.greedy and len(request.sample.return_sample.times) > 0
    return [(_loose, size)] * wanted + [(_of_segments, size // 2)] * linked
