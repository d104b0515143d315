"""Prove one orbit in Arb's balls: that it exists and is alone, its prime period, and its exponent.

The loop's defects are F(x)_i = f(x_i) - x_(i+1), less whole turns of angles. With A a matrix near their derivative,
T(x) = x - A^-1 F(x) contracts a box X if q = |A^-1 (F'(X) - A)| < 1. Then F has at most one zero in X, and one within
|A^-1 F(z)| / (1 - q) of any z for which that ball lies in X. Norms are the largest coordinate, in extents.
"""

import functools
import operator
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from flint import arb, arb_mat

from upo_jax.backend import devices, digits
from upo_jax.backend.digit_rules import each, middle, widened
from upo_jax.orbits.proof import Proof
from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.intervals import Intervals
from upo_jax.solve.identity import divisors
from upo_jax.solve.precise import less_turns
from upo_jax.systems.space import Space

# The inverse has the square of this many entries.
MOST_NUMBERS = 4096
# Points are those of an orbit if they lie this near it, in extents, or within so many roundings.
_NEAR = 1e-9
_ROUNDINGS = 64
# Besides thrice what the Jacobians' product may lose, a loop is worked in so many bits. Newton's method closes it to
# the second number beyond that loss, and the radius is at least the third, relative to the points.
_SPARE_BITS = 256
_CLOSED_BITS = 128
_LEAST_RADIUS = 2.0**-60
_NEWTON_STEPS = 12
# The spectral radius is bounded by a power of 2**_SQUARINGS, whose midpoint may take the second number of bits. Those
# also part an orbit from an edge of the bounds by less than the least float.
_SQUARINGS = 48
_POWER_BITS = 2048
_NARROW = 1e-11

_BRANCH = (
    "A kink or a jump of the function lies within rounding of point {}. If it reduces an angle, give wrap instead."
)
_ROUGH = "The function has no finite value or derivative at point {}."
_FAR = (
    "No orbit of this map was found within a relative {:.0e} of these points. They may belong to other parameters, be "
    "rounded, or be a false orbit beside a fold; refine closes them again if it can."
)
_MARGINAL = (
    "The orbit is marginal: a multiplier is 1 or -1, as far as can be told, as at a bifurcation or on a continuum."
)
_CROWDED = "The orbit cannot be shown to be alone within {:.1e} of its points: it lies too near a bifurcation."
_TIMELESS = "The time cannot be shown to be positive and smooth at point {}."
_SEAM = "Point {} lies on the seam of an angle, across which the function jumps."
DISAGREES = (
    "The function that the proof encloses differs from JAX's own evaluation at {}. The manual's page on proofs says "
    "what a function is taken to mean."
)


class Finding(NamedTuple):
    """What has been shown of the orbit at some points."""

    proof: Proof
    jacobians: Any = None  # (dim, dim, period) balls, along it
    outside: bool = False  # whether it surely leaves the bounds
    on_edge: bool = False  # whether that could not be told
    points: Any = None  # (dim, period) balls that hold it
    time: float = np.nan  # the middle of its enclosure


class _Failed(Exception):
    """The message is the reason."""


def _failed(reason: str) -> Finding:
    return Finding(Proof(False, reason=reason))


def _size(array: np.ndarray) -> arb:
    """Return an exact bound on the moduli of balls."""
    if not all(ball.is_finite() for ball in array.flat):
        return arb.pos_inf()
    return max(ball.abs_upper() for ball in array.flat)


def _matrices(jacobians: np.ndarray) -> list[arb_mat]:
    return [arb_mat(rows) for rows in np.moveaxis(jacobians, -1, 0).tolist()]


def _array(matrix: arb_mat) -> np.ndarray:
    return np.array(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())


def _product(steps: list[arb_mat]) -> arb_mat:
    return functools.reduce(operator.mul, reversed(steps))


def _unit(dim: int) -> arb_mat:
    return arb_mat(np.eye(dim, dtype=int).tolist())


