"""A block: some neighbouring rows of a scan, which seed each other, and which one host searches and stores together.

What can be is searched side by side. The rest is searched row by row, from the orbits of the row before. Last, each row
is tried with any orbits of its neighbours that it has not met, and searched again if they lead to one that it lacks.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from upo_jax.backend import devices
from upo_jax.errors import FileError
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.records import FAILED, UNFINISHED, Provenance, Report
from upo_jax.orbits.scan import Scan, label_of
from upo_jax.scan import neighbours, surveys
from upo_jax.scan.catalogues import Catalogues
from upo_jax.scan.store import Store
from upo_jax.search.driver import Driver
from upo_jax.search.growth import TooLarge
from upo_jax.search.prefetch import Prefetch
from upo_jax.search.progress import Progress, describe
from upo_jax.search.settings import Plan
from upo_jax.search.task import Key
from upo_jax.systems.base import System, model_of

Params = Mapping[str, np.ndarray]


def system_at(system: System, params: Params, row: int) -> System:
    """Return a system at one row's values."""
    return system.with_params(**{name: values[row] for name, values in params.items()})


def unsearched(origin: Provenance, params: Params, reports: list[Report]) -> list[Orbits]:
    """Return a result with no orbits for each row."""
    rows = (dict(zip(params, row)) for row in zip(*(values.tolist() for values in params.values())))
    origin = replace(origin, extent=(), wrap=(), section=None)
    return [Orbits((), replace(origin, params=origin.params | row), reports) for row in rows]


