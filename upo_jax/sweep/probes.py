"""Recognising a system by its values at stored points.

A function's name says too little, and its compiled text changes with JAX. The points are stored because
they come from a chaotic trajectory, which another machine's rounding would not repeat.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from upo_jax.backend import devices
from upo_jax.backend.pointwise import values_of
from upo_jax.files.reading import Unreadable, opened
from upo_jax.sweep import archives
from upo_jax.systems.base import System, model_of
from upo_jax.systems.large import setup

# The function is probed at about this many numbers, and a flow's returns, which cost far more, at few.
_NUMBERS = 2048
_LEAST_POINTS = 64
_RETURNS = 16
# Orbits may lie off the attractor, so some points lie this many extents beyond its box.
_MARGIN = 0.5
# A sink's points are all one, so those of the attractor are shaken by this share of the extent.
_SHAKE = 1e-3
# Above what another compiler's rounding does to a formula, and to an adaptive integration.
_ROUNDING = 1e-12
_INTEGRATION = 1e-8

_REMEDY = "Restore it from a copy, or sweep into a new folder; the results can still be read."


class Probes(NamedTuple):
    """A system's values at some points. A map has no returns."""

    points: np.ndarray  # (n, dim)
    times: np.ndarray  # (n,)
    values: np.ndarray  # (n, dim)
    starts: np.ndarray  # (m, dim)
    returns: np.ndarray  # (m, dim)
    durations: np.ndarray  # (m,)


def take(system: System) -> Probes:
    """Probe a system on its attractor, in its box and around that."""
    if model_of(system).matrix_free:
        points = model_of(system).subject().points
        times = np.arange(len(points)) / np.e
        return Probes(points, times, _values(system, points, times), points[:0], points[:0], times[:0])
    dynamics, rng = model_of(system).dynamics, np.random.default_rng(0)
    count, extent = max(_LEAST_POINTS, _NUMBERS // system.dim), dynamics.space.extent
    spread = np.where(np.arange(count) % 4 == 3, 0.5 + _MARGIN, 0.5)[:, None]
    points = dynamics.box.mean(axis=1) + extent * spread * rng.uniform(-1, 1, (count, system.dim))
    if len(dynamics.attractor):
        visited = rng.choice(dynamics.attractor, count // 2)
        points[: count // 2] = visited + _SHAKE * extent * rng.normal(size=visited.shape)
    starts = points[: 0 if model_of(system).kind == "map" else _RETURNS]
    returns, durations = _returns(system, starts)
    times = rng.random(count) * durations.max(initial=0, where=np.isfinite(durations))
    return Probes(points, times, _values(system, points, times), starts, returns, durations)


def difference(stored: Probes, system: System) -> str | None:
    """Say how the probed system differs from one of the same kind and dimension, if it does."""
    values = _values(system, stored.points, stored.times)
    # A value may be a small difference of large terms, so each coordinate's typical size counts too.
    size = np.abs(np.where(np.isfinite(stored.values), stored.values, 0))
    if not _alike(values, stored.values, _ROUNDING * (size + np.median(size, axis=0))).all():
        return "another function"
    if model_of(system).matrix_free:
        return None
    returns, durations = _returns(system, stored.starts)
    if model_of(system).kind == "forced flow":
        timed = np.isfinite(durations + stored.durations)
        return (
            None
            if _alike(durations, stored.durations, _ROUNDING * durations)[timed].all()
            else "another forcing period"
        )
    dynamics = model_of(system).dynamics
    with np.errstate(invalid="ignore"):
        near = dynamics.space.distance(returns, stored.returns) <= max(_INTEGRATION, dynamics.exact.error)
    # A return that grazes the section amplifies any rounding, so a few may differ.
    # And each survey has its own patience with a return that is long in coming.
    both, either = np.isfinite(durations + stored.durations), np.isfinite(durations) | np.isfinite(stored.durations)
    same = (both & ~near).sum() <= len(both) // 8 and 2 * both.sum() >= either.sum()
    return None if same else "another section or solver"


def write(path: Path, probes: Probes) -> None:
    """Write probes, whole or not at all."""
    archives.write(path, probes._asdict())


def read(path: Path, dim: int) -> Probes:
    """Return the probes in a file, or raise a FileError that names it."""
    with opened(path) as file:
        try:
            arrays = archives.unpacked(file.read())
            probes = Probes(*(arrays[name].astype(float) for name in Probes._fields))
        except (Unreadable, KeyError, ValueError):
            raise Unreadable("it is damaged", _REMEDY) from None
        n, m = probes.times.size, probes.durations.size
        if n == 0 or [array.shape for array in probes] != [(n, dim), (n,), (n, dim), (m, dim), (m, dim), (m,)]:
            raise Unreadable("it does not belong to this folder's system", _REMEDY)
    return probes


def _values(system: System, points: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the function's values, plus the functions that the user claims for it, each with a weight of its own."""
    model = model_of(system)
    params = model.parameters.vector()
    values = setup.probed(model, points, times, whole=True)
    if model.matrix_free:  # which makes no returns to compare
        propagator, section = setup.unfitted(model), getattr(model, "section", None)
        values = values + propagator.tick + propagator.delays @ (1 / np.arange(2, 2 + len(propagator.delays)))
        values = values if section is None else values + values_of(section, points)[:, None]
    if (group := model.conditions.group) is not None:
        for k, move in enumerate((*group.shifts, *group.generators)):
            values = values + values_of(move, points, 1.0) / np.sqrt(k + 2)
    if (level := model.conditions.level) is not None:
        values = values + values_of(level.excess, points, 0, params).sum(axis=1, keepdims=True)
    return values


def _returns(system: System, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(starts) == 0:
        return starts, np.zeros(0)
    with devices.on_host():
        images, durations = model_of(system).dynamics.exact.advance(starts.T)
    return images.T, durations


def _alike(a: np.ndarray, b: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return (np.abs(a - b) <= tolerance) | (a == b) | (np.isnan(a) & np.isnan(b))
