"""`scan`: one search at many values of the parameters."""

import math
import os
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from upo_jax.backend import devices, executor
from upo_jax.errors import UpoWarning
from upo_jax.orbits import scan as scans
from upo_jax.orbits.records import INTERRUPTED, TIME_LIMIT, UNFINISHED
from upo_jax.orbits.scan import Scan
from upo_jax.scan import size
from upo_jax.scan.block import Block, unsearched
from upo_jax.scan.folder import Shared
from upo_jax.scan.layout import Layout, params_of
from upo_jax.search import settings
from upo_jax.search.progress import Listener, check_progress, listening
from upo_jax.search.settings import Periods, Plan
from upo_jax.sweep import hosts, log
from upo_jax.sweep.api import CHECKPOINT_EVERY, interval_of
from upo_jax.sweep.folder import Folder
from upo_jax.sweep.team import Team
from upo_jax.systems.base import System, model_of

# A block has at most so many rows: of a map, of a map on a GPU, and of a flow.
_MAP_ROWS, _GPU_ROWS, _FLOW_ROWS = 64, 512, 16


def scan(
    system: System,
    params: Mapping[str, ArrayLike],
    period: Periods,
    count: int | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    effort: int = 1,
    seed: int = 0,
    dtype: Any = None,
    time_limit: float | None = None,
    progress: bool | Listener | None = None,
    checkpoint_every: float = CHECKPOINT_EVERY,
) -> Scan:
    """Return what `find_all` gives at each of many values of the parameters, or `least_unstable` if there is a count.

    Each value is also seeded from the orbits at the values next to it, and has its own reports. One at which the system
    cannot be searched, as when x0 escapes, ends "failed" and spoils no other.

    Args:
        system: A `Map` or a `Flow`. Parameters that are not scanned keep its values.
        params: Arrays of one length, by name: a row of values for each search, in any order.
        period: A prime period or an iterable of them; for a flow, the number of returns.
        count: How many of the least unstable orbits to find for each period, or None for all orbits.
        out: A folder in which to store the work as it goes. The same call then resumes, `load(out)` reads it at any
            time, and after `join_hosts` all hosts share the work. Ctrl-C raises, as it does in `sweep`.
        effort, seed, dtype, time_limit: As for `least_unstable`.
        progress: As for `least_unstable`. `done` and `total` count values.
        checkpoint_every: The least number of seconds between checkpoints.

    Examples:
        >>> import upo_jax as upo
        >>> result = upo.scan(upo.builtin("logistic"), {"r": [3.8, 3.9, 4.0]}, period=5)
        >>> [len(orbits) for orbits in result]
        [2, 2, 6]
    """
    options = effort, seed, dtype, time_limit, progress, checkpoint_every
    if out is None:
        return Scanning(None, system, params, period, count, None, *options).run()
    team = hosts.team()
    return team.together(lambda: Scanning(team, system, params, period, count, out, *options)).run()


class Scanning:
    """One call of `scan`. Making it checks the arguments and any folder, and changes nothing."""

    @devices.own_settings()
    def __init__(
        self,
        team: Team | None,
        system: System,
        params: Any,
        period: Periods,
        count: int | None,
        out: str | os.PathLike[str] | None,
        effort: int,
        seed: int,
        dtype: Any,
        time_limit: float | None,
        progress: bool | Listener | None,
        checkpoint_every: float,
    ) -> None:
        self._deadline = time.monotonic() + (settings.seconds_of(time_limit) or math.inf)
        self._plan = plan = settings.plan_of(
            system, settings.periods_of(period), count, "auto", seed, dtype, None, effort
        )
        check_progress(progress)
        model_of(system).refuse_matrix_free("A scan")
        self._team, self._progress, interval = team, progress, interval_of(checkpoint_every)
        self._layout, self._shared = Layout(params_of(system, params), _rows_of(plan)), None
        folder = None if out is None else Folder(out)
        if folder is None or folder.manifest() is None:
            size.refuse_excess(plan, self._layout, self._deadline, stored=folder is not None)
        if team is not None and folder is not None:
            self._shared = Shared(team, plan, self._layout, folder, interval)

    @devices.own_settings()
    @np.errstate(all="ignore")
    def run(self) -> Scan:
        """Search, and warn of the values that ended short, except at a time limit that the user set."""
        if self._shared is not None:
            self.contribute()
            result, limit = self._shared.result(), UNFINISHED
        else:
            with listening(self._progress, len(self._layout), "values") as listener:
                result, limit = self._in_memory(listener), TIME_LIMIT
        for sentence in scans.limits(result, but=limit):
            warnings.warn(sentence, UpoWarning, stacklevel=5)
        return result

    @devices.own_settings()
    @np.errstate(all="ignore")
    def contribute(self) -> None:
        """Do this host's part of a scan with a folder, without reading the result."""
        assert self._shared is not None and self._team is not None
        with log.reporting(self._progress, len(self._layout), self._team.host, self._team.size, "values") as listener:
            self._shared.run(self._deadline, listener)

    def _in_memory(self, listener: Listener) -> Scan:
        layout, parts, done, cut_short = self._layout, list[Scan](), 0, ""
        origin = self._plan.origin
        with devices.time_limit(self._deadline - time.monotonic()):
            for params in map(layout.params_of, range(len(layout.blocks))):
                if cut_short:
                    parts.append(Scan(params, unsearched(origin, params, self._plan.unsearched(cut_short))))
                    continue
                block = Block(self._plan, params, first=not parts)
                try:
                    for state in block.run():
                        listener(state._replace(done=done + state.done, total=len(layout)))
                except (devices.OutOfTime, KeyboardInterrupt) as stop:
                    cut_short = INTERRUPTED if isinstance(stop, KeyboardInterrupt) else TIME_LIMIT
                parts.append(block.scan(cut_short or UNFINISHED))
                done += len(parts[-1])
        return layout.joined(parts)


def _rows_of(plan: Plan) -> int:
    if model_of(plan.system).kind != "map":
        return _FLOW_ROWS
    return _MAP_ROWS if executor.accelerator() == executor.HOST else _GPU_ROWS
