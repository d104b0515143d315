"""Find, name and locate the bifurcations between two neighbouring nodes of a branch.

Newton's method is singular at a branch point, so no orbit is closed at a bifurcation itself. Two are closed
just either side of it, and it is located on the cubic between them.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from upo_jax.analysis.continuation.branch import BRANCH_POINT, FOLD, MERGED, NEIMARK_SACKER, PERIOD_DOUBLING
from upo_jax.analysis.continuation.curve import Curve, Node, interpolated

# A complex pair whose log modulus is below this is taken to be on the unit circle, as a conservative
# system's are. It is also how near to +1 a multiplier may be for an orbit to count as a bifurcation itself.
_NEUTRAL = 1e-7
# A multiplier whose phase has a smaller imaginary part is real. Two that collide are only known this well.
_REAL = 1e-4
# The two orbits lie this share of a step to either side. The cubic's error goes with its fourth power.
_BESIDE = 1 / 128
# A multiplier that a node does not list contracts. It is taken to have this log modulus.
_UNLISTED = -1.0

Test = Callable[[Node], float]


class Event(NamedTuple):
    """A bifurcation, or MERGED for the period doubling at which the branch itself is born."""

    kind: str
    node: Node


def is_singular(node: Node) -> bool:
    """Return whether a multiplier is +1, so that the branch's direction is not defined by the parameter."""
    return bool(((np.abs(node.log_modulus) < _NEUTRAL) & (np.abs(node.phase - 1) < _REAL)).any())


def events(curve: Curve, a: Node, b: Node) -> list[Event]:
    """Return the bifurcations between two nodes, in order."""
    found = [event for k in range(max(len(a.phase), len(b.phase))) if (event := _crossing(curve, a, b, k))]
    # Both of a complex pair cross, and under a symmetry so may two real multipliers.
    found = [e for i, e in enumerate(found) if not any(_coincide(e, other, a, b) for other in found[:i])]
    if (a.tangent[-1] > 0) != (b.tangent[-1] > 0):
        others = [event for event in found if event.kind != BRANCH_POINT]
        found = [*others, _turn(curve, a, b, crossed=len(others) < len(found))]
    return sorted(found, key=lambda event: event.node.point @ (b.point - a.point))


def _coincide(one: Event, other: Event, a: Node, b: Node) -> bool:
    gap = np.linalg.norm(one.node.point - other.node.point)
    return one.kind == other.kind and bool(gap < _REAL * np.linalg.norm(b.point - a.point))


def _crossing(curve: Curve, a: Node, b: Node, k: int) -> Event | None:
    """Return where the k-th multiplier crosses or leaves the unit circle, if it does."""
    # A contracting multiplier of a conservative system leaves the circle too, but its partner tells of that.
    on_circle = [abs(size) < _NEUTRAL and abs(phase.imag) > _NEUTRAL for size, phase in (_kth(a, k), _kth(b, k))]
    level = _NEUTRAL if any(on_circle) else 0.0
    if (_kth(a, k)[0] > level) == (_kth(b, k)[0] > level):
        return None
    node = _located(curve, a, b, lambda node: _kth(node, k)[0] - level)
    if abs((phase := _kth(node, k)[1]).imag) > _REAL:
        return Event(NEIMARK_SACKER, node)
    return Event(BRANCH_POINT if phase.real > 0 else PERIOD_DOUBLING, node)


def _kth(node: Node, k: int) -> tuple[float, complex]:
    """Return a multiplier's log modulus and phase."""
    return (node.log_modulus[k], node.phase[k]) if k < len(node.phase) else (_UNLISTED, 1)


def _turn(curve: Curve, a: Node, b: Node, crossed: bool) -> Event:
    """Return where the parameter turns back. At a fold a multiplier crosses +1; at a pitchfork it only touches."""
    asymmetry = curve.asymmetry
    if not crossed and len(curve.loop(a.point)) % 2 == 0 and asymmetry(a) @ asymmetry(b) < 0:
        return Event(MERGED, _located(curve, a, b, lambda node: asymmetry(a) @ asymmetry(node)))
    return Event(FOLD if crossed else BRANCH_POINT, _located(curve, a, b, lambda node: node.tangent[-1]))


def _located(curve: Curve, a: Node, b: Node, test: Test) -> Node:
    """Return the node between a and b at which a test that differs in sign on them is zero."""
    share, nodes = _root(curve, a, b, test), [a]
    for beside in (share - _BESIDE, share + _BESIDE):
        guess, heading = interpolated(a, b, beside)
        if 0 < beside < 1 and (node := curve.corrected(guess, heading, heading)):
            nodes.append(node)
    a, b = next((p, q) for p, q in pairwise([*nodes, b]) if test(p) * test(q) <= 0)
    return curve.between(a, b, _root(curve, a, b, test))


def _root(curve: Curve, a: Node, b: Node, test: Test) -> float:
    from scipy.optimize import brentq  # a third of a second to import

    def at(share: float) -> float:
        return test(a if share == 0 else b if share == 1 else curve.between(a, b, share))

    return brentq(at, 0, 1, xtol=curve.precision, disp=False)
