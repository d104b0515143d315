"""Where batches run: side by side on every local device, or on the host's cores, until a deadline."""

import ctypes
import functools
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import jax
import numpy as np

from upo_jax.backend import tuning
from upo_jax.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

# A batch may fill this share of a device's memory; the rest is for XLA's own buffers.
_MEMORY_SHARE = 0.25
_ASSUMED_MEMORY = 2**30
# This many entries of Jacobians fit the cache of a core.
CACHE_ENTRIES = 2**18

# Searches need float64, let lanes turn NaN, broadcast freely, and move arrays between the host and the devices.
_SETTINGS: dict[Any, Any] = {
    jax.enable_x64: True,
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
}

_own = threading.local()
_overdue: ContextVar[Callable[[], bool]] = ContextVar("overdue", default=lambda: False)
# Within a task of `spread`: a word that is set once nobody waits for its result.
_abandoned: ContextVar[ctypes.c_int64 | None] = ContextVar("abandoned", default=None)


class OutOfTime(Exception):
    """The deadline passed. The drivers catch this and return what they have."""


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Make `spread` raise OutOfTime once `seconds` have passed."""
    deadline = np.inf if seconds is None else time.monotonic() + seconds
    token = _overdue.set(lambda: time.monotonic() > deadline)
    try:
        yield
    finally:
        _overdue.reset(token)


def check_time() -> None:
    """Raise OutOfTime if the deadline has passed, or if nobody waits for this task."""
    if _overdue.get()() or _abandoned.get():
        raise OutOfTime


def within_task() -> bool:
    """Return whether this thread is running a task of `spread`."""
    return _abandoned.get() is not None


def stop_word() -> ctypes.c_int64:
    """Return the word that tells native code to give up this task of `spread`."""
    word = _abandoned.get()
    return ctypes.c_int64() if word is None else word


@contextmanager
def own_settings(for_good: bool = False) -> Iterator[None]:
    """Give this thread the JAX settings that the package is written for, whatever the user's are.

    Whatever traces or runs JAX code does so inside this; `compiled`, `spread` and `on_host` see to it. A thread that
    keeps them `for_good` also takes those that the user has at present, and may change.
    """
    with ExitStack() as stack:
        for setting, value in _SETTINGS.items():
            if setting.value != value or for_good:
                stack.enter_context(setting(value))
        if jax.config.jax_disable_jit or for_good:  # type: ignore[attr-defined]
            stack.enter_context(jax.disable_jit(False))
        if for_good or not hasattr(_own, "settings"):
            stack.enter_context(jax.transfer_guard("allow"))
        yield


@contextmanager
def on_host() -> Iterator[None]:
    """Run JAX code on the CPU, with the package's settings."""
    with own_settings(), jax.default_device(host()):
        yield


def x64_everywhere() -> bool:
    """Return whether 64-bit mode is on in threads that have no setting of their own, as those of callbacks."""
    with ThreadPoolExecutor(1) as fresh:
        return bool(fresh.submit(lambda: jax.enable_x64.value).result())


def refuse_single_callbacks(label: str) -> None:
    """JAX would round the arguments and results of a callback to float32."""
    if not x64_everywhere():
        raise InputError(
            f"{label} needs a callback, which JAX runs in single precision while jax_enable_x64 is off. "
            'Call jax.config.update("jax_enable_x64", True).'
        )


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def local_devices() -> list[Any]:
    """Return the devices that searches run on: the one that `jax.default_device` names, or else all of this host."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def platform() -> str:
    """Return the platform that searches run on: "cpu", "gpu" or "tpu"."""
    return str(local_devices()[0].platform)


def described() -> str:
    """Name the devices that searches run on."""
    if platform() == "cpu":
        return f"{cores()} CPU core{'s' * (cores() > 1)}"
    return ", ".join(f"{device} ({device.device_kind})" for device in local_devices())


def host() -> Any:
    """Return the CPU device, which does all that needs float64."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise InputError(
            "Orbits are closed on the CPU, which JAX was told not to use. Add cpu to JAX_PLATFORMS."
        ) from error


def lanes_that_fit(bytes_per_lane: int) -> int:
    """Return how many lanes one batch may hold on the smallest local device."""
    limits = [(device.memory_stats() or {}).get("bytes_limit", _ASSUMED_MEMORY) for device in local_devices()]
    return max(1, int(_MEMORY_SHARE * min(limits) / bytes_per_lane))


