"""The region of a map whose x0 falls into a sink, which says nothing of the repeller or saddle round its basin.

Short periodic points mark that set out. Newton's method needs no unit, so they are sought at every scale.
"""

import numpy as np

from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Stepper

# Starts lie up to this factor nearer or further than the width of the trajectory's own box.
_SCALES = 1e10
_OPEN_ENDED_SCALES = 30.0
_MOST_LANES = 2048
_NEWTON_STEPS = 30
# Periods rise until this many points are known. A map may have points without end, so only the nearest count.
_ENOUGH = 16
_NEAREST = 64
_LONGEST = 6
# Relative to their distance from the sink, points this near are one, and a neighbour is this far off.
_SAME = 1e-9
_BESIDE = 1e-3
_NEIGHBOURS = 16
_FALL_STEPS = 200


def widened(stepper: Stepper, space: Space, box: np.ndarray, visited: np.ndarray) -> np.ndarray:
    """Return a box (dim, 2) round the `visited` points (n, dim) and the edge of their basin; `box` holds them alone."""
    rng, centre = np.random.default_rng(0), visited[-1]
    edge = np.empty((0, len(centre)))
    for period in range(1, _LONGEST + 1):
        lanes = min(stepper.width, _MOST_LANES)
        scales, offsets = rng.uniform(-1, 1, (2, lanes, len(centre)))
        scales[::2] = scales[::2, :1]  # in the others, each coordinate has a scale of its own
        offsets *= _farthest(stepper) ** scales
        points = _periodic(stepper, space, space.moved(centre + 0 * offsets, offsets), period, centre)
        edge = np.concatenate([edge, points[_leads_in(stepper, space, points, box, rng)]])
        if len(edge := _nearest(space, edge, centre)) >= _ENOUGH:
            break
    points = np.concatenate([visited, stepper.follow(edge, _LONGEST).reshape(-1, len(centre))])
    hull = np.stack([np.nanmin(points, axis=0), np.nanmax(points, axis=0)], axis=1)
    # Where the edge has no width either, a coordinate keeps the unit that it had.
    spread = np.ptp(hull, axis=1) > 2 * np.ptp(visited, axis=0) + _SAME * space.extent / _SCALES
    return np.where(spread[:, None], hull, _both(hull, box))


def _farthest(stepper: Stepper) -> float:
    return _OPEN_ENDED_SCALES if stepper.rule.f.open_ended else _SCALES


def _both(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack([np.minimum(a[:, 0], b[:, 0]), np.maximum(a[:, 1], b[:, 1])], axis=1)


def _periodic(stepper: Stepper, space: Space, x: np.ndarray, period: int, centre: np.ndarray) -> np.ndarray:
    """Return the nearest of the points of a period that starts (n, dim) lead to."""
    found, unit = [x[:0]], np.eye(x.shape[1])
    for _ in range(_NEWTON_STEPS):
        image, slope = x.T, unit
        for _ in range(period):
            image, _, jacobian = stepper.linearise(image)
            slope = np.moveaxis(jacobian, -1, 0) @ slope
        gap = space.difference(image.T, x)
        sound = np.isfinite(gap).all(axis=1) & (np.abs(np.linalg.slogdet(unit - slope)[1]) < np.inf)
        x, gap, slope = x[sound], gap[sound], slope[sound]
        shift = np.linalg.solve(unit - slope, gap[..., None])[..., 0]
        x = space.moved(x, shift)
        done = np.abs(np.hstack([gap, shift])).max(axis=1) <= _SAME * space.distance(x, centre)
        found.append(x[done])
        if len(x := x[~done & (space.distance(x, centre) < _farthest(stepper))]) == 0:
            break
    return _nearest(space, np.concatenate(found), centre)


def _nearest(space: Space, points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    points = points[np.argsort(space.distance(points, centre))]
    apart = space.distance(points[1:], points[:-1]) > _BESIDE * space.distance(points[1:], centre)
    return np.concatenate([points[:1], points[1:][apart]])[:_NEAREST]


def _leads_in(
    stepper: Stepper, space: Space, points: np.ndarray, box: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return which points have a neighbour whose trajectory ends in the box."""
    x = np.repeat(points, _NEIGHBOURS, axis=0)
    x = space.moved(x, _BESIDE * space.distance(x, box.mean(axis=1))[:, None] * rng.normal(size=x.shape))
    ends = stepper.follow(x, _FALL_STEPS)[:, -1] if len(x) else x
    inside = space.distance(ends, box.mean(axis=1)) < 0.5 + _BESIDE
    return inside.reshape(-1, _NEIGHBOURS).sum(axis=1) > 0
