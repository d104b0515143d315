"""Refuse a scan whose results would not fit in memory, before it begins."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from upo_jax.backend import devices
from upo_jax.errors import InputError
from upo_jax.scan.block import system_at
from upo_jax.scan.layout import Layout
from upo_jax.scan.surveys import REFUSALS
from upo_jax.search import growth
from upo_jax.search.settings import Plan
from upo_jax.systems.base import model_of

# The bytes of a result for each period, for each orbit besides its points, and for each number in its parameters.
_PER_PERIOD, _PER_ORBIT, _PER_NUMBER = 2000, 150, 40
# Catalogues are judged at this many values, by pilot searches that may take so many seconds in all, and at most
# a share of any time limit.
_JUDGED, _SECONDS, _SHARE = 3, 10.0, 0.2
# A scan that stores nothing is spared that if a full shift on two symbols would have fewer points than this in all.
_FEW = 2**20


def refuse_excess(plan: Plan, layout: Layout, deadline: float, stored: bool) -> None:
    """Refuse a scan by its reports, its best orbits, or what pilot searches show of its catalogues."""
    periods, dim = np.array(plan.periods), plan.system.dim
    numbers = len(model_of(plan.system).parameters.vector())
    orbits = np.minimum(plan.count or 0, 2.0 ** np.minimum(periods, 64))
    needed = np.log(_PER_NUMBER * numbers + (_PER_PERIOD + orbits * (_PER_ORBIT + 8 * dim * periods)).sum())
    sizes = []
    if plan.count is None and (stored or periods[-1] + np.log2(len(layout)) > np.log2(_FEW)):
        order = np.concatenate(layout.blocks)
        with suppress(devices.OutOfTime), devices.time_limit(min(_SECONDS, _SHARE * (deadline - time.monotonic()))):
            for row in np.unique(order[np.linspace(0, len(order) - 1, _JUDGED).astype(int)]):
                with suppress(*REFUSALS):
                    driver = replace(plan, system=system_at(plan.system, layout.params, row)).driver()
                    sizes.append(driver.foreseen(periods.tolist()))
    if foreseen := [size for size in sizes if size is not None]:
        mean = np.logaddexp.reduce([size.log_bytes(_PER_ORBIT, 8 * dim) for size in foreseen]) - np.log(len(sizes))
        needed = np.logaddexp(needed, mean)
    if (needed := needed + np.log(len(layout))) > np.log(room := devices.room()):
        raise InputError(
            f"A scan of {len(layout):,} values to period {periods[-1]} would take about "
            f"{growth.power(needed - np.log(1e9))} GB; the limit is {room / 1e9:.1f} GB, half of the memory. Ask for "
            "fewer values, shorter periods, or a small count of the best orbits."
        )
    for size in foreseen:
        size.refuse_excess(dim)
