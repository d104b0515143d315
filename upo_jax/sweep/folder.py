"""A sweep's folder: its layout, and who may use it. docs/sweeps.md describes the files."""

import os
from contextlib import suppress
from pathlib import Path

from upo_jax.errors import FileError
from upo_jax.files.passing import retried
from upo_jax.files.reading import as_path
from upo_jax.orbits.collection import Orbits
from upo_jax.sweep import manifest as manifests
from upo_jax.sweep import probes, waiting
from upo_jax.sweep.locks import Locks
from upo_jax.sweep.manifest import Manifest
from upo_jax.sweep.results import Results
from upo_jax.systems.base import System

_MANIFEST, _PROBES, _LOCKS, _RESULTS, _CHECKPOINTS = "sweep.json", "probes.npz", "locks", "results", "checkpoints"
# What a write that was killed leaves behind.
_TEMPORARY = ".upo-*.tmp"
# What the root of a new disk holds.
_HARMLESS = "lost+found"


class Folder:
    """A folder that holds a sweep, or is about to."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = as_path(path)
        self.locks = Locks(self.path / _LOCKS)
        self.results = Results(self.path / _RESULTS)
        self.checkpoints = self.path / _CHECKPOINTS

    def load(self) -> Orbits:
        """Return all that is stored. Files are replaced whole, so this needs no lock."""
        manifest = self.manifest()
        if manifest is None:
            raise FileError(
                f"Cannot read {self.path}: the folder has no {_MANIFEST}, so no sweep has begun there. "
                "Give a sweep's folder, or a result file."
            )
        return self.results.everything(manifest)

    def section(self) -> str | None:
        """Return the section that the folder's sweep has, if there is one."""
        manifest = self.manifest()
        return None if manifest is None else manifest.provenance.section

    def record(self, manifest: Manifest) -> None:
        """As host 0, record what is now asked of the folder."""
        manifests.write(self.path / _MANIFEST, manifest)

    def check(self, manifest: Manifest, system: System) -> Manifest | None:
        """Refuse a folder that holds anything but a sweep of these settings, and return its manifest if any."""
        # Listed first, since another sweep may be making the folder at this moment.
        occupied, stored = self._occupied(), self.manifest()
        if stored is None:
            if occupied:
                raise FileError(f"{self.path} is not empty, and has no {_MANIFEST}. Give a new or empty folder.")
            return None
        difference = stored.difference(manifest) or probes.difference(self._probes(system), system)
        if difference:
            raise FileError(
                f"{self.path} holds a sweep of {stored.provenance.system!r} made with {difference}. "
                "Resume it with the system and settings that made it, or give another folder."
            )
        return stored

    def claim(self, manifest: Manifest, system: System) -> None:
        """As host 0, lock a folder that passed `check`, and record what is now asked of it."""
        taken = None if self.manifest() else probes.take(system)  # before the folder is seen half made
        self.locks.acquire(0)
        stored = self.check(manifest, system)  # another sweep may have come and gone meanwhile
        for folder in (self.path, self.path / _RESULTS, self.checkpoints):
            for path in folder.glob(_TEMPORARY):
                with suppress(OSError):
                    path.unlink()
        if stored is None:
            probes.write(self.path / _PROBES, taken or probes.take(system))
        if stored != manifest:
            self.record(manifest)
        for folder in (self.path / _RESULTS, self.checkpoints):
            with suppress(OSError):  # the first write says what is wrong
                folder.mkdir(exist_ok=True)

    def enter(self, host: int, manifest: Manifest, system: System) -> None:
        """As another host, join the folder that host 0 has claimed, once this one sees it."""
        made = {_MANIFEST, _PROBES, _RESULTS, _CHECKPOINTS}

        def shows() -> bool:
            return self.locks.held(0) and made <= self._names() and all((self.path / name).exists() for name in made)

        if not any(shows() for _ in waiting.tries(waiting.FOLDER_LAG)) or self.check(manifest, system) is None:
            raise FileError(
                f"{self.path} is not the folder that host 0 has locked. Give all hosts one folder, on a "
                "shared file system whose locks reach every host, such as NFS or Lustre mounted with flock."
            )
        self.locks.acquire(host)

    def manifest(self) -> Manifest | None:
        """Return what the folder was made with, if a sweep has begun there."""
        return retried(lambda: manifests.read(self.path / _MANIFEST)) if _MANIFEST in self._names() else None

    def _probes(self, system: System) -> probes.Probes:
        return retried(lambda: probes.read(self.path / _PROBES, system.dim))

    def _occupied(self) -> bool:
        """Return whether there is more here than a sweep leaves if it is killed before its manifest."""
        names = self._names() - {_HARMLESS}
        if _LOCKS in names:
            names -= {_LOCKS, _PROBES}
        return not all(Path(name).match(_TEMPORARY) for name in names)

    def _names(self) -> set[str]:
        try:
            return set(retried(lambda: os.listdir(self.path)))
        except FileNotFoundError:
            return set()
        except NotADirectoryError:
            raise FileError(f"Cannot use {self.path}: a file is in its place. Give a new or empty folder.") from None
        except OSError as error:
            raise FileError(f"Cannot use {self.path}: {error.strerror}. Check the name and the permissions.") from error
