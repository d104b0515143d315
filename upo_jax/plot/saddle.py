"""An orbit with its stable and unstable manifolds."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from upo_jax.analysis.geometry.manifold import KINDS, directions, manifold
from upo_jax.errors import InputError
from upo_jax.orbits.membership import check_orbit, held
from upo_jax.orbits.orbit import Orbit
from upo_jax.plot import canvas
from upo_jax.plot.arguments import coordinates_of, result_of, title_of
from upo_jax.systems.base import System, model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {"unstable": "C3", "stable": "C0"}


def manifolds(
    orbit: Orbit,
    system: System,
    length: float | None = None,
    *,
    coordinates: Iterable[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot an orbit's points over the attractor, each with those of its manifolds that have one dimension.

    Args:
        orbit: One orbit of a result.
        system: The `Map` or `Flow` that it belongs to. A flow's picture is of its Poincare section.
        length: As for `upo.manifold`. By default, all the points share twice the attractor's diagonal.
        coordinates: Two indices from 0. By default the two in which the curves spread most.
        ax: The axes to draw on; by default, a new figure's.

    Examples:
        >>> import upo_jax as upo
        >>> henon = upo.builtin("henon")
        >>> ax = upo.plot.manifolds(upo.refine(henon, [[0.9, 0.9]])[0], henon)
        >>> ax.figure.savefig("manifolds.png")  # doctest: +SKIP
    """
    system, orbit = held(system, orbit)
    check_orbit(system, orbit)
    dynamics, kinds = model_of(system).dynamics, [kind for kind in KINDS if len(directions(orbit, kind)) == 1]
    axes = None if coordinates is None else list(coordinates_of(coordinates, system.dim))
    if system.dim < 2 or not kinds or len(axes or "xy") != 2:
        raise InputError("This plot needs two coordinates, and an orbit with a manifold of one dimension.")
    length = 2 * float(np.linalg.norm(dynamics.space.extent)) / orbit.period if length is None else length
    flat = model_of(system).layout.flat
    curves = {
        kind: [flat(manifold(system, orbit, kind, length, point=k)) for k in range(orbit.period)] for kind in kinds
    }
    spread = np.ptp(np.vstack([curve for kind in kinds for curve in curves[kind]]), axis=0) / dynamics.space.extent
    axes, ax = axes or sorted(np.argsort(-spread)[:2].tolist()), canvas.axes(ax)
    ax.plot(*dynamics.attractor[:, axes].T, ".", ms=1.6, mew=0, color="0.75", zorder=0.5, rasterized=True)
    for kind in kinds:
        paths = [canvas.broken(curve[:, axes], dynamics.space.modulus[axes]) for curve in curves[kind]]
        path = np.vstack([part for path in paths for part in (path, [np.nan, np.nan])])
        ax.plot(*path.T, color=_COLOURS[kind], lw=1, label=kind)
    ax.plot(*orbit.points[:, axes].T, "ko", ms=5, mec="white", mew=0.5, label=f"period {orbit.period}", zorder=3)
    ax.set(xlabel=f"x[{axes[0]}]", ylabel=f"x[{axes[1]}]")
    # A stable manifold soon leaves for infinity.
    shown = np.vstack([dynamics.box.T, orbit.points])[:, axes]
    for limit, low, high in zip((ax.set_xlim, ax.set_ylim), shown.min(axis=0), shown.max(axis=0)):
        limit(np.clip(limit(), low - (high - low) / 2, high + (high - low) / 2))  # type: ignore[operator]
    canvas.set_title(ax, title_of(result_of(orbit, system)))
    canvas.legend(ax)
    return ax
