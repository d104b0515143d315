"""Map the function of one lane over many lanes: as a fused kernel on a GPU or on the CPU's cores, or by `jax.vmap`.

No other code knows the platform. `jax.vmap` defines the right answer, and takes whatever cannot be fused.
"""

import functools
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from upo_jax.backend import devices, lanes, rewrite
from upo_jax.backend.fused import cpu, gpu, llvm, lowering
from upo_jax.backend.fused.lowering import EACH, LANE, SHARED, WORDS
from upo_jax.backend.fused.program import Unsupported
from upo_jax.backend.lanes import Axis, Each, Length, Table
from upo_jax.errors import InputError

SETTING = "UPO_ROUTE"
FUSED_CPU, FUSED_GPU, VMAP = "fused CPU", "fused GPU", "vmap"

# Work is counted in multiply-adds. Less than this, or fewer lanes, would not repay a launch on an accelerator.
_ACCELERATED_WORK, _ACCELERATED_LANES = 1e9, 4096
# A core does not share less than this with another.
_SHARED_WORK = 2e6
# A launch that cannot be interrupted holds at most this much: a fraction of a second, fused and under vmap.
_LAUNCH_WORK = {FUSED_GPU: 2e11, VMAP: 2e8}
# The widths at which vmap is compiled, on a CPU and on an accelerator.
_VMAP_WIDTHS = {True: (1, 16, 256), False: (4096, 65536)}

_compiling = threading.Lock()


class _Leaf(NamedTuple):
    """How one argument is passed. An axis is a number or a name; a `Length` has only its name."""

    passing: str
    shape: tuple[int | str, ...]
    dtype: np.dtype


@dataclass(frozen=True)
class _Stage:
    """All that a kernel depends on."""

    function: Callable[..., Any]
    static: Hashable
    tree: Any
    leaves: tuple[_Leaf, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(size for leaf in self.leaves for size in leaf.shape if isinstance(size, str)))

    def lane(self, sizes: dict[str, Any], number: jax.Array, first: jax.Array, *values: jax.Array) -> Any:
        given = [
            Axis(x, sizes[str(leaf.shape[0])]) if leaf.passing == LANE else x for x, leaf in zip(values, self.leaves)
        ]
        return self.function(self.static, first + number, *jax.tree.unflatten(self.tree, given))


def _described(argument: Any) -> _Leaf:
    if isinstance(argument, Length):
        return _Leaf(LANE, (argument.name,), np.dtype(np.int32))
    if isinstance(argument, Each | Table):
        shape = argument.array.shape[isinstance(argument, Each) + len(argument.axes) :]
        return _Leaf(EACH if isinstance(argument, Each) else SHARED, (*argument.axes, *shape), argument.array.dtype)
    return _Leaf(WORDS, argument.shape, argument.dtype)


def _lengths(arguments: Sequence[Any]) -> dict[str, int]:
    lengths: dict[str, int] = {}
    for x in arguments:
        pairs = [(x.name, int(x.count))] if isinstance(x, Length) else []
        if isinstance(x, Each | Table):
            pairs = list(zip(x.axes, x.array.shape[isinstance(x, Each) :]))
        for name, length in pairs:
            if lengths.setdefault(name, length) != length or length < 1:
                raise ValueError(f"The axis {name} has the lengths {lengths[name]} and {length}.")
    return lengths


@functools.lru_cache(maxsize=256)
@devices.own_settings()
def _traced(stage: _Stage) -> tuple[Any, Any]:
    """Return a lane's jaxpr, for axes of any length, and the shapes of its results."""
    sizes: dict[Any, Any] = dict(
        zip(stage.names, jax.export.symbolic_shape(", ".join(stage.names)) if stage.names else ())
    )
    shapes = [
        jax.ShapeDtypeStruct(() if passing == LANE else tuple(sizes.get(size, size) for size in shape), dtype)
        for passing, shape, dtype in stage.leaves
    ]
    number = jax.ShapeDtypeStruct((), np.int32)
    with lanes.fusing():
        return jax.make_jaxpr(functools.partial(stage.lane, sizes), return_shape=True)(number, number, *shapes)


@functools.lru_cache(maxsize=256)
def _fused(stage: _Stage, route: str, vectors: int) -> cpu.Kernel | gpu.Kernel | str:
    """Return a fused kernel, or what stands in its way."""
    passing = (LANE, WORDS, *(WORDS if leaf.passing == LANE else leaf.passing for leaf in stage.leaves))
    try:
        program = lowering.lowered(_traced(stage)[0], lowering.Signature(stage.names, passing), route == FUSED_GPU)
        return gpu.Kernel(program) if route == FUSED_GPU else cpu.Kernel(program, vectors * cpu.vector_lanes())
    except Unsupported as obstacle:
        return str(obstacle)


def _words(argument: Any, span: slice) -> list[Any]:
    if isinstance(argument, Length):
        return [int(argument.count)]
    if isinstance(argument, Each | Table):
        return [np.ascontiguousarray(argument.array[span] if isinstance(argument, Each) else argument.array)]
    wide = {"f": np.float64, "c": np.complex128}.get(argument.dtype.kind, np.int64)
    return list(np.ravel(argument).astype(wide).view(np.int64).tolist())


def padded_length(length: int) -> int:
    """Return the size at which XLA holds an axis of some length, so that few sizes are compiled."""
    return 8 if length <= 8 else 32 if length <= 32 else 1 << (length - 1).bit_length()