class _Inverse:
    """-A^-1, for the exact matrix A of the Jacobians' midpoints."""

    def __init__(self, jacobians: np.ndarray) -> None:
        self.jacobians = middle(jacobians)
        self._steps = _matrices(self.jacobians)
        try:
            self._ring = (_unit(len(jacobians)) - _product(self._steps)).inv()
        except ZeroDivisionError:
            raise _Failed(_MARGINAL) from None

    def __call__(self, defects: np.ndarray) -> np.ndarray:
        """Return the shifts s (dim, period) with s_(i+1) = J_i s_i + defect_i round the loop."""
        pairs, shift = list(zip(self._steps, _matrices(defects[:, None]))), arb_mat(len(defects), 1)
        for step, defect in pairs:
            shift = step * shift + defect
        shifts = [self._ring * shift]
        for step, defect in pairs[:-1]:
            shifts.append(step * shifts[-1] + defect)
        return np.array([shift.entries() for shift in shifts], object).T

    def most(self, sizes: np.ndarray) -> np.ndarray:
        """Return bounds (dim, period) on the shifts that any defects within `sizes` (dim, period) call for."""
        dim, later, blocks = len(sizes), self._ring, []
        for step in reversed(self._steps):
            blocks.append(_array(later))
            later = later * step
        rows, column, bounds = arb_mat(np.hstack(blocks[::-1]).tolist()), arb_mat(sizes.T.reshape(-1, 1).tolist()), []
        for i, step in enumerate(self._steps):
            bounds.append((arb_mat(dim, rows.ncols(), list(map(abs, rows.entries()))) * column).entries())
            rows = step * rows
            for k in range(dim):
                rows[k, i * dim + k] += 1
        return np.array(bounds, object).T


def _log_radius(matrix: arb_mat) -> tuple[arb, arb]:
    """Bound the log of the spectral radius r, by |trace M^n| / dim <= r^n <= the sum of the moduli in M^n."""
    power, dim, low, high = matrix, matrix.nrows(), arb.neg_inf(), arb.pos_inf()
    for squarings in range(_SQUARINGS + 1):
        if squarings % 16 == 0:  # a lower power may hold where rounding has swamped a higher
            n, size, further = 2**squarings, sum(map(abs, power.entries()), arb(0)).abs_upper(), power
            if size == 0:
                return arb.neg_inf(), arb.neg_inf()
            high = min(high, (size.log() / n).upper()) if size.is_finite() else high
            for more in range(dim):  # the roots of unity cancel in some of these traces, but never in all
                if (trace := further.trace().abs_lower()) > 0:
                    low = max(low, ((trace / dim).log() / (n + more)).lower())
                further = further * matrix
        power = power * power
    return low, high


def _exponent(jacobians: np.ndarray) -> tuple[float, float]:
    monodromy, period = _product(_matrices(jacobians)), jacobians.shape[-1]
    if (monodromy + _unit(len(jacobians))).det().contains(0):
        raise _Failed(_MARGINAL)
    low, high = _log_radius(monodromy)
    ends = Intervals.holding(np.array([low / period, high / period], object))
    least = ends.low[0] if low.is_finite() else -np.inf
    return float(least), float(ends.high[1] if high.is_finite() else float(high))


def _place(space: Space, orbit: np.ndarray) -> tuple[bool, bool]:
    """Return whether balls (dim, period) surely leave the bounds, and whether some lie across an edge."""
    outside = across = False
    for k, (low, high) in enumerate(() if space.bounds is None else space.bounds.tolist()):
        turn = arb(space.modulus[k])
        for x in orbit[k]:
            x -= 0 if turn == 0 else turn * ((x - low) / turn).mid().floor()
            outside |= (x < low or x > high) if turn == 0 else high < x < low + turn
            across |= not low <= x <= high
    return outside, across and not outside


