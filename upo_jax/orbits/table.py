"""Orbits as a dict of columns, which `pandas.DataFrame` takes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from upo_jax.orbits.columns import Columns
from upo_jax.orbits.orbit import Orbit, stability_of
from upo_jax.systems.checks import DENSE_DIM

Table = dict[str, np.ndarray]


def _numbers(orbits: Sequence[Orbit]) -> list[Any]:
    if isinstance(orbits, Columns):
        own = orbits.time, orbits.exponents[:, 0], orbits.lyapunov_error, orbits.multipliers[:, 0], orbits.residual
        return [np.full(len(orbits), orbits.points.shape[1]), *own, orbits.points[:, 0]]
    rows = [(o.period, o.time, o.lyapunov, o.lyapunov_error, o.multipliers[0], o.residual, o.points[0]) for o in orbits]
    return list(map(np.array, zip(*rows)))


def table_of(parts: Iterable[Sequence[Orbit]], dim: int) -> Table:
    """Return a row for each orbit of some groups. `dim` gives the columns of a table that has no rows."""
    parts = list(filter(len, parts))
    none = [np.zeros(0, int), *np.zeros((3, 0)), np.zeros(0, complex), np.zeros(0), np.zeros((0, dim))]
    columns = list(map(np.concatenate, zip(*map(_numbers, parts)))) or none
    period, time, lyapunov, error, multiplier, residual, first = columns
    table = {"period": period, "time": time, "lyapunov": lyapunov, "lyapunov_error": error, "multiplier": multiplier}
    table |= {"stability": stability_of(lyapunov, error, time, multiplier), "residual": residual}
    if any(orbit.symmetry or orbit.shift for part in parts if not isinstance(part, Columns) for orbit in part):
        table["symmetry"] = np.array([",".join(map(str, orbit.symmetry)) for part in parts for orbit in part])
        shifts = np.array([orbit.shift for part in parts for orbit in part])
        table |= {"shift": shifts} if shifts.ndim == 1 else {f"shift{k}": own for k, own in enumerate(shifts.T)}
    supports = [o.support for part in parts if not isinstance(part, Columns) for o in part if o.support]
    if supports and len(supports) == len(period):
        table |= {"followed": np.array([s.count for s in supports]), "within": np.array([s.distance for s in supports])}
    return table | {f"x{k}": np.array(x) for k, x in enumerate(first.T if first.shape[1] <= DENSE_DIM else ())}


def with_parameters(parameters: Mapping[str, np.ndarray], table: Table) -> Table:
    """Return a table after columns of parameters (rows, ...). An array has one for each entry, such as "w[0, 1]"."""
    columns = {}
    for name, values in parameters.items():
        name = f"param_{name}" if name in table else name
        for entry in np.ndindex(values.shape[1:]):
            columns[f"{name}{list(entry) or ''}"] = np.array(values[:, *entry])
    return columns | table
