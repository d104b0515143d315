"""Compile the kernels of later rounds on spare cores, while the first round compiles its own."""

from dataclasses import replace

import numpy as np

from upo_jax.backend import devices
from upo_jax.loops import lanes
from upo_jax.loops import shelf as shelves
from upo_jax.loops.closing import Closer
from upo_jax.search.library import Library
from upo_jax.search.proposers.splices import splices
from upo_jax.search.proposers.swaps import swaps
from upo_jax.search.request import Request


def rehearse(request: Request, varying: bool) -> None:
    """Begin to close a loop of NaN and, if known orbits will be `varying`, to splice and swap such loops."""
    terrain, frame = request.terrain, request.frame

    def vary() -> None:
        one, two, three = (shelves.unmeasured(terrain.dynamics, np.zeros((1, q, frame.dim))) for q in (1, 2, 3))
        blank = replace(request, shelf=three, library=Library(frame, 3, {1: one, 2: two}), favour=np.ones(1))
        for propose in (splices, swaps):
            propose(replace(blank, rng=np.random.default_rng(0), greedy=False, size=1, batch=lanes.empty(frame).loops))

    devices.ahead(Closer(terrain.stepper, terrain.space, frame, request.period, request.known).warm_up)
    terrain.survey()
    if varying:
        devices.ahead(vary)
