"""Pseudo-arclength continuation: step along an orbit's branch by its length, and so round its folds."""

from dataclasses import dataclass, field

import numpy as np

from upo_jax.analysis.continuation import bifurcations, branch
from upo_jax.analysis.continuation.bifurcations import Event
from upo_jax.analysis.continuation.curve import Curve, Node, onward

# Steps along the branch, in units of the extents and of the distance from the start to `stop`.
FIRST_STEP = 0.005
_LONGEST_STEP = 0.04
SHORTEST_STEP = 1e-11
_GROWTH = 1.6
# At a step this short, a flow's orbit is taken to be leaving its section.
_OFF_SECTION = 1e-5
# Within a step, the branch may turn by this angle, and a multiplier, as mu / (1 + |mu|), may move this far.
# So no multiplier crosses the unit circle twice unseen, however narrow the window between.
_MOST_TURN = 0.15
_MOST_DRIFT = 0.08
# The log of a return's time may change by this, so that no step lands on the same orbit run twice.
_MOST_SLOWING = 0.3
# A branch has ended when its orbit is this many extents from the first, or a flow's moves only this far.
_FAR = 1e6
_SHRUNK = 1e-3
# A point this near the first, in units of a step, is the first again.
_SAME = 1e-4


def drift(curve: Curve, a: Node, b: Node) -> float:
    """Return how far the multipliers move from one node to the next, as a share of what a step allows."""
    old, new = (node.phase / (1 + np.exp(-node.log_modulus)) for node in (a, b))
    gaps, shared = np.abs(old[:, None] - new), min(len(old), len(new))
    moves = [gaps.min(axis=1), gaps.min(axis=0), np.abs(np.abs(old[:shared]) - np.abs(new[:shared]))]
    if curve.leading:  # one that is not listed may lie anywhere within the last that is, and within the unit circle
        moves[:2] = (np.minimum(m, np.abs(x) - min(abs(y[-1]), 0.5)) for m, x, y in zip(moves, (old, new), (new, old)))
    return float(np.concatenate(moves).max()) / _MOST_DRIFT


def _change(curve: Curve, a: Node, b: Node) -> float:
    """Return how much changes from one node to the next, as a share of what a step may change."""
    if not np.isclose(a.impacts, b.impacts):
        return np.inf
    chord = (b.point - a.point) / np.linalg.norm(b.point - a.point)
    turn = np.linalg.norm(chord - a.tangent) + np.linalg.norm(b.tangent - chord)
    return float(
        np.max([drift(curve, a, b), turn / _MOST_TURN, np.abs(np.log(b.times / a.times)).max() / _MOST_SLOWING])
    )


@dataclass
class Walk:
    """A branch as far as it has been followed. Its parameter stays between `low` and `high`."""

    curve: Curve
    low: float
    high: float
    nodes: list[Node]
    kinds: dict[int, str] = field(default_factory=dict)  # of the nodes that are bifurcations

    def run(self, max_steps: int) -> str:
        """Step until the branch ends, and return why it did."""
        length, steps = FIRST_STEP * self.curve.stride, 0
        while steps < max_steps:
            last = self.nodes[-1]
            node, limit = self._tried(last, length)
            change = np.inf if node is None else _change(self.curve, last, node)
            found = self._events(last, node) if node is not None and change <= 1 else None
            if node is None or found is None:
                length /= 2
                if length < _OFF_SECTION <= 2 * length and not self.curve.free and self._freed():
                    length = FIRST_STEP
                if length < max(SHORTEST_STEP, 10 * self.curve.precision):
                    return self.curve.obstacle(last)
                continue
            if ended := self._taken(found, node) or limit:
                return ended
            steps += 1
            self.nodes[-1] = self.curve.recut(node)
            # Far from the first orbit, the loop may take steps in proportion; the parameter may not.
            longest = self.curve.stride * _LONGEST_STEP / max(abs(node.tangent[-1]), 1 / max(1, self._distance(node)))
            length = min(length * (_GROWTH if change < 1 / _GROWTH else 1), longest)
        return branch.STEP_LIMIT

    def _freed(self) -> bool:
        """Let a flow's points leave its section. Return whether that could be done."""
        if (node := self.curve.freed(self.nodes[-1])) is not None:
            self.nodes[-1] = node
        return node is not None

    def _tried(self, last: Node, length: float) -> tuple[Node | None, str | None]:
        """Return the next node, and the limit that it lies on, if any."""
        first, guess = self.nodes[0], last.point + length * last.tangent
        for limit, sign, ended in ((self.high, 1, branch.REACHED), (self.low, -1, branch.TURNED_BACK)):
            if sign * (guess[-1] + _SAME * length * last.tangent[-1] - limit) >= 0:
                guess = last.point + last.tangent * (limit - last.point[-1]) / last.tangent[-1]
                return self.curve.corrected(guess, onward(guess), last.tangent), ended
        home = self._gap(first, last)
        if (
            home @ last.tangent > 0
            and self.curve.like(last.point, first.tangent) @ last.tangent > 0
            and np.linalg.norm(home) <= length
        ):
            node = self.curve.corrected(last.point + (home @ last.tangent) * last.tangent, last.tangent, last.tangent)
            if node is not None and np.linalg.norm(self._gap(first, node)) <= _SAME * length:
                return node, branch.CLOSED_LOOP
        node = self.curve.corrected(guess, last.tangent, last.tangent)
        return node if node is not None and self._within(node) else None, None

    def _events(self, last: Node, node: Node) -> list[Event] | None:
        """Return a step's bifurcations, or None if it goes past a limit to turn there."""
        found = bifurcations.events(self.curve, last, node)
        if len(self.nodes) == 1 and bifurcations.is_singular(last):  # rounding decides on which side it lies
            return [event for event in found if event.kind in (branch.PERIOD_DOUBLING, branch.NEIMARK_SACKER)]
        return found if all(self._within(event.node) for event in found) else None

    def _taken(self, found: list[Event], node: Node) -> str | None:
        """Add a step's nodes. Return why the branch ends among them, if it does."""
        for kind, reached in [*found, ("", node)]:
            if not self.curve.space.contains(self.curve.space.reduced(self.curve.loop(reached.point))[None])[0]:
                return branch.LEFT_BOUNDS
            if kind:
                self.kinds[len(self.nodes)] = branch.PERIOD_DOUBLING if kind == branch.MERGED else kind
            self.nodes.append(reached)
            if kind == branch.MERGED:
                return kind
        if node.travel < _SHRUNK * min(1, self.nodes[0].travel):
            return branch.EQUILIBRIUM
        return branch.UNBOUNDED if self._distance(node) > _FAR else None

    def _within(self, node: Node) -> bool:
        return bool(self.low - SHORTEST_STEP <= node.point[-1] <= self.high + SHORTEST_STEP)

    def _gap(self, a: Node, b: Node) -> np.ndarray:
        """Return a - b, the short way round angles."""
        loop = self.curve.space.difference(self.curve.loop(a.point), self.curve.loop(b.point))
        return self.curve.like(b.point, np.append(loop / np.sqrt(len(loop)), a.point[-1] - b.point[-1]))

    def _distance(self, node: Node) -> float:
        return float(np.linalg.norm(self._gap(node, self.nodes[0])[:-1]))
