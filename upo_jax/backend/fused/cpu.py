"""A program as native code, which takes a range of lanes through the CPU's vectors."""

import ctypes
import functools
import hashlib
import re
import struct
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from upo_jax.backend import devices
from upo_jax.backend.fused import cache, llvm
from upo_jax.backend.fused.printing import KERNEL, Layout, printed
from upo_jax.backend.fused.program import Program, Unsupported

_ENTRY = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
_LINE = 64  # bytes in a line of the cache, to which scratch is aligned
_KEPT_SCRATCH = 2**24  # a thread keeps this many bytes between launches

_threads, _loading = threading.local(), threading.Lock()
_addresses: dict[str, int] = {}


@functools.cache
def _host() -> tuple[str, str, str]:
    binding = llvm.binding()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on some systems, and then takes the processor's name for them
        features = ""
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def vector_lanes() -> int:
    """Return how many float64 one of the processor's vectors holds."""
    features = _host()[2].split(",")
    return 8 if "+avx512f" in features else 4 if "+avx" in features else 2


@functools.cache
def _machine() -> Any:
    triple, name, features = _host()
    return llvm.binding().Target.from_triple(triple).create_target_machine(name, features, opt=1, jit=True)


@functools.cache
def _engine() -> Any:
    """One serves all kernels, since each call of LLVM waits for Python's lock while another thread traces."""
    return llvm.binding().create_mcjit_compiler(llvm.parsed("", _machine()), _machine())


def loaded(text: str) -> int:
    """Return the address of a module's kernel."""
    binding, symbol = llvm.binding(), f"{KERNEL}_{hashlib.sha256(text.encode()).hexdigest()}"
    with _loading:
        if symbol not in _addresses:
            for name in re.findall(r"^declare \w+ @(\w+)\(", text, re.MULTILINE):
                if not _engine() or not binding.address_of_symbol(name):
                    raise Unsupported(f"a C library without {name}")
            text, inputs = text.replace(f"@{KERNEL}(", f"@{symbol}("), (symbol, _host(), binding.llvm_version_info)
            code = cache.cached(lambda: _machine().emit_object(llvm.parsed(text, _machine())), *inputs)
            _engine().add_object_file(binding.ObjectFileRef.from_data(code))
            _engine().finalize_object()
            _addresses[symbol] = _engine().get_function_address(symbol)
        return _addresses[symbol]


def _address(array: np.ndarray) -> int:
    """NumPy's own way takes several times as long, and is left for arrays that are read-only."""
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return array.ctypes.data


def _scratch(size: int) -> tuple[np.ndarray, int]:
    """Return some memory, and an aligned address within it."""
    kept = getattr(_threads, "scratch", None)
    if kept is None or len(kept[0]) < size + _LINE:
        kept = (memory := np.zeros(size + _LINE, np.uint8)), -(-_address(memory) // _LINE) * _LINE
        _threads.scratch = kept if size <= _KEPT_SCRATCH else None
    return kept


class Kernel:
    """A program for `width` lanes at a time."""

    def __init__(self, program: Program, width: int) -> None:
        self._program, self.width = program, width
        self._entry = _ENTRY(loaded(printed(program, Layout(width, width))))

    def run(self, count: int, arguments: Sequence[int | np.ndarray], results: Sequence[np.ndarray]) -> None:
        """Fill the results of some lanes, in this thread. An argument is a word or an array."""
        words = [x if isinstance(x, int) else _address(x) for x in (*arguments, *results)]
        scratch, stop = _scratch(8 * self.width * self._program.scratch_for(words)), devices.stop_word()
        self._entry(struct.pack(f"{len(words)}q", *words), count, scratch[1], ctypes.byref(stop))
        if stop:
            raise devices.OutOfTime
