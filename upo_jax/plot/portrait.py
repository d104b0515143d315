"""Orbits over their attractor."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.orbit import Orbit, known_digits
from upo_jax.plot import canvas
from upo_jax.plot.arguments import Drawable, coordinates_of, dimension_of, result_of, title_of
from upo_jax.plot.view import View
from upo_jax.systems.base import System, checked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More than this would add only waiting, since the marks already cover each other.
_MOST_POINTS = 200_000
_MOST_CURVES = 60
_MOST_BACKDROP = 50_000
# The colours span this percentile of the exponents, so that one very unstable orbit does not use them up.
_COLOURED = 99
# Exponents whose range is below this share of their size are all the same.
_EQUAL = 1e-6
_MARGIN = 0.03


def orbits(
    orbits: Drawable,
    system: System | None = None,
    *,
    coordinates: int | Iterable[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot orbits, over the system's attractor if the system is given.

    Up to ten orbits are named in a legend; more are coloured by exponent. Of a catalogue too large to
    draw, the least unstable are shown, and the title says so. A flow's orbits are whole curves if the
    system is given, and otherwise their crossings of the section.

    Args:
        orbits: A result, or some of its orbits.
        system: The `Map` or `Flow` that they belong to.
        coordinates: Indices from 0. Two make a plane and three a 3-D plot; one is drawn against its next
            value, or for a delay equation its delayed one. By default the first two, or the first three for a flow's
            curves.
        ax: The axes to draw on, 3-D for three coordinates; by default, a new figure's.

    Examples:
        >>> import upo_jax as upo
        >>> henon = upo.builtin("henon")
        >>> ax = upo.plot.orbits(upo.least_unstable(henon, 7), henon)
        >>> ax.figure.savefig("orbits.png")  # doctest: +SKIP
    """
    system = None if system is None else checked(system)
    result = result_of(orbits, system)
    view = _view(system, dimension_of(result, system), coordinates, ax)
    shown, backdrop = _affordable(result, view), view.backdrop()
    paths = [view.orbit(orbit) for orbit in shown]
    ax = canvas.axes(ax, three_d=len(view.axes) == 3)
    _draw_backdrop(ax, view, backdrop)
    if not shown:
        canvas.note(ax, "no orbits")
    elif len(shown) <= canvas.MOST_NAMED:
        _draw_named(ax, view, shown, paths)
    else:
        _draw_coloured(ax, view, shown, paths)
    _frame(ax, view)
    canvas.set_title(ax, title_of(result), _remark(result, view, len(shown)))
    return ax


def _view(system: System | None, dim: int, coordinates: Any, ax: Axes | None) -> View:
    if coordinates is None:
        three_d = View((0, 1), system).curves if ax is None else canvas.is_3d(ax)
        coordinates = range(min(dim, 3 if three_d else 2))
    return View(coordinates_of(coordinates, dim), system)


def _affordable(result: Orbits, view: View) -> list[Orbit]:
    """Return the orbits to draw. If there are many, the least unstable come last, to lie on top."""
    if len(result) <= canvas.MOST_NAMED:
        return list(listing_of(result))
    ranked = sorted(listing_of(result), key=lambda orbit: orbit.lyapunov)
    fitting = int((np.cumsum([orbit.period for orbit in ranked]) <= _MOST_POINTS).sum())
    return ranked[: _MOST_CURVES if view.curves else fitting][::-1]


def _draw_backdrop(ax: Axes, view: View, points: np.ndarray) -> None:
    if len(points):
        points = points[:: -(-len(points) // _MOST_BACKDROP)]
        ax.plot(*points.T, ".", ms=1.6, mew=0, color="0.75" if view.curves else "0.6", zorder=0.5, rasterized=True)


def _draw_named(ax: Axes, view: View, shown: list[Orbit], paths: list[np.ndarray]) -> None:
    for index, (orbit, path) in enumerate(zip(shown, paths)):
        remark = "" if orbit.stability == "unstable" else f", {orbit.stability}"
        style = canvas.style(index)
        style["label"] = f"{orbit.period}:  {known_digits(orbit.lyapunov, orbit.lyapunov_error, 4)}{remark}"
        if view.curves:
            # Short orbits shadow long ones, and would be lost beneath them.
            ax.plot(*path.T, color=style["color"], label=style["label"], lw=1.2, zorder=2 + 1 / orbit.period)
            continue
        if view.returns and orbit.points.shape[1] == 1:
            ax.plot(*_cobweb(path[:, 0]), color=style["color"], lw=0.8, alpha=0.6)
        ax.plot(*path.T, **style, ls="", zorder=3 + 1 / orbit.period)
    canvas.legend(ax, title="period:  exponent")


def _cobweb(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the closed path from the diagonal to the graph and back, for each point of a cycle (period,)."""
    corners = np.repeat(np.append(x, x[0]), 2)
    return corners[:-1], corners[1:]


def _draw_coloured(ax: Axes, view: View, shown: list[Orbit], paths: list[np.ndarray]) -> None:
    colours = _colours(ax, shown)
    if view.curves:
        for path, colour in zip(paths, colours):
            ax.plot(*path.T, color=colour, lw=0.6)
        return
    points, colours = np.concatenate(paths), np.repeat(colours, [len(path) for path in paths], axis=0)
    area = np.clip(600 / np.sqrt(len(points)), 1.5, 25)
    ax.scatter(*points.T, s=area, c=colours, linewidths=0, zorder=2, rasterized=True)  # type: ignore[misc]


def _colours(ax: Axes, shown: list[Orbit]) -> np.ndarray:
    """Add a colour bar, and return each orbit's colour: by exponent, or by period if that tells more."""
    period, lyapunov = np.array([(orbit.period, orbit.lyapunov) for orbit in shown]).T
    lyapunov = np.maximum(lyapunov, lyapunov[np.isfinite(lyapunov)].min(initial=lyapunov.max(initial=0)))
    low, high = np.percentile(lyapunov, [0, _COLOURED], method="lower")
    if high - low <= _EQUAL * max(abs(high), 1 / shown[0].time):
        return canvas.colour_bar(ax, period.min() - 0.5, period.max() + 0.5, "period", whole=True).to_rgba(period)
    return canvas.colour_bar(ax, low, high, "Lyapunov exponent", extend="max").to_rgba(lyapunov)


def _frame(ax: Axes, view: View) -> None:
    for axis, label, limits in zip("xyz", view.labels(), view.limits()):
        ax.set(**{f"{axis}label": label})
        if limits is not None:
            margin = _MARGIN * (limits[1] - limits[0])
            ax.set(**{f"{axis}lim": (limits[0] - margin, limits[1] + margin)})
    if canvas.is_3d(ax):
        ax.locator_params(nbins=5)  # foreshortened axes have room for fewer labels
    if view.returns:
        middle = float(np.mean(ax.get_xlim()))
        ax.axline((middle, middle), slope=1, color="0.6", lw=0.8, ls="--", zorder=1)


def _remark(result: Orbits, view: View, shown: int) -> str:
    parts = []
    if result.provenance.kind != "map" and not view.curves:
        parts.append("section crossings")
    if shown < len(result):
        parts.append(f"the {shown:,} least unstable of {len(result):,}")
    return "; ".join(parts)
