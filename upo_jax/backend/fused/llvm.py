"""What both fused routes ask of LLVM. It is loaded at the first use, and only verified code reaches its compiler."""

import functools
from typing import Any

from upo_jax.backend.fused.program import Unsupported

_OLDEST = (15,)  # the first LLVM whose pointers have no type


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


def parsed(text: str, machine: Any, library: bytes = b"") -> Any:
    """Return a verified module for a machine, linked with some bitcode. A faulty one would end the process."""
    context = binding().create_context()
    try:
        modules = [
            binding().parse_assembly(text, context),
            *([binding().parse_bitcode(library, context)] if library else []),
        ]
        for module in modules:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if library:
            modules[0].link_in(modules[1])
        modules[0].verify()
    except RuntimeError as error:
        raise Unsupported(f"code that LLVM refused ({' '.join(str(error).split()[:30])})") from error
    return modules[0]


def optimise(module: Any, machine: Any) -> None:
    """Run LLVM's usual passes. Lanes are side by side already, so it is to make no vectors of its own."""
    options = binding().create_pipeline_tuning_options(2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = binding().create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
