"""Which hosts are at work in a folder. The system holds each one's lock, and frees it if that one dies."""

import errno
import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path

from upo_jax.errors import FileError, UpoWarning

_BUSY = (errno.EWOULDBLOCK, errno.EACCES)


def _lock(descriptor: int, exclusive: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)


class Locks:
    """An empty file for each host, which that host locks while it may write to the sweep's folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._descriptor: int | None = None

    def acquire(self, host: int) -> None:
        """Take a host's lock. Host 0 comes first, so it refuses any other that is held."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self._path(host), os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise FileError(
                f"Cannot write to {self._folder.parent}: {error.strerror}. Choose a folder that you can write to."
            ) from error
        try:
            _lock(self._descriptor, exclusive=True)
        except OSError as error:
            if error.errno in _BUSY:
                raise self._in_use() from None
            message = f"The file system of {self._folder.parent} has no locks. Start no second sweep there."
            warnings.warn(message, UpoWarning, stacklevel=2)
        # The hosts of an earlier sweep may have outlived their host 0.
        if host == 0 and any(_held(path) for path in self._folder.glob("host-*") if path != self._path(0)):
            raise self._in_use()

    def release(self) -> None:
        """Give up the lock, if one is held. Its file stays, as removing it would let two sweeps lock two files."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            with suppress(OSError):
                os.close(descriptor)

    def held(self, host: int) -> bool:
        """Return whether a host is at work."""
        return _held(self._path(host))

    def _path(self, host: int) -> Path:
        return self._folder / f"host-{host}"

    def _in_use(self) -> FileError:
        return FileError(
            f"{self._folder.parent} is in use by another sweep. Let that one finish, stop it, or choose another folder."
        )


def _held(path: Path) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        try:
            _lock(file.fileno(), exclusive=False)
        except OSError as error:
            return error.errno in _BUSY
    return False
