"""Points of the branch of a large system or a delay equation, by Newton-Krylov steps with the parameter as a border."""

from dataclasses import replace

import numpy as np

from upo_jax.analysis.continuation.curve import MOST_CORRECTIONS, WEIGHTLESS, Curve, Node
from upo_jax.orbits import large
from upo_jax.orbits.orbit import Orbit
from upo_jax.solve.krylov import Recycled, Wanted
from upo_jax.solve.large import record
from upo_jax.solve.large.path import Path
from upo_jax.solve.large.shooting import Border, Candidate, Links
from upo_jax.systems.base import System, model_of
from upo_jax.systems.conditions.alignment import Alignment
from upo_jax.systems.large import setup
from upo_jax.systems.large.propagator import Propagator

# The segments' ends are differenced over this share of the parameter's size.
_DIFFERENCE = 1e-5
# A linear solve leaves at most this share, and a tangent's the second.
_SHARES = (1e-3, 1e-6)
# Within this many times the tolerance, rounding may be what stalls a correction.
_SLACK = 1e3
# Each node takes so long that steps are this many times a small system's.
_STRIDE = 3
# A node has so many multipliers beyond those that expand.
_MORE = 2
# The resolution is chosen anew once the steps' error has grown by this factor.
_GROWN = 8


class LargeCurve(Curve):
    """After the loop, a point holds whole states at its points, their times and the angles."""

    free, leading, stride = True, True, _STRIDE

    def __init__(self, system: System, parameter: str, orbit: Orbit, unit: float) -> None:
        links, self._error = large.links_of(system, orbit, parameter)
        self._first, model = links, model_of(system)
        self._propagator, self._steps = links.propagator, links.candidate.steps
        layout = setup.parameters_along(model, parameter)
        self._entry = int(layout.keywords(np.arange(len(layout.vector())))[parameter])
        self._given = model.kind == "flow" and getattr(model, "section", None) is not None
        self._recycled: Recycled | None = None
        space = replace(model.geometry()[0], extent=np.resize(self._propagator.scale, model.dim) * np.sqrt(model.dim))
        super().__init__(orbit, space, Alignment(model.conditions.group, space), unit)
        self.precision = 10 * self._tolerance

    @property
    def _tolerance(self) -> float:
        return max(record.tolerance_for(self._error), 1e-11)

    def _vector(self, points: np.ndarray, times: np.ndarray, angles: np.ndarray, value: float) -> np.ndarray:
        rest = np.concatenate([points.ravel(), times, angles]) / WEIGHTLESS
        return np.concatenate([(points[:, : len(self.loop_unit)] / self.loop_unit).ravel(), rest, [value / self.unit]])

    def _point(self, candidate: Candidate, value: float) -> np.ndarray:
        return self._vector(candidate.points, candidate.times, candidate.twist.angles, value)

    def _at(self, value: float) -> Propagator:
        params = self._propagator.numbers.params.copy()
        params[self._entry] = value
        return self._propagator.at(params)

    def _candidate(self, point: np.ndarray) -> Candidate:
        twist, rest = self._first.candidate.twist, point[self.size : -1] * WEIGHTLESS
        points, times, angles = np.split(rest, len(rest) - len(twist.angles) - np.array([self.period, 0]))
        points = self._propagator.lifted(points.reshape(self.period, -1))
        return Candidate(points, times, self._steps, twist._replace(angles=angles))

    def _links(self, point: np.ndarray) -> Links:
        return Links(self._at(self.value(point)), self._candidate(point))

    def _border(self, links: Links, value: float, normal: np.ndarray) -> Border:
        change = _DIFFERENCE * max(abs(value), abs(self.unit) * _DIFFERENCE**0.5)
        above, below = (Links(self._at(value + side * change), links.candidate) for side in (1, -1))
        ends, excess = links.propagator.alignment.gap(above.ends, below.ends), above.excess - below.excess
        row = np.zeros(links.candidate.points.shape)
        row[:, : len(self.loop_unit)] = normal[: self.size].reshape(self.period, -1) * np.sqrt(links.propagator.rows)
        return Border(ends * (rate := self.unit / (2 * change)), excess * rate, np.append(row, normal[-1]))

    def _solved(self, links: Links, border: Border, share: float, along: bool = False) -> np.ndarray:
        """Return a step as a change of the point; NaN if there is none."""
        hookstep, self._recycled = links.hookstep(share, self._recycled, border, along)
        if hookstep is None:
            return np.nan * self._point(links.candidate, 0)
        step = hookstep.within(np.inf)[0]
        return self._vector(*links.changes(step), step[-1] * self.unit)

    def given(self, value: float) -> np.ndarray:
        return self._point(self._first.candidate, value)

    def corrected(self, guess: np.ndarray, normal: np.ndarray, heading: np.ndarray) -> Node | None:
        point, last, border = guess, np.inf, None
        for _ in range(MOST_CORRECTIONS):
            there = self._at(self.value(point))
            if not (np.isfinite(point).all() and (self._candidate(point).times > 0).all() and (there.delays > 0).all()):
                return None
            stalled = not (links := self._links(point)).size <= last / 2
            if links.size <= self._tolerance * (_SLACK if stalled else 1):
                along = self._solved(links, self._border(links, self.value(point), normal), _SHARES[1], along=True)
                return self._node(point, along * np.copysign(1, along @ heading), links)
            if stalled or links.size == np.inf:
                return None
            border = border or self._border(links, self.value(point), normal)
            share = max(min(links.size, _SHARES[0]), self._tolerance / links.size / 4)
            point, last = point + self._solved(links, border, share), links.size
        return None

    def _node(self, point: np.ndarray, tangent: np.ndarray, links: Links) -> Node | None:
        wanted = record.wanted_of(links, self._tolerance, _MORE)
        spectrum = links.spectrum(wanted._replace(more=_MORE))
        if spectrum is None or not np.isfinite(tangent).all():
            return None
        moduli, times = np.maximum(np.abs(spectrum.values), np.finfo(float).tiny), links.candidate.times
        residual = max(np.abs(links.defects).max() * np.sqrt(links.propagator.size), self._error)
        sizes = links.propagator.tick * times, float(residual), links.travel, 0.0, 0.0
        return Node(point, tangent / np.linalg.norm(tangent), np.log(moduli), spectrum.values / moduli, *sizes)

    def node(self, point: np.ndarray, tangent: np.ndarray) -> Node:
        node = self._node(point, tangent, self._links(point))
        assert node is not None  # it lies between two nodes that had their multipliers
        return node

    def kernel(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        links = self._links(point)
        spectrum = links.spectrum(Wanted(self._tolerance, more=_MORE))
        assert spectrum is not None
        gaps = np.abs(spectrum.values - 1)
        critical = spectrum.vectors[gaps <= gaps.min() + record.SAME]
        way = ((rng.normal(size=len(critical)) * np.exp(1j * rng.normal(size=len(critical)))) @ critical).real
        # The vector comes round to itself but for a change of the duration and the angles.
        border = self._border(links, self.value(point), self.like(point, 0 * point))
        unknowns = np.pad(way, (0, len(links.neutral) + len(links.excess) + 1))
        unknowns[len(way) :][: len(links.neutral)] = (
            links.neutral @ links.swept(unknowns[None], border)[0][0, : len(way)]
        )
        first = self._vector(*links.changes(links.swept(unknowns[None], border)[1][0]), 0)
        first /= np.linalg.norm(first)
        second = self._solved(
            links, self._border(links, self.value(point), np.append(0 * point[1:], 1)), _SHARES[0], True
        )
        second -= first * (first @ second)
        return np.array([first, second / np.linalg.norm(second)])

    def recut(self, node: Node) -> Node:
        links, value = self._links(node.point), self.value(node.point)
        there, candidate = links.propagator, links.candidate
        error, stretched = record.step_error(links), (candidate.times / candidate.steps).max() / there.longest
        if error <= _GROWN * max(self._error, self._tolerance) and stretched < 1.1 and record.is_rich(there, candidate):
            return node
        before = self._propagator, self._steps, self._error
        rough = setup.fitted(there, candidate.points[0], candidate.time)[0]
        links, self._error = record.resolved(replace(rough, scale=there.scale), candidate)
        self._propagator, self._steps = links.propagator, links.candidate.steps
        point = self._point(links.candidate, value)
        heading = self.like(point, node.tangent)
        if (other := self.corrected(point, heading, heading)) is None:
            self._propagator, self._steps, self._error = before
        return other or node

    def orbit(self, node: Node) -> Orbit:
        """Its points are its returns, as long as it makes as many as it did."""
        candidate = self._candidate(node.point)
        there = self._at(self.value(node.point))
        path = Path(there, candidate._replace(steps=np.maximum(self._steps, there.steps_for(candidate.times))))
        times = candidate.starts
        if len(returns := path.crossings(self._given)) == self.period:
            first = np.abs((returns / path.time + 0.5) % 1 - 0.5).argmin()
            times = np.roll(returns, -first) - path.time * (returns[first] > path.time / 2) * (
                np.arange(self.period) == 0
            )
        cut = record.cut_at(path, times, tuple(self.origin.symmetry))
        multipliers = np.exp(node.log_modulus) * node.phase
        return large.orbit_at(there, cut, path.time, multipliers[: there.model.multipliers], node.residual)
