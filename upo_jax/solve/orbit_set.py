"""The orbits known at one period."""

from dataclasses import dataclass, replace

import numpy as np

from upo_jax.backend import devices
from upo_jax.backend.devices import CACHE_ENTRIES
from upo_jax.solve import floquet, identity, polish
from upo_jax.solve.batch import Batch, Joined, rising
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.space import Space

# A core computes the multipliers of what fits its cache, or else this many multiply-adds at a time.
_CHUNK_WORK = 1e9


@dataclass(frozen=True, eq=False)
class OrbitSet(Batch):
    """Distinct prime orbits of one period: by rising Lyapunov exponent, or in a catalogue as they were found."""

    points: np.ndarray  # (n, period, dim)
    radius: np.ndarray  # (n,)
    key: np.ndarray  # (n,)
    residual: np.ndarray  # (n,)
    time: np.ndarray  # (n,)
    log_modulus: np.ndarray  # (n, multipliers)
    phase: np.ndarray  # (n, multipliers)
    hits: np.ndarray  # (n,) the number of batches of candidates that led to each
    rough: np.ndarray  # (n, period, dim): the cheap stepper's own orbit; (n, 0, dim) if that is exact
    error: np.ndarray  # (n,) of the Lyapunov exponent; NaN until the orbit is verified

    @property
    def period(self) -> int:
        return self.points.shape[1]

    @property
    def lyapunov(self) -> np.ndarray:
        return self.log_modulus[:, 0] / self.time

    def index(self, space: Space) -> identity.Index:
        """Return its candidates, ready for others to be looked up."""
        return identity.Index(space, self.points, self.radius, self.key)


def empty(dynamics: Dynamics, period: int) -> OrbitSet:
    """Return an orbit set with no orbits."""
    return unmeasured(dynamics, np.zeros((0, period, dynamics.dim)))


def unmeasured(dynamics: Dynamics, candidates: np.ndarray) -> OrbitSet:
    """Return candidates (n, period, dim) of which nothing else is known."""
    unknown, spectrum = np.full(len(candidates), np.nan), np.full((len(candidates), dynamics.rank), np.nan)
    rough, hits = candidates[:, :0] if dynamics.cheap is dynamics.exact else candidates, np.ones(len(candidates), int)
    radius, key = np.full(len(candidates), identity.LARGEST_RADIUS), identity.keys(dynamics.space, candidates)
    return OrbitSet(candidates, radius, key, unknown, unknown, spectrum, spectrum + 0j, hits, rough, unknown)


def each_once(space: Space, parts: list[OrbitSet], wanted: np.ndarray | bool = True) -> OrbitSet:
    """Return one copy of each orbit among the `wanted` rows of some parts, by rising exponent."""
    radius, key, lyapunov = map(np.concatenate, zip(*((part.radius, part.key, part.lyapunov) for part in parts)))
    rows = identity.distinct(space, Joined([part.points for part in parts]), np.where(wanted, radius, np.nan), key)
    rows = rows[np.broadcast_to(wanted, len(key))[rows]]
    return OrbitSet.gathered(parts, rows[rising(lyapunov[rows])])


def chunks(dynamics: Dynamics, count: int, period: int) -> list[np.ndarray]:
    """Split the indices of candidates into shares whose multipliers one core computes at a time."""
    numbers = count * period * dynamics.dim
    work = numbers * dynamics.exact.cost
    tasks = max(numbers * dynamics.dim * dynamics.pieces / CACHE_ENTRIES, min(work / _CHUNK_WORK, count / 4))
    return np.array_split(np.arange(count), min(count, 1 + int(tasks))) if count else []


def measured(dynamics: Dynamics, closed: polish.Polished, rough: np.ndarray) -> OrbitSet:
    """Return closed candidates with their multipliers, not yet verified."""

    def spectrum(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        part = closed[rows]
        jacobians = np.ascontiguousarray(part.jacobians.transpose(2, 3, 1, 0))
        return floquet.multipliers(*dynamics.tangent_maps(part.points, part.times, jacobians))

    orbit_set = unmeasured(dynamics, closed.points)
    if len(orbit_set) == 0:
        return orbit_set
    spectra = devices.spread(spectrum, chunks(dynamics, len(orbit_set), orbit_set.period), on_host=True)
    log_modulus, phase = map(np.concatenate, zip(*spectra))
    known = {"radius": closed.radius, "residual": closed.residual, "time": closed.times.sum(axis=1)}
    return replace(orbit_set, **known, log_modulus=log_modulus, phase=phase, rough=rough)
