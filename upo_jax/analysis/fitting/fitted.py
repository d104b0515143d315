"""A fitted map: an ordinary one, whose orbits must pass near the data, and whose errors are those between refits."""

import os
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.analysis.fitting import storage
from upo_jax.analysis.fitting.network import Network
from upo_jax.analysis.fitting.record import Record
from upo_jax.analysis.fitting.storage import Fit
from upo_jax.orbits.display import printable
from upo_jax.solve import floquet, polish
from upo_jax.systems.base import System
from upo_jax.systems.conditions.claims import Claimed
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.map_dynamics import MapDynamics
from upo_jax.systems.map_model import MapModel
from upo_jax.systems.maps import Map

# A refit has kept an orbit if no point has moved by more than this many times the reach of the data.
_MOVED = 3
# A step lies between two of so many of the data's, if both are within so many times the reach, and the cosine between
# the ways to them is below this.
_AROUND, _BETWEEN, _OPPOSITE = 8, 2.0, -0.9


class _Model(MapModel):
    """One of a fit's networks, as a map in the data's units."""

    def __init__(self, fit: Fit, network: Network) -> None:
        self._fit, self._network, self.fit_error, dim = fit, network, fit.error, len(fit.middle)

        def step(x: jax.Array) -> jax.Array:
            # Were the division last, XLA would gather the sizes of a product into one constant, which may overflow.
            new = (
                network(x / fit.size - fit.middle / fit.size, jnp) * fit.size[: fit.channels]
                + fit.middle[: fit.channels]
            )
            return jnp.concatenate([new, x])[:dim]

        states = fit.passages[:, fit.channels :]
        bounds = np.stack([states.min(axis=0) - fit.reach, states.max(axis=0) + fit.reach]) * fit.size + fit.middle
        # The name keeps the results of two fits from being joined.
        name = f"fit-{zlib.crc32(network.outer.astype('<f8').tobytes()):08x}"
        super().__init__((step, None, None, bounds.T, None, name, Claimed()))

    def arguments(self) -> tuple[Any, ...]:
        return self._fit, self._network

    def survey(self) -> Dynamics:
        fit, (space, box), stepper = self._fit, self.geometry(), self.cheap_stepper()
        return _Dynamics(space, stepper, stepper, fit.passages[:, fit.channels :] * fit.size + fit.middle, box, fit=fit)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Dynamics(MapDynamics):
    fit: Fit

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree  # a third of a second to import

        return KDTree(self.fit.passages)

    @cached_property
    def _record(self) -> Record:
        return Record(self.fit)

    @cached_property
    def _refits(self) -> list[_Model]:
        return [_Model(self.fit, network) for network in self.fit.networks[1:]]

    def are_orbits(self, candidates: np.ndarray) -> np.ndarray:
        """The data must have made each of an orbit's steps, nearly; and if the fit is poor, all of them in a row."""
        x = (candidates - self.fit.middle) / self.fit.size
        passages = np.concatenate([np.roll(x, -1, axis=1)[..., : self.fit.channels], x], axis=-1)
        made = np.asarray(self._among_data(passages).all(axis=1))
        return made & self._record.are_borne_out(self._loops(candidates)) if self.fit.poor else made

    def _among_data(self, passages: np.ndarray) -> np.ndarray:
        """Return which steps lie near one of the data's, or between two in a region that they seldom visit."""
        distances, rows = self._tree.query(passages, _AROUND)
        ways = (self.fit.passages[rows] - passages[..., None, :]) / np.maximum(distances, 1e-300)[..., None]
        ways *= (distances <= _BETWEEN * self.fit.reach)[..., None]
        opposite = (ways @ ways.swapaxes(-1, -2)).min(axis=(-1, -2)) < _OPPOSITE
        return (distances[..., 0] <= self.fit.reach) | opposite  # type: ignore[no-any-return]

    def _loops(self, candidates: np.ndarray) -> np.ndarray:
        return ((candidates - self.fit.middle) / self.fit.size)[..., : self.fit.channels]  # type: ignore[no-any-return]

    @property
    def trusted(self) -> bool:
        return not self.fit.poor

    def supports(self, candidates: np.ndarray) -> list[tuple[int, float]]:
        loops = self._loops(candidates)
        return list(zip(self._record.counts(loops), self._record.distances(loops).tolist()))

    def told_apart(self, orbits: np.ndarray) -> np.ndarray | slice:
        return self._record.told_apart(self._loops(orbits)) if self.fit.poor else slice(None)

    def close_returns(self, period: int) -> np.ndarray:
        loops, lags = self._record.close_returns(period), range(-(-self.dim // self.fit.channels))
        states = np.concatenate([np.roll(loops, lag, axis=1) for lag in lags], axis=2)[..., : self.dim]
        return states * self.fit.size + self.fit.middle  # type: ignore[no-any-return]

    def unmatched(self, orbits: np.ndarray) -> tuple[tuple[float, ...], ...]:
        loops = self._record.unmatched(self._loops(orbits))
        return tuple(tuple((loop[:, 0] * self.fit.size[0] + self.fit.middle[0]).tolist()) for loop in loops)

    def model_errors(self, candidates: np.ndarray, lyapunov: np.ndarray) -> np.ndarray:
        """Return the most that a refit moves each exponent; infinity if most of them lose the orbit."""
        moves = np.full((len(self._refits), len(candidates)), np.nan)
        for move, refit in zip(moves, self._refits if len(candidates) else ()):
            closed = polish.converged(refit.cheap_stepper(), self.space, candidates)
            gaps = np.abs(closed.points - candidates[closed.source]) / self.fit.size
            if len(closed := closed[(gaps <= _MOVED * self.fit.reach).all(axis=(1, 2))]):
                logs = floquet.eigenvalues_of_product(closed.jacobians.transpose(2, 3, 1, 0))[0].max(axis=1)
                move[closed.source] = np.abs(logs / candidates.shape[1] - lyapunov[closed.source])
        return np.where(np.isnan(moves).mean(axis=0) > 0.5, np.inf, np.fmax.reduce(moves))


class FittedMap(Map):
    """What `fit` returns. Its state is the newest sample of each channel, then those before, in the data's units.

    Searches list only the orbits that the data come near. Each one's `lyapunov_error` is the most that its exponent
    moves when the map is fitted again, to other halves of the data. Its `support` says how the data follow it.
    """

    def __init__(self, fit: Fit) -> None:
        System.__init__(self, _Model(fit, fit.networks[0]))
        self._fit = fit

    @property
    def error(self) -> float:
        """The root mean square error of one step on held-out data, in standard deviations of the data."""
        return self._fit.error

    @property
    def linear_error(self) -> float:
        """The same for the best linear prediction."""
        return self._fit.linear_error

    @property
    def remarks(self) -> tuple[str, ...]:
        """What was left out of the series, and any rounding that it shows."""
        return self._fit.remarks

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .json file, whole or not at all."""
        storage.write(path, self._fit)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "FittedMap":
        """Return the map that `save` wrote. This runs no code."""
        return cls(storage.read(path))

    def __repr__(self) -> str:
        fit = self._fit
        return (
            f"FittedMap({self.name}, dim={self.dim}, delay={fit.delay}, from {fit.samples:,} "
            f"{'maxima' if fit.peaks else 'samples'}; held-out error {fit.error:.2%} of the standard deviation, "
            f"linear {fit.linear_error:.0%}{''.join('; ' + printable(remark) for remark in fit.remarks)})"
        )


def fit_of(system: FittedMap) -> Fit:
    """Return all that a fitted map consists of."""
    return system._fit
