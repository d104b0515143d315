"""What every plot shares: the late import of matplotlib, its axes, and text that stays text."""

from __future__ import annotations

import textwrap
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from upo_jax.errors import InputError, InputTypeError, UpoError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

# A title of two such lines fits a figure of the default size.
_TITLE_WIDTH = 54
_TITLE_LINES = 2
# Markers, and the sizes at which they look equally large.
_MARKERS = list(zip("os^DvP<X>*", (6.5, 6, 7.5, 5.5, 7.5, 8, 7.5, 8, 7.5, 10)))
# Beyond this many series a colour bar replaces the legend.
MOST_NAMED = len(_MARKERS)


class MissingExtra(UpoError, ImportError):
    """An optional dependency is not installed."""


def pyplot() -> ModuleType:
    """Return `matplotlib.pyplot`, which takes long to import and may not be installed."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise MissingExtra(
            "Plots need matplotlib. Install it, the extra upo-jax[plot], with: pip install matplotlib"
        ) from error
    return matplotlib.pyplot


def axes(ax: Axes | None, three_d: bool = False) -> Axes:
    """Return `ax` if it suits the plot, or for None the axes of a new figure."""
    plt = pyplot()
    if ax is None:
        # 3-D axes keep their shape, which only the compressed layout allows for.
        figure = plt.figure(layout="compressed" if three_d else "constrained")
        return figure.add_subplot(projection="3d" if three_d else None)
    if not isinstance(ax, plt.Axes):
        raise InputTypeError(f"ax must be one matplotlib Axes, but is {ax!r:.60}.")
    if is_3d(ax) != three_d:
        remedy = 'with projection="3d"' if three_d else "without a projection"
        raise InputError(f"This plot needs {3 if three_d else 2}-D axes. Make ax {remedy}, or leave it out.")
    return ax


def is_3d(ax: Any) -> bool:
    """Return whether `ax` is a 3-D Axes."""
    return getattr(ax, "name", None) == "3d"


def plain() -> dict[str, Any]:
    """Return the text properties under which a user's dollars and backslashes are drawn as they are."""
    return {"parse_math": False, "usetex": False}


def set_title(ax: Axes, text: str, remark: str = "") -> None:
    """Set a title that may hold a user's text, of any length, and a remark under it that is never cut."""
    lines = textwrap.wrap(text, _TITLE_WIDTH, max_lines=_TITLE_LINES, placeholder=" ...")
    ax.set_title("\n".join([*lines, remark] if remark else lines), **plain())


def note(ax: Axes, text: str) -> None:
    """Write in the middle of the axes, to say why they are empty."""
    ax.annotate(text, (0.5, 0.5), xycoords="axes fraction", ha="center", va="center", color="0.3", **plain())


def legend(ax: Axes, **options: Any) -> None:
    """Add a legend: beside the axes where the figure will make room for it, and otherwise inside."""
    if ax.figure.get_constrained_layout():
        # The labels of a third axis stand out to the right.
        ax.legend(loc="center left", bbox_to_anchor=(1.1 if is_3d(ax) else 1, 0.5), frameon=False, **options)
    else:
        ax.legend(loc="best", **options)


def colour_bar(ax: Axes, low: float, high: float, label: str, whole: bool = False, **options: Any) -> ScalarMappable:
    """Add a colour bar for values from `low` to `high`, and return what colours them."""
    plt = pyplot()
    scale = plt.cm.ScalarMappable(plt.Normalize(low, high), "viridis")
    ticks = plt.MaxNLocator(integer=True) if whole else None
    ax.figure.colorbar(scale, ax=ax, label=label, ticks=ticks, shrink=0.8, pad=0.12 if is_3d(ax) else 0.03, **options)
    return scale


def broken(path: np.ndarray, modulus: ArrayLike) -> np.ndarray:
    """Return a path (n, axes) with a row of NaN wherever it crosses a seam. An axis that is no angle has modulus 0."""
    modulus = np.asarray(modulus)
    jumps = ((modulus > 0) & (np.abs(np.diff(path, axis=0)) > modulus / 2)).any(axis=1)
    return np.insert(path, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def style(index: int) -> dict[str, Any]:
    """Return the colour and marker of one of at most `MOST_NAMED` series. Either alone tells them apart."""
    marker, size = _MARKERS[index]
    return {"color": f"C{index}", "marker": marker, "ms": size, "mec": "white", "mew": 0.5}
