"""Find the trajectories that stay within a map's bounds, where so few do that random starts never show them.

Those that have survived some steps are split: their starts are moved a little, and any that then last a step longer are
kept. So each level needs only the luck of one step. Every orbit lies among the middles of such trajectories.
"""

from typing import NamedTuple

import numpy as np

from upo_jax.systems.stepper import Stepper

# Starts are tried so many at a time, within this range, as some work in multiply-adds allows.
_WORK, _TRIED = 4e6, (256, 4096)
# Random starts show the orbits well enough if this share of them survives so many steps.
_THIN = (4e-3, 4)
# A level is split until this share of a batch has survived it, at most so many times.
_ENOUGH, _SPLITS = 1 / 16, 12
# No trajectory is followed further, nor past a level that so few reach.
_STEPS, _FEWEST = 32, 8
# A move is within these powers of ten of the one that last succeeded, and at least so many roundings.
_MOVES, _ROUNDINGS = (-5.0, 1.0), 16
# Starts about zero, and about the centre, are drawn at every scale from this up to the bounds.
_SMALLEST = 1e-6
# Survivors show a coordinate's scale if their range changes less than this from one step to another.
_STEADY = 8.0


class Survivors(NamedTuple):
    """Steps from the middles of the longest trajectories."""

    pairs: np.ndarray  # (n, 2, dim): points, and their images
    box: np.ndarray  # (dim, 2): their range; NaN for a coordinate in which they close in on one value


def _followed(stepper: Stepper, bounds: np.ndarray, paths: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the paths (n, length, dim) that stay within bounds for more steps, and their rows."""
    rows, points = np.arange(len(paths)), list(paths.swapaxes(0, 1))
    for step in range(steps + 1):
        if step and len(rows):
            points.append(stepper.advance(points[-1].T)[0].T)
        inside = (((points[-1] >= bounds[:, 0]) & (points[-1] <= bounds[:, 1])) | (stepper.space.modulus > 0)).all(
            axis=1
        )
        rows, points = rows[inside], [x[inside] for x in points]
    return np.stack(points, axis=1) if len(rows) else np.zeros((0, paths.shape[1] + steps, len(bounds))), rows


def _at_all_scales(bounds: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return starts, and the size of a first move for each, as a share of the bounds."""
    width = np.ptp(bounds, axis=1)
    shares = min(_SMALLEST / width.max(), _SMALLEST) ** (rng.random((count, 1)) * (rng.random((count, 1)) < 0.5))
    centres = np.where(rng.random((count, 1)) < 0.5, bounds.mean(axis=1), np.clip(0, *bounds.T))
    centres = np.where(shares == 1, bounds.mean(axis=1), centres)
    return centres + shares * width * rng.uniform(-0.5, 0.5, (count, len(bounds))), shares


def survivors(stepper: Stepper, bounds: np.ndarray) -> Survivors | None:
    """Return what stays within bounds (dim, 2); None if random starts show that, or nothing does."""
    rng, count, dim = np.random.default_rng(0), int(np.clip(_WORK / stepper.cost, *_TRIED)), len(bounds)
    width, starts = np.ptp(bounds, axis=1), rng.uniform(bounds[:, 0], bounds[:, 1], (count, 1, dim))
    if len(_followed(stepper, bounds, starts, _THIN[1])[1]) >= _THIN[0] * count:
        return None
    starts, moves = _at_all_scales(bounds, 4 * count, rng)
    paths, rows = _followed(stepper, bounds, starts[:, None], 0)
    moves = moves[rows]
    while paths.shape[1] < _STEPS:
        longer, rows = _followed(stepper, bounds, paths, 1)
        found = [(longer, moves[rows])]
        while sum(len(part) for part, _ in found) < _ENOUGH * count and len(found) <= _SPLITS:
            parents = rng.integers(len(paths), size=count)
            tried, origins = moves[parents] * 10 ** rng.uniform(*_MOVES, (count, 1)), paths[parents, 0]
            shifts = np.maximum(tried * width, _ROUNDINGS * np.spacing(np.abs(origins))) * rng.normal(size=(count, dim))
            longer, rows = _followed(stepper, bounds, (origins + shifts)[:, None], paths.shape[1])
            found.append((longer, tried[rows]))
        if sum(len(part) for part, _ in found) < _FEWEST:
            break
        paths, moves = map(np.concatenate, zip(*found))
    if (length := paths.shape[1]) < _THIN[1]:
        return None
    middle = paths[:, length // 3 : length - length // 3]
    ranges, points = np.ptp(middle, axis=0), middle.reshape(-1, dim)
    steady = _STEADY * ranges.min(axis=0) > ranges.max(axis=0)
    pairs = np.stack([middle[:, :-1], middle[:, 1:]], axis=2).reshape(-1, 2, dim)
    return Survivors(pairs, np.where(steady[:, None], np.stack([points.min(axis=0), points.max(axis=0)], 1), np.nan))
