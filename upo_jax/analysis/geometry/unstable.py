"""An unstable manifold, as the images of points on the Floquet vector, some steps back along the orbit."""

from itertools import count

import numpy as np

from upo_jax.analysis.geometry.cycle import MOST_STEPS, Cycle, Mesh, Side

# Points begin at most this far from the orbit, in extents, and so lie off the manifold by about the square.
_LINEAR = 2e-7
# Those starts are told apart to this share of their distance.
_RESOLVED = 1e-8
# The distance is doubled again and again, with this many points at first in each new piece.
_FIRST_POINTS = 9
# Neighbouring gaps between starts differ by at most this factor, so that no fold hides between two points.
_GRADED = 4.5
# The manifold has ended once so many doublings in a row, and two turns of the orbit, add this share of a chord.
_DOUBLINGS, _NOTHING = 40, 1e-6


def _coarse(chords: np.ndarray, starts: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Return which chords (n, dim) are to be halved."""
    sizes, gaps = np.linalg.norm(chords, axis=1), np.diff(starts)
    bent = (chords[1:] * chords[:-1]).sum(axis=1) < np.cos(mesh.angle) * sizes[1:] * sizes[:-1]
    beside_bend = np.append(bent, False) | np.append(False, bent)
    shortest_beside = np.minimum(np.append(gaps[1:], np.inf), np.append(np.inf, gaps[:-1]))
    coarse = ~(sizes <= mesh.spacing) | (beside_bend & (sizes > mesh.finest)) | (gaps > _GRADED * shortest_beside)
    return coarse & (gaps > _RESOLVED)  # type: ignore[no-any-return]


def _piece(cycle: Cycle, steps: int, distance: float, before: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Return the images of starts from one to two times a distance away, but for the first, which `before` ends on."""

    def images(starts: np.ndarray) -> np.ndarray:
        place = -steps % cycle.period
        x = cycle.points[place] + np.outer(distance * starts, cycle.vectors[place] * cycle.space.extent)
        for place in range(-steps, 0):
            x = cycle.step(x, place)
        return x

    points = images(starts := np.linspace(1, 2, _FIRST_POINTS))
    while True:
        chords = cycle.chords(np.vstack([before, points[1:]]))
        coarse = _coarse(chords, np.append(2 - starts[1], starts), mesh)[1:]
        sizes = np.linalg.norm(chords[1:], axis=1)
        needed = np.append(0, np.cumsum(sizes[:-1])) < mesh.length
        if not len(rows := np.flatnonzero(coarse & needed)):
            return points[1 : 1 + needed.sum()]
        middles = (starts[rows] + starts[rows + 1]) / 2
        starts, points = np.insert(starts, rows + 1, middles), np.insert(points, rows + 1, images(middles), axis=0)


def side(cycle: Cycle, sign: int, mesh: Mesh) -> Side:
    """Return the half that leaves the first place along its vector, or against it."""
    slopes = cycle.linearised(cycle.points)[1]
    growth = np.einsum("si,sij,sj->s", np.roll(cycle.vectors, -1, axis=0), slopes, cycle.vectors)
    patience = _DOUBLINGS + 2 * np.log2(np.abs(growth)).sum()
    distance = sign * min(_LINEAR / 2, mesh.finest / cycle.space.extent.max())
    pieces = [cycle.points[0] + np.outer([0, distance], cycle.vectors[0] * cycle.space.extent)]
    steps, left, grown = 0, mesh.length, 0
    for doubling in count():
        while 2 * abs(distance) > _LINEAR and steps <= MOST_STEPS:
            distance /= growth[-(steps := steps + 1) % cycle.period]
        if steps > MOST_STEPS or doubling - grown > patience:
            return Side(np.vstack(pieces)[1:], "ends on an attractor, or grows too slowly")
        before = np.vstack(pieces[-2:])[-2:]
        piece = _piece(cycle, steps, distance, before, mesh._replace(length=left))
        sizes = np.linalg.norm(cycle.chords(np.vstack([before[-1:], piece])), axis=1)
        if not (sizes <= mesh.spacing).all():
            pieces.append(piece[: np.argmin(sizes <= mesh.spacing)])
            return Side(np.vstack(pieces)[1:], "meets a jump or NaN, or folds too finely to resolve")
        pieces.append(piece)
        if (left := left - sizes.sum()) <= 0:
            break
        distance, grown = 2 * distance, doubling if sizes.sum() > _NOTHING * mesh.spacing else grown
    return Side(np.vstack(pieces)[1:])
