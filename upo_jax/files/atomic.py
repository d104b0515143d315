"""Writing a file whole or not at all."""

import errno
import os
import secrets
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from upo_jax.errors import FileError
from upo_jax.files.passing import retried

_REMEDIES = {
    errno.ENOSPC: "Free some space, or save to another disk.",
    errno.EDQUOT: "Free some space, or save to another disk.",
    errno.ENAMETOOLONG: "Choose a shorter name.",
}


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of `path` if the block ends without an exception.

    Otherwise the old file stays and nothing is left behind. A symbolic link is followed. A new file's
    permissions follow the umask, and a replaced file keeps its own. An OSError becomes a FileError.
    """
    with _draft_of(path) as (draft, target):
        with open(draft, "xb") as file:
            with suppress(OSError):  # there may be no old file, and some file systems have no modes
                draft.chmod(stat.S_IMODE(target.stat().st_mode))
            yield file
            file.flush()
            _sync(file.fileno())
        retried(lambda: os.replace(draft, target))
        _sync_folder(target.parent)


def check_writable(path: Path) -> None:
    """Raise now the FileError that `replacing(path)` would raise later, and change nothing."""
    # Permission bits mislead on network and read-only file systems, so really create a file.
    with _draft_of(path) as (draft, _):
        draft.touch(exist_ok=False)


@contextmanager
def _draft_of(path: Path) -> Iterator[tuple[Path, Path]]:
    """Yield an unused name beside the real target, and the target; then remove what has that name."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".upo-{secrets.token_hex(8)}.tmp"
    try:
        retried(lambda: _check_target(path, target))
        yield draft, target
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "Choose a place that you can write to.")
        raise FileError(f"Cannot write {path}: {error.strerror or error}. {remedy}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _check_target(path: Path, target: Path) -> None:
    if not target.parent.is_dir():
        raise FileError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
    try:
        mode = target.stat().st_mode
    except FileNotFoundError:
        return
    # A rename would replace a device, a pipe or a protected file without complaint.
    if not stat.S_ISREG(mode):
        kind = "a folder" if stat.S_ISDIR(mode) else "no ordinary file"
        raise FileError(f"Cannot write {path}: it is {kind}. Give the name of a file.")
    try:
        os.close(os.open(target, os.O_WRONLY))
    except FileNotFoundError:  # another host has just removed it
        pass
    except PermissionError as error:
        cause = "read-only" if sys.platform != "win32" else "read-only, or open in another program"
        raise FileError(f"Cannot write {path}: it is {cause}. Choose another name, or make it writable.") from error


def _sync(descriptor: int) -> None:
    """Put a file on the disk. On macOS, fsync leaves it in the disk's own cache."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # not every file system can
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, on the systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)
