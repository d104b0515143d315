"""Compiled kernels on disk, in the directory where JAX keeps its own. A damaged file is only a miss."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import jax

_DIGEST = hashlib.sha256().digest_size


def cached(compile_: Callable[[], bytes], *inputs: object) -> bytes:
    """Return what `compile_` does, which the inputs must determine."""
    directory = jax.config.values["jax_compilation_cache_dir"]
    if not directory or "://" in directory or not jax.config.values["jax_enable_compilation_cache"]:
        return compile_()
    key = hashlib.sha256(repr(inputs).encode()).digest()
    path = Path(directory, f"upo-{key.hex()}")
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(key + stored[_DIGEST:]).digest() == stored[:_DIGEST]:
            return stored[_DIGEST:]
    code = compile_()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=directory, prefix="upo-", delete=False) as file:
            file.write(hashlib.sha256(key + code).digest() + code)
        os.replace(file.name, path)
    return code
