"""The trajectories, integrals and Floquet vectors of a large system or a delay equation."""

from typing import Any

import numpy as np

from upo_jax.backend.function import Traced
from upo_jax.backend.pointwise import values_of
from upo_jax.errors import InputError
from upo_jax.orbits import large
from upo_jax.orbits.orbit import Orbit
from upo_jax.solve.krylov import Wanted
from upo_jax.solve.large import record
from upo_jax.solve.large.path import Path, through
from upo_jax.systems.base import System, model_of
from upo_jax.systems.large import setup

# An integral has so many of Gauss's points between two samples of a path.
_POINTS = 4
_SHARP = 1e-10
# A return is awaited for stretches of so many turns, up to so many of them.
_TURNS, _STRETCHES = 3, 16


def iterates(system: System, x: np.ndarray, steps: int) -> np.ndarray:
    """Return (steps + 1, dim): a state, and its iterates under the map or the return map."""
    model: Any = model_of(system)
    propagator, points = setup.unfitted(model), [x]
    given, waited = propagator.autonomous and model.section is not None, 0
    while len(points) <= steps and np.isfinite(x).all() and waited < _STRETCHES:
        if model.kind == "map":
            points.append(x := propagator.advanced(x, 0, 1))
            continue
        propagator, stretch = setup.fitted(
            propagator, x, float(not propagator.autonomous), _TURNS * propagator.autonomous
        )
        if stretch.lost:
            break
        candidate = through(propagator, propagator.lifted(x), stretch.times[-1] if propagator.autonomous else 1)
        links = record.resolved(propagator, candidate)[0]
        path = Path(links.propagator, links.candidate)
        times = path.crossings(given, closed=False) if propagator.autonomous else np.ones(1)
        times = times[times > record.ROUGHLY * path.time]
        points += [path.at(t)[: system.dim] for t in times]
        # A peak at the very end may not yet show as one, so the next stretch begins at the last that did.
        x, waited = path.at(times[-1]) if len(times) else path.points[-1], (waited + 1) * (not len(times))
    points += [np.full(system.dim, np.nan)] * (steps + 1 - len(points))
    return model.geometry()[0].reduced(np.array(points[: steps + 1]))  # type: ignore[no-any-return]


def total(system: System, orbit: Orbit, observable: Traced) -> np.ndarray:
    """Return an observable's sum or integral round an orbit."""
    path = large.path_of(system, orbit)
    propagator, times, weights = path.propagator, path.times[:-1], np.ones(len(path.times) - 1)
    if not propagator.rule.is_map:
        path = Path(propagator, path.candidate, max(len(path.times), int(path.candidate.steps.sum()) // _POINTS))
        (nodes, shares), halves = np.polynomial.legendre.leggauss(_POINTS), np.diff(path.times)[:, None] / 2
        times, weights = (
            (path.times[:-1, None] + halves * (1 + nodes)).ravel(),
            (propagator.tick * halves * shares).ravel(),
        )
    values = (
        values_of(observable, x[None, : system.dim], propagator.tick * t) for t, x in zip(times, path.along(times))
    )
    result = sum(weight * value.T[..., 0] for weight, value in zip(weights, values))
    if not np.isfinite(result).all():
        raise InputError("The observable is NaN or infinite on the orbit. Keep it finite there.")
    return np.asarray(result)


def vectors(system: System, orbit: Orbit) -> np.ndarray:
    """Return the Floquet vectors (period, dim, k) of an orbit's multipliers, with no norm; of a history, the present"""
    links, wanted = large.links_of(system, orbit)[0], np.asarray(orbit.multipliers)
    spectrum = links.spectrum(Wanted(_SHARP, len(wanted), expanding=False))
    if spectrum is None or len(spectrum.values) < len(wanted):
        raise InputError(f"Arnoldi's method does not find this orbit's {len(wanted)} multipliers in {system.name}.")
    values, columns = spectrum.values[: len(wanted)], spectrum.vectors[: len(wanted)]

    def carried(columns: np.ndarray) -> list[np.ndarray]:
        rows = [np.vstack([columns.real, columns.imag])]
        for segment in range(orbit.period):
            rows.append(links.pushed(segment, rows[-1]))
        return [row[: len(wanted)] + 1j * row[len(wanted) :] for row in rows]

    # Arnoldi's vectors lie across the neutral directions, whose own multipliers are one.
    rest = carried(columns)[-1] - values[:, None] * columns
    columns = columns + rest @ links.neutral.T @ links.neutral / (values[:, None] - 1)
    return (np.array(carried(columns)[:-1]) * links.propagator.space.extent)[..., : system.dim].swapaxes(1, 2)  # type: ignore[no-any-return]
