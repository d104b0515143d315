"""A program as native code, which takes a range of lanes through the CPU's vectors."""

import ctypes
import functools
import re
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

_threads = threading.local()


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


def _machine() -> Any:
    triple, name, features = _host()
    return llvm.binding().Target.from_triple(triple).create_target_machine(name, features, opt=1, jit=True)


def loaded(text: str) -> tuple[int, object]:
    """Return the address of a module's kernel, and what must live for as long as that is used."""
    binding, machine = llvm.binding(), _machine()
    code = cache.cached(
        lambda: machine.emit_object(llvm.parsed(text, machine)), text, _host(), binding.llvm_version_info
    )
    engine = binding.create_mcjit_compiler(llvm.parsed("", machine), machine)
    for name in re.findall(r"^declare \w+ @(\w+)\(", text, re.MULTILINE):
        if not binding.address_of_symbol(name):
            raise Unsupported(f"a C library without {name}")
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(KERNEL), engine


def _scratch(size: int) -> np.ndarray:
    kept = getattr(_threads, "scratch", None)
    if kept is None or len(kept) < size + _LINE:
        kept = np.zeros(size + _LINE, np.uint8)
        _threads.scratch = kept if size <= _KEPT_SCRATCH else None
    return kept[-kept.ctypes.data % _LINE :]


class Kernel:
    """A program for `width` lanes at a time."""

    def __init__(self, program: Program, width: int) -> None:
        self._program, self.width = program, width
        address, self._engine = loaded(printed(program, Layout(width, width)))
        self._entry = _ENTRY(address)

    def run(self, count: int, arguments: Sequence[int | np.ndarray], results: Sequence[np.ndarray]) -> None:
        """Fill the results of some lanes, in this thread. An argument is a word or an array."""
        words = [x if isinstance(x, int) else x.ctypes.data for x in (*arguments, *results)]
        scratch, stop = _scratch(8 * self.width * self._program.scratch_for(words)), devices.stop_word()
        self._entry((ctypes.c_int64 * len(words))(*words), count, scratch.ctypes.data, ctypes.byref(stop))
        devices.check_time()
