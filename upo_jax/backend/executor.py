"""Map the function of one lane over many lanes: as a fused kernel on a GPU or on the CPU's cores, or by `jax.vmap`.

No other code knows the platform. `jax.vmap` defines the right answer, and takes whatever cannot be fused.
"""

import functools
import math
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from upo_jax.backend import devices, lanes, stages, vmapped
from upo_jax.backend.fused import cpu, gpu, llvm, lowering
from upo_jax.backend.fused.program import Unsupported
from upo_jax.backend.lanes import Each, Table
from upo_jax.backend.stages import Launch, Stage
from upo_jax.errors import InputError

SETTING = "UPO_ROUTE"
FUSED_CPU, FUSED_GPU, VMAP = "fused CPU", "fused GPU", "vmap"
HOST, CUDA = "cpu", "cuda"

# Work is counted in multiply-adds. Less than this, or fewer lanes, would not repay a launch on an accelerator.
_ACCELERATED_WORK, _ACCELERATED_LANES = 1e9, 4096
# A core does not share less than this with another.
_SHARED_WORK = 1.5e7
# A long launch comes to each core in up to this many parts, so that a slow core holds up no other.
_MOST_TURNS = 8
# No more lanes than this run side by side on a core, or they would not share a tile.
_WIDEST = 64
# A launch on a GPU cannot be interrupted, so it holds at most this much: a fraction of a second.
_LAUNCH_WORK = 2e11
# An accelerator is given batches up to this many times as large as a core's, if so many remain to keep the cores busy.
_BREADTH, _FEWEST_BATCHES = 64, 16

_kernels: dict[Hashable, Any] = {}
_MOST_KERNELS = 512
_however_small = threading.Event()
_locks: dict[Hashable, threading.Lock] = {}


def forced() -> bool:
    """Return whether the user has asked for the vmap route."""
    if (value := os.environ.get(SETTING, "").strip().lower()) not in ("", "fused", VMAP):
        raise InputError(f"{SETTING} is {value!r}. Set it to vmap, or unset it to fuse whatever can be.")
    return value == VMAP


def breadth(batches: float) -> int:
    """Return how many of a core's batches to take as one, out of so many. Only a large job fills an accelerator."""
    return 1 if accelerator() == HOST else int(np.clip(batches / _FEWEST_BATCHES, 1, _BREADTH))


@contextmanager
def all_accelerated() -> Iterator[None]:
    """Send every launch to the accelerator, however small, as a test of it must."""
    _however_small.set()
    try:
        yield
    finally:
        _however_small.clear()


def accelerator() -> str:
    """Return the kind of device that large launches are for."""
    if (platform := devices.platform()) == "gpu" and CUDA in devices.local_devices()[0].client.platform_version.lower():
        return CUDA
    return platform


def described(target: str, obstacle: str) -> str:
    """Name the route that is taken on a kind of device."""
    return f"{VMAP}, because of {obstacle}" if obstacle else FUSED_CPU if target == HOST else FUSED_GPU


def _target(launch: Launch, work: float) -> str:
    """Return the kind of device that a launch is for."""
    if (kind := accelerator()) == HOST or (kind == "tpu" and not launch.stage.single):  # which has no float64
        return HOST
    large = launch.count >= _ACCELERATED_LANES and launch.count * work >= _ACCELERATED_WORK
    if not (large or _however_small.is_set() or any(map(stages.is_resident, launch.values))):
        return HOST
    tables = sum(x.array.nbytes for x in launch.values if isinstance(x, Table) and not stages.is_resident(x))
    return kind if devices.lanes_that_fit(tables + 1) > 1 else HOST


def _compiled(stage: Stage, target: str, vectors: int) -> cpu.Kernel | gpu.Kernel | str:
    try:
        program = lowering.lowered(stage.jaxpr, stage.signature, library=target == CUDA)
        if target == CUDA:
            return gpu.Kernel(program)
        return cpu.Kernel(program, min(vectors * cpu.vector_lanes() * (2 if stage.single else 1) or 1, _WIDEST))
    except Unsupported as obstacle:
        return str(obstacle)
    except (TypeError, ValueError, KeyError, AttributeError) as error:  # a primitive has changed in a newer JAX
        return f"an operation that the compiler misread ({error!r:.80})"


def _fused(stage: Stage, target: str, vectors: int) -> cpu.Kernel | gpu.Kernel | str:
    """Return a fused kernel, or what stands in its way."""
    if (kernel := _kernels.get(key := (stage, target, vectors))) is None:
        with _locks.setdefault(key, threading.Lock()):
            if (kernel := _kernels.get(key)) is None:
                kernel = _kernels[key] = _compiled(*key)
        _locks.pop(key, None)
        for old in list(_kernels)[:-_MOST_KERNELS]:
            _kernels.pop(old, None)
    return kernel  # type: ignore[no-any-return]


