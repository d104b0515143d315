"""A scan that stores its work in a folder, where it resumes, and which several hosts share."""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from upo_jax.backend import devices
from upo_jax.errors import FileError, UpoError
from upo_jax.files.formats import scans
from upo_jax.orbits.scan import Scan
from upo_jax.scan.block import Block, system_at, unsearched
from upo_jax.scan.layout import Layout
from upo_jax.scan.store import Store
from upo_jax.scan.surveys import REFUSALS
from upo_jax.search.driver import provenance_of
from upo_jax.search.progress import Listener
from upo_jax.search.settings import Plan
from upo_jax.sweep import signals, waiting
from upo_jax.sweep.folder import Folder
from upo_jax.sweep.manifest import Manifest, region_of
from upo_jax.sweep.meeting import agree, part
from upo_jax.sweep.rota import Rota
from upo_jax.sweep.team import Team
from upo_jax.sweep.worker import next_due
from upo_jax.systems.base import System, model_of, with_model


def layout_of(manifest: Manifest) -> Layout:
    """Return the layout of a folder's scan."""
    assert manifest.scan is not None
    return Layout(scans.values_of(manifest.scan["params"]), manifest.scan["block"])


def stored(folder: Folder, manifest: Manifest, ended: Mapping[int, Scan | None] | None = None) -> Scan:
    """Return all that a folder holds. Some blocks that have `ended` may have been read already."""
    layout, ended = layout_of(manifest), ended or {}

    def blocks() -> Iterator[Scan]:
        reports = list(map(manifest.unbegun, manifest.periods))
        for number in range(len(layout.blocks)):
            params, scan = layout.params_of(number), ended.get(number) or Store(folder, number).begun()
            if scan is None:
                scan = Scan(params, unsearched(manifest.provenance, params, reports))
            elif not all(np.array_equal(scan.params.get(name, ()), values) for name, values in params.items()):
                raise FileError(
                    f"Block {number} in {folder.path} is that of another scan. Delete its file, and resume."
                )
            yield scan

    return layout.joined(blocks())


def _witness(system: System, layout: Layout, section: str | None) -> System:
    """Return the system at the first values at which it can be surveyed. A folder recognises its function by that."""
    for row in range(len(layout)):
        try:
            there = system_at(system, layout.params, row)
            _ = (model := model_of(there).keeping(section)).dynamics
            return with_model(there, model)
        except REFUSALS as error:
            refusal = error
    raise refusal


class Shared:
    """One host's part in a scan with a folder. Making it checks the folder, and changes nothing."""

    def __init__(self, team: Team, plan: Plan, layout: Layout, folder: Folder, interval: float) -> None:
        self._team, self._plan, self._folder, self._interval = team, plan, folder, interval
        self._ended: dict[int, Scan | None] = {}
        before = folder.manifest()
        self.layout = replace(layout, most=layout_of(before).most) if before and before.scan else layout
        self._witness = _witness(plan.system, layout, folder.section())
        origin = provenance_of(self._witness, plan.method, plan.seed, plan.dtype)
        scan = {"params": {name: values.tolist() for name, values in layout.params.items()}, "block": self.layout.most}
        self._manifest = Manifest(origin, region_of(plan.system), plan.periods or [], plan.count, plan.effort, scan)
        folder.check(self._manifest, self._witness)

    def run(self, deadline: float, listener: Listener) -> None:
        """Search blocks until none is left, or until the deadline."""
        team, folder = self._team, self._folder
        rota = Rota(team, folder.locks, kind=None)

        def lacking(manifest: Manifest) -> list[int]:
            return [
                number for number in range(len(layout_of(manifest).blocks)) if not Store(folder, number).has_ended()
            ]

        try:
            self._manifest, asked = agree(team, folder, self._manifest, self._witness, self._manifest.periods, lacking)
            self.layout, rota.periods = layout_of(self._manifest), asked or []
            with suppress(devices.OutOfTime), devices.time_limit(deadline - time.monotonic()):
                for turn in rota:
                    left = sum(len(self.layout.blocks[number]) for number in set(rota.periods) - rota.done)
                    self._search(turn.period, len(self.layout) - left, listener)
                    rota.finish(turn)
                    if team.host == 0:  # now, while the others can take more blocks in its stead
                        stores = {number: Store(folder, number) for number in rota.done - self._ended.keys()}
                        self._ended |= {number: store.begun() for number, store in stores.items() if store.has_ended()}
        finally:
            folder.locks.release()
        part(team, folder)
        for _ in waiting.tries(waiting.FOLDER_LAG if team.size > 1 else 0):
            if rota.done.isdisjoint(left_over := lacking(self._manifest)):
                break
        if left_over and time.monotonic() < deadline:
            raise UpoError(
                f"Another host stopped early, so {len(left_over)} blocks of values are unfinished in "
                f"{folder.path}. Run the same scan again, on any number of hosts."
            )

    def result(self) -> Scan:
        """Return all that the folder holds."""
        return stored(self._folder, self._manifest, self._ended)

    def _search(self, number: int, done: int, listener: Listener) -> None:
        block = Block(self._plan, self.layout.params_of(number), Store(self._folder, number))
        due = time.monotonic() + self._interval
        with signals.on_leaving(block.store) as check_signals:
            for state in block.run():
                if (start := time.monotonic()) >= due:
                    block.store()
                    due = next_due(start, self._interval)
                listener(state._replace(done=done + state.done, total=len(self.layout)))
                check_signals()
