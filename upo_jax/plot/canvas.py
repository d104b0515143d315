"""What every plot shares: the late import of matplotlib, its axes, and text that stays text."""

from __future__ import annotations

import textwrap
from types import ModuleType
from typing import TYPE_CHECKING, Any

from upo_jax.errors import InputError, InputTypeError, UpoError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A title of two such lines fits a figure of the default size.
_TITLE_WIDTH = 64
_TITLE_LINES = 2


class MissingExtra(UpoError, ImportError):
    """An optional dependency is not installed."""


def pyplot() -> ModuleType:
    """Return `matplotlib.pyplot`, which takes long to import and may not be installed."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise MissingExtra("Plots need matplotlib. Install the plot extra: pip install 'upo-jax[plot]'.") from error
    return matplotlib.pyplot


def axes(ax: Axes | None, three_d: bool = False) -> Axes:
    """Return `ax` if it suits the plot, or for None the axes of a new figure."""
    plt = pyplot()
    if ax is None:
        return plt.figure(layout="constrained").add_subplot(projection="3d" if three_d else None)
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


def set_title(ax: Axes, text: str) -> None:
    """Set a title that may hold a user's text, of any length."""
    ax.set_title(textwrap.fill(text, _TITLE_WIDTH, max_lines=_TITLE_LINES, placeholder=" ..."), **plain())


def note(ax: Axes, text: str) -> None:
    """Write in the middle of the axes, to say why they are empty."""
    ax.annotate(text, (0.5, 0.5), xycoords="axes fraction", ha="center", va="center", color="0.3", **plain())
