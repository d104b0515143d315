"""Check sums that tell whether a spreadsheet kept a column of numbers, rounded it, or garbled it.

The sum is that of exp(i (log|x| + a phase for the row and sign)). Unlike a hash, it moves by no more
than the relative changes of the numbers, so it forgives the 15 digits that a spreadsheet keeps.
"""

from typing import Any

import numpy as np

from upo_jax.files.reading import Unreadable

_SPREADSHEET_DIGITS = 15
# Relative changes below this pass in silence: those digits, and the last bit of log|x| for the largest x.
_NEGLIGIBLE = 1e-12
# The golden angle, which never gives two rows the same phase.
_ROW_PHASE = np.pi * (3 - np.sqrt(5))


def sums(columns: dict[str, np.ndarray]) -> dict[str, list[float]]:
    """Return each column's check sum, as [real, imaginary]."""
    totals = {name: _sum(values) for name, values in columns.items()}
    return {name: [round(total.real, 14), round(total.imag, 14)] for name, total in totals.items()}


def verify(columns: dict[str, np.ndarray], saved: dict[str, Any]) -> str | None:
    """Return a warning if columns were rounded, and raise Unreadable if rounding cannot explain a change."""
    rounded = {}
    for name, values in columns.items():
        drift = abs(_sum(values) - _saved_sum(saved, name))
        if drift <= _NEGLIGIBLE * np.sqrt(len(values)):  # errors of random phase add in quadrature
            continue
        digits = np.array([_digits(x) for x in values[np.isfinite(values)].tolist()])
        # Rounding moves each number by less than its last digit, and leaves none with full precision.
        if not drift <= np.sum(10.0 ** (1 - digits)) or digits.max() > _SPREADSHEET_DIGITS:
            raise Unreadable(
                f"the numbers in column '{name}' are not those that were saved",
                "They were edited, sorted apart from their rows, or opened with the wrong decimal mark; "
                "use the original file.",
            )
        rounded[name] = max(digits.max(), 1)
    if not rounded:
        return None
    listed = ", ".join(f"{name} ({digits} digits)" for name, digits in list(rounded.items())[:4])
    return (
        f"numbers were rounded or changed after saving, as a spreadsheet does: {listed}"
        f"{' and more' if len(rounded) > 4 else ''}. The residuals and errors no longer hold. "
        "Use the original file, or close the orbits again with refine."
    )


def _sum(values: np.ndarray) -> complex:
    # Zero, the infinities and NaN get a phase from the ends of the range of floats.
    limits = np.finfo(np.float64)
    size = np.clip(np.nan_to_num(np.abs(values), nan=limits.max / 2), limits.tiny, limits.max)
    rows = np.mod(_ROW_PHASE * np.arange(len(values)), 2 * np.pi)
    return complex(np.exp(1j * (np.log(size) + rows + 2.0 * (values <= -limits.tiny))).sum())


def _saved_sum(saved: dict[str, Any], name: str) -> complex:
    try:
        real, imaginary = saved[name]
        return complex(real, imaginary)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise Unreadable(f"its '# checks' line has no sum for column '{name}'") from None


def _digits(x: float) -> int:
    """Count the significant digits of the shortest decimal that gives x."""
    return len(repr(x).partition("e")[0].replace(".", "").strip("-0"))
