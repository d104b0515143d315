"""The orbits at one value of the parameters, as candidates at another."""

from collections.abc import Iterable, Mapping

import numpy as np

from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.solve import closing, identity, intake, segments
from upo_jax.solve.verify import ACCURACY
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows.dynamics import FlowDynamics

_NEIGHBOURS = 4

Candidates = dict[int, np.ndarray]  # (n, period, dim) by period


def coordinates(params: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the rows of a scan as points (rows, numbers) in the unit cube."""
    columns = np.hstack([values.reshape(len(values), -1) for values in params.values()]).astype(float)
    spans = np.ptp(columns, axis=0)
    return (columns - columns.min(axis=0)) / np.where(spans > 0, spans, 1)  # type: ignore[no-any-return]


def nearest(points: np.ndarray) -> np.ndarray:
    """Return the indices (n, neighbours) of the other points that lie nearest to each."""
    distances = np.linalg.norm(points[:, None] - points, axis=2) + np.diag(np.full(len(points), np.inf))
    return np.argsort(distances, axis=1, kind="stable")[:, : min(_NEIGHBOURS, len(points) - 1)]


def _own(orbits: Orbits, dynamics: Dynamics) -> Candidates:
    arrays = map(np.asarray, listing_of(orbits).column("points"))
    return {points.shape[1]: dynamics.quotient.folded(points) for points in arrays}


def carried(orbits: Orbits, source: Dynamics, target: Dynamics, periods: Iterable[int]) -> Candidates:
    """Return candidates of some periods. Two surveys of a flow may choose two sections, which count them otherwise."""
    parts = list(_own(orbits, target).values())
    if isinstance(source, FlowDynamics) and isinstance(target, FlowDynamics) and source.section != target.section:
        crossed = (segments.crossings(target.cheap, segments.of_returns(source.cheap, points)) for points in parts)
        parts = [x[counts == count, :count] for x, counts in crossed for count in np.unique(counts)]
    wanted = {period: [x for x in parts if x.shape[1] == period] for period in periods}
    return {period: target.quotient.folded(np.concatenate(some)) for period, some in wanted.items() if some}


def lacking(orbits: Orbits, dynamics: Dynamics, candidates: Candidates, count: int | None) -> Candidates:
    """Return the candidates for a search anew, at each period where some lead to an orbit that a result should hold."""
    own, anew = _own(orbits, dynamics), {}
    for period, guesses in candidates.items():
        listed = own.get(period, guesses[:0])
        index = identity.Index(dynamics.space, listed, np.full(len(listed), identity.DEFAULT_RADIUS))
        rough = closing.approach(dynamics, guesses)
        if not len(rough := rough.without(index.matches(rough.points, rough.radius + 10 * dynamics.cheap.error)[0])):
            continue
        found = intake.refined(dynamics, rough.points).orbit_set
        found = found.without(index.matches(found.points, found.radius)[0])
        bar = orbits.of_period(period)[-1].lyapunov - ACCURACY if len(listed) == count else np.inf
        if len(found := found[found.lyapunov + found.error < bar]):
            anew[period] = np.concatenate([listed, found.points])
    return anew
