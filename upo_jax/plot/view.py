"""What a picture of orbits shows: chosen coordinates of their points or curves, and of the attractor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from upo_jax.orbits import large
from upo_jax.orbits.curve import curve
from upo_jax.orbits.membership import check_orbit, held
from upo_jax.orbits.orbit import Orbit, flattened
from upo_jax.plot import canvas
from upo_jax.search.large import trajectories
from upo_jax.systems.base import System, model_of
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows.delay import DelayFlow

_GRAPH_POINTS = 4000
# A map without an attractor shows these trajectories instead, less their transients.
_TRAJECTORIES = 150
_STEPS = 300
_TRANSIENT = 50
# Samples of a flow's curve for each return, and for the longest orbit.
_SAMPLES = 300
_MOST_SAMPLES = 20_000
_NUMBERS = 2**25


@dataclass(frozen=True)
class View:
    """One coordinate is drawn against its next value; two or three against each other."""

    coordinates: tuple[int, ...]
    system: System | None

    @property
    def delayed(self) -> bool:
        """Whether this is a plot of a delay equation's present value against the earliest that it feels."""
        return len(self.coordinates) == 1 and self.system is not None and isinstance(self.system, DelayFlow)

    @property
    def returns(self) -> bool:
        """Whether this is a plot of the next value against the present one."""
        return len(self.coordinates) == 1 and not self.delayed

    @property
    def curves(self) -> bool:
        """Whether orbits are drawn as a flow's whole curves."""
        return self.system is not None and model_of(self.system).kind != "map" and not self.returns

    @property
    def axes(self) -> list[int]:
        """The coordinate along each axis."""
        return list(self.coordinates) * (2 if len(self.coordinates) == 1 else 1)

    def labels(self) -> list[str]:
        """Return the axes' labels, which are the columns of a result's table."""
        names = [f"x[{k}]" for k in self.coordinates]
        if self.delayed:
            return [*names, f"{names[0]}, one delay ago"]
        return [*names, f"next {names[0]}"] if self.returns else names

    def limits(self) -> list[tuple[float, float] | None]:
        """Return each axis's range where the system sets one: its bounds, or else an angle's whole turn."""
        if self.system is None:
            return [None] * len(self.axes)
        model = model_of(self.system)
        space, box = model.geometry() if model.matrix_free else (model.dynamics.space, model.dynamics.box)
        return [tuple(box[k]) if space.bounds is not None or space.modulus[k] else None for k in self.axes]

    def orbit(self, orbit: Orbit) -> np.ndarray:
        """Return what is drawn of an orbit, (n, axes). A curve has a row of NaN where it crosses a seam."""
        if self.system is not None and model_of(self.system).matrix_free:
            return self._of_large(self.system, orbit)
        if self.system is None or not self.curves:
            # A system with symmetries shows the points that represent its attractor, and so those of the orbits.
            points = (
                orbit.points if self.system is None else model_of(self.system).dynamics.quotient.folded(orbit.points)
            )
            return self._pairs(points, np.roll(points, -1, axis=0)) if self.returns else points[:, self.axes]
        path = drawn_along(self.system, orbit)[1][:, self.axes]
        return canvas.broken(path, model_of(self.system).dynamics.space.modulus[self.axes])

    def _of_large(self, system: System, orbit: Orbit) -> np.ndarray:
        if not self.curves:
            points = orbit.points
            return self._pairs(points, np.roll(points, -1, axis=0)) if self.returns else points[:, self.axes]
        path = large.path_of(system, orbit)
        rows = [self._columns(x, system.dim) for x in path.along(np.linspace(0, path.time, _samples(orbit)))]
        return canvas.broken(np.array(rows), model_of(system).modulus[self.axes])

    def _columns(self, states: np.ndarray, dim: int) -> np.ndarray:
        """Return what is drawn of whole states, which for a delay equation end on the earliest one."""
        columns = [self.axes[0], self.axes[0] - dim] if self.delayed else self.axes
        return states[..., columns]

    def backdrop(self) -> np.ndarray:
        """Return the points (n, axes) behind the orbits: the attractor, or a one-dimensional map's graph."""
        if self.system is None:
            return np.empty((0, len(self.axes)))
        if (model := model_of(self.system)).matrix_free:
            states = trajectories.attractor(model)
            if self.returns:
                return self._pairs(states[:-1], states[1:])[: 0 if model.kind == "flow" else None]
            return self._columns(model.geometry()[0].reduced(states), model.dim)
        dynamics = model.dynamics
        if dynamics.dim == 1 and self.returns:
            points = np.linspace(dynamics.box[:, 0], dynamics.box[:, 1], _GRAPH_POINTS)
        elif model_of(self.system).kind == "map" and len(dynamics.attractor) == 0:
            points = _confined(dynamics)
        else:
            points = dynamics.attractor if self.returns else dynamics.backdrop()
        if self.returns:
            return self._pairs(points, dynamics.cheap.linearise(points.T)[0].T)
        return dynamics.space.reduced(points)[:, self.axes]

    def _pairs(self, points: np.ndarray, images: np.ndarray) -> np.ndarray:
        return np.stack([points, images], axis=1)[..., self.coordinates[0]]


def _samples(orbit: Orbit) -> int:
    return min(_SAMPLES * orbit.period, _MOST_SAMPLES)


def points_along(system: System, orbit: Orbit, samples: int | None = None) -> np.ndarray:
    """Return the coordinates (n, dim) of a map's orbit, or of a flow's at equal times."""
    model = model_of(system)
    if model.kind == "map":
        return flattened(orbit).points
    return model.layout.flat(curve(system, orbit, samples or min(_samples(orbit), max(2, _NUMBERS // model.dim))))  # type: ignore[no-any-return]


def drawn_along(system: System, orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
    """Return times and `points_along`. An impact adds its two ends, with a row of NaN between them."""
    points = points_along(system, orbit)
    times = np.linspace(0, orbit.time, len(points))
    if not model_of(system).attached.impacts:
        return times, points
    system, orbit = held(system, orbit)
    dynamics: Any = model_of(system).dynamics
    ends = dynamics.impact_times(legs := check_orbit(system, orbit), _SAMPLES)
    jumps = np.insert(dynamics.curve(legs, ends.ravel()).reshape(-1, 2, system.dim), 1, np.nan, axis=1)
    apart = ~((times[:, None] >= ends[:, 0]) & (times[:, None] <= ends[:, 1] + np.ptp(ends, axis=1))).any(axis=1)
    times, points = np.append(times[apart], ends[:, [0, 0, 1]]), np.vstack([points[apart], *jumps])
    return times[order := np.argsort(times, kind="stable")], points[order]


def _confined(dynamics: Dynamics) -> np.ndarray:
    """Return the points of trajectories that stay within the bounds. A repeller has none."""
    starts = np.random.default_rng(0).uniform(dynamics.box[:, 0], dynamics.box[:, 1], (_TRAJECTORIES, dynamics.dim))
    paths = dynamics.cheap.follow(starts, _STEPS)
    return paths[dynamics.space.contains(paths), _TRANSIENT:].reshape(-1, dynamics.dim)
