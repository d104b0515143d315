"""What both fused routes ask of LLVM. It is loaded at the first use, and only verified code reaches its compiler."""

import functools
from typing import Any

from upo_jax.backend.fused.program import Unsupported

_OLDEST = (15,)  # the first LLVM whose pointers need have no type


@functools.cache
def binding() -> Any:
    """Return `llvmlite.binding`, ready for use, or raise Unsupported."""
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise Unsupported("the lack of llvmlite") from error
    if llvm.llvm_version_info < _OLDEST:
        raise Unsupported("an llvmlite before 0.44")
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def _context() -> Any:
    if binding().llvm_version_info < (16,):  # where pointers still have types, unless that is turned off
        return binding().ContextRef(binding().ffi.lib.LLVMPY_ContextCreate(True))
    return binding().create_context()


@functools.lru_cache(8)
def _heading(machine: Any) -> str:
    return f'target triple = "{machine.triple}"\ntarget datalayout = "{machine.target_data}"\n'


def parsed(text: str, machine: Any, library: bytes = b"") -> Any:
    """Return a verified module for a machine, linked with some bitcode. A faulty one would end the process."""
    try:
        module = binding().parse_assembly(_heading(machine) + text, _context())
        if library:
            other = binding().parse_bitcode(library, _context())
            other.triple, other.data_layout = module.triple, module.data_layout
            module.link_in(other)
        module.verify()
    except RuntimeError as error:
        raise Unsupported(f"code that LLVM refused ({' '.join(str(error).split()[:30])})") from error
    return module


def optimise(module: Any, machine: Any) -> None:
    """Run LLVM's usual passes. Lanes are side by side already, so it is to make no vectors of its own."""
    options = binding().create_pipeline_tuning_options(2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = binding().create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
