"""A stable manifold, by continuation of the trajectories that end on the Floquet vector beside the orbit.

Only forward steps are taken, so the map needs no inverse, and may contract as strongly as a flow's return map does.
"""

from typing import NamedTuple

import numpy as np

from upo_jax.analysis.geometry.cycle import MOST_STEPS, Cycle, Mesh, Side
from upo_jax.backend import devices
from upo_jax.systems import bases

# A trajectory ends this near to the orbit, in extents, and so lies off the manifold by about the square.
_LINEAR = 1e-6
# Newton's method ends with a correction this small, and takes at most so many.
_CLOSED, _MOST_CORRECTIONS = 1e-8, 8
# Steps along the curve of whole trajectories, in extents. At the shortest a corner is taken, however sharp.
_SHORTEST, _LONGEST, _GROWTH = 1e-6, 0.1, 1.6
_MOST_TURN = 0.2
_CORNER = 1e3  # how many steps away that may lead
# The manifold has ended once so many points in a row are closer together than this share of a chord.
_POINTS, _NOTHING = 200, 1e-6


class _Node(NamedTuple):
    """A trajectory from the manifold to the orbit, and how it changes along the manifold."""

    path: np.ndarray  # (steps + 1, dim)
    tangent: np.ndarray  # the same, in extents, of unit length


class _Curve:
    def __init__(self, cycle: Cycle) -> None:
        self._cycle, self._space = cycle, cycle.space
        # At each place, the directions within the section and the level along which no trajectory may end.
        self._across = [bases.across([v, *cycle.normals(x)[0]]).T for x, v in zip(cycle.points, cycle.vectors)]

    def _solved(self, path: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Return Newton's step within a plane, and the direction along the curve, each (steps + 1, dim)."""
        from scipy import sparse  # a third of a second to import
        from scipy.sparse.linalg import splu

        cycle, (count, dim) = self._cycle, path.shape
        (images, jacobians), (normals, heights) = cycle.linearised(path[:-1]), cycle.normals(path[0])
        across, ends = self._across[place := (count - 1) % cycle.period], np.zeros((dim, count, dim))
        ends[: len(normals), 0], ends[len(normals) : -1, -1], ends[-1] = normals, across, normal
        step, i, j = np.indices(jacobians.shape).reshape(3, -1)
        links, (k, entry) = np.arange(path.size - dim), np.nonzero(ends.reshape(dim, -1))
        values = np.concatenate([-jacobians.ravel(), np.ones(len(links)), ends[ends != 0]])
        rows, columns = [step * dim + i, links, len(links) + k], [step * dim + j, links + dim, entry]
        matrix = sparse.csc_array((values, (np.concatenate(rows), np.concatenate(columns))), (path.size,) * 2)
        gap, sides = self._space.difference(cycle.points[place], path[-1]), np.zeros((path.size, 2))
        sides[:-1, 0] = np.concatenate([self._space.difference(images, path[1:]).ravel(), -heights, across @ gap])
        sides[-1, 1] = 1
        try:
            return splu(matrix).solve(sides).T.reshape(2, count, dim)  # type: ignore[no-any-return]
        except RuntimeError:  # singular, or NaN
            return np.full((2, count, dim), np.nan)

    def next(self, node: _Node, length: float, normal: np.ndarray) -> _Node | None:
        """Return the node that lies some length ahead, in a plane."""
        path = self._space.moved(node.path, length * node.tangent)
        for _ in range(_MOST_CORRECTIONS):
            shift, tangent = self._solved(path, normal)
            if not (size := np.abs(shift).max()) <= _CORNER * length:
                break
            path = self._space.moved(path, shift)
            if size <= _CLOSED:
                return _Node(path, tangent / np.linalg.norm(tangent))
        return None

    def round_corner(self, node: _Node) -> _Node | None:
        """Return the next node where a kink turns the curve back. The steps after the kink still move on."""
        for first in range(len(node.path)):
            normal = node.tangent * (np.arange(len(node.path)) >= first)[:, None]
            if normal.any() and (ahead := self.next(node, 2 * _SHORTEST, normal / np.linalg.norm(normal))):
                return ahead
        return None

    def lengthened(self, node: _Node) -> _Node:
        """Return a node with as many more steps as bring it near to the orbit."""
        cycle, (path, tangent) = self._cycle, node
        while len(path) <= MOST_STEPS:
            place = (len(path) - 1) % cycle.period
            if not abs(self._space.difference(path[-1], cycle.points[place]) @ cycle.vectors[place]) > _LINEAR:
                break
            path, tangent = np.vstack([path, cycle.step(path[-1:], place)]), np.vstack([tangent, 0 * tangent[:1]])
        return _Node(path, tangent)


def _is_fine(cycle: Cycle, points: list[np.ndarray], old: _Node, new: _Node, mesh: Mesh) -> bool:
    before, chord = cycle.chords(np.array([*points[-2:], new.path[0]]))
    size = np.linalg.norm(chord)
    straight = size <= mesh.finest or before @ chord >= np.cos(mesh.angle) * np.linalg.norm(before) * size
    return bool(straight and size <= mesh.spacing and np.linalg.norm(new.tangent - old.tangent) <= _MOST_TURN)


def side(cycle: Cycle, sign: int, mesh: Mesh) -> Side:
    """Return the half that comes to the first place along its vector, or against it."""
    curve, extent, node = _Curve(cycle), cycle.space.extent, _Node(cycle.points[:1], sign * cycle.vectors[:1])
    points = [cycle.points[0] - _LINEAR * extent * node.tangent[0], cycle.points[0]]
    length, left, idle = _LINEAR, mesh.length, 0
    while left > 0:
        devices.check_time()
        length = min(length, _LONGEST, 0.9 * mesh.spacing / np.linalg.norm(node.tangent[0] * extent))
        ahead = curve.next(node, length, node.tangent)
        if ahead is None or not _is_fine(cycle, points, node, ahead, mesh):
            if length > _SHORTEST:
                length /= 2
                continue
            if (ahead := ahead or curve.round_corner(node)) is None:
                return Side(np.array(points)[2:], "meets a jump or NaN")
        points.append(ahead.path[0])
        left -= (size := float(np.linalg.norm(cycle.chords(np.array(points[-2:])))))
        node, length, idle = curve.lengthened(ahead), length * _GROWTH, (idle + 1) * (size < _NOTHING * mesh.spacing)
        if idle > _POINTS or len(node.path) > MOST_STEPS:
            return Side(np.array(points)[2:], "ends on a repeller, or grows too slowly")
    return Side(np.array(points)[2:])
