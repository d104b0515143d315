"""Linear systems and leading eigenvalues, from products alone: GMRES with a hookstep, and Arnoldi's method.

Both apply their operator to a *band* of vectors at once, where that costs little more than one. SciPy's ARPACK and
lineax's GMRES take one at a time, and neither gives the small matrix that a hookstep needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A vector that has lost all but this share to a basis lies in it.
_DEPENDENT = 1e-13
# A product is rounded by about this share of the operator's size.
_ROUNDING = 1e-14
# An eigenvalue counts once it holds to this share, and two this near are one. One that is only sought as `more` needs
# the second share, since thousands of others may lie close below it.
_KNOWN, _ROUGH = 1e-5, 1e-3
# Arnoldi's method takes at least this many vectors, so that no faint direction stays hidden; and so many restarts.
_FEWEST, _RESTARTS = 24, 12
_BISECTIONS = 60

Draw = Callable[[int], np.ndarray]  # of so many random vectors


class Krylov:
    """An orthonormal basis, and the images of its first `done` vectors in it."""

    def __init__(self, size: int, most: int) -> None:
        self._rows, self._images = np.empty((most, size)), np.zeros((most, most))
        self.count = self.done = 0

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: self.count]

    @property
    def matrix(self) -> np.ndarray:
        """The operator (count, done)."""
        return self._images[: self.count, : self.done]

    def has_room(self, more: int) -> bool:
        return self.count + more <= len(self._rows)

    def add(self, v: np.ndarray) -> np.ndarray:
        """Extend the basis to hold a vector, and return its coefficients."""
        size, coefficients = np.linalg.norm(v), np.zeros(len(self._rows))
        for _ in range(2):
            coefficients[: self.count] += (part := self.rows @ v)
            v = v - part @ self.rows
        if (rest := np.linalg.norm(v)) > _DEPENDENT * size:
            self._rows[self.count], coefficients[self.count] = v / rest, rest
            self.count += 1
        return coefficients

    def pending(self, band: int, draw: Draw) -> np.ndarray:
        """Return the next vectors, with random ones if too few are left. There are none once all are done."""
        for v in draw(missing) if (missing := self.done + band - self.count) > 0 else ():
            self.add(v)
        return self._rows[self.done : min(self.done + band, self.count)]

    def extend(self, images: np.ndarray) -> None:
        """Take the images of the pending vectors."""
        for image in images:
            self._images[:, self.done] = self.add(image)
            self.done += 1

    def restart(self, kept: int) -> None:
        """Keep only the Schur vectors of about so many leading eigenvalues, and the pending vectors."""
        from scipy.linalg import schur

        square, below = self.matrix[: self.done].copy(), self.matrix[self.done :].copy()
        least = np.sort(np.abs(np.linalg.eigvals(square)))[-kept - 1 :][:2].mean()
        triangle, axes, kept = schur(square, sort=lambda real, imaginary: np.hypot(real, imaginary) > least)
        self._rows[: kept + len(below)] = np.vstack([axes[:, :kept].T @ self.rows[: self.done], self.rows[self.done :]])
        self._images[:] = 0
        self._images[: kept + len(below), :kept] = np.vstack([triangle[:kept, :kept], below @ axes[:, :kept]])
        self.count, self.done = kept + len(below), kept


def padded(vectors: np.ndarray, band: int) -> np.ndarray:
    """Return so many vectors, so that one kernel takes them."""
    return np.pad(vectors, [(0, band - len(vectors)), (0, 0)])


class Recycled:
    """What one solve showed of an operator that is the identity but for a part of low rank."""

    def __init__(self, space: Krylov) -> None:
        self.rows, self.spent = space.rows, space.done
        identity = np.eye(*space.matrix.shape)
        left, sizes, right = np.linalg.svd(space.matrix, full_matrices=False)
        inverse = right.T / np.maximum(sizes, _ROUNDING * sizes.max(initial=0))
        self._correction = (identity @ inverse - left) @ left.T
        self._dominant = np.linalg.svd(identity - space.matrix, full_matrices=False)[0].T

    def solved(self, vectors: np.ndarray) -> np.ndarray:
        """Apply about the operator's inverse to vectors (n, size)."""
        return vectors + (vectors @ self.rows.T) @ self._correction.T @ self.rows  # type: ignore[no-any-return]

    def dominant(self, count: int) -> np.ndarray:
        """Return up to so many directions of the part of low rank."""
        return self._dominant[:count] @ self.rows  # type: ignore[no-any-return]


