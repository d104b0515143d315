"""An orbit as its manifolds need it: the steps round it, and one Floquet vector within the section."""

from typing import NamedTuple

import numpy as np

from upo_jax.analysis.geometry.tangents import Return
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.sections import AFTER_IMPACTS

# The slope of a section is taken over this distance, in extents.
_BESIDE = 1e-6
# A manifold that needs more steps than this to leave its orbit is too nearly marginal.
MOST_STEPS = 20_000


class Mesh(NamedTuple):
    """How finely one side of a manifold is drawn. Lengths are in the user's units."""

    length: float
    spacing: float  # the longest chord
    angle: float = 0.1  # between two chords

    @property
    def finest(self) -> float:
        """Chords this short may turn by any angle, as they must at a corner."""
        return 1e-3 * self.spacing


class Side(NamedTuple):
    """One half of a manifold."""

    points: np.ndarray  # (n, dim), from beside the orbit outwards
    ending: str = ""  # why it is shorter than was asked


class Cycle:
    """Places count round the orbit from one of its points, and vectors are in extents."""

    def __init__(self, dynamics: Dynamics, orbit: Orbit, vectors: np.ndarray, first: int) -> None:
        self.space, self.period, self._first = dynamics.space, orbit.period, first
        self._dynamics, self._return = dynamics.whole(), Return.of(dynamics, orbit)
        self.points, vectors = (np.roll(part, -first, axis=0) for part in (orbit.points, vectors / self.space.extent))
        if dynamics.section == AFTER_IMPACTS:  # a return takes any vector to the states that a reset gives
            vectors = np.roll(np.einsum("sij,sj->si", self.linearised(self.points)[1], vectors), 1, axis=0)
        elif isinstance(dynamics, FlowDynamics) and dynamics.section is not None:  # slide along the flow
            velocity, normals = (
                dynamics.velocity(self.points.T).T,
                np.array([self.normals(x)[0][0] for x in self.points]),
            )
            vectors -= velocity * ((normals * vectors).sum(axis=1) / (normals * velocity).sum(axis=1))[:, None]
        self.vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

    def _closes(self, place: int | np.ndarray) -> np.ndarray:
        return np.asarray((self._first + place + 1) % self.period == 0)

    def step(self, x: np.ndarray, place: int) -> np.ndarray:
        """Return the images of points (n, dim) that belong to one place."""
        images = self._dynamics.exact.advance(x.T)[0]
        return (self._return(images) if self._closes(place) else images).T

    def linearised(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the images and the Jacobians (n, dim, dim) of points (n, dim), one at each place from the first on."""
        if len(x) == 0:
            return x, np.zeros((0, *x.shape[1:] * 2))
        images, _, jacobians = self._dynamics.exact.linearise(x.T)
        jacobians, last = np.moveaxis(jacobians, -1, 0), self._closes(np.arange(len(x)))
        jacobians[last] = self._return.jacobians(images[:, last]) @ jacobians[last]
        images[:, last] = self._return(images[:, last])
        return images.T, jacobians

    def normals(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients (count, dim) of a flow's section and its level at a point, and its heights over them."""
        dynamics, normals, heights = self._dynamics, np.zeros((0, len(x))), np.zeros(0)
        if isinstance(dynamics, FlowDynamics) and dynamics.section is not None:
            steps = _BESIDE * np.diag(self.space.extent)
            values = dynamics.exact.heights(np.vstack([x + steps, x - steps, x]))
            normals, heights = (values[: len(x)] - values[len(x) : -1])[None] / (2 * _BESIDE), values[-1:]
        if dynamics.exact.rule.conditions.level is not None:
            slopes, on_level = dynamics.quotient.neutral(x[:, None])[..., 0], dynamics.quotient.started(x[:, None])[0]
            normals = np.vstack([normals, slopes])
            heights = np.append(heights, slopes @ self.space.difference(x, on_level[:, 0]))
        sizes = np.linalg.norm(normals, axis=1)
        return normals / sizes[:, None], heights / sizes

    def chords(self, points: np.ndarray) -> np.ndarray:
        """Return the differences of points (n, dim) in a row, in the user's units, the short way round angles."""
        return self.space.difference(points[1:], points[:-1]) * self.space.extent  # type: ignore[no-any-return]
