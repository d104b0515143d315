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
# A level is split until this share of a batch has survived it, at most so many times in those steps, and so many later.
_ENOUGH, _SPLITS = 1 / 24, (200, 8)
# No trajectory is followed further, nor past a level that so few reach.
_STEPS, _FEWEST = 32, 16
# Steps are taken from this many of the last levels.
_LEVELS = 4
# A move is within these powers of ten of the one that last succeeded, and at least so many roundings.
_MOVES, _ROUNDINGS = (-5.0, 1.0), 16
# So that no family crowds out the rest, a path has at most so many children, and ways through the bounds are told
# apart by so many cells along each coordinate.
_CHILDREN, _CELLS = 4, 7
# Starts about zero, and about the centre, are drawn at every scale from this up to the bounds.
_SMALLEST = 1e-6
# Survivors show a coordinate's scale if their range changes less than this from one step to another.
_STEADY = 8.0


class Survivors(NamedTuple):
    """Steps from the middles of the longest trajectories."""

    pairs: np.ndarray | None  # (n, 2, dim): points, and their images; None if all trajectories are too short
    box: np.ndarray  # (dim, 2): their range; NaN for a coordinate in which they close in on one value
    longest_shown: float  # the longest period that they outlast by enough steps to have neared its orbits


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


def _evenly(paths: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return chances for paths (n, length, dim), with which each way through the bounds is drawn as often as any."""
    cells = np.floor(_CELLS * (paths[:, : max(1, paths.shape[1] - 1)] - bounds[:, 0]) / np.ptp(bounds, axis=1))
    _, ways, counts = np.unique(cells.reshape(len(paths), -1), axis=0, return_inverse=True, return_counts=True)
    return 1 / (counts[ways.ravel()] * len(counts))


def _split(
    stepper: Stepper, bounds: np.ndarray, paths: np.ndarray, moves: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return paths that are one step longer, from starts beside theirs, and the moves that led to them."""
    longer, rows = _followed(stepper, bounds, paths, 1)
    found, chances, children = [(longer, moves[rows])], _evenly(paths, bounds), np.bincount(rows, minlength=len(paths))
    while children.sum() < _ENOUGH * count and len(found) <= _SPLITS[paths.shape[1] > _THIN[1]]:
        if not (left := chances * (children < _CHILDREN)).any():
            break
        parents = rng.choice(len(paths), size=count, p=left / left.sum())
        tried, origins = moves[parents] * 10 ** rng.uniform(*_MOVES, (count, 1)), paths[parents, 0]
        sizes = np.maximum(tried * np.ptp(bounds, axis=1), _ROUNDINGS * np.spacing(np.abs(origins)))
        longer, rows = _followed(
            stepper, bounds, (origins + sizes * rng.normal(size=sizes.shape))[:, None], paths.shape[1]
        )
        # Of a parent's children, the one that moved furthest is least like it.
        order = np.argsort(-tried[rows, 0])
        lucky, first = np.unique(parents[rows[order]], return_index=True)
        found.append((longer[order[first]], tried[rows[order[first]]]))
        children[lucky] += 1
    return np.concatenate([part for part, _ in found]), np.concatenate([part for _, part in found])


def survivors(stepper: Stepper, bounds: np.ndarray) -> Survivors:
    """Return what stays within bounds (dim, 2), unless random starts show that."""
    rng, count, dim = np.random.default_rng(0), int(np.clip(_WORK / stepper.cost, *_TRIED)), len(bounds)
    starts = rng.uniform(bounds[:, 0], bounds[:, 1], (count, 1, dim))
    unknown = np.full((dim, 2), np.nan)
    if len(_followed(stepper, bounds, starts, _THIN[1])[1]) >= _THIN[0] * count:
        return Survivors(None, unknown, np.inf)
    starts, moves = _at_all_scales(bounds, 4 * count, rng)
    paths, rows = _followed(stepper, bounds, starts[:, None], 0)
    moves, middles = moves[rows], []
    while (length := paths.shape[1]) < _STEPS:
        paths, moves = _split(stepper, bounds, paths, moves, count, rng)
        if len(paths) < _FEWEST:
            break
        if paths.shape[1] >= _THIN[1]:
            middles.append(paths[:, paths.shape[1] // 3 : -(paths.shape[1] // 3)])
    if not middles:
        return Survivors(None, unknown, 0)
    ranges, points = np.ptp(middles[-1], axis=0), middles[-1].reshape(-1, dim)
    steady = _STEADY * ranges.min(axis=0) > ranges.max(axis=0)
    # The last levels are few, and may have lost some ways.
    steps = [np.stack([x[:, :-1], x[:, 1:]], axis=2).reshape(-1, 2, dim) for x in middles[-_LEVELS:]]
    box = np.where(steady[:, None], np.stack([points.min(axis=0), points.max(axis=0)], 1), np.nan)
    return Survivors(np.concatenate(steps), box, np.inf if length >= _STEPS else length - _THIN[1])
