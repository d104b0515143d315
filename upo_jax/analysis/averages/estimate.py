"""A result of a cycle expansion, with the error that its convergence shows."""

from dataclasses import dataclass

import numpy as np

# With fewer earlier truncations, or fewer orbits, agreement says nothing about the error.
_FEWEST_EARLIER = 3
_FEWEST_ORBITS = 8
# A sequence has plunged when its last two steps are both this small beside the larger of the two before.
_PLUNGE = 0.03


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A quantity from a cycle expansion, and what each shorter truncation gave.

    Attributes:
        name: What was estimated.
        value: The result of the whole expansion; NaN if that has no leading zero.
        error: How far the last truncations stray from `value`; infinite if they are too few to tell.
            It is evidence, and no bound.
        truncation: "period" or "stability".
        cuts: The longest period, or the largest multiplier, of each truncation (n,), rising.
        counts: The number of prime orbits in each (n,).
        values: The result of each (n,); NaN where there is none.
    """

    name: str
    value: float
    error: float
    truncation: str
    cuts: np.ndarray
    counts: np.ndarray
    values: np.ndarray

    def __post_init__(self) -> None:
        for array in (self.cuts, self.counts, self.values):
            array.flags.writeable = False

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"{self.name} = {figures(self)}"


def figures(estimate: Estimate, sign: str = "-") -> str:
    """Return "value +- error", with at least six decimals and as many as the error leaves meaningful."""
    value, error = estimate.value, estimate.error
    decimals = int(np.clip(1 - np.floor(np.log10(error)), 6, 15)) if 0 < error < np.inf else 6
    size = abs(value) if error == np.inf else max(abs(value), error)
    shown = f"{value:{sign}z.{decimals}f}" if size == 0 or 1e-4 < size < 1e9 else f"{value:{sign}z.6e}"
    return f"{shown} +- {error:.1e}"


def error_of(values: np.ndarray, counts: np.ndarray, rounding: float, may_plunge: bool) -> float:
    """Return the furthest that the last half of the truncations lie from the last; at least `rounding`.

    No shorter stretch will do: a system that is not hyperbolic rests on a wrong value for several periods.
    Only a spectral determinant `may_plunge`, faster than any exponential, and is then judged by its last steps.
    """
    # A truncation that adds nothing, as each odd period does on an attractor of two bands, is no evidence.
    idle = np.append(False, (np.diff(counts) == 0) & (np.abs(np.diff(values)) <= rounding))
    telling = values[np.isfinite(values) & ~idle]
    if not np.isfinite(values[-1]) or len(telling) <= _FEWEST_EARLIER:
        return np.inf
    steps = np.abs(np.diff(telling))
    if may_plunge and steps[-2:].max() <= max(_PLUNGE * steps[-4:-2].max(), rounding):
        return float(max(steps[-2:].max(), rounding))
    spread = np.abs(telling[-1 - max(len(telling) // 2, _FEWEST_EARLIER) :] - values[-1]).max()
    return float(max(spread, rounding)) if counts[-1] >= _FEWEST_ORBITS else np.inf