class Block:
    """`run` searches, and `scan` returns what is known at any time."""

    def __init__(self, plan: Plan, params: Params, store: Store | None = None, first: bool = False) -> None:
        self._first = first  # whether it begins a scan that stores nothing
        self._plan, self._params, self._store, self._periods = plan, params, store, plan.periods or []
        self._size, self._systems = len(next(iter(params.values()))), dict[int, System]()
        self._results, self._errors = dict[int, Orbits](), dict[int, str]()
        self._stacked: dict[int, tuple[Catalogues, int]] = {}
        self._alone: dict[int, list[int]] = {}  # the periods that a row has to search by itself
        self._changed: dict[int, set[int]] = defaultdict(set)  # and those that it had to search again
        self._current: tuple[int, Driver] | None = None
        self._ended = False
        if (stored := store and store.begun()) and len(stored) == self._size:
            whole = (row for row, orbits in enumerate(stored) if all(r.ended != UNFINISHED for r in orbits.reports))
            self._results = {row: stored[row] for row in whole if stored.errors[row] is None}

    @contextmanager
    def _failing(self, row: int) -> Iterator[None]:
        try:
            yield
        except surveys.REFUSALS as error:
            # While nothing would be lost, a catalogue that is too large is a fault of the call, and not of one value.
            if isinstance(error, FileError) or (isinstance(error, TooLarge) and self._first and not self._results):
                raise
            self._errors[row], self._current = str(error), None

    def _progress(self, period: int, found: int, message: str) -> Progress:
        return Progress(period, len(self._results.keys() | self._errors.keys()), self._size, found, message)

    def run(self) -> Iterator[Progress]:
        """Search the rows, and yield the progress among them after each round."""
        for row in range(self._size):
            with self._failing(row):
                self._systems[row] = system_at(self._plan.system, self._params, row)
        yield self._progress(self._periods[0], 0, f"sampling the attractors, from {label_of(self._params, 0)}")
        if self._plan.dtype == "float64" and self._plan.effort == 1:
            yield from self._side_by_side()
        for step, way in ((self._searched, 1), (self._amended, 1), (self._amended, -1)):
            other = None
            for row in [row for row in self._systems if row not in self._errors][::way]:
                with self._failing(row):
                    yield from step(row, other)
                    other = row
        self._ended = True

    def _side_by_side(self) -> Iterator[Progress]:
        models, points = {row: model_of(s) for row, s in self._systems.items()}, neighbours.coordinates(self._params)
        for rows, stack in surveys.stacks_of(models, self._errors):
            members, nearest = [models[row].dynamics for row in rows], neighbours.nearest(points[rows])
            catalogues = Catalogues(stack, members, nearest, self._plan.seed)
            if self._store is not None:
                self._store.attach(rows[0], catalogues)
            self._stacked |= {row: (catalogues, place) for place, row in enumerate(rows)}
            while (period := len(catalogues.periods) + 1) <= self._periods[-1] and catalogues.going().any():
                for found in catalogues.next_period():
                    where = f"{len(rows)} values from {label_of(self._params, rows[0])}"
                    yield self._progress(period, found, f"{where}: period {period}, {found} held")

    def _driver(self, row: int) -> Driver:
        """Return a row's driver, with what was found side by side."""
        driver = replace(self._plan, system=self._systems[row]).driver()
        if row in self._stacked:
            catalogues, place = self._stacked[row]
            driver.take_over(catalogues.tasks(place), self._periods)
            driver.sample.route.taken.update(catalogues.sample.whole.route.taken)
        return driver

    def _from(self, other: int | None, row: int, periods: list[int]) -> neighbours.Candidates:
        if other is None or not periods:
            return {}
        source, target = (model_of(self._systems[k]).dynamics for k in (other, row))
        return neighbours.carried(self._results[other], source, target, periods)

    def _searched(self, row: int, before: int | None) -> Iterator[Progress]:
        devices.check_time()
        if row in self._results:
            self._alone[row] = self._periods
            return
        driver = self._driver(row)
        self._alone[row] = periods = [period for period in self._periods if not driver.has_ended(Key(period, False))]
        for period, candidates in self._from(before, row, periods).items():
            driver.given[period] = np.concatenate([driver.given.get(period, candidates[:0]), candidates])
        if periods and self._store is not None:
            self._store.watch(row, driver)
        self._current = row, driver
        yield from self._rounds(row, driver, periods)
        self._results[row], self._current = driver.result(self._periods, UNFINISHED), None
        yield self._progress(self._periods[-1], len(self._results[row]), f"{label_of(self._params, row)}: searched")

    def _rounds(self, row: int, driver: Driver, periods: list[int]) -> Iterator[Progress]:
        with Prefetch(driver, periods, all_needed=False) as prefetch:
            for period in periods:
                for key, task in prefetch.lead(period):
                    driver.check(periods)
                    state = describe(period, 0, 1, key, task)
                    yield self._progress(period, state.found, f"{label_of(self._params, row)}: {state.message}")

    def _untried(self, row: int, other: int) -> list[int]:
        """Return the periods at which a row's search was not seeded with all of a neighbour's orbits."""
        ours, theirs = (self._stacked.get(k, [None])[0] for k in (row, other))
        apart = self._periods if ours is not theirs else {*self._alone[row], *self._alone[other]}
        return sorted(set(apart) - set(self._alone[row] if other < row else ()) | self._changed[other])

    def _amended(self, row: int, other: int | None) -> Iterator[Progress]:
        if other is None or not (candidates := self._from(other, row, self._untried(row, other))):
            return
        own, dynamics = self._results[row], model_of(self._systems[row]).dynamics
        if anew := neighbours.lacking(own, dynamics, candidates, self._plan.count):
            driver = replace(self._plan, system=self._systems[row]).driver()
            driver.given, kept = anew, own.of_period(set(self._periods) - anew.keys())
            self._changed[row].update(anew)
            self._results[row] = _with(kept, driver.result(anew, UNFINISHED))
            yield from self._rounds(row, driver, list(anew))
            self._results[row] = _with(kept, driver.result(anew, UNFINISHED))

    def scan(self, otherwise: str = UNFINISHED) -> Scan:
        """Return the rows' results. Periods that have not ended are reported as `otherwise`."""
        results, failed = (
            unsearched(self._plan.origin, self._params, self._plan.unsearched(ended)) for ended in (otherwise, FAILED)
        )
        with devices.time_limit(None), np.errstate(all="ignore"):
            for row in range(self._size):
                if row in self._errors:
                    results[row] = failed[row]
                elif row in self._results:
                    results[row] = _renamed(self._results[row], otherwise)
                elif self._current is not None and row == self._current[0]:
                    results[row] = self._current[1].result(self._periods, otherwise)
                elif row in self._stacked:
                    results[row] = self._driver(row).result(self._periods, otherwise)
        return Scan(self._params, results, map(self._errors.get, range(self._size)))

    def store(self) -> None:
        """Write what has changed."""
        if self._store is not None:
            self._store.write(self.scan(), self._ended)


def _renamed(orbits: Orbits, otherwise: str) -> Orbits:
    """Return a result with another word for its unfinished periods."""
    reports = (replace(r, ended=otherwise) if r.ended == UNFINISHED else r for r in orbits.reports)
    return Orbits(orbits, orbits.provenance, reports)


def _with(orbits: Orbits, more: Orbits) -> Orbits:
    return Orbits(listing_of(orbits, more), orbits.provenance, [*orbits.reports, *more.reports])
