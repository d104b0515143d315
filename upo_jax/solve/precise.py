"""One candidate of a map in 120 digits: its defects, Newton's method, and its multipliers."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from flint import acb_mat, arb, arb_mat
from jax.extend.core import ClosedJaxpr

from upo_jax.backend import digits
from upo_jax.backend.digit_rules import each, middle, widened
from upo_jax.solve.linear import solve_cyclic
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Args, Rule

BITS = 400
# A candidate that closes to this is an orbit. Even at a multiple root, its multipliers then hold to 1e-30.
CLOSED = 1e-60

_LONGEST_STEP = 0.1
# Newton's method gives up after this many steps in a row that fail to halve the least residual so far.
# At a multiple root every step halves it, which takes some 120 steps in all.
_PATIENCE = 8
_MOST_STEPS = 300
# Short binary fractions, such as 0, 1/2 or a function's constant, lie on a grid this many bits below the extent.
_GRID_BITS = 70
# The most bits that one step is taken to add to the spread of the multipliers.
_MOST_SPREAD = 64


class Candidate(NamedTuple):
    """A candidate and its linearisation, as Arb numbers. All but the points are in units of the extents.

    Several may lie along a further axis, and then have the worst one's residual.
    """

    points: np.ndarray  # (dim, period); angles are not reduced
    defects: np.ndarray  # (dim, period)
    jacobians: np.ndarray  # (dim, dim, period)
    residual: float  # infinite where the function has no value


@functools.lru_cache(maxsize=64)
def _traced(rule: Rule, shapes: tuple[tuple[int, ...], ...]) -> ClosedJaxpr:
    def linearised(params: jax.Array, geometry: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(lambda x: rule.linearised(x, Args(params, geometry))[::2], in_axes=-1, out_axes=-1)(x)

    return jax.make_jaxpr(linearised)(*map(np.zeros, shapes))


def largest(array: np.ndarray) -> float:
    """Return the largest modulus among Arb numbers, or infinity if one is no number."""
    return size if (size := float(np.abs(array.astype(float)).max())) < np.inf else np.inf


def less_turns(gaps: np.ndarray, space: Space) -> np.ndarray:
    """Return differences (dim, ...) of Arb numbers, less the nearest whole turns of angles."""
    gaps = gaps.copy()
    for k in np.flatnonzero(space.modulus):
        turns = np.nan_to_num(np.rint(gaps[k].astype(float) / space.modulus[k]))
        gaps[k] -= widened(turns) * arb(space.modulus[k])
    return gaps


class Solver:
    """A map's candidates in many digits. Use it within `digits.precision(BITS)`."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._stepper, self._space = dynamics.exact, dynamics.space
        self._extent = widened(self._space.extent)
        self._numbers = widened(self._stepper.args.params), widened(self._stepper.args.geometry)

    def at(self, points: np.ndarray) -> Candidate:
        """Return the candidate through points (dim, period), or raise Unavailable."""
        rule, points = self._stepper.rule, middle(widened(points))
        if rule.integrates:
            raise digits.Unavailable("the integration of a flow")
        if 10 * points.size * len(points) ** 2 > digits.MOST_WORK:
            raise digits.Unavailable("the size of the orbit")
        arguments = *self._numbers, points.reshape(len(points), -1)
        image, jacobians = digits.evaluate(_traced(rule, tuple(map(np.shape, arguments))), arguments)
        gap = less_turns(image.reshape(points.shape) - np.roll(points, -1, axis=1), self._space)
        jacobians = middle(jacobians * (self._extent / self._extent[:, None])[..., None])
        gap, jacobians = (gap.T / self._extent).T, jacobians.reshape(len(points), *points.shape)
        residual = largest(gap) if np.isfinite(largest(jacobians)) else np.inf
        if CLOSED < largest(each(lambda x: x.rad())(gap)) < np.inf:
            raise digits.Unavailable("the digits that the function loses")
        return Candidate(points, middle(gap), jacobians, residual)

    def moved(self, candidate: Candidate, shift: np.ndarray) -> Candidate:
        """Return the candidate with its points shifted by (dim, period), in extents."""
        return self.at(candidate.points + (widened(shift).T * self._extent).T)

    def reduced(self, candidate: Candidate) -> Candidate:
        """Return the candidate with its angles reduced; the same object if they are."""
        modulus, seam = self._space.modulus[:, None], self._space.seam[:, None]
        turns = np.floor((candidate.points.astype(float) - seam) / np.where(modulus > 0, modulus, np.inf))
        return self.at(candidate.points - widened(turns) * widened(modulus)) if turns.any() else candidate

    def distance(self, a: Candidate, b: Candidate) -> float:
        """Return the largest gap between two candidates' points, in extents."""
        return largest((a.points - b.points).T / self._extent)

    def snapped(self, candidate: Candidate) -> np.ndarray:
        """Return the short binary fractions that lie nearest to a candidate's points."""
        grid = widened(2.0 ** (np.round(np.log2(self._space.extent)) - _GRID_BITS))
        return (grid * each(lambda x: (x + 0.5).mid().floor())(candidate.points.T / grid)).T

    def response(self, candidate: Candidate, defects: np.ndarray, damping: float) -> np.ndarray:
        """Return the shift (dim, period) that would cancel defects."""
        ridge: Any = arb(damping)
        jacobians, many = (x.reshape(*x.shape[:axes], -1) for x, axes in ((candidate.jacobians, 3), (defects, 2)))
        return middle(solve_cyclic(jacobians, widened(many), ridge)).reshape(defects.shape)

    def closed(self, candidate: Candidate, damping: float = 0, steps: int = _MOST_STEPS) -> tuple[Candidate, Candidate]:
        """Return the best candidate that Newton's method meets, and the next one, which may lie past a jump.

        Damping by the residual (Levenberg and Marquardt) follows the curved valley of a thin chain.
        """
        best, after, idle = candidate, candidate, 0
        for _ in range(steps):
            if not CLOSED < candidate.residual < np.inf or idle >= _PATIENCE:
                break
            shift = self.response(candidate, candidate.defects, max(damping, candidate.residual))
            before, candidate = candidate, self.moved(candidate, shift / max(1, largest(shift) / _LONGEST_STEP))
            after, idle = (
                candidate if before is best else after,
                0 if candidate.residual < best.residual / 2 else idle + 1,
            )
            if candidate.residual < best.residual:
                best = candidate
        return best, after


