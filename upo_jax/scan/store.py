"""A scan's blocks in its folder: a file of results for each, and checkpoints until it has ended."""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

from upo_jax.errors import FileError
from upo_jax.files import results as files
from upo_jax.files.passing import is_passing, retried
from upo_jax.files.reading import Unreadable
from upo_jax.orbits.scan import Scan
from upo_jax.scan.catalogues import Catalogues, Period
from upo_jax.search.driver import Driver
from upo_jax.sweep import archives
from upo_jax.sweep.checkpoints import Checkpoints
from upo_jax.sweep.folder import Folder

# Of the checkpoints of a stack.
VERSION = 1

_REMEDY = "If there is no other way, delete that file and run the scan again: it redoes those values alone."


class Store:
    """One block's files."""

    def __init__(self, folder: Folder, number: int) -> None:
        self._locks, self._checkpoints = folder.locks, folder.checkpoints / f"block-{number:05d}"
        self._ended, self._begun = (folder.results.path / f"block-{number:05d}{end}.npz" for end in ("", "-begun"))
        self._stacks: dict[int, Catalogues] = {}
        self._row: tuple[Path, Checkpoints] | None = None

    def has_ended(self) -> bool:
        return self._ended.exists()

    def begun(self) -> Scan | None:
        """Return the results so far, if there are any."""
        for path in (self._ended, self._begun, self._ended):  # another host may end the block meanwhile
            try:
                if path.exists() and isinstance(scan := retried(lambda: files.read_any(path)), Scan):  # noqa: B023
                    return scan
            except FileError as error:
                if path.exists():
                    raise FileError(f"{error} {'Try again.' if is_passing(error) else _REMEDY}") from error
        return None

    def _path(self, first: int, period: int) -> Path:
        return self._checkpoints / f"stack-{first:05d}-period-{period:05d}.npz"

    def attach(self, first: int, catalogues: Catalogues) -> None:
        """Give a stack the periods that are stored for it, and store its later ones. A damaged file is only a miss."""
        self._stacks[first] = catalogues
        with suppress(OSError, Unreadable, KeyError, TypeError, ValueError):
            while True:
                arrays = archives.unpacked((path := self._path(first, len(catalogues.periods) + 1)).read_bytes())
                if not all(np.array_equal(arrays.pop(name), own) for name, own in _marks(catalogues).items()):
                    break
                catalogues.periods.append(Period.from_arrays(arrays))
        for path in sorted(self._checkpoints.glob(f"stack-{first:05d}-*"))[len(catalogues.periods) :]:
            with suppress(OSError):
                path.unlink()

    def watch(self, row: int, driver: Driver) -> None:
        """Let a row's driver go on from its checkpoints."""
        path = self._checkpoints / f"row-{row:05d}"
        tasks = Checkpoints(path, driver.wanted, driver.sample.dynamics, keeping=True)
        tasks.update(driver.tasks)
        self._row, driver.tasks = (path, tasks), tasks

    def write(self, scan: Scan, ended: bool) -> None:
        """Store the results, and what is needed to go on."""
        self._locks.check()
        scan.save(self._ended if ended else self._begun)
        if ended:
            shutil.rmtree(self._checkpoints, ignore_errors=True)
            with suppress(OSError):
                self._begun.unlink()
            return
        with suppress(OSError):  # the first write says what is wrong
            (self._checkpoints if self._row is None else self._row[0]).mkdir(parents=True, exist_ok=True)
        for first, catalogues in self._stacks.items():
            for number, period in enumerate(catalogues.periods, 1):
                if not (path := self._path(first, number)).exists():
                    archives.write(path, period.to_arrays() | _marks(catalogues))
        if self._row is not None:
            for key, task in self._row[1].changed():
                self._row[1].store(key, task)


def _marks(catalogues: Catalogues) -> dict[str, np.ndarray]:
    """Another processor's trajectories give slightly other units, in which no orbit would be recognised."""
    stack = catalogues.stack
    return {"format_version": np.array(VERSION), "table": stack.table, "geometry": stack.stepper.args.geometry}
