"""Tasks that are each written for one candidate, and whose kernels are launched for many at once.

Each task of a team has a thread. A launch waits until every task that is still running has asked for one, and then runs
those of each kind under `jax.vmap`. So what is launched together never depends on the threads' timing.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from upo_jax.backend import devices

Item = TypeVar("Item")
Result = TypeVar("Result")

# A launch is padded to the team's size, divided by a power of this, so that few sizes are compiled.
_SHRINKING = 4


class _Request(NamedTuple):
    kernel: Callable[..., Any]
    static: Any
    shared: Any
    arrays: tuple[Any, ...]


def _lanes(static: Any, shared: Any, *arrays: jax.Array) -> Any:
    return jax.vmap(lambda *lane: static[0](static[1], shared, *lane))(*arrays)


class _Team:
    def __init__(self, size: int) -> None:
        self.size = self._running = size
        self._asked: dict[int, _Request] = {}
        self._answers: dict[int, Any] = {}
        self._changed = threading.Condition()

    def ask(self, lane: int, request: _Request) -> Any:
        with self._changed:
            self._asked[lane] = request
            self._launch_if_due()
            self._changed.wait_for(lambda: lane in self._answers)
            answer = self._answers.pop(lane)
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def leave(self) -> None:
        with self._changed:
            self._running -= 1
            self._launch_if_due()

    def _launch_if_due(self) -> None:
        if len(self._asked) < self._running:
            return
        kinds = defaultdict(list)
        for lane, (kernel, static, shared, arrays) in sorted(self._asked.items()):
            kinds[kernel, static, id(shared), *map(np.shape, arrays)].append(lane)
        for lanes in kinds.values():
            try:
                self._answers |= dict(zip(lanes, self._launched([self._asked[lane] for lane in lanes])))
            except BaseException as error:
                self._answers |= dict.fromkeys(lanes, error)
        self._asked.clear()
        self._changed.notify_all()

    def _launched(self, requests: list[_Request]) -> list[Any]:
        (kernel, static, shared, _), width = requests[0], self.size
        while width // _SHRINKING >= len(requests):
            width //= _SHRINKING
        arrays = map(np.stack, zip(*(request.arrays for request in requests + requests[:1] * (width - len(requests)))))
        return list(zip(*map(np.asarray, devices.compiled(_lanes)((kernel, static), shared, *arrays))))


_member: ContextVar[tuple[_Team, int] | None] = ContextVar("member", default=None)


def team_size() -> int:
    """Return how many tasks this one's launches are shared with, itself included."""
    return 1 if (member := _member.get()) is None else member[0].size


def launched(kernel: Callable[..., Any], static: Any, shared: Any, *arrays: Any) -> tuple[np.ndarray, ...]:
    """Return the arrays of `kernel(static, shared, *arrays)`. Tasks launch together if `shared` is one object."""
    if (member := _member.get()) is not None:
        return member[0].ask(member[1], _Request(kernel, static, shared, arrays))  # type: ignore[no-any-return]
    with jax.default_device(devices.host()) if devices.platform() == "tpu" else nullcontext():  # it has no float64
        return tuple(map(np.asarray, devices.compiled(kernel)(static, shared, *arrays)))


def together(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Return `task(item)` for each item, as one team on this thread's device."""
    if len(items) < 2:
        return list(map(task, items))
    team, device = _Team(len(items)), jax.default_device.value

    def run(lane: int) -> Result:
        _member.set((team, lane))
        try:
            with devices.own_settings(), jax.default_device(device), np.errstate(all="ignore"):
                return task(items[lane])
        finally:
            team.leave()

    with ThreadPoolExecutor(len(items), "upo-lane") as pool:
        return [future.result() for future in [pool.submit(copy_context().run, run, k) for k in range(len(items))]]