def _argument(space: Space, points: np.ndarray, lost_bits: int, more_bits: int) -> Any:
    """A generator that yields balls (dim, period), is sent what the map makes of them, and returns a `Finding`."""
    period, given, extent = points.shape[1], widened(points), widened(space.extent)[:, None]
    z, closed = given, arb(2) ** -(_CLOSED_BITS + lost_bits + more_bits)
    near = _NEAR + _ROUNDINGS * (np.spacing(np.abs(points)) / space.extent[:, None]).max()
    for steps_left in reversed(range(_NEWTON_STEPS)):
        images, jacobians = yield z
        inverse = _Inverse(jacobians)
        shifts = inverse(less_turns(images - np.roll(z, -1, axis=1), space))
        if (step := _size(shifts / extent)) < closed:
            break
        z = middle(z + shifts)
        if not (steps_left and _size((z - given) / extent) < near):
            raise _Failed(_FAR.format(near))

    least = _LEAST_RADIUS * np.abs(points).max(initial=space.extent.min())
    radius = float(_size(z - given) * 1.125 + least)
    box = given + arb(0, radius)
    spread = np.abs((yield box)[1] - inverse.jacobians)
    q = _size(inverse.most((spread * extent[None]).sum(axis=1)) / extent)
    if not q < 1:
        raise _Failed(_CROWDED.format(radius))
    if not _size(z + arb(0, 1) * (step / (1 - q)) * extent - given) < radius:
        raise _Failed(_CROWDED.format(radius))
    orbit = z + shifts + arb(0, 1) * (q * step / (1 - q)) * extent  # T(z) is nearer to it by the factor q
    for shorter in divisors(period)[:-1]:
        if all(gap.contains(0) for gap in less_turns(orbit - np.roll(orbit, shorter, axis=1), space).flat):
            raise _Failed(f"The prime period is not {period}: these points repeat after {shorter}.")
    jacobians = (yield orbit)[1]
    return Finding(Proof(True, radius, _exponent(jacobians)), jacobians, *_place(space, orbit), orbit, period)


def _in_step(enclosure: Enclosure, arguments: list[Any]) -> list[Finding]:
    """Run the arguments for many loops of one period side by side, so that each evaluation serves them all."""
    proofs: dict[int, Finding] = {}
    asked = {k: next(argument) for k, argument in enumerate(arguments)}
    while asked:
        devices.check_time()
        answers = (np.split(part, len(asked), axis=-1) for part in enclosure.over_balls(np.hstack([*asked.values()])))
        for k, images, jacobians, branching in zip(list(asked), *answers):
            try:
                finite = each(arb.is_finite)(np.vstack([images, *jacobians])).astype(bool).all(axis=0)
                for wrong, reason in ((branching, _BRANCH), (~finite, _ROUGH)):
                    if wrong.any():
                        raise _Failed(reason.format(np.argmax(wrong)))
                asked[k] = arguments[k].send((images, jacobians))
            except (_Failed, StopIteration) as end:
                proofs[k] = end.value if isinstance(end, StopIteration) else _failed(str(end))
                del asked[k]
    return [proofs[k] for k in range(len(arguments))]


def _timed(timing: Enclosure, found: Finding) -> Finding:
    """Return a finding with its exponent per unit of time, where it had that per step."""
    (times, *_), _, branching = timing.over_balls(found.points)
    wrong = branching | timing.disagrees(found.points.astype(float)) | [not (t > 0 and t.is_finite()) for t in times]
    if wrong.any():
        return _failed(_TIMELESS.format(wrong.argmax()))
    (low, high), total = found.proof.lyapunov, sum(times, arb(0))
    ends = Intervals.holding(np.array([arb(end) * len(times) / total for end in (low, high)], object))
    lyapunov = float(ends.low[0]) if np.isfinite(low) else low, float(ends.high[1]) if np.isfinite(high) else high
    return found._replace(proof=replace(found.proof, lyapunov=lyapunov), time=float(total))


