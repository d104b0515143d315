"""Table 1: the two least unstable orbits of periods 16 to 23, by the paper's ladder alone."""

from pathlib import Path
from typing import Any

import numpy as np

import upo_jax as upo
from paper_parts.common import C1, C2, HENON, save_table

# Period, x, y and exponent, as printed: the second least unstable orbit of each period comes first.
PRINTED = [
    (16, 1.414441, 0.525388, 0.261873),
    (16, 0.207904, -1.293373, 0.259960),
    (17, 1.168372, 0.719909, 0.380900),
    (17, 0.956694, 0.775439, 0.379981),
    (18, -1.255278, 1.588681, 0.285758),
    (18, -1.256032, 1.588953, 0.284727),
    (19, 0.475407, 0.932648, 0.365918),
    (19, 0.608248, 0.683230, 0.365689),
    (20, 0.999632, 0.778785, 0.279102),
    (20, 0.687520, -0.496536, 0.278732),
    (21, 1.433765, -0.639919, 0.323827),
    (21, 1.018516, 0.377002, 0.323259),
    (22, 1.184577, 0.641833, 0.300455),
    (22, 0.641792, 0.655127, 0.300439),
    (23, 1.416001, 0.524053, 0.295087),
    (23, 1.596043, -0.481690, 0.294950),
]


def write(folder: Path) -> None:
    """Write table1.csv. The printed values play no part in the search."""
    periods = sorted({period for period, *_ in PRINTED})
    orbits = upo.least_unstable(HENON, periods, count=2, method="stabilize")
    in_printed_order = sorted(orbits, key=lambda orbit: (orbit.period, -orbit.lyapunov))
    save_table([_row(*pair) for pair in zip(in_printed_order, PRINTED, strict=True)], folder / "table1.csv")


def _row(orbit: upo.Orbit, printed: tuple[int, float, float, float]) -> dict[str, Any]:
    _, x, y, lyapunov = printed
    nearest = orbit.points[np.abs(orbit.points - [x, y]).max(axis=1).argmin()]
    critical = upo.critical_lambda(HENON, orbit, [C1, C2]).max(axis=1)
    return {
        "period": orbit.period,
        "x": f"{nearest[0]:.7f}",
        "y": f"{nearest[1]:.7f}",
        "lyapunov": f"{orbit.lyapunov:.7f}",
        "printed_x": f"{x:.6f}",
        "printed_y": f"{y:.6f}",
        "printed_lyapunov": f"{lyapunov:.6f}",
        "multiplier": f"{orbit.multipliers[0].real:.1f}",
        "matrix": f"C{critical.argmax() + 1}",
        "critical_lambda": f"{critical.max():.5f}",
    }
