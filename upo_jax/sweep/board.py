"""The key-value store of `jax.distributed`, on which the hosts leave each other notes."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from upo_jax.sweep import link

# A coordinator that has not answered in this many seconds is taken for dead.
_SILENCE = 120.0


class Lost(Exception):
    """The coordinator, which is part of host 0, does not answer."""


class Board:
    """Notes by name. Names are paths, and all the notes below one can be read or removed together."""

    def __init__(self, call: Callable[..., Any]) -> None:
        self._call = call

    def post(self, name: str, note: bytes = b"") -> bool:
        """Leave a note, unless there is one. Return whether this was the first."""
        return self._asked("ALREADY_EXISTS", False, "key_value_set_bytes", name, note) is not False

    def read(self, name: str) -> bytes | None:
        return self._asked("NOT_FOUND", None, "key_value_try_get_bytes", name)

    def below(self, name: str) -> dict[str, bytes]:
        notes = self._asked("NOT_FOUND", [], "key_value_dir_get_bytes", name)
        return {path.removeprefix(f"{name}/"): note for path, note in notes}

    def remove(self, name: str) -> None:
        self._asked("NOT_FOUND", None, "key_value_delete", name)

    def _asked(self, refusal: str, otherwise: Any, *request: Any) -> Any:
        try:
            return self._call(*request)
        except RuntimeError as error:
            if str(error).startswith(refusal):
                return otherwise
            raise Lost from error


class PrivateBoard(Board):
    """The notes of a host that is alone."""

    def __init__(self) -> None:
        self._notes: dict[str, bytes] = {}

    def post(self, name: str, note: bytes = b"") -> bool:
        first = name not in self._notes
        self._notes.setdefault(name, note)
        return first

    def below(self, name: str) -> dict[str, bytes]:
        return {path[len(name) + 1 :]: note for path, note in self._notes.items() if path.startswith(f"{name}/")}


class Link:
    """The process of `link.py`. Calling this runs a method of its store, or raises RuntimeError."""

    def __init__(self) -> None:
        # gRPC would send the hosts' traffic to any proxy that is named.
        direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self._process: Any = subprocess.Popen([sys.executable, "-P", link.__file__], env=direct, **pipes)
        self._courier = ThreadPoolExecutor(1, "upo-link")  # so that no signal cuts a message short

    def __call__(self, *request: Any, seconds: float = _SILENCE) -> Any:
        try:
            fault, value = self._courier.submit(self._exchanged, request).result(seconds)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
            self.close()
            raise RuntimeError("DEADLINE" if isinstance(error, TimeoutError) else "the connection ended") from None
        if fault is not None:
            raise RuntimeError(fault)
        return value

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe.close()

    def _exchanged(self, request: tuple[Any, ...]) -> Any:
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)  # from our own child; what other hosts wrote stays bytes
