"""A program as PTX, with a thread for each lane, launched by cuda.core on JAX's own buffers."""

import functools
import importlib.util
import itertools
import math
import threading
import weakref
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices
from upo_jax.backend.fused import cache, llvm
from upo_jax.backend.fused.printing import KERNEL, Layout, printed
from upo_jax.backend.fused.program import Program, Unsupported

LAYOUT = Layout(width=1, group=32, threads=True)  # a warp reads a line of scratch at once

_BLOCK = 64
# More threads than any card runs at once. Each takes further lanes in turn, with the same scratch.
_MOST_THREADS = 2**19
# The architectures that every supported LLVM knows. The driver compiles their PTX for any later card.
_ARCHITECTURES = (50, 52, 53, 60, 61, 62, 70, 72, 75, 80, 86)
_LEAST_BUFFER = 2**18
_ALIGNMENT = 256


@functools.cache
def libdevice() -> bytes:
    """Return NVIDIA's library of elementary functions, from whichever of its wheels has it."""
    spec = importlib.util.find_spec("nvidia")
    folders = (spec and spec.submodule_search_locations) or ()
    for path in sorted(path for folder in folders for path in Path(folder).glob("*/nvvm/libdevice/libdevice*.bc")):
        return path.read_bytes()
    raise Unsupported("the lack of NVIDIA's libdevice")


def core() -> Any:
    """Return `cuda.core`, or raise Unsupported."""
    try:
        return importlib.import_module("cuda.core")
    except (ImportError, OSError) as error:
        raise Unsupported("the lack of cuda.core") from error


def assembly(text: str, architecture: int) -> bytes:
    """Return the PTX of a module, for a card of some compute capability, such as 90."""
    binding, known = llvm.binding(), [number for number in _ARCHITECTURES if number <= architecture]
    if not known:
        raise Unsupported(f"a card of compute capability {architecture / 10}")
    library = libdevice() if "@__nv_" in text else b""

    def compiled() -> bytes:
        machine = binding.Target.from_triple("nvptx64-nvidia-cuda").create_target_machine(f"sm_{known[-1]}", opt=2)
        module = llvm.parsed(text, machine, library)
        for function in module.functions:
            if not function.is_declaration and function.name != KERNEL:
                function.linkage = "internal"
        llvm.optimise(module, machine)
        return str(machine.emit_assembly(module)).encode()

    return cache.cached(compiled, text, known[-1], binding.llvm_version_info, len(library))


def _buffer(size: int) -> jax.Array:
    """Sizes are powers of two, since JAX compiles for each."""
    return jnp.zeros(max(_LEAST_BUFFER, 1 << (size - 1).bit_length()), np.uint8)


@dataclass(frozen=True, eq=False)
class Resident:
    """A result that has stayed on its GPU, for the next launch there. NumPy fetches it when it is asked to."""

    buffer: jax.Array
    shape: tuple[int, ...]
    dtype: np.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        fetched = np.asarray(self.buffer)[: math.prod(self.shape) * self.dtype.itemsize]
        return np.array(fetched.view(self.dtype).reshape(self.shape), dtype)


class _Card:
    """One GPU, with the stream and the scratch that its launches take in turn, and the tables that it has been sent."""

    def __init__(self) -> None:
        self.lock, self._stream = threading.Lock(), None
        self._scratch: jax.Array | None = None
        self._tables: dict[int, jax.Array] = {}

    def stream(self, card: Any) -> Any:
        if self._stream is None:
            self._stream = card.create_stream()
        return self._stream

    def scratch(self, size: int) -> jax.Array:
        if self._scratch is None or len(self._scratch) < size:
            self._scratch = None  # the old one is freed first
            self._scratch = _buffer(size)
        return self._scratch

    def sent(self, array: np.ndarray | Resident, lasting: bool) -> jax.Array:
        """Return an array on the default device. One that is `lasting` never changes, and is sent once in its life."""
        if isinstance(array, Resident):
            return array.buffer
        if not lasting:
            return jax.device_put(array, devices.local_devices()[0])  # type: ignore[no-any-return]
        if id(array) not in self._tables:
            self._tables[id(array)] = jax.device_put(array[...], devices.local_devices()[0], may_alias=False)
            weakref.finalize(array, self._tables.pop, id(array), None)
        return self._tables[id(array)]


_cards: defaultdict[Any, _Card] = defaultdict(_Card)


class Kernel:
    """A program for the GPUs of this host."""

    width = _BLOCK

    def __init__(self, program: Program) -> None:
        self._program, self._text = program, printed(program, LAYOUT)
        self._loaded: dict[Any, Any] = {}
        self._on(devices.local_devices()[0])

    def _on(self, device: Any) -> tuple[Any, Any]:
        """Make a device this thread's. Return it as cuda.core knows it, and the kernel on it."""
        try:
            card = core().Device(device.local_hardware_id)
            card.set_current()
            if device not in self._loaded:
                code = core().ObjectCode.from_ptx(assembly(self._text, int(card.arch)) + b"\0")
                self._loaded[device] = code.get_kernel(KERNEL), code
        except Unsupported:
            raise
        except Exception as error:
            raise Unsupported(f"an error of cuda.core ({str(error).strip().splitlines()[0]})") from error
        return card, self._loaded[device][0]

    def run(
        self,
        count: int,
        arguments: Sequence[int | np.ndarray | Resident],
        results: Sequence[np.ndarray],
        tables: Collection[int] = (),
        staying: Collection[int] = (),
    ) -> dict[int, Resident]:
        """Fill the results of some lanes, by one launch on the default device. An argument is a word or an array.

        `tables` holds the ids of arrays that never change. The results at the places `staying` are returned instead.
        """
        device = devices.local_devices()[0]
        each = 8 * self._program.scratch_for([x if isinstance(x, int) else 0 for x in arguments])
        blocks = -(-min(count, _MOST_THREADS, devices.lanes_that_fit(2 * each + 1)) // _BLOCK)
        sizes = [-(-result.nbytes // _ALIGNMENT) * _ALIGNMENT * (k not in staying) for k, result in enumerate(results)]
        starts = [0, *itertools.accumulate(sizes)]
        with (state := _cards[device]).lock:  # so that many threads need little more of its memory than one
            card, kernel = self._on(device)
            given = [x if isinstance(x, int) else state.sent(x, id(x) in tables) for x in arguments]
            kept = {k: Resident(_buffer(results[k].nbytes), results[k].shape, results[k].dtype) for k in staying}
            scratch, output = state.scratch(blocks * _BLOCK * each), _buffer(starts[-1])
            jax.block_until_ready([given, scratch, output, [part.buffer for part in kept.values()]])
            words = [x if isinstance(x, int) else x.unsafe_buffer_pointer() for x in (scratch, *given)]
            base = output.unsafe_buffer_pointer()
            words += [
                kept[k].buffer.unsafe_buffer_pointer() if k in kept else base + starts[k] for k in range(len(sizes))
            ]
            stream, shape = state.stream(card), core().LaunchConfig(grid=blocks, block=_BLOCK)
            core().launch(stream, shape, kernel, *map(np.int64, (count, blocks * _BLOCK, *words)))
            stream.sync()
        fetched = np.asarray(output) if starts[-1] else np.zeros(0, np.uint8)
        for k, result in enumerate(results):
            if k not in kept:
                result[...] = fetched[starts[k] : starts[k] + result.nbytes].view(result.dtype).reshape(result.shape)
        return kept
