"""`upo average`."""

import json
import math
from typing import Any

import click

from upo_jax import plot as plots
from upo_jax.analysis.averages import observables
from upo_jax.analysis.averages.estimate import Estimate, figures
from upo_jax.analysis.averages.expansion import CycleExpansion, cutoff_of
from upo_jax.cli import options, output
from upo_jax.cli.plot import picture_path, save_picture
from upo_jax.files.reading import as_path
from upo_jax.loading import load_orbits
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.records import INTERRUPTED
from upo_jax.search import api, settings
from upo_jax.systems import checks
from upo_jax.systems.base import System, model_of


@click.command()
@options.system
@click.option("--period", type=int, metavar="N", help="Find all orbits to this period, and cut there.")
@click.option("--max-multiplier", type=float, metavar="L", help="Find all orbits below this multiplier, and cut there.")
@click.option("--orbits", "path", metavar="FILE", help="Use a stored catalogue, and cut it as it was searched.")
@click.option("--observable", "function", metavar="FILE.py:NAME", help="Also average this function of the state.")
@options.param
@options.as_json
@click.option("--plot", "picture", metavar="FILE", help="Plot how the observable, or else the exponent, converges.")
def average(
    name: str,
    period: int | None,
    max_multiplier: float | None,
    path: str | None,
    function: str | None,
    params: dict[str, Any],
    as_json: bool,
    picture: str | None,
) -> int:
    """Compute averages by a cycle expansion.

    They are the Lyapunov exponent, the escape rate, the topological entropy and any observable's average.
    """
    if [period, max_multiplier, path].count(None) != 2:
        raise click.UsageError("Give exactly one of --period, --max-multiplier and --orbits.")
    target = None if picture is None else picture_path(as_path(picture))
    stored = None if path is None else load_orbits(path)
    system = options.system_named(name, params) if stored is None else options.system_of(stored, name, params)
    observable = None if function is None else options.observable_named(function)
    if observable is not None:
        observables.traced(system, observable)  # now, and not after a long search
    orbits = _searched(system, period, max_multiplier) if stored is None else stored
    if stored is None and any(report.ended == INTERRUPTED for report in orbits.reports):
        return output.INTERRUPTED_STATUS
    expansion = CycleExpansion(system, orbits, max_multiplier=orbits.provenance.max_multiplier)
    estimates = {key: getattr(expansion, key)() for key in ("lyapunov", "escape_rate", "entropy", "conservation")}
    if observable is not None:
        estimates["average"] = expansion.average(observable)
    click.echo(_json(system, estimates) if as_json else _table(expansion, estimates))
    if target is not None:
        save_picture(plots.convergence(estimates.get("average", estimates["lyapunov"])), target)
    return 0


def _searched(system: System, period: int | None, max_multiplier: float | None) -> Orbits:
    if (cutoff := cutoff_of(max_multiplier)) is not None:
        return api.find_below(system, cutoff)
    return api.find_all(system, range(1, checks.whole_number(period, "period", settings.MAX_PERIOD) + 1))


def _table(expansion: CycleExpansion, estimates: dict[str, Estimate]) -> str:
    width = max(len(estimate.name) for estimate in estimates.values())
    rows = [f"{estimate.name:<{width}}  {figures(estimate, sign=' ')}" for estimate in estimates.values()]
    return "\n".join([repr(expansion), "", *rows])


def _json(system: System, estimates: dict[str, Estimate]) -> str:
    def number(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    first = estimates["lyapunov"]
    record: dict[str, Any] = {
        "system": system.name,
        "params": model_of(system).parameters.plain(),
        "truncation": first.truncation,
    }
    record |= {"cuts": first.cuts.tolist(), "counts": first.counts.tolist()}
    for key, e in estimates.items():
        record[key] = {"value": number(e.value), "error": number(e.error), "values": list(map(number, e.values))}
    return json.dumps(record)
