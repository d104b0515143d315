"""Which hosts are at work in a folder.

The system holds each one's lock, and frees it if that one dies. But on NFSv3 a lock outlives a machine that never
returns, so a host also writes to its file as a sign of life. A silent host's file is removed, and should that host
wake, it stops before it stores anything more.
"""

import errno
import os
import sys
import tempfile
import threading
import time
import warnings
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from upo_jax.errors import FileError, UpoWarning

# Seconds between signs of life, and without one before a lock is void.
_BEAT = 10.0
LEASE = 300.0

_BUSY = (errno.EWOULDBLOCK, errno.EACCES)


def _lock(descriptor: int, exclusive: bool) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB)


class Locks:
    """A file for each host, which that host locks while it may write to the sweep's folder."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._own: tuple[Path, int] | None = None  # the file and its descriptor
        self._released = threading.Event()
        self._beating = threading.Thread()

    def acquire(self, host: int) -> None:
        """Take a host's lock. Host 0 comes first, so it refuses any other that is held."""
        # The hosts of an earlier sweep may have outlived their host 0.
        if host == 0 and any(map(self._held, self._folder.glob("host-*"))):
            raise self._in_use()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._own = self._path(host), os.open(self._path(host), os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise FileError(
                f"Cannot write to {self._folder.parent}: {error.strerror}. Choose a folder that you can write to."
            ) from error
        try:
            _lock(self._own[1], exclusive=True)
        except OSError as error:
            if error.errno in _BUSY:
                raise self._in_use() from None
            message = f"The file system of {self._folder.parent} has no locks. Start no second sweep there."
            warnings.warn(message, UpoWarning, stacklevel=2)
        _sign(self._own[1])
        self._beating = threading.Thread(target=self._beat, args=(self._own[1],), name="upo-lock", daemon=True)
        self._beating.start()

    def check(self) -> None:
        """Refuse to go on if this host's lock was taken from it."""
        assert self._own is not None
        try:
            ours = os.path.samestat(os.fstat(self._own[1]), self._own[0].stat())
        except OSError as error:
            ours = error.errno not in (errno.ENOENT, errno.ESTALE)
        if not ours:
            raise FileError(
                f"This sweep's lock in {self._folder.parent} was removed, by hand or after {LEASE:g} s without a sign "
                "of life, so it stops."
            )

    def release(self) -> None:
        """Give up the lock, if one is held. Its file stays, as removing it would let two sweeps lock two files."""
        own, self._own = self._own, None
        self._released.set()
        if self._beating.is_alive():
            self._beating.join()
        if own is not None:
            with suppress(OSError):
                os.close(own[1])

    def held(self, host: int) -> bool:
        """Return whether a host is at work."""
        return self._held(self._path(host))

    def _held(self, path: Path) -> bool:
        if (status := _locked(path)) is None:
            return False
        # An empty file is version 0.1's, which gives no signs of life. Both clocks must agree that the time is up.
        if status.st_size and (age := time.time() - status.st_mtime) > LEASE and age + self._skew > LEASE:
            with suppress(OSError):
                path.unlink(missing_ok=True)
                return False
        return True

    @cached_property
    def _skew(self) -> float:
        """How far the file server's clock is ahead of ours."""
        with suppress(OSError), tempfile.TemporaryFile(dir=self._folder) as file:
            return os.fstat(file.fileno()).st_mtime - time.time()
        return 0.0

    def _beat(self, descriptor: int) -> None:
        while not self._released.wait(_BEAT):
            _sign(descriptor)

    def _path(self, host: int) -> Path:
        return self._folder / f"host-{host}"

    def _in_use(self) -> FileError:
        return FileError(
            f"{self._folder.parent} is in use by another sweep. Let that one finish, stop it, or choose another "
            f"folder. If its machine is gone, try again in {LEASE / 60:g} minutes, or delete {self._folder}."
        )


def _sign(descriptor: int) -> None:
    with suppress(OSError):
        os.lseek(descriptor, 0, os.SEEK_SET)
        os.write(descriptor, b"\n")
        os.fsync(descriptor)


def _locked(path: Path) -> os.stat_result | None:
    """Return a file's status if it is locked."""
    with suppress(OSError), open(path, "rb") as file:
        try:
            _lock(file.fileno(), exclusive=False)
        except OSError as error:
            return os.fstat(file.fileno()) if error.errno in _BUSY else None
    return None
