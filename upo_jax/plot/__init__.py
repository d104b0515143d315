"""Plots of results. Each takes an optional `ax` and returns the Axes; matplotlib is imported on first use."""

from upo_jax.plot.portrait import orbits
from upo_jax.plot.rungs import ladder
from upo_jax.plot.spectrum import exponents

__all__ = ["exponents", "ladder", "orbits"]