@dataclass
class Route:
    """How some stages are run. `trial(route)` returns what keeps their function from being fused, if anything does."""

    trial: Callable[["Route"], str] | None = None
    target: str | None = None  # the kind of device for all launches, whatever their size
    taken: set[str] = field(default_factory=set)  # the routes that have run, vmap's with its reason
    obstacles: dict[str, str] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def __str__(self) -> str:
        return "; ".join(sorted(self.taken))

    def anew(self) -> "Route":
        """Return this route with no record of what has run. Its trials are not repeated."""
        return replace(self, taken=set())

    def of(self, lanes: np.ndarray) -> "Route":
        """Return the route for some of the lanes of a launch."""
        return self

    def obstacle(self, target: str = HOST) -> str:
        """Return why nothing is fused on a kind of device; nothing if stages can be."""
        if forced():
            return f"{SETTING}={VMAP}"

        def tried(target: str) -> None:
            with self.lock:
                if target not in self.obstacles:
                    self.obstacles[target] = self._tried(target)

        if target not in self.obstacles and target == HOST:
            tried(target)
        elif target not in self.obstacles:  # in a task, since its launch must not wait for tasks that wait for it
            devices.spread(tried, [target])
        return self.obstacles[target]

    def _tried(self, target: str) -> str:
        if target not in (HOST, CUDA):
            return "a device that is not NVIDIA's"
        try:
            llvm.binding()
        except Unsupported as obstacle:
            return str(obstacle)
        return "" if self.trial is None else self.trial(Route(target=target))

    def is_native(self) -> bool:
        """Return whether even the largest launches are fused for the CPU's vectors."""
        return (self.target or accelerator()) == HOST and not self.obstacle()

    def note(self, obstacle: str) -> None:
        """Record that work was left to vmap."""
        self.taken.add(described(HOST, obstacle))

    def fusing(self, function: Callable[..., Any], static: Hashable, *arguments: Any, vectors: int = 1) -> str:
        """Return what keeps one stage from being fused on this route's target, without running it."""
        kernel = _fused(stages.launch_of(function, static, 0, arguments).stage, self.target or HOST, vectors)
        return kernel if isinstance(kernel, str) else ""

    def mapped(
        self,
        function: Callable[..., Any],
        static: Hashable,
        count: int,
        *arguments: Any,
        work: float,
        vectors: int = 1,
        stay: bool = False,
        width: int | None = None,
    ) -> Any:
        """Return `function(static, lane, *arguments)` for each of `count` lanes, as NumPy arrays with lanes first.

        Arguments are trees of small arrays and of the kinds in `lanes.py`. `work` is roughly a lane's multiply-adds.
        A CPU takes so many of its `vectors` at a time: several where each step waits for the last, and none, but
        single lanes, where the work is mostly to look things up. With `stay`, a result that has a named axis may stay
        on a GPU, to be given to another launch, to `rows` or to `np.asarray`. A stage that XLA is slow to compile
        names the one `width` at which vmap takes it.
        """
        launch = stages.launch_of(function, static, count, arguments)
        if count:
            target = self.target or _target(launch, work)
            kernel = self.obstacle(target) or _fused(launch.stage, target, vectors if target == HOST else 1)
            if isinstance(kernel, str):
                self.note(kernel)
                vmapped.run(launch.fetched(), work, target == HOST, width)
            elif isinstance(kernel, gpu.Kernel):
                self.taken.add(FUSED_GPU)
                _on_gpus(kernel, launch, work, stay)
            else:
                self.taken.add(FUSED_CPU)
                _on_cores(kernel, launch.fetched() if accelerator() == CUDA else launch, work)
        return jax.tree_util.tree_unflatten(launch.stage.outline, launch.results)


def mapped(function: Callable[..., Any], static: Hashable, count: int, *arguments: Any, **options: Any) -> Any:
    """Do what `Route.mapped` does, for a stage that holds no function of a user's."""
    return _PLAIN.mapped(function, static, count, *arguments, **options)


_PLAIN = Route()


def typed(array: Any, dtype: np.dtype) -> Any:
    """Return an array in a type. One that has that already stays where it is."""
    return array if array.dtype == dtype else np.asarray(array, dtype)


def _row(_: None, lane: jax.Array, row: jax.Array, table: jax.Array) -> jax.Array:
    return lanes.at(table, row)


def rows(array: Any, chosen: np.ndarray) -> np.ndarray:
    """Return some rows of an array (n, period, dim), which may have stayed on a GPU."""
    if isinstance(array, np.ndarray):
        return array.take(chosen, axis=0)
    return mapped(_row, None, len(chosen), Each(chosen), Table(array, ("rows", "period")), work=1)  # type: ignore[no-any-return]


def _in_parts(run: Callable[..., Any], launch: Launch, parts: float, grain: int, on_host: bool) -> None:
    width = grain * int(np.ceil(launch.count / parts / grain))

    def part(first: int) -> None:
        devices.check_time()
        end = min(first + width, launch.count)
        run(end - first, launch.words(first, end), [result[first:end] for result in launch.results])

    devices.spread(part, range(0, launch.count, width), on_host=on_host)


def _on_cores(kernel: cpu.Kernel, launch: Launch, work: float) -> None:
    if (parts := launch.count * work // _SHARED_WORK) < 2 or devices.within_task():
        kernel.run(launch.count, launch.words(0, launch.count), launch.results)
    else:
        turns = np.clip(parts // (_MOST_TURNS * devices.cores()), 1, _MOST_TURNS)
        _in_parts(kernel.run, launch, min(parts, turns * devices.cores()), kernel.width, on_host=True)


def _on_gpus(kernel: gpu.Kernel, launch: Launch, work: float, stay: bool) -> None:
    count, tables = launch.count, {id(x.array) for x in launch.values if isinstance(x, Table)}
    each = [*(x.array for x in launch.values if isinstance(x, Each)), *launch.results]
    fitting = devices.lanes_that_fit(2 * sum(math.prod(x.shape[1:]) * x.dtype.itemsize for x in each))
    parts = max(len(devices.local_devices()), count / fitting, count * work / _LAUNCH_WORK)
    if parts > 1 or not devices.within_task():
        _in_parts(functools.partial(kernel.run, tables=tables), launch.fetched(), parts, kernel.width, on_host=False)
        return
    devices.check_time()
    named = [k for k, (shape, _) in enumerate(launch.stage.results) if any(isinstance(size, str) for size in shape)]
    # Every thread may hold such results at once.
    staying = named if stay and devices.workers() * count <= 2 * fitting else []
    for k, result in kernel.run(count, launch.words(0, count), launch.results, tables, staying).items():
        launch.results[k] = result
