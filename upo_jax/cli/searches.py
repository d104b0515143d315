"""`upo search`, `upo refine` and `upo prove`."""

from typing import Any

import click

from upo_jax.cli import options, output
from upo_jax.errors import InputError
from upo_jax.files.guesses import read_states
from upo_jax.loading import load_orbits
from upo_jax.orbits import display
from upo_jax.orbits.records import INTERRUPTED, TIME_LIMIT
from upo_jax.proofs import api as proofs
from upo_jax.search import api, refining
from upo_jax.systems.base import model_of


@click.command()
@options.system
@options.period(required=False)
@options.max_time
@options.count
@options.everything
@options.prove
@options.param
@options.bounds
@options.method
@options.effort
@options.seed
@options.dtype
@options.time_limit
@options.out
@options.as_json
def search(
    name: str,
    periods: list[int] | None,
    count: int | None,
    everything: bool,
    prove: bool,
    params: dict[str, Any],
    bounds: list[list[float]] | None,
    method: str | None,
    effort: int,
    out: str | None,
    as_json: bool,
    **settings: Any,
) -> int:
    """Find the least unstable orbits of each period, or all of them."""
    options.check_extent(periods, settings["max_time"])
    wanted = options.wanted(count, everything, method, effort)
    system = options.within(options.system_named(name, params), bounds)
    if wanted is None:
        orbits = api.find_all(system, periods, prove=prove, **settings)
    else:
        orbits = api.least_unstable(system, periods, wanted, method=method or "auto", effort=effort, **settings)
        orbits = proofs.prove(system, orbits) if prove else orbits
    return output.deliver(orbits, out, as_json)


@click.command()
@options.system
@click.argument("guesses")
@options.period(required=False, help="Take each row as a starting point for these periods.")
@click.option(
    "--time", type=float, help="Take each row as a starting point of a flow's orbit that lasts about this long."
)
@options.time_limit
@options.prove
@options.param
@options.out
@options.as_json
def refine(
    name: str,
    guesses: str,
    periods: list[int] | None,
    time: float | None,
    time_limit: float | None,
    prove: bool,
    params: dict[str, Any],
    out: str | None,
    as_json: bool,
) -> int:
    """Close the guesses in a .npy or text file.

    With --period or --time each row is a starting point; without, the rows are the points of one orbit.
    """
    system = options.system_named(name, params)
    orbits = refining.refine(
        system, read_states(guesses, model_of(system).layout), periods, time=time, time_limit=time_limit
    )
    if not orbits and all(report.ended not in (TIME_LIMIT, INTERRUPTED) for report in orbits.reports):
        hint = (
            "Check --period"
            if periods
            else "Check --time"
            if time
            else "If each row is a starting point, give --period"
        )
        tried = ", ".join(str(report.period) for report in orbits.reports)
        advice = f"No guess in {guesses} led to an orbit of prime period {tried}. {hint}, or guess closer."
        raise InputError(" ".join([advice, *display.fates(orbits.reports)]))
    return output.deliver(proofs.prove(system, orbits) if prove else orbits, out, as_json)


@click.command()
@options.system
@click.argument("path")
@options.param
@options.out
@options.as_json
def prove(name: str, path: str, params: dict[str, Any], out: str | None, as_json: bool) -> int:
    """Prove each orbit of a map in a result file, or in a sweep's folder. The status is 1 if one has no proof."""
    orbits = load_orbits(path)
    orbits = proofs.prove(options.system_of(orbits, name, params), orbits)
    return output.deliver(orbits, out, as_json) or int(not all(orbit.proof for orbit in orbits))
