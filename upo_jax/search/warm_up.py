"""Compile the kernels of later stages on a spare core, while the first round compiles its own."""

from dataclasses import replace

import numpy as np

from upo_jax.backend import devices
from upo_jax.search.library import Library
from upo_jax.search.population import Paths
from upo_jax.search.request import Request
from upo_jax.search.seeds import stabilised
from upo_jax.search.seeds.returns import harvested
from upo_jax.search.seeds.splices import splices
from upo_jax.search.seeds.swaps import swaps
from upo_jax.solve import examination, identity, intake
from upo_jax.solve import orbit_set as orbit_sets
from upo_jax.solve.closing import Closer
from upo_jax.systems.space import Space


def before_survey(modulus: np.ndarray) -> None:
    """Begin to compile the kernels of identity, for a space with the angles that the user has named."""
    space, one = Space(np.ones(len(modulus)), modulus, 0 * modulus), np.zeros((1, 1, len(modulus)))
    devices.ahead(lambda: identity.Index(space, one, np.ones(1)).matches(one, np.ones(1)))


def warm_up(request: Request, varying: bool) -> None:
    """Begin to close and measure a candidate of NaN and, if known orbits will be `varying`, to seed.

    Tracing holds Python's lock and LLVM does not, so with all begun at once, one kernel is traced as another compiles.
    """
    sample, lost = request.sample, np.full((1, request.period, request.dim), np.nan)
    stepper, route = sample.stepper, sample.route.anew()

    def close() -> None:
        if examination.applies(sample.dynamics):
            examination.leading(sample.dynamics, lost)
        Closer(stepper, route, sample.space, request.period)(lost, np.full(1, -1))

    def seed() -> None:
        one, two, three = (orbit_sets.unmeasured(sample.dynamics, np.zeros((1, q, request.dim))) for q in (1, 2, 3))
        known, library = intake.recognisable(sample.space, three), Library(3, {1: one, 2: two}, stepper.dtype)
        blank = replace(request, orbit_set=three, known=known, library=library, favour=np.ones(1), size=1)
        paths = Paths(np.zeros((1, 2, 1, request.dim), stepper.dtype), np.zeros((1, 2, 1), np.int32))
        harvested(stepper, paths, 1, 1)
        for method in (splices, swaps):
            method(replace(blank, rng=np.random.default_rng(0), greedy=False))
        if not stepper.rule.integrates:
            stabilised.iterate(stepper, route, lost[:, :1], np.eye(request.dim)[None], 1, 1)

    devices.ahead(close)
    if varying:
        devices.ahead(seed)
    sample.survey()
