"""Recognise the angles that a map reduces by itself, as `x % 1` does.

Unless the two ends of such a coordinate are known to be one point, an orbit on the seam is listed once for
each end. The jumps of the image suggest a modulus, and the map's values then confirm or refute it.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from upo_jax.errors import InputError
from upo_jax.systems import jumps
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Stepper

# Jumps are first sought this many units out, as x0 may keep to a small island, and then within a few turns.
_FARTHEST = 1e6
_TURNS = 2.0
# Relative to their size, values this close are the same, and a measured end is this exact.
_SAME = 1e-9
_MEASURED = 1e-13
# A reduction's ends recur in at least this many jumps, and this share of all.
_RECURRENCES = 3
_RECURRING_SHARE = 0.2
# Where the input is reduced, jumps are whole turns, and the smallest is at most this many.
_MOST_TURNS = 64
# `fmod` keeps the sign, and so repeats itself only well away from zero.
_MANY_TURNS = 32
# A number that was typed has at most this many digits, perhaps times pi.
_TYPED_DIGITS = 9


class Cut(NamedTuple):
    """A coordinate that is reduced but is no angle, as in 1.8 x % 1. Its jumps approach one end and take the other."""

    coordinate: int
    approached: float
    taken: float


@dataclass(frozen=True, eq=False)
class Reductions:
    """A map's angles, given and found, and its cuts."""

    modulus: np.ndarray  # (dim,), 0 for a coordinate that is no angle
    seam: np.ndarray  # (dim,)
    cuts: tuple[Cut, ...] = ()


class _Turn(NamedTuple):
    """What one coordinate's jumps suggest. `cut` is None unless they all go between the same two ends."""

    modulus: float
    seam: float
    cut: Cut | None


def find(stepper: Stepper, space: Space, points: np.ndarray, name: str) -> Reductions:
    """Return the reductions of a map, given some points (n, dim) of its region; `space` has the given angles."""
    turns = _suggested(stepper, space, points)
    modulus, seam = space.modulus.copy(), space.seam.copy()
    for k, turn in turns.items():
        modulus[k], seam[k] = turn.modulus, turn.seam
    cell = seam + modulus * np.random.default_rng(0).random(points.shape)
    trial = _Trial(stepper, replace(space, modulus=modulus, seam=seam), np.where(modulus > 0, cell, points))
    # One coordinate's turn may shift another by a turn of its own, so each refusal puts the rest in doubt.
    while refuted := [k for k in turns if modulus[k] and not trial.is_angle(k)]:
        modulus[refuted] = seam[refuted] = 0
    for k in np.flatnonzero(modulus > space.modulus).tolist() if space.bounds is None else ():
        for written in jumps.moduli_of_input(stepper, cell[0], k):
            if written < modulus[k] * (1 - _SAME) and trial.repeats(k, written):
                raise InputError(
                    f"{name} reduces coordinate {k} by {written:.17g}, but takes values over a range of "
                    f"{modulus[k]:.17g}. Say which is its modulus: give wrap."
                )
    for k, turn in turns.items() if space.bounds is not None else ():
        assert space.bounds is not None
        low, high = space.bounds[k]
        if trial.is_ambiguous(k, turn, low, high):
            raise InputError(
                f"{name} repeats itself with the width of the bounds in coordinate {k}, but takes values beyond "
                f"them. If that coordinate is an angle, say so: give wrap, with the modulus {high - low:.17g} "
                "for it. If it is not, widen the bounds."
            )
        # Bounds that lie across the seam ask for the angle from their lower end on, as they do with `wrap`.
        overhang = np.array([low - turn.seam, high - turn.seam - turn.modulus]) / turn.modulus
        across = (overhang > _SAME).all() or (overhang < -_SAME).all()
        if modulus[k] and (across or turn.cut is None) and trial.repeats(k):
            seam[k] = low
    return Reductions(modulus, seam, tuple(turn.cut for k, turn in turns.items() if turn.cut and not modulus[k]))


def _suggested(stepper: Stepper, space: Space, points: np.ndarray) -> dict[int, _Turn]:
    """Return a turn for each coordinate whose jumps look like those of a reduction."""
    centre, unit = points[-1], np.abs(points).max(axis=0) if space.bounds is None else space.extent.copy()
    unit[unit == 0] = unit.max() or 1
    far = jumps.find(stepper, space, centre, unit, _TURNS if stepper.rule.f.open_ended else _FARTHEST)
    jumping = [k for k in range(len(unit)) if not space.modulus[k] and len(far.of(k)[0])]
    if not jumping:
        return {}
    for k in jumping:
        unit[k] = np.median(far.of(k)[1] - far.of(k)[0])
    near = jumps.find(stepper, space, centre, unit, _TURNS)
    typed = np.concatenate([np.ravel(stepper.args.params), [] if space.bounds is None else space.bounds.ravel()])
    return {k: turn for k in jumping if (turn := _turn(k, *near.of(k), typed))}


