"""The arguments that several commands share, and how their text is read."""

import contextlib
import json
import re
import runpy
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from upo_jax.analysis.fitting.fitted import FittedMap
from upo_jax.errors import FileError, InputError
from upo_jax.files import results as files
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.frozen import thawed
from upo_jax.search.ranking import METHODS
from upo_jax.search.settings import periods_of
from upo_jax.systems import gallery
from upo_jax.systems.base import System, model_of
from upo_jax.systems.maps import Map


def _periods(context: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    if text is None:
        return None
    periods: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(-?\d{1,18})\s*(?:-\s*(\d{1,18})\s*)?", part)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise click.BadParameter(f"{text!r} is no period. Write 20, 16-23 or 4,8,12-16.")
        periods += periods_of(range(int(match[1]), int(match[2] or match[1]) + 1))
    return periods_of(periods)


def _bounds(_: click.Context, __: click.Parameter, text: str | None) -> list[list[float]] | None:
    try:
        return None if text is None else [[float(end) for end in side.split(":")] for side in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"expected LOW:HIGH for each coordinate, as in -2:2,-2:2, but got {text!r}") from None


def _params(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
    params = {}
    for text in texts:
        name, _, value = text.partition("=")
        try:
            params[name.strip()] = json.loads(value) if re.fullmatch(r"-?\d+|\[.*\]", value) else float(value)
        except ValueError:
            raise click.BadParameter(f"{text!r} is no parameter. Write NAME=NUMBER, as in a=1.39.") from None
    return params


def _destination(context: click.Context, option: click.Parameter, path: str | None) -> str | None:
    if path is not None:
        files.check_destination(path)  # now, and not after hours of searching
    return path


def period(required: bool = True, help: str = "Prime periods, as in 20, 16-23 or 4,8,12-16.") -> Any:
    """Return the --period option."""
    return click.option("--period", "periods", required=required, callback=_periods, metavar="LIST", help=help)


system = click.argument("name", metavar="SYSTEM")
param = click.option(
    "--param", "params", multiple=True, callback=_params, metavar="NAME=VALUE", help="Set a parameter; repeatable."
)
bounds = click.option("--bounds", callback=_bounds, metavar="LOW:HIGH,...", help="Search a map within this box.")
count = click.option("--count", type=int, help="How many of the least unstable orbits of each period.  [default: 1]")
everything = click.option("--all", "everything", is_flag=True, help="Find every orbit of each period.")
method = click.option("--method", type=click.Choice(METHODS), help="How to search for --count.  [default: auto]")
effort = click.option(
    "--effort", type=int, default=1, show_default=True, help="Run this many times as many replicas for --count."
)
seed = click.option("--seed", type=int, default=0, show_default=True, help="The same seed gives the same result.")
dtype = click.option("--dtype", type=click.Choice(["float64", "float32"]), help="The precision of the search.")
time_limit = click.option("--time-limit", type=float, metavar="SECONDS", help="Stop then, with what was found.")
max_time = click.option(
    "--max-time", type=float, metavar="T", help="Only orbits that last at most this long; --period is then optional."
)
prove = click.option(
    "--prove", is_flag=True, help="Prove that each orbit of a map exists; with --all, that none is missing."
)
out = click.option("--out", callback=_destination, metavar="FILE", help="Also save as .npz, .json or .csv.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")


def check_extent(periods: list[int] | None, max_time: float | None) -> None:
    """Refuse a search that has no end."""
    if periods is None and max_time is None:
        raise click.UsageError("Missing option '--period', or '--max-time'.")


def wanted(count: int | None, everything: bool, method: str | None, effort: int) -> int | None:
    """Return the number of orbits that --count and --all ask for; None for all."""
    if everything and (count is not None or method is not None):
        raise click.UsageError("--all takes neither --count nor --method. Leave one out.")
    if everything and effort != 1:
        raise click.UsageError("--all takes no --effort. Leave one out.")
    return None if everything else 1 if count is None else count


def system_named(name: str, params: dict[str, Any]) -> System:
    """Return a built-in system, a fitted map, or the one that `file.py:name` defines, with parameters changed."""
    if name.lower().endswith(".json"):
        return FittedMap.load(name).with_params(**params) if params else FittedMap.load(name)
    if ":" not in name and not name.endswith(".py"):
        return gallery.builtin(name, **params)
    file, variable, variables = _defined(name, "system")
    found = variables.get(variable)
    if not isinstance(found, System):
        if systems := [key for key, value in variables.items() if isinstance(value, System)]:
            raise InputError(f"{file} has no Map or Flow named {variable!r}. It has {', '.join(systems)}.")
        raise InputError(
            f"{file} has no Map or Flow named {variable!r}. Add a line such as "
            f"`system = upo.Map({variable if callable(found) else 'f'}, x0=[...])`, and give {file}:system."
        )
    return found.with_params(**params) if params else found


def within(system: System, bounds: list[list[float]] | None) -> System:
    """Return a map with other bounds, if there are any."""
    if bounds is None:
        return system
    if type(system) is not Map or (model := model_of(system)).conditions or not model.layout.plain:
        raise InputError(
            "--bounds is for maps of real vectors that have no symmetries and are not fitted. Leave it out."
        )
    wrap = [modulus or None for modulus in model.wrap.tolist()]
    return Map(model.f, model.x0, params=model.parameters.values, bounds=bounds, wrap=wrap, name=system.name)


def system_of(orbits: Orbits, name: str, params: dict[str, Any]) -> System:
    """Return the named system at a result's parameters, except for those given."""
    system, recorded = system_named(name, params), orbits.provenance.params
    own = model_of(system).parameters.plain()
    changed = {key: thawed(recorded[key]) for key, value in own.items() if recorded.get(key, value) != value}
    # Made anew, since a built-in flow's section moves with its parameters.
    return system_named(name, changed | params) if changed else system


def observable_named(name: str) -> Callable[..., Any]:
    """Return the function that `file.py:name` defines."""
    file, variable, variables = _defined(name, "observable")
    if not callable(variables.get(variable)):
        raise InputError(
            f"{file} has no function named {variable!r}. Add one, such as `def {variable}(x): return x[0]`."
        )
    return variables[variable]


def _defined(name: str, what: str) -> tuple[str, str, dict[str, Any]]:
    """Split `file.py:name`, and run the file. Return both parts, and the file's variables."""
    file, colon, variable = name.rpartition(":")
    if not colon:
        example = name if name.endswith(".py") else "file.py"
        raise InputError(f"Say which {what} in {example} is meant, as in {example}:{what}.")
    if not (path := Path(file).expanduser()).is_file():
        forms = "SYSTEM as a built-in name or" if what == "system" else f"the {what}"
        raise FileError(f"There is no file {path}. Give {forms} as file.py:name.")
    return file, variable, _run(path)


def _run(path: Path) -> dict[str, Any]:
    sys.path.insert(0, str(path.resolve().parent))  # so that it can import its neighbours, as a script can
    try:
        with contextlib.redirect_stdout(sys.stderr):
            return runpy.run_path(str(path), run_name=path.stem)
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error
