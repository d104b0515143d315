"""Unstable periodic orbits of chaotic maps and flows, least unstable first.

The names in `__all__` are the public interface; every submodule is private.
Importing the package turns on JAX's 64-bit mode.
"""

import jax

from upo_jax import plot
from upo_jax.analysis.averages.estimate import Estimate
from upo_jax.analysis.averages.expansion import CycleExpansion
from upo_jax.analysis.continuation.branch import Bifurcation, Branch
from upo_jax.analysis.continuation.differentiable import differentiable
from upo_jax.analysis.continuation.follow import follow
from upo_jax.analysis.critical import critical_lambda
from upo_jax.analysis.fitting.fit import fit
from upo_jax.analysis.fitting.fitted import FittedMap
from upo_jax.analysis.geometry.integral import integral
from upo_jax.analysis.geometry.manifold import manifold
from upo_jax.analysis.geometry.tangents import floquet_vectors, jacobians
from upo_jax.analysis.geometry.trajectory import trajectory
from upo_jax.errors import FileError, InputError, InputTypeError, UpoError, UpoWarning
from upo_jax.loading import load
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.curve import curve
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.proof import Proof
from upo_jax.orbits.records import Provenance, Report
from upo_jax.orbits.scan import Scan
from upo_jax.orbits.support import Support
from upo_jax.proofs.api import prove
from upo_jax.scan.api import scan
from upo_jax.search.api import find_all, find_below, least_unstable, stabilize
from upo_jax.search.progress import Progress
from upo_jax.search.refining import refine
from upo_jax.search.seeds.matrices import signed_permutations
from upo_jax.sweep.api import sweep
from upo_jax.sweep.hosts import join_hosts
from upo_jax.systems.flows.delay import DelayFlow
from upo_jax.systems.flows.flow import Flow
from upo_jax.systems.gallery import builtin
from upo_jax.systems.maps import Map
from upo_jax.version import __version__

jax.config.update("jax_enable_x64", True)

__all__ = [
    "Bifurcation",
    "Branch",
    "CycleExpansion",
    "DelayFlow",
    "Estimate",
    "FileError",
    "FittedMap",
    "Flow",
    "InputError",
    "InputTypeError",
    "Map",
    "Orbit",
    "Orbits",
    "Progress",
    "Proof",
    "Provenance",
    "Report",
    "Scan",
    "Support",
    "UpoError",
    "UpoWarning",
    "__version__",
    "builtin",
    "critical_lambda",
    "curve",
    "differentiable",
    "find_all",
    "find_below",
    "fit",
    "floquet_vectors",
    "follow",
    "integral",
    "jacobians",
    "join_hosts",
    "least_unstable",
    "load",
    "manifold",
    "plot",
    "prove",
    "refine",
    "scan",
    "signed_permutations",
    "stabilize",
    "sweep",
    "trajectory",
]
