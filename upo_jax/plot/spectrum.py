"""Lyapunov exponents against period, as in the paper's Fig. 1."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from upo_jax.plot import canvas
from upo_jax.plot.arguments import Drawable, result_of, title_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More dashes than this are stored as an image in a PDF or an SVG.
_MOST_VECTORS = 10_000
# The dashes of adjacent periods, in points, fill about this share of a figure of the default size.
_DASHES_WIDTH = 250
# A range of exponents below this is rounding, which the axis must not magnify.
_LEAST_RANGE = 1e-6


def exponents(orbits: Drawable, *, ax: Axes | None = None) -> Axes:
    """Plot each orbit's Lyapunov exponent against its period, and mark the lowest of each period.

    Args:
        orbits: A result, or some of its orbits.
        ax: The axes to draw on; by default, a new figure's.

    Examples:
        >>> import upo_jax as upo
        >>> ax = upo.plot.exponents(upo.find_all(upo.builtin("henon"), range(1, 5)))
        >>> ax.figure.savefig("exponents.png")  # doctest: +SKIP
    """
    result, ax = result_of(orbits), canvas.axes(ax)
    ax.set(xlabel="period" if result.provenance.kind == "map" else "period (returns)", ylabel="Lyapunov exponent")
    canvas.set_title(ax, title_of(result))
    if not result:
        canvas.note(ax, "no orbits")
        return ax
    period, lyapunov = np.array([(orbit.period, orbit.lyapunov) for orbit in result]).T
    lowest = np.unique(period, return_index=True)[1]
    if len(lowest) < len(period):
        size = np.clip(_DASHES_WIDTH * np.diff(period[lowest]).min(initial=np.inf) / (np.ptp(period) or 1), 2, 12)
        dashes = {"ms": size, "mew": 0.7, "rasterized": len(period) > _MOST_VECTORS}
        ax.plot(period, lyapunov, "_", color="C0", label="orbit", **dashes)
    ax.plot(period[lowest], lyapunov[lowest], "o", color="C3", ms=4, label="lowest of its period")
    if len(lowest) < len(period):
        ax.legend(loc="best")
    if any(orbit.stability != "unstable" for orbit in result):
        ax.axhline(0, color="0.6", lw=0.8, zorder=1)
    if len(sunk := period[np.isneginf(lyapunov)]):  # superstable, so below any axis
        ax.plot(sunk, 0 * sunk, "v", color="C3", ms=6, transform=ax.get_xaxis_transform(), clip_on=False)
    finite = lyapunov[np.isfinite(lyapunov)]
    if len(finite) and np.ptp(finite) < _LEAST_RANGE * abs(finite[0]):
        ax.set_ylim(*sorted(finite[0] * np.array([0.9, 1.1])))
    ax.xaxis.set_major_locator(canvas.pyplot().MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    return ax