class Solution(NamedTuple):
    """A Krylov space that begins with the right-hand side."""

    space: Krylov
    outputs: list[np.ndarray]  # what else the operator gave for each of its vectors
    residual: float
    recycled: Recycled | None


def gmres(
    apply: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    b: np.ndarray,
    tolerance: float,
    band: int,
    most: int,
    draw: Draw,
    recycled: Recycled | None,
) -> Solution:
    """Grow a space until it solves `apply(x)[0] = b` to an absolute tolerance, or has the most vectors.

    An earlier solve serves a single vector as its preconditioner, and a band as its first directions.
    """
    space, outputs, residual = Krylov(len(b), most + 3 * band), list[np.ndarray](), float(np.linalg.norm(b))
    recycled = recycled if recycled is not None and recycled.rows.shape[1] == len(b) else None
    inverse, wanted = recycled if band == 1 else None, space.add(b)
    for v in recycled.dominant(band - 1) if recycled is not None else ():
        space.add(v)
    while residual > tolerance and space.done < most and len(vectors := space.pending(band, draw)):
        images, more = apply(padded(vectors if inverse is None else inverse.solved(vectors), band))
        if not np.isfinite(images).all():
            break
        space.extend(images[: len(vectors)])
        outputs += list(more[: len(vectors)])
        y = np.linalg.lstsq(space.matrix, wanted[: space.count])[0]
        residual = float(np.linalg.norm(space.matrix @ y - wanted[: space.count]))
    if inverse is not None:
        return Solution(space, outputs, residual, inverse if 2 * space.done < inverse.spent else None)
    return Solution(space, outputs, residual, Recycled(space) if space.done else recycled)


class Hookstep:
    """The y that minimises |matrix y - b| while the step, the sum of y times some vectors, stays within a radius."""

    def __init__(self, matrix: np.ndarray, b: np.ndarray, steps: np.ndarray) -> None:
        self._matrix, self._b, self._steps = matrix, b, steps
        self._free = np.linalg.lstsq(matrix, b)[0]

    def within(self, radius: float) -> tuple[np.ndarray, float]:
        """Return the step, and the residual that it should leave."""
        y = self._free
        if np.linalg.norm(y @ self._steps) > radius:
            sizes = np.maximum(np.linalg.norm(self._steps, axis=1), np.finfo(float).tiny)
            values, axes = np.linalg.eigh(self._steps @ self._steps.T / np.outer(sizes, sizes))
            whitening = axes / np.sqrt(np.maximum(values, _ROUNDING * values.max())) / sizes[:, None]
            left, gains, right = np.linalg.svd(self._matrix @ whitening, full_matrices=False)
            wanted, low, high = gains * (self._b @ left), -100.0, 100.0
            for _ in range(_BISECTIONS):  # of the logarithm of Levenberg's damping
                z = wanted / (gains**2 + np.exp(middle := (low + high) / 2))
                low, high = (middle, high) if np.linalg.norm(z) > radius else (low, middle)
            y = whitening @ (z @ right)
        return y @ self._steps, float(np.linalg.norm(self._matrix @ y - self._b))


class Spectrum(NamedTuple):
    """Leading eigenvalues by falling modulus."""

    values: np.ndarray
    errors: np.ndarray
    vectors: np.ndarray  # (n, size), complex
    settled: bool  # whether all that expand are among them


