"""Faults of a file system that pass, and say nothing about the file."""

import errno
import sys
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

# NFS gives ESTALE for a file that another host has just replaced.
_PASSING = (errno.ESTALE, errno.EIO, errno.EAGAIN, errno.EBUSY, errno.ETIMEDOUT)
# The pauses between tries, in seconds.
_PAUSES = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0, 4.0)


def is_passing(error: BaseException | None) -> bool:
    """Return whether an error, or the one that caused it, may pass. Windows denies access while a file is open."""
    if isinstance(error, OSError):
        return error.errno in _PASSING or (sys.platform == "win32" and isinstance(error, PermissionError))
    return error is not None and is_passing(error.__cause__)


def retried(action: Callable[[], Result]) -> Result:
    """Return an action's result, and try again for some seconds while its faults may pass."""
    for pause in _PAUSES:
        try:
            return action()
        except Exception as error:
            if not is_passing(error):
                raise
        time.sleep(pause)
    return action()
