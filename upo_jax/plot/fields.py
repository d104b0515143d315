"""An orbit of a field, as a space-time picture or as frames."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from upo_jax.backend import devices
from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.membership import check_kind, own
from upo_jax.orbits.orbit import Orbit
from upo_jax.plot import canvas
from upo_jax.plot.arguments import result_of, title_of
from upo_jax.plot.view import points_along
from upo_jax.systems import checks
from upo_jax.systems.base import System, checked, model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FRAMES, _MOST_FRAMES = 6, 64
# Frames lie this share of their width apart, and so many fit in a row.
_GAP, _ROW = 0.18, 3


def field(
    orbit: Orbit,
    system: System,
    *,
    of: Callable[..., Any] | None = None,
    frames: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a field along an orbit: on a line as a space-time picture, and on a plane as frames.

    Args:
        orbit: One orbit of a result.
        system: The system that it belongs to.
        of: A function from a state to the field, with one axis or two; by default, the state itself. A complex field
            is drawn as its modulus.
        frames: How many to draw, at equal times; by default six of a plane. Those of a line are curves.
        ax: The axes to draw on; by default, a new figure's.

    Examples:
        >>> import upo_jax as upo
        >>> lattice = upo.builtin("coupled_henon")
        >>> ax = upo.plot.field(upo.least_unstable(lattice, 4)[0], lattice)
        >>> ax.figure.savefig("field.png")  # doctest: +SKIP
    """
    check_kind(checked(system), [orbit := own(system, orbit)])
    if not (of is None or callable(of)):
        raise InputTypeError(f"of must be a function of the state, such as lambda u: u[0], but is {of!r:.60}.")
    layout = model_of(system).layout

    def values(points: np.ndarray) -> np.ndarray:
        with devices.on_host():
            fields = np.array([state if of is None else of(state) for state in layout.shaped(points)])
        return np.abs(fields) if np.iscomplexobj(fields) else fields

    if (axes := values(orbit.points[:1]).ndim - 1) not in (1, 2):
        raise InputError(f"The field has {axes} axes, and one or two can be drawn. Choose them with of, as in u[0].")
    frames = _FRAMES if frames is None and axes == 2 else frames
    frames = None if frames is None else checks.whole_number(frames, "frames", _MOST_FRAMES)
    points = points_along(system, orbit, None if frames is None else frames + 1)
    if model_of(system).kind == "map":
        rows = np.arange(len(points)) if frames is None else np.unique(np.arange(frames) * len(points) // frames)
        times, fields = rows, values(points[rows])
    else:
        times, fields = np.linspace(0, orbit.time, len(points))[:frames], values(points[:frames])
    ax = canvas.axes(ax)
    if axes == 2:
        _draw_frames(ax, fields, times)
    elif frames is None:
        half = (times[1] - times[0] if len(times) > 1 else 1) / 2
        _draw(ax, fields, fields, (-0.5, fields.shape[1] - 0.5, -half, times[-1] + half), "auto")
        ax.set(xlabel="place", ylabel="time")
    else:
        for time, line in zip(times, fields):
            ax.plot(line, label=f"{time:.4g}")
        ax.set_xlabel("place")
        canvas.legend(ax, title="time")
    canvas.set_title(ax, title_of(result_of(orbit, system)), f"an orbit of time {orbit.time:.6g}")
    return ax


def _draw(ax: Axes, image: np.ndarray, fields: np.ndarray, extent: tuple[float, ...], aspect: Any) -> None:
    """Colours are centred on zero if the field has both signs. The first image gets the colour bar."""
    low, high = fields.min(), fields.max()
    low, high, colours = (-max(high, -low), max(high, -low), "RdBu_r") if low < 0 < high else (low, high, "viridis")
    drawn = ax.imshow(image, colours, vmin=low, vmax=high, origin="lower", extent=extent, aspect=aspect)  # type: ignore[arg-type]
    if len(ax.images) == 1:
        ax.figure.colorbar(drawn, ax=ax, shrink=0.8)


def _draw_frames(ax: Axes, fields: np.ndarray, times: np.ndarray) -> None:
    """The first axis runs to the right, and the second upwards."""
    across, height = max(min(len(fields), _ROW), int(np.ceil(np.sqrt(len(fields))))), fields.shape[2] / fields.shape[1]
    for k, (frame, time) in enumerate(zip(fields, times)):
        left, top = k % across * (1 + _GAP / 3), -(k // across) * (height + _GAP)
        _draw(ax, frame.T, fields, (left, left + 1, top - height, top), "equal")
        ax.text(left + 0.5, top + _GAP / 8, f"t = {time:.4g}", ha="center", va="bottom", size="small")
    ax.set(xlim=(0, across * (1 + _GAP / 3)), ylim=(top - height, _GAP))
    ax.set_axis_off()
