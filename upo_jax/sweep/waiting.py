"""Waiting for other hosts, in sleeps that Ctrl-C ends."""

import math
import time
from collections.abc import Iterator

# NFS remembers for up to 60 s that a file is not there (nfs(5), acdirmax). A sweep waits this long to see one.
FOLDER_LAG = 90.0

# The first pause and the longest, in seconds.
_PAUSES = (0.005, 0.25)


def tries(seconds: float = math.inf) -> Iterator[None]:
    """Yield at once, and then after ever longer pauses until the time has passed."""
    deadline, pause = time.monotonic() + seconds, _PAUSES[0]
    yield
    while time.monotonic() < deadline:
        time.sleep(pause)
        pause = min(1.25 * pause, _PAUSES[1])
        yield