class Wanted(NamedTuple):
    """What Arnoldi's method is asked for."""

    tolerance: float  # of the first eigenvalue
    least: int = 1  # the number that must be known
    expanding: bool = True  # whether all that expand must be too
    more: int = 0  # so many more are sought, until so many vectors are spent, or as many again as those took
    patience: int = 0


def _ritz(space: Krylov) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the Ritz values, their errors and their vectors in the basis."""
    from scipy.linalg import eig

    values, left, right = eig(space.matrix[: space.done], left=True)
    size = np.linalg.norm(space.matrix, axis=0).max()
    residuals = np.linalg.norm(space.matrix[space.done :] @ right, axis=0) + _ROUNDING * size
    # A double eigenvalue has no finite condition, and moves by a square root.
    errors = np.fmin(residuals / np.abs((left.conj() * right).sum(axis=0)), np.sqrt(residuals * size))
    order = np.lexsort((-values.imag, -np.abs(values)))
    return values[order], errors[order], right[:, order].T


def arnoldi(
    apply: Callable[[np.ndarray], np.ndarray], wanted: Wanted, band: int, most: int, draw: Draw
) -> Spectrum | None:
    """Return an operator's leading eigenvalues; None if it gives NaN.

    A space holds as many copies of a repeated eigenvalue as it had random vectors, so those are added as copies show.
    """
    starts, spent, restarts, patience = max(band, 2), 0, 0, np.inf
    space = Krylov(len(draw(1)[0]), most + 3 * starts)
    for v in draw(starts):
        space.add(v)
    while len(vectors := space.pending(band, draw)):
        if not np.isfinite(images := apply(padded(vectors, band))[: len(vectors)]).all():
            return None
        space.extend(images)
        values, errors, axes = _ritz(space)
        spent, moduli = spent + len(vectors), np.abs(values)
        expanding = int(np.append(moduli + errors < 1, True).argmax())
        shares = np.where(np.arange(len(values)) < max(wanted.least, expanding), _KNOWN, _ROUGH)
        known = int(np.append(errors > shares * moduli, True).argmax())
        settled = known >= expanding and (expanding < len(values) or space.count == space.done)
        needed = max(wanted.least, expanding * wanted.expanding)
        count = max(1, min(known, max(wanted.least, expanding * wanted.expanding + wanted.more)))
        copies = (np.abs(values[:count, None] - values[:count]) <= _KNOWN * moduli[:count]).sum(axis=1)
        hidden = (
            (copies >= starts) & ((moduli[:count] > 1) | (moduli[:count] > (1 + _KNOWN) * moduli[count - 1]))
        ).any()
        if hidden and space.has_room(3 * band + starts + 1):
            space.add(draw(1)[0])
            starts, spent = starts + 1, 0
        rounded = errors <= 10 * _ROUNDING * moduli[0]
        sharp = (errors[0] <= wanted.tolerance * moduli[0] or rounded[0]) and spent >= min(_FEWEST, most)
        enough = known >= needed and (settled or not wanted.expanding)
        patience = min(patience, max(wanted.patience, 2 * spent)) if sharp and enough else np.inf
        full = known >= needed + wanted.more or (known < len(values) and rounded[known]) or spent >= patience
        if sharp and enough and full:
            break
        if space.done >= most or not space.has_room(2 * band):
            if (restarts := restarts + 1) > _RESTARTS or space.count == space.done == len(vectors[0]):
                break
            space.restart(min(max(needed + wanted.more, most // 2), space.done - band - 1))
    else:
        settled = known >= expanding
    if not wanted.least > 1 and count < len(values) and values[count - 1].imag > 0:  # its conjugate belongs to it
        count += 1
    return Spectrum(values[:count], errors[:count], axes[:count] @ space.rows[: axes.shape[1]], settled and not hidden)
