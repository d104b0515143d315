"""A driver's tasks, backed by files, so that a search goes on from the round at which it was stopped."""

import json
import warnings
from collections.abc import Iterator, MutableMapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from upo_jax.errors import FileError, UpoWarning
from upo_jax.files.passing import retried
from upo_jax.files.reading import Unreadable
from upo_jax.search.task import Key, Task
from upo_jax.solve import identity
from upo_jax.sweep import archives
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.space import Space
from upo_jax.version import __version__

FORMAT = "upo-jax checkpoint"
VERSION = 2

_SET_ASIDE = ".set-aside"
# A search with no dynamics keeps its units in its task.
_NO_SPACE = Space(*np.zeros((3, 0)))


class Checkpoints(MutableMapping[Key, Task]):
    """Tasks in memory, read from the folder on first use and written to it by `store`.

    Every host computes the same pilot searches, so each takes up those that another has ended.
    """

    def __init__(self, folder: Path, count: int | None, dynamics: Dynamics | None, keeping: bool = False) -> None:
        self._keeping = keeping  # whether periods that have ended are stored too, as no result holds them
        self._folder, self._count, self._space = folder, count, _NO_SPACE if dynamics is None else dynamics.space
        self._section = np.zeros(0) if dynamics is None else dynamics.surveyed_section
        self._tasks: dict[Key, Task] = {}
        self._stored: dict[Key, Task] = {}
        self._warned: set[str] = set()

    def __getitem__(self, key: Key) -> Task:
        held = self._tasks.get(key)
        if held is None or (key.pilot and held.tally.ended is None):
            found = self._read(key, ended=True) if key.pilot else None
            if found is None and held is None:
                found = self._read(key, ended=False)
            if found is not None:
                self._tasks[key] = self._stored[key] = found
        return self._tasks[key]

    def __setitem__(self, key: Key, task: Task) -> None:
        self._tasks[key] = task

    def __delitem__(self, key: Key) -> None:
        """Free a task's memory."""
        self._tasks.pop(key, None)
        self._stored.pop(key, None)

    def __iter__(self) -> Iterator[Key]:
        return iter(self._tasks)

    def __len__(self) -> int:
        return len(self._tasks)

    def changed(self) -> list[tuple[Key, Task]]:
        """Return the tasks that have moved on since they were stored."""
        return [(key, task) for key, task in list(self._tasks.items()) if task is not self._stored.get(key)]

    def store(self, key: Key, task: Task) -> None:
        """Write a task. A period that has ended needs none, unless more effort would build on its replicas."""
        ended = task.tally.ended is not None and task.tally.replicas <= 1 and bool(key.pilot or not self._keeping)
        path = self._path(key, ended)
        if not ended or (key.pilot and not path.exists()):  # another host may have stored the pilot search
            section = {"section": self._section} if self._section.size else {}
            archives.write(path, task.to_arrays() | {"header": _header(path), "extent": self._space.extent} | section)
        if ended:
            with suppress(OSError):
                self._path(key, ended=False).unlink()
        self._stored[key] = task

    def _path(self, key: Key, ended: bool) -> Path:
        # An ended pilot search has a name of its own, so that a slower host cannot overwrite it with an earlier round.
        if key.pilot:
            replica = f"-replica-{key.pilot}" if key.pilot > 1 else ""
            return self._folder / f"draft-{key.period:05d}{replica}{'' if ended else '-begun'}.npz"
        return self._folder / f"period-{key.period:05d}-{'all' if self._count is None else f'best-{self._count}'}.npz"

    def _read(self, key: Key, ended: bool) -> Task | None:
        path = self._path(key, ended)
        try:
            data = retried(path.read_bytes)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise FileError(
                f"Cannot read {path}: {error.strerror}. Nothing is lost: mend that, or delete the file, and resume."
            ) from error
        try:
            arrays = archives.unpacked(data)
            header, extent = json.loads(str(arrays.pop("header"))), arrays.pop("extent")
            if header["format_version"] > VERSION:
                self._set_aside(path, "is from a later version of upo-jax")
            elif (header["format"], header["name"]) != (FORMAT, path.name):
                self._set_aside(path, "is not this checkpoint")
            elif np.array_equal(arrays.pop("section", np.zeros(0)), self._section):
                # Else its orbits lie on a slightly other section, would be found again, and be listed twice.
                arrays = _from_version_1(arrays) if header["format_version"] == 1 else arrays
                return self._in_our_units(Task.from_arrays(arrays), extent)
        except (Unreadable, KeyError, TypeError, ValueError):
            self._set_aside(path, "is damaged")
        return None

    def _in_our_units(self, task: Task, extent: np.ndarray) -> Task:
        """Another processor's trajectory gives slightly other extents, and in those no orbit would be recognised."""
        if np.array_equal(extent, self._space.extent):
            return task
        radius = np.minimum(
            task.orbit_set.radius * max(1, (extent / self._space.extent).max()), identity.LARGEST_RADIUS
        )
        orbit_set = replace(task.orbit_set, key=identity.keys(self._space, task.orbit_set.points), radius=radius)
        return replace(task, orbit_set=orbit_set, past=task.past and self._in_our_units(task.past, extent))

    def _set_aside(self, path: Path, cause: str) -> None:
        with suppress(OSError):
            path.replace(path.with_name(path.name + _SET_ASIDE))
        if cause not in self._warned:
            self._warned.add(cause)
            message = f"{path} {cause}. It and any like it are set aside, and their work is redone. Results are kept."
            warnings.warn(message, UpoWarning, stacklevel=2)


def _header(path: Path) -> str:
    return json.dumps({"format": FORMAT, "format_version": VERSION, "version": __version__, "name": path.name})


def _from_version_1(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Its orbits were not verified, which the driver sees by their errors, and mends."""
    tally = json.loads(str(arrays["tally"]))
    del tally["on_continuum"]  # the next round meets a continuum again, and judges it better
    tally |= {"unlisted": [], "doubts": []}
    return arrays | {"tally": np.array(json.dumps(tally)), "error": np.full(len(arrays["time"]), np.nan)}