def _turn(k: int, low: np.ndarray, high: np.ndarray, typed: np.ndarray) -> _Turn | None:
    if len(low) < _RECURRENCES:
        return None
    size = high - low
    alike = np.maximum(np.abs(low - low[:, None]), np.abs(high - high[:, None])) < _SAME * size[:, None]
    recurring = np.flatnonzero(alike.sum(axis=1) >= max(_RECURRENCES, _RECURRING_SHARE * len(low)))
    if len(recurring):
        same = alike[recurring[np.argmin(np.abs(low[recurring]))]]
        least, most = low[same].min(), high[same].max()
        modulus = _snapped(most - least, max(-least, most), typed)
        seam = _snapped(least, max(-least, most), np.append(typed, -modulus / 2))
        ends = seam, seam + modulus
        hits = [(np.abs(x[same] - end) < np.spacing(modulus) / 8).sum() for x, end in zip((low, high), ends)]
        return _Turn(modulus, seam, Cut(k, *(ends if hits[1] > hits[0] else ends[::-1])))
    if not size.max() < size.min() / np.finfo(float).eps:
        return None
    ratios = [Fraction(ratio).limit_denominator(_MOST_TURNS) for ratio in size / size.min()]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    if parts > _MOST_TURNS or not np.allclose(np.array(ratios, float), size / size.min(), rtol=_SAME, atol=0):
        return None
    return _Turn(_snapped(np.median(size / np.array(ratios, float)) / parts, np.abs(high).max(), typed), 0.0, None)


def _snapped(value: float, size: float, typed: np.ndarray) -> float:
    """Return the number that the user most likely wrote, for a value measured among numbers of some size."""
    rounded = [float(f"{value / unit:.{_TYPED_DIGITS}g}") * unit for unit in (1, math.pi)]
    return next((float(x) for x in (0, *typed, *rounded) if abs(x - value) <= _MEASURED * size), float(value))


class _Trial:
    """Tests of a map at points within one turn of each supposed angle. `space` holds those not yet refuted."""

    def __init__(self, stepper: Stepper, space: Space, points: np.ndarray) -> None:
        self._stepper, self._space, self._points = stepper, space, points
        self._images = stepper.linearise(points.T)[0].T
        size = np.where(np.isfinite(self._images), np.abs(self._images), 0).max(axis=0)
        self._tolerance = _SAME * np.maximum(size, space.modulus)

    def is_angle(self, k: int) -> bool:
        """Return whether the map takes both ends of a turn for one point, and lets no whole turns add up."""
        low, turn = self._space.seam[k], self._space.modulus[k]
        confined = not (np.abs(self._images[:, k] - low - turn / 2) > turn / 2 + self._tolerance[k]).any()
        if self.repeats(k):
            far = self._points[:, k] + _MANY_TURNS * turn
            return confined or self._agree(self._at(k, far)[:, k], self._at(k, far + turn)[:, k], k)
        # An interval map may fix both its ends, each with its own multiplier. They are two orbits.
        faces = self._at(k, low), self._at(k, low + turn)
        both = all((np.abs(np.array(faces)[..., k] - end) < self._tolerance[k]).any() for end in (low, low + turn))
        return confined and not both and self._agree_on_torus(*faces)

    def repeats(self, k: int, turn: float | None = None) -> bool:
        """Return whether a turn of one coordinate moves the image by whole turns only."""
        return self._agree_on_torus(self._images, self._at(k, self._points[:, k] + (turn or self._space.modulus[k])))

    def is_ambiguous(self, k: int, turn: _Turn, low: float, high: float) -> bool:
        """Return whether the bounds hold just one of the branches that repeat along an input, and the turn is longer.

        2 * (x % 1) and 2 * x % 2 are one function, so its values cannot tell which modulus was meant.
        """
        if turn.modulus < (high - low) * (1 + _SAME):
            return False
        line = np.repeat(self._points[:1], len(self._points), axis=0)
        line[:, k] = np.linspace(low, high, len(line) + 2)[1:-1]
        values = self._stepper.linearise(line.T)[0].T / self._space.extent
        one_branch = np.abs(np.diff(values, axis=0)).max() < np.abs(values[-1] - values[0]).max() / 4
        return bool(one_branch) and self._agree(self._at(k, line[:, k]), self._at(k, line[:, k] + high - low))

    def _at(self, k: int, values: np.ndarray | float) -> np.ndarray:
        x = self._points.copy()
        x[:, k] = values
        return self._stepper.linearise(x.T)[0].T

    def _agree(self, a: np.ndarray, b: np.ndarray, k: int | slice = slice(None)) -> bool:
        undefined = np.isnan(a) & np.isnan(b)
        return bool(((np.abs(a - b) <= self._tolerance[k]) | undefined).all() and not undefined.all())

    def _agree_on_torus(self, a: np.ndarray, b: np.ndarray) -> bool:
        nearest = np.where(np.isfinite(a + b), a + self._space.difference(b, a) * self._space.extent, b)
        return self._agree(a, nearest)
