"""A sweep's progress: the bar on a terminal, and elsewhere plain lines for a log file."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from upo_jax.search.progress import Listener, Progress, listening

# A line is written at the ends of up to so many periods or values, and between them once in so many seconds.
_LINES, _INTERVAL = 200, 10.0


@contextmanager
def reporting(
    progress: bool | Listener | None, total: int, host: int, hosts: int, unit: str = "periods"
) -> Iterator[Listener]:
    """Yield the function to report to. Several hosts may share a terminal, so they never draw bars."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if (progress is None or progress is True) and (hosts > 1 or not on_terminal):
        yield _Lines(f"host {host}: " if hosts > 1 else "")
    else:
        with listening(progress, total, unit) as listener:
            yield listener


class _Lines:
    def __init__(self, prefix: str) -> None:
        self._prefix, self._done, self._due = prefix, -1, 0.0

    def __call__(self, state: Progress) -> None:
        done = _LINES * state.done // max(state.total, 1)
        if done == self._done and time.monotonic() < self._due:
            return
        self._done, self._due = done, time.monotonic() + _INTERVAL
        line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {self._prefix}[{state.done}/{state.total}] {state.message}\n"
        if sys.stderr is not None:
            with suppress(OSError):  # a log that cannot be written must not end hours of work
                sys.stderr.write(line)
                sys.stderr.flush()