def room() -> float:
    """Return the bytes that a result may take: half of the memory."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    except (AttributeError, ValueError):  # Windows
        return 8e9


def workers() -> int:
    """Return how many batches run at once: one a core, and at least one a device."""
    return max(len(local_devices()), cores())


def compiled(kernel: Callable[..., Any]) -> Any:
    """Return `kernel` under jit, with its first argument static, and with the package's settings."""
    return _compiled(kernel, platform() == "cpu")


@functools.cache
def _compiled(kernel: Callable[..., Any], on_cpu: bool) -> Any:
    options = tuning.options() if on_cpu else None
    jitted = jax.jit(kernel, static_argnums=0, compiler_options=options)

    def call(*arguments: Any) -> Any:
        if (abandoned := _abandoned.get()) is None:
            with own_settings():
                return jitted(*arguments)
        if abandoned:
            raise OutOfTime
        return jitted(*arguments)

    return call


@functools.cache
def _pool(threads: int, name: str = "upo") -> ThreadPoolExecutor:
    # Once glibc has freed a block this large, it keeps smaller ones, and a batch's arrays need no fresh pages.
    np.empty(2**25 - 2**16, np.uint8)
    return ThreadPoolExecutor(threads, name, initializer=_settle_in)


def _settle_in() -> None:
    """Give a thread of the package its settings for good, since a task may take less time than entering them."""
    _own.settings = own_settings(for_good=True)
    _own.settings.__enter__()


def _run(device: Any, abandoned: ctypes.c_int64, task: Callable[..., Result], *arguments: Any) -> Result:
    _abandoned.set(abandoned)
    with jax.default_device(device), np.errstate(all="ignore"):
        return task(*arguments)


def ahead(task: Callable[[], Any]) -> None:
    """Begin a task that only saves time later, if there is a core to spare. Nobody waits for it."""
    if cores() > 1:
        _pool(cores(), "upo-ahead").submit(_run, local_devices()[0], ctypes.c_int64(), task)


@contextmanager
def beside(task: Callable[[], Any]) -> Iterator[None]:
    """Run a task that only saves time in a thread of its own, until the block ends. It may call `spread`.

    An error just ends it: the caller meets the same one when it comes to that work.
    """
    overdue, over, device = _overdue.get(), threading.Event(), jax.default_device.value

    def run() -> None:
        _overdue.set(lambda: over.is_set() or overdue())
        with suppress(Exception), jax.default_device(device):
            task()

    threading.Thread(target=copy_context().run, args=(run,), name="upo-beside").start()
    try:
        yield
    finally:
        over.set()


def spread(task: Callable[[Item], Result], items: Iterable[Item], *, on_host: bool = False) -> list[Result]:
    """Return `task(item)` for each item, dealt in turn to the local devices or to the host's cores.

    A result never depends on which device computed it, so none depends on their number.
    """
    if not (items := list(items)):
        return []
    if within_task():  # which would wait for ever for the thread that it holds
        with jax.default_device(host()) if on_host else nullcontext():
            return list(map(task, items))
    targets = [host()] if on_host else local_devices()
    abandoned = ctypes.c_int64()
    check_time()
    pool = _pool(cores() if on_host else workers())
    futures = [pool.submit(_run, targets[k % len(targets)], abandoned, task, item) for k, item in enumerate(items)]
    try:
        # Short waits keep Ctrl-C and the deadline prompt on every operating system.
        while wait(futures, timeout=0.1).not_done:
            check_time()
        return [future.result() for future in futures]
    finally:
        abandoned.value = 1
        for future in futures:
            future.cancel()


def in_chunks(kernel: Callable[..., Any], width: int, *arrays: np.ndarray) -> list[np.ndarray]:
    """Apply a kernel of fixed width along the last axis of arrays, so that no size compiles it again."""
    count = arrays[0].shape[-1]
    outputs: list[np.ndarray] = []
    for start in range(0, max(count, 1), width):
        used = min(width, count - start)
        pieces = kernel(*(_padded(array[..., start : start + used], width) for array in arrays))
        outputs = outputs or [np.empty((*piece.shape[:-1], count), piece.dtype) for piece in pieces]
        for output, piece in zip(outputs, pieces):
            output[..., start : start + used] = np.asarray(piece)[..., :used]
    return outputs


def _padded(array: np.ndarray, width: int) -> np.ndarray:
    used = array.shape[-1]
    if used == width:
        return array
    padded = np.empty((*array.shape[:-1], width), array.dtype)
    padded[..., :used] = array
    padded[..., used:] = array[..., :1] if used else np.nan
    return padded