def _padded(array: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Lengthen the first axes by repeating their last rows."""
    for axis, size in enumerate(sizes):
        array = array if array.shape[axis] == size else array.take(np.arange(size), axis, mode="clip")
    return array


def _batch(static: tuple[_Stage, tuple[int, ...], int, bool], first: jax.Array, *values: jax.Array) -> list[jax.Array]:
    stage, sizes, width, single = static
    lane = functools.partial(stage.lane, dict(zip(stage.names, sizes)))
    batch = jax.vmap(lane, (0, None, *(0 if leaf.passing == EACH else None for leaf in stage.leaves)))
    return jax.tree.leaves(
        (rewrite.in_single(batch) if single else batch)(np.arange(width, dtype=np.int32), first, *values)
    )


def forced() -> bool:
    """Return whether the user has asked for the vmap route."""
    if (value := os.environ.get(SETTING, "").strip().lower()) not in ("", "fused", VMAP):
        raise InputError(f"{SETTING} is {value!r}. Set it to vmap, or unset it to fuse whatever can be.")
    return value == VMAP


@dataclass
class Route:
    """How the stages of one search are run. With an `obstacle`, none is fused."""

    obstacle: str = ""
    taken: set[str] = field(default_factory=set)  # the routes that have run, vmap's with its reason

    def __post_init__(self) -> None:
        try:
            self.obstacle = f"{SETTING}={VMAP}" if forced() else self.obstacle
            if not self.obstacle:
                llvm.binding()
        except Unsupported as obstacle:
            self.obstacle = str(obstacle)

    def __str__(self) -> str:
        return "; ".join(sorted(self.taken))

    def mapped(
        self, function: Callable[..., Any], static: Hashable, count: int, *arguments: Any, work: float, vectors: int = 1
    ) -> Any:
        """Return `function(static, lane, *arguments)` for each of `count` lanes, as NumPy arrays with lanes first.

        Arguments are trees of `Each`, `Table`, `Length` and small arrays. `work` is roughly a lane's multiply-adds.
        A lane whose steps wait for each other gains from several of the CPU's `vectors` at a time.
        """
        values, tree = jax.tree.flatten(arguments)
        stage, lengths = _Stage(function, static, tree, tuple(map(_described, values))), _lengths(values)
        single = not any(leaf.dtype == np.float64 for leaf in stage.leaves)
        accelerator = _accelerator(count, work, single)
        on_host = not accelerator
        route = FUSED_CPU if on_host else FUSED_GPU
        with _compiling:
            shapes, outline = jax.tree.flatten(_traced(stage)[1])
            obstacle = self.obstacle or ("" if accelerator in ("", "cuda") else "a device that is not NVIDIA's")
            kernel = obstacle or _fused(stage, route, vectors if on_host else 1)
        results = [np.empty((count, *(lengths.get(str(n), n) for n in x.shape)), x.dtype) for x in shapes]
        given = sum(x.array[:1].nbytes for x in values if isinstance(x, Each))
        if count and isinstance(kernel, str):
            self.taken.add(f"{VMAP}, because of {kernel}")
            _by_vmap(stage, values, lengths, results, work, on_host, single and not on_host)
        elif count and not isinstance(kernel, str):
            self.taken.add(route)
            if on_host:
                parts = min(4 * devices.cores(), count * work // _SHARED_WORK) if devices.cores() > 1 else 1
            else:
                fitting = devices.lanes_that_fit(2 * (given + sum(result[:1].nbytes for result in results)) + 1)
                parts = max(len(devices.local_devices()), count / fitting, count * work / _LAUNCH_WORK[route])
            width = kernel.width * int(np.ceil(count / max(parts, 1) / kernel.width))

            def launch(first: int) -> None:
                span = slice(first, first + width)
                words = [*(lengths[name] for name in stage.names), first, *(w for x in values for w in _words(x, span))]
                kernel.run(min(width, count - first), words, [result[span] for result in results])

            devices.spread(launch, range(0, count, width), on_host=on_host)
        return jax.tree.unflatten(outline, results)


def _accelerator(count: int, work: float, single: bool) -> str:
    """Return the kind of accelerator that a launch is for, such as "cuda"; nothing if it is for the CPU."""
    platform = devices.platform()
    if platform == "cpu" or count < _ACCELERATED_LANES or count * work < _ACCELERATED_WORK:
        return ""
    if platform == "tpu":  # which has no float64
        return platform * single
    return "cuda" if "cuda" in devices.local_devices()[0].client.platform_version.lower() else platform


def _by_vmap(
    stage: _Stage,
    values: Sequence[Any],
    lengths: dict[str, int],
    results: Sequence[np.ndarray],
    work: float,
    on_host: bool,
    single: bool,
) -> None:
    count, sizes = len(results[0]), {name: padded_length(length) for name, length in lengths.items()}
    widths = _VMAP_WIDTHS[on_host]
    most = min(count * 4, _LAUNCH_WORK[VMAP if on_host else FUSED_GPU] / work)
    width = max((width for width in widths if width <= most), default=widths[0])
    static = (stage, tuple(sizes[name] for name in stage.names), width, single)

    def given(x: Any, first: int) -> np.ndarray:
        if isinstance(x, Each):
            return _padded(x.array[first : first + width], [width, *map(sizes.__getitem__, x.axes)])
        if isinstance(x, Table):
            return _padded(x.array, [sizes[name] for name in x.axes])
        return np.asarray(np.int32(x.count) if isinstance(x, Length) else x)

    def launch(first: int) -> None:
        found = devices.compiled(_batch)(static, np.int32(first), *(given(x, first) for x in values))
        for result, part in zip(results, found):
            own = result[first : first + width]
            own[...] = np.asarray(part)[tuple(map(slice, own.shape))]

    devices.spread(launch, range(0, count, width), on_host=on_host)
