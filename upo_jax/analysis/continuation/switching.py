"""Branch switching: the first orbit of the branch that is born at a bifurcation.

A doubled orbit, run twice, is at a branch point of twice the period. There the closing condition has two null
directions. The new branch is met in a plane that lies a little way off, and that the old branch does not cross.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from upo_jax.analysis.continuation import branch
from upo_jax.analysis.continuation.arclength import DenseCurve
from upo_jax.analysis.continuation.branch import Bifurcation
from upo_jax.analysis.continuation.curve import Curve, Node
from upo_jax.analysis.continuation.large import LargeCurve
from upo_jax.analysis.continuation.walk import FIRST_STEP, SHORTEST_STEP, drift
from upo_jax.errors import InputError
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.base import System, model_of, moved_to
from upo_jax.systems.conditions.alignment import Alignment
from upo_jax.systems.model import Model

_NO_BRANCH = {
    branch.FOLD: "No other branch is born at a fold: the orbit's own turns back, and follow goes round it.",
    branch.NEIMARK_SACKER: "No periodic branch is born at a Neimark-Sacker point, but an invariant torus. For the "
    "orbits that lock on it, search at a value beyond.",
}
# A multiplier this near to +1 or -1 is the critical one. Two that collide are only known about this well.
_CRITICAL = 1e-3
# The two halves of a branch are images of each other if their values differ by less than this share of the advance.
_MIRRORED = 0.5
# An orbit is its own image if its halves differ by less than this share of its distance from the bifurcation.
_OWN_IMAGE = 1e-3


class Birth(NamedTuple):
    """A branch as it begins."""

    curve: Curve
    orbit: Orbit | None  # at the bifurcation, unless that is the node's
    node: Node


def refuse_barren(bifurcation: Bifurcation, parameter: str) -> None:
    """Refuse a bifurcation at which no branch along a parameter is born."""
    if bifurcation.kind not in (branch.PERIOD_DOUBLING, branch.BRANCH_POINT):
        raise InputError(_NO_BRANCH.get(bifurcation.kind, f"There is no bifurcation of the kind {bifurcation.kind!r}."))
    if bifurcation.parameter not in (None, parameter):
        raise InputError(
            f"This bifurcation was found along {bifurcation.parameter}, not {parameter}. Follow its branch along that "
            "first, and then one of the new orbits along the other."
        )


def curve_of(system: System, parameter: str, orbit: Orbit, unit: float) -> Curve:
    """Return the curve through an orbit that suits the system's size."""
    return (LargeCurve if model_of(system).matrix_free else DenseCurve)(system, parameter, orbit, unit)


def _images(model: Model) -> Any:
    return Alignment(model.conditions.group, model.subject().space) if model.matrix_free else model.dynamics.quotient


def _ending_at(model: Model, orbit: Orbit, end: np.ndarray) -> Orbit:
    """Return an orbit with the symmetry that carries its start to a point."""
    if (group := model.conditions.group) is None:
        return orbit
    _, (element,), angles = _images(model).matched(orbit.points[:1].T, end[:, None])
    return replace(orbit, symmetry=group.words[element], shift=group.shift_of(angles[:, 0].tolist()))


def _doubled(model: Model, orbit: Orbit) -> Orbit:
    def later(points: np.ndarray) -> np.ndarray:
        if (group := model.conditions.group) is None:
            return points
        angles = np.tile(group.angles_of(orbit.shift)[:, None], points.size // model.dim)
        return _images(model).applied(points.reshape(-1, model.dim).T, orbit.symmetry, angles).T.reshape(points.shape)  # type: ignore[no-any-return]

    points, history = (None if x is None else np.concatenate([x, later(x)]) for x in (orbit.points, orbit.history))
    twice: Any = {"points": points, "history": history, "period": 2 * orbit.period, "time": 2 * orbit.time}
    return _ending_at(
        model, replace(orbit, multipliers=orbit.multipliers**2, **twice), later(later(orbit.points[:1]))[0]
    )


def _halved(model: Model, orbit: Orbit) -> Orbit:
    """Return the first half of an orbit that repeats. Its multipliers are not yet known."""
    period, history = orbit.period // 2, None if orbit.history is None else orbit.history[: orbit.period // 2]
    half = replace(orbit, points=orbit.points[:period], history=history, period=period, time=orbit.time / 2)
    return _ending_at(model, half, orbit.points[period])


def _across(curve: Curve, point: np.ndarray, tangent: np.ndarray | None, rng: np.random.Generator) -> np.ndarray:
    """Return the null direction that is normal to the old branch."""
    kernel = curve.kernel(point, rng)
    if tangent is None:
        return kernel[0]  # type: ignore[no-any-return]
    along = np.array([curve.visible(way) @ (tangent / curve.units()) for way in kernel])
    return np.array([along[1], -along[0]]) @ kernel / np.linalg.norm(along)  # type: ignore[no-any-return]


def _beside(curve: Curve, point: np.ndarray, tangent: np.ndarray | None, span: tuple[float, float]) -> Node | None:
    """Return a node of the new branch, within a span of values. Of its two halves, that towards `stop` is taken."""
    rng, length, origin = np.random.default_rng(0), FIRST_STEP, curve.node(point, point)
    while length > max(SHORTEST_STEP, 10 * curve.precision):
        way = _across(curve, point, tangent, rng)  # where symmetry makes several critical, each is another mixture
        way *= np.sign(way[np.argmax(np.abs(way))])
        a, b = (curve.corrected(point + length * side, side, side) for side in (way, -way))
        if a is not None and b is not None and drift(curve, origin, a) <= 1 and drift(curve, origin, b) <= 1:
            node = b if b.point[-1] - a.point[-1] > _MIRRORED * abs(a.point[-1] - point[-1]) else a
            if span[0] <= node.point[-1] <= span[1]:
                return node
        length /= 2
    return None


def born(system: System, bifurcation: Bifurcation, parameter: str, stop: float, back: float) -> Birth:
    """Return the other branch at a bifurcation of a system that has its value."""
    value, orbit, tangent, model = bifurcation.value, bifurcation.orbit, bifurcation.tangent, model_of(system)
    node: Any = None
    unit, doubles = stop - value, bifurcation.kind == branch.PERIOD_DOUBLING
    if doubles and (np.abs(orbit.multipliers + 1) < _CRITICAL).any():
        orbit, tangent = _doubled(model, orbit), None
    elif doubles and orbit.period % 2 == 0:  # a doubled branch has ended here, on that of half its period
        curve = curve_of(system, parameter, _halved(model, orbit), unit)
        if node := curve.first(value):
            return Birth(curve, None, node)
    if (np.abs(orbit.multipliers - 1) < _CRITICAL).any():
        curve = curve_of(system, parameter, orbit, unit)
        node = _beside(curve, point := curve.given(value), tangent, (back / unit, stop / unit))
    if node and doubles and np.abs(curve.asymmetry(node)).max() < _OWN_IMAGE * np.abs(node.point - point)[:-1].max():
        half, there = _halved(model, curve.orbit(node)), curve.value(node.point)
        curve = curve_of(moved_to(system, parameter, there), parameter, half, unit)
        node = curve.first(there, way=node.tangent[-1])
        orbit = bifurcation.orbit
    if not node:
        raise InputError(
            f"No other branch of {system.name} was found at {parameter} = {value:.10g}, between back and stop. Give a "
            "bifurcation from follow. If several multipliers are critical there, search at a value close by."
        )
    return Birth(curve, orbit, node)
