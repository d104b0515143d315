"""The bifurcation diagram of a scan, with its unstable orbits."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from upo_jax.analysis.geometry.trajectory import trajectory
from upo_jax.errors import InputError, InputTypeError, UpoError, UpoWarning
from upo_jax.orbits.collection import listing_of
from upo_jax.orbits.scan import Scan
from upo_jax.plot import canvas
from upo_jax.plot.diagram import described
from upo_jax.scan.block import system_at
from upo_jax.systems.base import System, checked, model_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The attractor is drawn at up to so many of the values, for a map and for a flow.
_COLUMNS = (1000, 100)
# A map's is the later half of some trajectories.
_STARTS, _STEPS, _SHAKE = 8, 400, 1e-6
_MOST_POINTS = 1_000_000


def _attractor(system: System) -> np.ndarray:
    """Return points (n, dim) where trajectories end up."""
    model, rng = model_of(system), np.random.default_rng(0)
    if model.kind != "map":
        return model.dynamics.attractor
    space, box = model.geometry()
    starts = rng.uniform(box[:, 0], box[:, 1], (_STARTS, system.dim))
    starts = model.layout.shaped(starts if model.x0 is None else model.x0 + _SHAKE * starts)
    paths = model.layout.flat(trajectory(system, starts, _STEPS))
    return paths[space.contains(paths) & np.isfinite(paths).all(axis=(1, 2)), _STEPS // 2 :].reshape(-1, system.dim)


def _backdrop(scan: Scan, system: System, values: np.ndarray, coordinate: int) -> np.ndarray:
    searched, columns = np.flatnonzero([error is None for error in scan.errors]), [np.zeros((0, 2))]
    for row in searched[:: 1 + len(searched) // (1 + _COLUMNS[model_of(system).kind != "map"])]:
        there = system_at(system, scan.params, row)
        with suppress(UpoError), warnings.catch_warnings(action="ignore", category=UpoWarning):
            heights = _attractor(there)[:, coordinate]
            columns.append(np.column_stack([np.full(len(heights), values[row]), heights]))
    return np.vstack(columns)


def _marks(scan: Scan, values: np.ndarray, quantity: int | str) -> np.ndarray:
    """Return rows of a value, a height, a period, and whether the orbit is stable."""
    marks = [np.zeros((0, 4))]
    for value, orbits in zip(values, scan):
        table = orbits.table()
        if isinstance(quantity, str):
            rows, heights = np.arange(len(orbits)), table[quantity]
        else:
            parts = [np.asarray(points)[..., quantity].ravel() for points in listing_of(orbits).column("points")]
            rows, heights = np.repeat(np.arange(len(orbits)), table["period"]), np.concatenate([np.zeros(0), *parts])
        stable = np.isin(table["stability"], ("stable", "elliptic"))
        marks.append(np.column_stack([np.full(len(rows), value), heights, table["period"][rows], stable[rows]]))
    return np.vstack(marks)


def scan(
    scan: Scan,
    system: System | None = None,
    *,
    quantity: int | str = 0,
    parameter: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a scan's orbits against its parameter, over the attractors if the system is given.

    Unstable orbits are coloured by period, and stable ones are black. Values that did not converge are marked.

    Args:
        scan: What `upo.scan` returned.
        system: The `Map` or `Flow` that was scanned.
        quantity: The index of a coordinate, drawn for each of an orbit's points; or "lyapunov" or "time".
        parameter: The name of the one to draw against; by default, the first.
        ax: The axes to draw on; by default, a new figure's.

    Examples:
        >>> import numpy as np, upo_jax as upo
        >>> logistic = upo.builtin("logistic")
        >>> ax = upo.plot.scan(upo.scan(logistic, {"r": np.linspace(3.5, 4, 20)}, range(1, 5)), logistic)
        >>> ax.figure.savefig("scan.png")  # doctest: +SKIP
    """
    if not isinstance(scan, Scan) or not scan:
        raise InputTypeError(f"Expected a scan of some values, which upo.scan returns, but got {scan!r:.60}.")
    names = [name for name, values in scan.params.items() if values.ndim == 1]
    if (parameter := parameter or next(iter(names), None)) not in names:
        raise InputError(f"parameter must name a number that was scanned, of {names}, but is {parameter!r:.60}.")
    wrap: Any = max((orbits.provenance.wrap for orbits in scan), key=len) or (None,) * (system.dim if system else 1)
    if system is not None and checked(system).dim != len(wrap):
        raise InputError(f"The orbits have {len(wrap)} coordinates, but {system.name} has {system.dim}.")
    (label, _), values = described(wrap, quantity), scan.params[parameter]
    marks, ax, remark = _marks(scan, values, quantity), canvas.axes(ax), ""
    if len(marks) > _MOST_POINTS:
        longest = np.sort(marks[:, 2])[_MOST_POINTS]
        marks, remark = marks[marks[:, 2] <= longest], f"periods up to {longest:.0f}"
    if system is not None and not isinstance(quantity, str):
        backdrop = _backdrop(scan, system, values, quantity)
        ax.plot(*backdrop.T, ".", ms=1.2, mew=0, color="0.8", zorder=0.5, rasterized=True)
    _draw(ax, marks, float(np.clip(25 / np.sqrt(len(scan)), 1.5, 5)))
    if short := [value for value, orbits in zip(values, scan) if not orbits.converged]:
        ax.plot(short, [0.02] * len(short), "|", color="C3", transform=ax.get_xaxis_transform(), label="not converged")
    ax.set_xlabel(parameter, **canvas.plain())
    ax.set_ylabel(label)
    canvas.set_title(ax, scan[0].provenance.system, remark)
    if ax.get_legend_handles_labels()[0]:
        canvas.legend(ax, markerscale=2)
    if not len(marks):
        canvas.note(ax, "no orbits")
    return ax


def _draw(ax: Axes, marks: np.ndarray, size: float) -> None:
    periods = np.unique(marks[marks[:, 3] == 0, 2]).astype(int)
    style: dict[str, Any] = {"ls": "", "marker": "o", "mew": 0, "rasterized": len(marks) > 5000}
    scale = (
        canvas.colour_bar(ax, periods[0], periods[-1], "period", whole=True)
        if len(periods) > canvas.MOST_NAMED
        else None
    )
    for index, period in enumerate(periods):
        own = marks[(marks[:, 2] == period) & (marks[:, 3] == 0), :2]
        colour: Any = {"color": scale.to_rgba(period)} if scale else {"color": f"C{index}", "label": f"period {period}"}
        ax.plot(*own.T, **style, **colour, ms=size, zorder=2 + 1 / period)
    if marks[:, 3].any():
        ax.plot(*marks[marks[:, 3] == 1, :2].T, **style, color="k", ms=1.3 * size, label="stable", zorder=4)
