"""The searches that users call."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from upo_jax.backend import devices
from upo_jax.errors import InputError, InputTypeError, UpoWarning
from upo_jax.orbits import display
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.records import CONVERGED, INTERRUPTED, PERIOD_LIMIT, TIME_LIMIT
from upo_jax.proofs import api as proofs
from upo_jax.search import settings
from upo_jax.search.cutoff import Cutoff
from upo_jax.search.driver import Driver
from upo_jax.search.large.driver import Recurrent
from upo_jax.search.prefetch import Prefetch
from upo_jax.search.progress import Listener, Progress, announce, listening
from upo_jax.search.seeds import stabilised
from upo_jax.search.settings import Periods, Plan
from upo_jax.systems import checks
from upo_jax.systems.base import System, checked, model_of
from upo_jax.systems.flows.stepper import FlowStepper
from upo_jax.systems.routes import in_precision, route_of

_LONGEST = 256


def least_unstable(
    system: System,
    period: Periods | None = None,
    count: int = 1,
    *,
    max_time: float | None = None,
    method: str = "auto",
    effort: int = 1,
    seed: int = 0,
    dtype: Any = None,
    time_limit: float | None = None,
    progress: bool | Listener | None = None,
) -> Orbits:
    """Return the `count` orbits of lowest Lyapunov exponent for each period; fewer where fewer exist.

    Args:
        system: A `Map` or a `Flow`.
        period: A prime period or an iterable of them; for a flow, the number of returns to its Poincare section.
        count: How many orbits to return for each period.
        max_time: Consider only orbits that last at most this long, and return the `count` best of them
            all. Without `period`, that is every such orbit, whether or not it meets a flow's section.
        method: "stabilize" is the paper's iteration alone, "loop" minimises the closing error of whole
            pseudo-orbits, and "auto" is the best mix there is.
        effort: Run this many times as many independent replicas. Raise it where a period ends on the
            "effort limit", or for more confidence.
        seed: The same seed gives the same result.
        dtype: The search's precision: "float64", the default, or "float32", the default on a TPU.
            Orbits are always closed in float64.
        time_limit: Seconds after which to return what was found, with `converged` false. Ctrl-C does
            the same.
        progress: True or False for a bar, which by default shows on a terminal; or a function that is
            called with a `Progress` after each round.

    Examples:
        >>> import upo_jax as upo
        >>> best = upo.least_unstable(upo.builtin("henon"), period=7)[0]
        >>> print(f"{best.lyapunov:.6f}")
        0.409986
    """
    count = checks.whole_number(count, "count", settings.MAX_COUNT)
    plan = settings.plan_of(system, period, count, method, seed, dtype, max_time, effort)
    return _search(plan, time_limit, progress)


def find_all(
    system: System,
    period: Periods | None = None,
    *,
    max_time: float | None = None,
    prove: bool = False,
    seed: int = 0,
    dtype: Any = None,
    time_limit: float | None = None,
    progress: bool | Listener | None = None,
) -> Orbits:
    """Return every prime orbit that can be found for each period. The arguments are `least_unstable`'s.

    A period ends when further candidates lead only to known orbits. `reports` holds that evidence, and
    an estimate of how many are missing. A catalogue that would not fit in memory is refused.

    With `prove`, a map's catalogue is then put to a rigorous test, which adds any orbit that was missed.
    `orbits.proven` says that each orbit exists, and that the map's `bounds` hold no other of those periods.

    Examples:
        >>> import upo_jax as upo
        >>> len(upo.find_all(upo.builtin("henon"), period=10))
        10
    """
    plan = settings.plan_of(system, period, None, None, seed, dtype, max_time)
    if not isinstance(prove, bool | np.bool_):
        raise InputTypeError(f"prove must be True or False, but is {prove!r:.60}.")
    if prove:
        proofs.check_catalogue(plan.system)
    return _search(plan, time_limit, progress, prove=prove)


def find_below(
    system: System,
    max_multiplier: float,
    *,
    max_period: int | None = None,
    seed: int = 0,
    dtype: Any = None,
    time_limit: float | None = None,
    progress: bool | Listener | None = None,
) -> Orbits:
    """Return every orbit whose largest multiplier is at most `max_multiplier` in modulus, of any period.

    This is the catalogue that a cycle expansion cut by stability needs. Periods are searched in turn,
    until well past the last that had such an orbit. If `max_period` (by default 256) comes first, as
    it does near a marginal orbit, the result says so. The other arguments are `least_unstable`'s.

    Examples:
        >>> import upo_jax as upo
        >>> [orbit.period for orbit in upo.find_below(upo.builtin("logistic"), 10)]
        [1, 1, 2, 3, 3]
    """
    cutoff = checks.positive_number(max_multiplier, "max_multiplier")
    longest = checks.whole_number(_LONGEST if max_period is None else max_period, "max_period", settings.MAX_PERIOD)
    model_of(checked(system)).refuse_matrix_free("find_below")
    plan = _Below(system, None, None, "find_below", settings.seed_of(seed), settings.precision_of(dtype))
    return _search(replace(plan, max_multiplier=cutoff), time_limit, progress, longest)


@dataclass(frozen=True)
class _Below(Plan):
    max_multiplier: float = np.inf

    def driver(self) -> Driver:
        return Cutoff(self.system, self.seed, self.dtype, self.max_multiplier)


def _search(
    plan: Plan,
    time_limit: Any,
    progress: bool | Listener | None,
    longest: int = settings.MAX_PERIOD,
    prove: bool = False,
) -> Orbits:
    """Search the plan's periods in turn, or else those that its driver asks for, up to the longest."""
    driver, cut_short, total = None, CONVERGED, None if plan.periods is None else len(plan.periods)
    expected, begun = plan.periods or [1], []
    with devices.time_limit(settings.seconds_of(time_limit)), listening(progress, total) as listener:
        try:
            announce(plan.system, (plan.periods or [1])[0], total or 1, listener)
            driver = plan.searcher()
            expected = plan.periods or driver.expected()
            with Prefetch(driver, expected, all_needed=time_limit is None) as prefetch:
                for done, period in enumerate(plan.periods or driver.periods()):
                    begun.append(period)
                    if period > longest:
                        cut_short = PERIOD_LIMIT
                        break
                    for key, task in prefetch.lead(period):
                        driver.check(plan.periods or [longest])
                        listener(driver.describe(period, done, total or done + 1, key, task))
        except (devices.OutOfTime, KeyboardInterrupt) as stop:
            cut_short = INTERRUPTED if isinstance(stop, KeyboardInterrupt) else TIME_LIMIT
        expected = plan.periods or (driver.expected() if isinstance(driver, Recurrent) else expected)
        periods = sorted({*expected, *begun}) or [1]
        if driver is not None:
            orbits = plan.finished(driver.result(periods, cut_short))
        else:
            orbits = Orbits((), plan.origin, plan.unsearched(cut_short, periods))

        def proving(period: int) -> None:
            if cut_short == INTERRUPTED:
                raise KeyboardInterrupt
            listener(Progress(period, periods.index(period), len(periods), 0, f"period {period}: proving"))

        orbits = proofs.proven_catalogue(plan.system, orbits, proving) if prove else orbits
    proofs.warn_of_gaps(orbits, stacklevel=4)
    return warned(orbits, stacklevel=4)