def _lost_bits(enclosure: Enclosure, loops: np.ndarray, space: Space) -> int:
    """Estimate how many bits a product of the loops' Jacobians may lose."""
    with digits.precision(_SPARE_BITS):
        jacobians = enclosure.over_balls(widened(np.hstack([*loops.swapaxes(1, 2)])))[1].astype(float)
    sizes = (np.abs(jacobians) * space.extent[:, None]).sum(axis=1) / space.extent[:, None]
    bits = np.log2(np.clip(np.nan_to_num(sizes.max(axis=0)), 1, 2.0**64))
    return int(bits.reshape(len(loops), -1).sum(axis=1).max())


def findings(enclosure: Enclosure, space: Space, loops: np.ndarray) -> Iterator[Finding]:
    """Yield what can be shown of each of some loops (n, period, dim)."""
    if loops[0].size > MOST_NUMBERS:
        reason = f"The period times the dimension is {loops[0].size:,}, and a proof takes at most {MOST_NUMBERS:,}."
        yield from [_failed(reason)] * len(loops)
        return
    for part in np.array_split(loops, -(-loops.size // MOST_NUMBERS)):
        try:
            yield from _checked(enclosure, space, part, _of_part(enclosure, space, part, 0))
        except digits.Unavailable as obstacle:
            yield from [_failed(unavailable(obstacle))] * len(part)


def _of_part(enclosure: Enclosure, space: Space, loops: np.ndarray, more_bits: int) -> list[Finding]:
    lost = _lost_bits(enclosure, loops, space)
    with digits.precision(_SPARE_BITS + 3 * lost + more_bits), np.errstate(all="ignore"):
        found = _in_step(enclosure, [_argument(space, loop.T, lost, more_bits) for loop in loops])
        if (timing := enclosure.of_time()) is not None:
            found = [_timed(timing, one) if one.proof else one for one in found]
    for k, (proof, _, _, on_edge, _, time) in enumerate(found if more_bits == 0 else ()):
        vague = proof.holds and not (proof.lyapunov[1] - proof.lyapunov[0]) * time / loops.shape[1] < _NARROW
        if (vague or on_edge) and (again := _of_part(enclosure, space, loops[k, None], _POWER_BITS)[0]).proof:
            found[k] = again
    return found


def _checked(enclosure: Enclosure, space: Space, loops: np.ndarray, found: list[Finding]) -> list[Finding]:
    """Take back the proofs whose premises JAX contradicts: what the function is, and that a seam is no edge to it."""
    disagrees = enclosure.disagrees(loops.reshape(-1, loops.shape[2]).T).reshape(loops.shape[:2])
    jumps, radii = np.zeros_like(disagrees), np.array([[finding.proof.radius] for finding in found])
    for k in np.flatnonzero(space.modulus):
        turns = (loops[..., k] - space.seam[k]) / space.modulus[k]
        if (outer := np.abs(turns - 0.5) >= 0.5 - 2 * radii / space.modulus[k] - np.finfo(float).eps).any():
            x, turn = loops[outer], np.eye(len(space.extent))[k] * space.modulus[k]
            other = x - np.where(turns[outer] < 0.5, -1, np.maximum(1, np.floor(turns[outer])))[:, None] * turn
            jumps[outer] |= ~(space.distance(enclosure.by_jax(x.T).T, enclosure.by_jax(other.T).T) < _NEAR)
    for row in np.flatnonzero([finding.proof.holds for finding in found] & (disagrees | jumps).any(axis=1)):
        wrong, seam = DISAGREES.format(loops[row, disagrees[row].argmax()].tolist()), _SEAM.format(jumps[row].argmax())
        found[row] = _failed(wrong if disagrees[row].any() else seam)
    return found


def unavailable(obstacle: digits.Unavailable) -> str:
    """Return the reason that a function has no rigorous values."""
    if "callback" in str(obstacle):
        return "The function has a callback, whose code cannot be examined. Write it with jax.numpy."
    return f"There is no rigorous rule for {obstacle}. The manual's page on proofs lists what a function may use."
