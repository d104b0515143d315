"""Ctrl-C and SIGTERM: stop at once, store the last rounds, and then end as the signal would have."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_USUAL: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}


class _Stop(BaseException):
    """Unwinds the search. It is no Exception, so that nothing on the way takes it for a fault."""


@contextmanager
def on_leaving(store: Callable[[], None]) -> Iterator[Callable[[], None]]:
    """Call `store` however the block ends, with signals held back meanwhile. A program's own handlers stay.

    Python drops an exception raised in a finaliser, so the block also calls what is yielded now and then.
    """
    received: list[int] = []
    storing = False

    def check() -> None:
        if received and not storing:
            raise _Stop

    def handle(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            check()

    in_main = threading.current_thread() is threading.main_thread()
    taken = [number for number, usual in _USUAL.items() if in_main and signal.getsignal(number) == usual]
    try:
        try:
            for number in taken:
                signal.signal(number, handle)
            yield check
        finally:
            storing = True
            store()
    except _Stop:
        pass
    finally:
        for number in taken:
            signal.signal(number, _USUAL[number])
    if signal.SIGTERM in received:
        signal.raise_signal(signal.SIGTERM)
        raise SystemExit(128 + signal.SIGTERM)  # a container's first process outlives that signal
    if received:
        raise KeyboardInterrupt