def multipliers(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log moduli and phases (dim,), largest first, from a product with enough bits to keep them all."""
    steps = np.moveaxis(jacobians, -1, 0)
    spread = np.minimum(np.nan_to_num(np.log2(np.linalg.cond(steps.astype(float))), nan=np.inf), _MOST_SPREAD).sum()
    with digits.precision(BITS + int(spread)):
        product = functools.reduce(lambda m, step: (step * m).mid(), (arb_mat(step.tolist()) for step in steps))
        values = [value.mid() for value in acb_mat(product).eig(algorithm="approx")]
        log_modulus = np.array([-np.inf if value == 0 else float(abs(value).log()) for value in values])
        phase = np.array([1 if value == 0 else complex(value / abs(value)) for value in values], complex)
        if not np.linalg.det(steps.astype(float)).all():  # the eigenvalues of a nilpotent block come out as noise
            zeros = next(k for k, term in enumerate(product.charpoly().coeffs()) if not term.is_zero())
            least = np.argsort(log_modulus)[:zeros]
            log_modulus[least], phase[least] = -np.inf, 1
    phase.imag[np.abs(phase.imag) < CLOSED] = 0
    log_modulus[np.abs(log_modulus) < CLOSED**0.5] = 0
    order = np.lexsort((-phase.imag, -log_modulus))
    return log_modulus[order], phase[order]
