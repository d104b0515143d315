"""The matrices of symmetries that act linearly, and the functions that averaging over them gives."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend.pointwise import each
from upo_jax.systems.conditions.group import Group, weights
from upo_jax.systems.space import Space

# A mean over each of these shifts in turn leaves no harmonic of the circle below 2**12.
_HALVINGS = np.pi / 2.0 ** np.arange(12)
# A symmetry that misses its matrix by more than this is not linear, and a mean below this share has vanished.
_EXACT = 1e-9
# Every invariant has about this weight in the one whose peaks are taken, so that no orbit keeps it constant.
_ADMIXTURE = 0.01


def _moved(group: Group, _: None, x: jax.Array) -> Any:
    images = [group.embedded(image.point) for image in replace(group, shifts=(), harmonics=()).images(x)]
    angles = np.kron(np.eye(max(len(group.shifts), 1)), _HALVINGS[:, None])
    return jnp.stack(images), jax.vmap(lambda angles: group.embedded(group.applied(x, (), angles)))(angles)


@dataclass(frozen=True)
class Action:
    """A group's matrices. They act on the coefficients of affine functions of (embedded - middle) / size."""

    middle: np.ndarray
    size: np.ndarray
    elements: np.ndarray | None  # (order, n + 1, n + 1); None if they are not linear
    halvings: np.ndarray | None  # of each shift in turn

    @classmethod
    def fitted(cls, group: Group, points: np.ndarray) -> "Action":
        """Return the action on points (count, dim) in general position, at least three for each coordinate."""
        flat = group.embedded(points, np)
        middle, size = flat.mean(axis=0), flat.std(axis=0)

        def features(flat: np.ndarray) -> np.ndarray:
            return np.concatenate([(flat - middle) / size, np.ones((*flat.shape[:-1], 1))], axis=-1)

        def matrices(images: np.ndarray) -> np.ndarray | None:
            wanted = features(images.swapaxes(1, 2))
            fit = np.linalg.pinv(features(flat)) @ wanted
            return fit if np.abs(features(flat) @ fit - wanted).max() < _EXACT * np.abs(wanted).max() else None

        return cls(middle, size, *map(matrices, each(_moved, group, None, points.T)))

    def harmonic(self, shift: int) -> tuple[complex, ...] | None:
        """Return one of `Group.harmonics`: a first harmonic of a function in general position. None if it vanishes."""
        assert self.halvings is not None
        first = mean = np.append(weights(len(self.size)) * self.size, 0)
        for angle, matrix in zip(
            np.kron(np.eye(len(self.halvings) // len(_HALVINGS))[shift], _HALVINGS), self.halvings
        ):
            mean = (mean + np.exp(-1j * angle) * (matrix @ mean)) / 2
        slopes = mean[:-1] / self.size
        vanished = np.abs(mean).max() < _EXACT * np.abs(first).max()
        return None if vanished else tuple(np.append(slopes, mean[-1] - slopes @ self.middle).tolist())

    def _invariant(self, form: np.ndarray) -> np.ndarray:
        """Return the mean of a quadratic form over the group."""
        assert self.halvings is not None and self.elements is not None
        for matrix in self.halvings:
            form = (form + matrix @ form @ matrix.T) / 2
        return (self.elements @ form @ self.elements.swapaxes(1, 2)).mean(axis=0)

    def _gradient(self, form: np.ndarray) -> np.ndarray:
        """Return the matrix (n, n + 1) that gives a form's gradient at (embedded, 1)."""
        gradient = (form + form.T)[:-1] / self.size[:, None]
        slopes = gradient[:, :-1] / self.size
        return np.column_stack([slopes, gradient[:, -1] - slopes @ self.middle])

    def invariants(self, space: Space) -> dict[str, np.ndarray]:
        """Return functions to take the peaks of, as `_gradient` gives them, by the words that results record.

        Each coordinate has a mean over the group, and a variance.
        """
        flat, turning = np.flatnonzero(space.modulus == 0), np.flatnonzero(space.modulus)
        labels = [*(f"x[{k}]" for k in flat), *(f"{wave} x[{k}]" for wave in ("cos", "sin") for k in turning)]
        scales = self.size / np.append(space.extent[flat], np.full(2 * len(turning), 2.0))
        *units, one = np.eye(len(labels) + 1)
        forms: dict[str, np.ndarray] = {}
        for label, unit, scale in zip(labels, units, scales):
            mean = self._invariant(np.outer(unit, one))
            variance = self._invariant(np.outer(rest := unit - mean[:, -1], rest))
            for name, form, factor in (("mean", mean, scale), ("variance", variance, 2 * scale**2)):
                if np.abs(form[:-1]).max() > _EXACT and not any(_parallel(form, other) for other in forms.values()):
                    forms[f"the {name} of {label}"] = factor * form
        others = (
            _ADMIXTURE * sum(w * form for w, form in zip(weights(len(forms)), forms.values())) / np.sqrt(len(forms))
        )
        return {
            f"near the {word} of {name}": self._gradient(sign * form + others).ravel()
            for name, form in forms.items()
            for sign, word in ((1, "maxima"), (-1, "minima"))
        }


def _parallel(a: np.ndarray, b: np.ndarray) -> bool:
    a, b = (form[:-1] / np.abs(form[:-1]).max() for form in (a, b))
    return bool(np.abs(a - b).max() < np.sqrt(_EXACT))
