"""Telling the user how a search is going."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from tqdm import tqdm

from upo_jax.errors import InputTypeError
from upo_jax.orbits.orbit import Orbit, known_digits
from upo_jax.search.task import Key, Task
from upo_jax.systems.base import System, model_of


class _Counts(NamedTuple):
    period: int  # the period being searched
    done: int  # how many of the periods asked for have ended; in a scan, of the values
    total: int
    found: int  # the orbits held at this period
    message: str


class Progress(_Counts):
    """The state of a search after a round, as a `progress` function receives it.

    It is the tuple (period, done, total, found, message). A search of a large system or a delay equation also gives
    all its `orbits` so far.
    """

    orbits: Sequence[Orbit] = ()


Listener = Callable[[Progress], object]


def announce(system: System, period: int, total: int, listener: Listener) -> None:
    """Say that a flow's survey begins, which takes some seconds."""
    if model_of(system).kind != "map":
        listener(Progress(period, 0, total, 0, "sampling the attractor, and compiling its integrator"))


def describe(period: int, done: int, total: int, key: Key, task: Task) -> Progress:
    """Return the progress that a round of a task made towards a period."""
    orbit_set, tally = task.orbit_set, task.tally
    if key.pilot:
        message = f"period {period}: pilot search of period {key.period}"
    else:
        best = ""
        if len(exponents := orbit_set.lyapunov):
            best = f", lowest exponent {known_digits(exponents.min(), orbit_set.error[exponents.argmin()], 6)}"
        replica = "" if task.past is None else f"replica {task.replica + 1}, "
        message = f"period {period}: {replica}round {tally.rounds}, {len(orbit_set)} held{best}"
        message += f", {tally.agreed} of {tally.replicas} replicas agree" if tally.replicas > 1 else ""
        message += f", {tally.ended}" if tally.ended else ""
    finished = not key.pilot and tally.ended is not None
    return Progress(period, done + finished, total, len(orbit_set) if key.period == period else 0, message)


def check_progress(progress: object) -> None:
    """Refuse anything that `listening` does not take."""
    if not (callable(progress) or isinstance(progress, bool | None)):
        raise InputTypeError(f"progress must be True, False, None or a function, but is {progress!r:.60}.")


@contextmanager
def listening(progress: bool | Listener | None, total: int | None, unit: str = "periods") -> Iterator[Listener]:
    """Yield the function to report to: the user's own, or a bar if asked for or on a terminal."""
    check_progress(progress)
    if callable(progress):
        yield progress
        return
    if not (progress or (progress is None and sys.stderr is not None and sys.stderr.isatty())):
        yield lambda _: None
        return
    layout = ("{bar:20} {n}/{total}" if total else "{n}") + f" {unit} [{{elapsed}}] {{desc}}"
    with tqdm(total=total, leave=False, bar_format=layout, miniters=0) as bar:

        def show(state: Progress) -> None:
            bar.set_description_str(state.message, refresh=not bar.desc)
            bar.update(state.done - bar.n)

        yield show
