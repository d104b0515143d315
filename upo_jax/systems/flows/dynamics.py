"""What a flow has beyond a return map: the curves between its points, and multipliers from short pieces of them."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from upo_jax.backend.executor import Route
from upo_jax.systems import bases, routes
from upo_jax.systems.conditions.quotient import composed, log_volume_of
from upo_jax.systems.dynamics import Dynamics, Factors, Legs
from upo_jax.systems.flows import quadrature
from upo_jax.systems.flows.impacts import Impacts
from upo_jax.systems.flows.integrate import RETURNED
from upo_jax.systems.flows.routes import field_gaps
from upo_jax.systems.flows.sections import Across, InvariantPeaks, Peaks
from upo_jax.systems.flows.stepper import FlowStepper

# A curve's samples are integrated from this many nodes in each leg.
_NODES = 16
# An integration's error is measured against one with this many times the tolerance.
_COARSER = 50.0
# A finer integration may end this many times the noise away, for each unit of a return's slope.
_AGREED = 1e4
# The field is compared with JAX's own this far from an orbit's points, in extents, since those may lie on a switch.
_BESIDE = 1e-6
# After this share of a return, a point has left a plane that it began on.
_DEPARTED = 1e-4
# A piece that shrinks every direction by this factor is cut into parts, and those again, so many times at most.
_FAINT = 1e-2
_PARTS = 8
_MOST_CUTS = 3
# A piece has lost a direction if it shrinks that to this many times the noise.
_SINGULAR = 100.0
# The state before an impact is taken this share of `Timing.at_once` earlier.
_BESIDE_IMPACT = 0.05


@dataclass(frozen=True, eq=False, kw_only=True)
class FlowDynamics(Dynamics):
    """A flow made ready for searching."""

    cheap: FlowStepper
    exact: FlowStepper
    fine: FlowStepper  # with far shorter steps, which jump over no pulse that is likely to be meant
    trajectory: np.ndarray  # (n, dim): samples along x0's trajectory
    crossings: list[np.ndarray]  # the times at which each of the survey's trajectories returned
    wait: float  # the usual time of a return
    segments: int  # that a seed for multiple shooting has in each return
    resolved: bool  # whether the pieces are short enough for the strongest contraction
    loose: FlowStepper | None = None  # gives the multipliers, where the exact stepper's tangents are too expensive

    @property
    def route(self) -> Route:  # type: ignore[override]
        return self.cheap.route

    @property
    def rank(self) -> int:
        return max(1, self.dim - self._neutral_count)

    @property
    def expensive(self) -> bool:
        return self.exact.for_closing is not None

    @property
    def surveyed_section(self) -> np.ndarray:
        at_peaks = isinstance(self.exact.rule.section, Peaks | InvariantPeaks)
        return self.exact.args.timing.section if at_peaks else np.zeros(0)

    @property
    def guarded(self) -> bool:
        return self.exact.rule.guards is not None

    @property
    def _neutral_count(self) -> int:
        return (self.section is not None) + self.exact.rule.conditions.neutral_count

    def coarse(self) -> "FlowDynamics":
        def coarser(stepper: FlowStepper) -> FlowStepper:
            scheme = stepper.args.timing.scheme
            return replace(stepper, for_closing=None).retimed(
                scheme=scheme._replace(tolerance=_COARSER * scheme.tolerance)
            )

        # Where a piece is one step, its length sets the error.
        pieces = -(-2 * self.pieces // 3)
        return replace(self, exact=coarser(self.exact), loose=self.loose and coarser(self.loose), pieces=pieces)

    def backdrop(self) -> np.ndarray:
        return self.trajectory

    def velocity(self, x: np.ndarray, t: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the velocities at points (dim, n), in extents."""
        return self.fine.carried(x, t, 0).control.velocity / self.space.extent[:, None]

    def confirmed(self, x: np.ndarray, time: np.ndarray, slope: np.ndarray) -> np.ndarray:
        images, fine_times = self.fine.advance(x)
        gaps = self.space.distance(images.T, np.roll(x, -1, axis=1).T).T
        agreed = gaps <= _AGREED * max(self.exact.noise, self.fine.noise) * slope
        if not self.route.obstacle():  # no orbit is accepted on the word of the fused code alone
            beside = self.space.moved(x.reshape(self.dim, -1).T, np.full(self.dim, _BESIDE))
            agreed &= field_gaps(self.cheap, self.route, beside).reshape(agreed.shape) <= routes.TOLERANCE
        if self.guarded:
            legs = Legs(x.reshape(self.dim, -1), np.zeros(fine_times.size), fine_times.ravel())
            agreed &= self.impacts_on(legs).doubtful.reshape(agreed.shape) == 0
        return agreed.all(axis=0) & (np.abs(fine_times.sum(axis=0) - time) < _DEPARTED * fine_times.min(axis=0))

    def impacts_on(self, legs: Legs) -> Impacts:
        """Return what each leg meets."""
        return self.exact.carried(*legs).control.impacts or Impacts(*np.zeros((3, len(legs.times))))

    def impact_times(self, legs: Legs, samples: int) -> np.ndarray:
        """Return the times (impacts, 2) on each side of an orbit's impacts, one at most to each of some samples."""
        count, times, _ = self.exact.path(legs.starts, legs.phases, legs.times / samples, samples).impacts
        times = (times - legs.phases + np.cumsum(legs.times) - legs.times).T[np.diff(count, axis=0, prepend=0).T > 0]
        return np.clip(times[:, None] + _BESIDE_IMPACT * self.exact.args.timing.at_once * np.array([-1, 0]), 0, None)  # type: ignore[no-any-return]

    def most_returns(self, time: float) -> int:
        """Return the most returns that trajectories make in a time."""
        counts = [(np.searchsorted(t, t + time) - np.arange(len(t))).max(initial=1) - 1 for t in self.crossings]
        return int(max(*counts, time / self.wait))

    def pieces_of(self, legs: Legs, pieces: int, columns: int) -> list[np.ndarray]:
        """Follow legs in equal pieces. Return the pieces' ends, the velocities there in extents, and their
        tangent maps, with the pieces along the axis before the last."""
        length, shape = legs.times / pieces, (pieces, len(legs.times))
        path = self.exact.path(legs.starts, legs.phases, length * (pieces > bool(columns)), pieces - bool(columns))
        if not columns:
            return [path.x, path.velocity / self.space.extent[:, None, None]]
        x = np.concatenate([legs.starts[:, None], path.x], axis=1)
        t = legs.phases + length * np.arange(pieces)[:, None]
        flight = self.exact.carried(x.reshape(self.dim, -1), t.ravel(), np.tile(length, pieces), columns)
        parts = flight.place.x, flight.control.velocity / self.space.extent[:, None], self.exact.tangents(flight)
        return [part.reshape(*part.shape[:-1], *shape) for part in parts]

    def tangent_maps(self, candidates: np.ndarray, times: np.ndarray, jacobians: np.ndarray) -> Factors:
        """A whole return's Jacobian has lost the contracting directions to rounding; short pieces keep them."""
        return self.tangents_of(
            Legs(candidates.T.reshape(self.dim, -1), np.zeros(times.size), times.T.ravel()), len(candidates)
        )

    def tangents_of(self, legs: Legs, count: int) -> Factors:
        """Return `tangent_maps` for `count` candidates: all their first legs, then their second ones, and so on."""
        if self.loose is not None:
            return replace(self, exact=self.loose, fine=self.loose, loose=None).tangents_of(legs, count)
        if self._neutral_count >= self.dim:  # nothing is left to perturb
            return Factors(np.ones((1, 1, 1, count)))
        ends, velocity, tangents = (
            part.reshape(*part.shape[:-1], -1, count).swapaxes(-2, -3).reshape(*part.shape[:-2], -1, count)
            for part in self.pieces_of(legs, self.pieces, self.dim)
        )
        after = self._bases(ends, velocity)
        starts, before, joints = np.roll(ends, 1, axis=1), np.roll(after, 1, axis=2), np.zeros(count)
        if self.group is not None:  # a symmetry carries each leg's end to the next one's start
            last, first = starts[:, :: self.pieces], legs.starts.reshape(self.dim, -1, count)
            turn, drifts = self.quotient.joined(last, first)[1], map(self.quotient.neutral, (last, first))
            joints = log_volume_of(self.exact.rule.conditions, turn, *drifts).sum(axis=0)
            before[:, :, :: self.pieces], last[:] = composed(turn, before[:, :, :: self.pieces]), first
        if self.resolved:
            return Factors(composed(after.swapaxes(0, 1), tangents, before), None, self._zeros(tangents))
        phases, times = (np.repeat(part.reshape(-1, count), self.pieces, axis=0) for part in legs[1:])
        phases += times / self.pieces * (np.arange(len(times)) % self.pieces)[:, None]
        pieces = Legs(starts, phases, times / self.pieces)
        matrices = self._sharpened(pieces, before, tangents, after, _MOST_CUTS)
        if self.guarded:
            return Factors(matrices)
        return Factors(matrices, quadrature.log_volumes(self.fine, legs).reshape(-1, count).sum(axis=0) + joints)

    def _zeros(self, tangents: np.ndarray) -> np.ndarray | None:
        """Return how many dimensions the resets lose in candidates' short pieces (dim, dim, pieces, n)."""
        if not self.guarded:
            return None
        sizes = np.linalg.svd(np.nan_to_num(tangents.T), compute_uv=False)
        lost = sizes < _SINGULAR * self.exact.noise * np.clip(sizes[..., :1], 1, _SINGULAR)
        return lost.sum(axis=2).max(axis=1) * np.isfinite(tangents).all(axis=(0, 1, 2))  # type: ignore[no-any-return]

    def _bases(self, x: np.ndarray, velocity: np.ndarray) -> np.ndarray:
        """The flow carries its own direction along, so the trivial multiplier goes with that; others likewise."""
        neutral = [*[velocity] * (self.section is not None), *self.quotient.neutral(x)]
        return bases.across(neutral) if neutral else np.eye(self.dim)[..., None, None] + 0 * velocity

    def _sharpened(
        self, legs: Legs, before: np.ndarray, tangents: np.ndarray, after: np.ndarray, cuts: int
    ) -> np.ndarray:
        """Return tangent maps between bases, anew from shorter pieces wherever even their largest part was lost."""
        maps = composed(after.swapaxes(0, 1), tangents, before)
        lost = np.abs(maps).max(axis=(0, 1)) < _FAINT * np.maximum(np.abs(tangents).max(axis=(0, 1)), 1)
        if cuts == 0 or not lost.any():
            return maps
        legs = Legs(*(part[..., lost] for part in legs))
        ends, velocity, tangents = self.pieces_of(legs, _PARTS, self.dim)
        within = self._bases(ends[:, :-1], velocity[:, :-1])
        frames = np.concatenate([before[:, :, None, lost], within, after[:, :, None, lost]], 2)
        times = np.tile(legs.times / _PARTS, (_PARTS, 1))
        starts = np.concatenate([legs.starts[:, None], ends[:, :-1]], axis=1)
        parts = Legs(starts, legs.phases + times * np.arange(_PARTS)[:, None], times)
        factors = self._sharpened(parts, frames[:, :, :-1], tangents, frames[:, :, 1:], cuts - 1)
        maps[..., lost] = reduce(np.matmul, factors.transpose(2, 3, 0, 1)[::-1]).transpose(1, 2, 0)
        return maps

    @cached_property
    def _across(self) -> FlowStepper:
        stepper = replace(self.exact, rule=replace(self.exact.rule, section=Across()))
        return stepper.retimed(section=np.zeros(2 * self.dim))

    def _planes(self, x: np.ndarray) -> np.ndarray:
        """Return the numbers of the sections `Across` the flow at points (dim, n)."""
        return np.concatenate([self.velocity(x) / self.space.extent[:, None], x])

    def planes_of(self, legs: Legs) -> np.ndarray:
        """Return, for each leg of one orbit, a time after which it next meets the plane `Across` its end, and that."""
        nodes = self.pieces_of(legs, 4 * _NODES, 0)[0]
        ends = np.roll(legs.starts, -1, axis=1) if self.group is None else nodes[:, -1]
        planes, nodes = self._planes(ends), nodes[:, :-1]
        gaps = self.space.difference(nodes, planes[self.dim :, None], axis=0) * self.space.extent[:, None, None]
        shares = np.arange(1, 4 * _NODES)[:, None] / (4 * _NODES)
        above = np.where((planes[: self.dim, None] * gaps).sum(axis=0) >= 0, shares, 0).max(axis=0)
        return np.column_stack([legs.times * (1 + 2 * above) / 3, planes.T])

    def _reached(self, x: np.ndarray, targets: np.ndarray, limit: np.ndarray, near: float) -> list[np.ndarray]:
        """Return where and when points (dim, n) first come `near` to targets, or else nearest, within a time."""
        image, time, best = np.full(x.shape, np.nan), np.full(len(limit), np.nan), np.full(len(limit), np.inf)
        going, t, planes = np.arange(len(limit)), np.zeros(len(limit)), self._planes(targets)
        while len(going):
            flight = self._across.flown(x, t, limit[going], t + _DEPARTED * self.wait, 0, planes)
            gap = self.space.distance(flight.place.x.T, targets.T[going])
            gap[flight.control.status != RETURNED] = np.nan
            rows = going[better := gap < best[going]]
            image[:, rows], time[rows], best[rows] = flight.place.x[:, better], flight.place.t[better], gap[better]
            left = gap > near
            going, x, t, planes = going[left], flight.place.x[:, left], flight.place.t[left], planes[:, left]
        return [image, time]

    def steps_to(self, x: np.ndarray, targets: np.ndarray, limit: np.ndarray, near: float) -> list[np.ndarray]:
        """Points need not lie on this flow's section: they may be from a search by duration, or from another survey."""
        image, time = self.exact.advance(x)
        if self.section is not None and (off := ~(self.space.distance(image.T, targets.T) <= near)).any():
            image[:, off], time[off] = self._reached(x[:, off], targets[:, off], limit[off], near)
        return [image, time]

    def begun_at(self, ring: Legs, point: np.ndarray, near: float) -> Legs | None:
        """Return an orbit's many short legs from one of its points on, or None if it does not come `near` to that."""
        if self.section is None:
            return ring if self.space.distance(ring.starts[:, 0], point) <= near else None
        targets = np.repeat(point[:, None], len(ring.times), axis=1)
        image, time = self._reached(np.roll(ring.starts, 1, axis=1), targets, 3 * ring.times, near)
        time = np.where(self.space.distance(image.T, point) <= near, time - np.roll(ring.times, 1), np.nan)
        if not (time > 0).any():
            return None
        k = int(np.nanargmin(np.where(time > 0, time, np.nan)))
        starts, times = np.roll(ring.starts, -k - 1, axis=1), np.roll(ring.times, -k - 1)
        times = np.concatenate([[times[-1] - time[k]], times[:-1], [time[k]]])
        return Legs(np.column_stack([point, starts]), 0 * times, times)

    def curve(self, legs: Legs, wanted: np.ndarray) -> np.ndarray:
        """Return the points (n, dim) that the legs of one orbit come to at some times."""
        ends, times = self.pieces_of(legs, _NODES, 0)[0], legs.times
        nodes = np.concatenate([legs.starts[:, None], ends[:, :-1]], axis=1).swapaxes(1, 2).reshape(self.dim, -1)
        within = times[:, None] * np.arange(_NODES) / _NODES
        phases, node_times = ((first[:, None] + within).ravel() for first in (legs.phases, np.cumsum(times) - times))
        node = np.searchsorted(np.maximum.accumulate(node_times), wanted, side="right") - 1
        return self.space.reduced(self.exact.carried(nodes[:, node], phases[node], wanted - node_times[node]).place.x.T)
