"""Unstable periodic orbits of chaotic maps and flows, least unstable first.

The names in `__all__` are the public interface; every submodule is private.
Importing the package turns on JAX's 64-bit mode.
"""

import jax

jax.config.update("jax_enable_x64", True)
