"""Plots of results. Each takes an optional `ax` and returns the Axes; matplotlib is imported on first use."""

from upo_jax.plot.diagram import branch
from upo_jax.plot.fields import field
from upo_jax.plot.fits import fit
from upo_jax.plot.plane import observables
from upo_jax.plot.portrait import orbits
from upo_jax.plot.rungs import ladder
from upo_jax.plot.saddle import manifolds
from upo_jax.plot.scans import scan
from upo_jax.plot.spectrum import exponents
from upo_jax.plot.truncations import convergence

__all__ = ["branch", "convergence", "exponents", "field", "fit", "ladder", "manifolds", "observables", "orbits", "scan"]