def warned(orbits: Orbits, stacklevel: int = 3) -> Orbits:
    """Warn of every period that ended short, except at a time limit that the user set."""
    for sentence in display.limits([report for report in orbits.reports if report.ended != TIME_LIMIT]):
        warnings.warn(sentence, UpoWarning, stacklevel=stacklevel)
    return orbits


def stabilize(
    system: System,
    starts: ArrayLike,
    period: int,
    matrices: ArrayLike,
    step: float,
    iterations: int,
    *,
    dtype: Any = None,
) -> np.ndarray:
    """Iterate r <- r + step C (f^period(r) - r), the paper's Eq. 1, from each start with each matrix C.

    Args:
        system: A `Map`, or a `Flow`, for which f is the return map at the search's loose tolerance.
        starts: (n, dim).
        period: How many times f is applied in one iteration.
        matrices: (k, dim, dim), such as `signed_permutations(dim)`.
        step: The paper's lambda.
        iterations: How many iterations to run.
        dtype: As for `least_unstable`.

    Returns:
        The final points, (k, n, dim). A start that escaped holds infinity or NaN.

    Examples:
        >>> import upo_jax as upo
        >>> upo.stabilize(upo.builtin("henon"), [[0.5, 0.5]], 1, [[[1, 0], [0, 1]]], 0.1, 500).round(6)
        array([[[0.883896, 0.883896]]])
    """
    dim, layout = checked(system).dim, model_of(system).layout
    points, c = checks.coordinates(starts, "starts", layout, finite=False), checks.real_array(matrices, "matrices")
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(f"starts must have shape (n, {dim}), but has shape {points.shape}.")
    if c.shape[1:] != (dim, dim):
        raise InputError(f"matrices must have shape (k, {dim}, {dim}), but has shape {c.shape}.")
    period = checks.whole_number(period, "period", settings.MAX_PERIOD)
    iterations = checks.whole_number(iterations, "iterations", 2**31 - 1, least=0)
    c = checks.positive_number(step, "step") * c
    checks.refuse_size(len(c) * points.size, "The result")
    if len(c) * len(points) == 0:
        return layout.shaped(np.empty((len(c), len(points), dim)))  # type: ignore[no-any-return]
    stepper, tiles = model_of(system).cheap_stepper(), np.broadcast_to(points, (len(c), *points.shape))
    route = stepper.route if isinstance(stepper, FlowStepper) else route_of(stepper, points)
    stepper = in_precision(stepper, settings.precision_of(dtype), route, points)
    return layout.shaped(stabilised.iterate(stepper, route, tiles, c, period, iterations))  # type: ignore[no-any-return]
