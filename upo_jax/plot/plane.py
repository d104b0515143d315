"""Orbits in the plane of two observables, as of energy input and dissipation."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from upo_jax.analysis.averages.observables import traced
from upo_jax.backend.pointwise import values_of
from upo_jax.orbits.collection import listing_of
from upo_jax.orbits.orbit import known_digits
from upo_jax.plot import canvas
from upo_jax.plot.arguments import Drawable, dimension_of, result_of, title_of
from upo_jax.plot.view import drawn_along
from upo_jax.search.large import trajectories
from upo_jax.systems.base import System, checked, model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def observables(
    orbits: Drawable, system: System, x: Callable[..., Any], y: Callable[..., Any], *, ax: Axes | None = None
) -> Axes:
    """Plot the ten least unstable of some orbits in the plane of two observables, over the attractor.

    Args:
        orbits: A result, or some of its orbits.
        system: The system that they belong to.
        x, y: Real scalar JAX functions of the state. Their names label the axes.
        ax: The axes to draw on; by default, a new figure's.

    Examples:
        >>> import upo_jax as upo
        >>> henon = upo.builtin("henon")
        >>> ax = upo.plot.observables(upo.find_all(henon, 7), henon, lambda r: r @ r, lambda r: r[0] * r[1])
        >>> ax.figure.savefig("observables.png")  # doctest: +SKIP
    """
    model, result = model_of(checked(system)), result_of(orbits, system)
    dimension_of(result, system)
    functions = [traced(system, f) for f in (x, y)]
    shown = sorted(listing_of(result), key=lambda orbit: orbit.lyapunov)[: canvas.MOST_NAMED]
    paths = [drawn_along(system, orbit) for orbit in shown]
    states = trajectories.attractor(model)[:, : model.dim] if model.matrix_free else model.dynamics.backdrop()
    ax = canvas.axes(ax)
    if len(states):
        ax.plot(*(values_of(f, states) for f in functions), ".", ms=2, mew=0, color="0.7", zorder=0.5, rasterized=True)
    for index, (orbit, (times, path)) in enumerate(zip(shown, paths)):
        style = canvas.style(index) | ({"ls": ""} if model.kind == "map" else {"marker": "", "lw": 1.4})
        label = f"{orbit.time:.5g}:  {known_digits(orbit.lyapunov, orbit.lyapunov_error, 4)}"
        ax.plot(*(values_of(f, path, times) + 0 * path[:, 0] for f in functions), **style, label=label)
    if shown:
        canvas.legend(ax, title="time:  exponent")
    else:
        canvas.note(ax, "no orbits")
    for labelled, f, otherwise in ((ax.set_xlabel, x, "x"), (ax.set_ylabel, y, "y")):
        name = getattr(f, "__name__", "")
        labelled(name if name.isidentifier() else otherwise, **canvas.plain())
    remark = f"the {len(shown)} least unstable of {len(result):,}" * (len(shown) < len(result))
    canvas.set_title(ax, title_of(result), remark)
    return ax
