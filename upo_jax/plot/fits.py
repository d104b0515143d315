"""The return map of a recording, with the map that was fitted to it and that map's orbits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from upo_jax.analysis.fitting.fitted import FittedMap, fit_of
from upo_jax.errors import InputTypeError
from upo_jax.orbits.collection import listing_of
from upo_jax.plot import canvas
from upo_jax.plot.arguments import Drawable, dimension_of, result_of
from upo_jax.systems import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRAPH_POINTS = 1000


def fit(fitted: FittedMap, orbits: Drawable | None = None, *, channel: int = 0, ax: Axes | None = None) -> Axes:
    """Plot each sample of the data against the one before, with what the fitted map predicts, and its orbits.

    Args:
        fitted: What `upo.fit` returned.
        orbits: A result of that map, or some of its orbits. The ten shortest are drawn.
        channel: Which of the data's channels, from 0.
        ax: The axes to draw on; by default, a new figure's.
    """
    if not isinstance(fitted, FittedMap):
        raise InputTypeError(f"fitted must be what upo.fit returns, but is {fitted!r:.60}.")
    data, shown = fit_of(fitted), []
    k = checks.whole_number(channel, "channel", data.channels - 1, least=0)
    if orbits is not None:
        dimension_of(result := result_of(orbits, fitted), fitted)
        shown = list(listing_of(result))
    new, states = np.split(data.passages.T, [data.channels])
    ax, dots = canvas.axes(ax), {"marker": ".", "ls": "", "mew": 0, "rasterized": True}
    ax.plot(*np.array([states[k], new[k]]) * data.size[k] + data.middle[k], **dots, ms=6, color="0.75", label="data")  # type: ignore[arg-type]
    if fitted.dim == 1:
        states, dots = np.linspace(states.min(), states.max(), _GRAPH_POINTS)[None], {"lw": 0.8}
    predicted = np.array([states[k], data.networks[0](states)[k]]) * data.size[k] + data.middle[k]
    ax.plot(*predicted, **dots, ms=2, color="0.1", label="fit")  # type: ignore[arg-type]
    ax.axline((data.middle[k],) * 2, slope=1, color="0.85", lw=0.8, zorder=0)
    for index, orbit in enumerate(shown[: canvas.MOST_NAMED]):
        label = f"period {orbit.period}" + (f", followed {orbit.support.count}x" if orbit.support else "")
        ax.plot(orbit.points[:, k], np.roll(orbit.points[:, k], -1), **canvas.style(index), ls="", label=label)
    name = "maximum" if data.peaks else "sample"
    ax.set(xlabel=name, ylabel=f"next {name}")
    canvas.legend(ax, title="")
    remark = f"{canvas.MOST_NAMED} of {len(shown):,} orbits" * (len(shown) > canvas.MOST_NAMED)
    canvas.set_title(ax, f"Dimension {fitted.dim}, held-out error {data.error:.1%}", remark)
    return ax
