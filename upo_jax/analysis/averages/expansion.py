"""Cycle expansions: a chaotic system's averages from its periodic orbits."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from upo_jax.analysis.averages import boundary, completeness, observables
from upo_jax.analysis.averages.attractor import on_attractor
from upo_jax.analysis.averages.estimate import Estimate, error_of
from upo_jax.analysis.averages.pruning import is_pruned
from upo_jax.analysis.averages.series import ByPeriod, ByStability, Series
from upo_jax.backend import devices
from upo_jax.errors import InputError, InputTypeError, UpoWarning
from upo_jax.orbits import display
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.membership import check_orbits
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.records import origin_of
from upo_jax.systems import checks
from upo_jax.systems.base import System, checked, model_of

# A multiplier whose log modulus is within this of zero is on the unit circle.
_NEUTRAL = 1e-7
# One that is beyond this counts as zero or infinite.
_VANISHED = 1e3
# Neither the escape rate nor the entropy exceeds the fastest expansion. Zeros are sought this many times as far.
_REACH = 1.5
# An entropy of exactly zero must lie inside the range too.
_BELOW_ZERO = 1e-3
# No result is known better than this many times the noise of one step.
_ROUNDING = 100
# A rate is known no better than this many times the weight that is misplaced in a unit of time.
_DRIFTS = 2
# Truncations that agree to this share of one orbit's weight rest on there being no orbit missing further on.
_SETTLED = 0.1


class CycleExpansion:
    """Averages over a chaotic attractor or repeller, from a catalogue of its orbits.

    A cycle of duration T has the weight exp(-s T) / |Lambda|, with Lambda the product of its expanding
    multipliers. The weights make up a determinant F(s), whose leading zero is minus the escape rate, and whose
    derivatives there are the averages. Each method returns an `Estimate`, with `.value` and `.error`.

    Args:
        system: The `Map` or `Flow` that the orbits belong to.
        orbits: A result of `find_all` for every period from 1 on, or with `max_multiplier` one of
            `find_below`. Any other gets a warning that says what is missing.
        max_multiplier: By default the spectral determinant is cut at the longest period. With this, the
            zeta function is cut where a product of cycles has a larger Lambda, smoothly.

    Attributes:
        orbits: The orbits in the expansion: those that are hyperbolic, unstable, on the attractor and
            below any cutoff.

    Examples:
        >>> import jax.numpy as jnp, upo_jax as upo
        >>> repeller = upo.Map(lambda x: jnp.where(x < 0.5, 3 * x, 3 - 3 * x), bounds=[(0, 1)])
        >>> expansion = upo.CycleExpansion(repeller, upo.find_all(repeller, range(1, 8)))
        >>> print(f"{expansion.escape_rate().value:.9f}")  # log(3 / 2)
        0.405465108
    """

    def __init__(self, system: System, orbits: Orbits, *, max_multiplier: float | None = None) -> None:
        self._system, self._cutoff = checked(system), cutoff_of(max_multiplier)
        if not isinstance(orbits, Orbits):
            raise InputTypeError(f"orbits must be a result of find_all or find_below, but is {orbits!r:.60}.")
        model_of(system).refuse_matrix_free("CycleExpansion")
        check_orbits(system, orbits)
        if orbits.reports and (theirs := orbits.provenance.order) != (ours := origin_of(system).order):
            raise InputError(
                f"The orbits were sought with {theirs} symmetries, and {system.name} has {ours}. Give the system that "
                "the search had."
            )
        saddles, remarks = _saddles(listing_of(orbits))
        on = on_attractor(model_of(system).dynamics, saddles)
        self._attracts = on is not None and bool(on.any())
        if self._attracts:
            saddles = list(compress(saddles, np.asarray(on)))
        elif on is not None:
            remarks.append("Trajectories come near none of these orbits, so the results are not the attractor's.")
        self._orbits = Orbits(_below(saddles, self._cutoff), orbits.provenance, orbits.reports)
        for sentence in completeness.gaps(orbits, self._cutoff) + remarks:
            warnings.warn(sentence, UpoWarning, stacklevel=2)
        self._longest = completeness.longest_period(orbits)
        self._cycles = sorted(listing_of(self._orbits), key=_log_expansion)
        self._time = np.array([orbit.time for orbit in self._cycles], float)
        self._log_modulus = np.array([orbit.exponents for orbit in self._cycles]) * self._time[:, None]
        self._log_expansion = np.array([_log_expansion(orbit) for orbit in self._cycles])
        self._rate = float((self._log_expansion / self._time).max())
        self._series = self._truncated(weighted=True)

    @property
    def orbits(self) -> Orbits:
        return self._orbits

    def lyapunov(self) -> Estimate:
        """Return the largest Lyapunov exponent, per unit of time; for a map with no `time`, per step."""
        return self._average("Lyapunov exponent", self._log_modulus[:, 0])

    def average(self, observable: Callable[..., Any]) -> Estimate:
        """Return the time average of a scalar JAX function of the state; for a forced flow, of (x) or (x, t).

        A map's observable is what one step adds. So with a `time`, the constant 1 gives the steps per unit of time.
        """
        sums = observables.sums(self._system, self._cycles, observable)
        name = getattr(observable, "__name__", "")
        return self._average(f"average of {name}" if name.isidentifier() else "average", sums)

    def escape_rate(self) -> Estimate:
        """Return the rate at which trajectories leave a repeller. An attractor's is zero."""
        return self._estimate("escape rate", -self._zeros, self._rate, _DRIFTS * self._drift)

    def entropy(self) -> Estimate:
        """Return the topological entropy: the rate at which the number of orbits grows with their duration."""
        return self._estimate("topological entropy", self._entropies, self._rate, _DRIFTS * self._drift, weighted=False)

    def conservation(self) -> Estimate:
        """Return the probability-conservation sum 1 - F(0). It is 1 for an attractor, and less for a repeller."""
        with devices.on_host():
            values = 1 - self._series.at(0.0)
        lost = abs(1 - values[-1]) if self._loses_nothing else 0.0
        step = self._time.sum() / sum(orbit.period for orbit in self._cycles)
        return self._estimate("conservation sum", values, 1.0, _DRIFTS * max(lost, self._unseen * step))

    def determinant(self, s: ArrayLike, beta: complex = 0, observable: Callable[..., Any] | None = None) -> Any:
        """Return the spectral determinant at a complex s, or at an array of them. Its zeros are the resonances.

        An orbit weighs exp(beta A - s T), with A its `integral` of the observable. The leading zero is minus the
        escape rate. The value has no error bar: trust a zero as far as it stays put when longer orbits are added.
        With `max_multiplier` this is the inverse zeta function, which has only the leading family of those zeros.
        """
        points, factor = _complex(s, "s"), _complex(beta, "beta")
        if factor.ndim or (factor and observable is None):
            raise InputError(f"beta is {beta!r:.60}, and must be one number. Any but 0 needs an observable.")
        sums = 0 * self._time if observable is None else observables.sums(self._system, self._cycles, observable)
        with devices.own_settings(), devices.on_host(), np.errstate(all="ignore"):
            return self._series.determinant(points.ravel(), factor * sums).reshape(points.shape)[()]

    def __repr__(self) -> str:
        cut = f"period {self._longest}" if self._cutoff is None else f"multiplier {self._cutoff:g}"
        count = f"{len(self._orbits)} orbit{'' if len(self._orbits) == 1 else 's'}"
        return f"Cycle expansion of {display.title(self._orbits.provenance)}: {count}, to {cut}"

    def _truncated(self, weighted: bool) -> Series:
        """Return the series of the natural measure, or else the one that only counts orbits."""
        if self._cutoff is not None:
            return ByStability(self._log_expansion, self._time, self._cutoff, weighted)
        period = np.array([orbit.period for orbit in self._cycles])
        return ByPeriod(period, self._time, self._longest, self._log_determinant if weighted else lambda _, r: 0.0 * r)

    def _log_determinant(self, cycles: np.ndarray, repeats: np.ndarray) -> np.ndarray:
        """Return log |det(1 - M^r)|, with no multiplier raised to a power that could overflow."""
        angle = np.angle([orbit.multipliers for orbit in self._cycles])
        logs = repeats[:, None] * (-np.minimum(np.abs(self._log_modulus), _VANISHED) + 1j * angle)[cycles]
        plain = repeats * self._log_expansion[cycles] + np.log(np.abs(np.expm1(logs))).sum(axis=1)
        return boundary.corrected(model_of(self._system).dynamics, self._cycles, cycles, repeats, plain)

    @cached_property
    def _zeros(self) -> np.ndarray:
        with devices.on_host():
            return self._series.leading_zeros(-_REACH * self._rate, _REACH * self._rate)

    @cached_property
    def _entropies(self) -> np.ndarray:
        with devices.on_host():
            return self._truncated(weighted=False).leading_zeros(-_BELOW_ZERO * self._rate, _REACH * self._rate)

    @cached_property
    def _closed(self) -> bool:
        """Whether nothing escapes. Then the leading zero is known, and is better than any truncation's."""
        return self._attracts and not -self._zeros[-1] > self._error(self._zeros, self._rate)

    @property
    def _loses_nothing(self) -> bool:
        """Whether the truncations should keep all weight. By stability they fade some out on purpose."""
        return self._closed and self._cutoff is None

    @property
    def _lost(self) -> float:
        """The rate at which an attractor seems to gain or lose weight."""
        return float(np.nan_to_num(abs(self._zeros[-1]))) if self._loses_nothing else 0.0

    @cached_property
    def _unseen(self) -> float:
        """The weight, over the time of a step, of the first orbits that may be missing, if a map shows any."""
        model, periods = model_of(self._system), np.array([orbit.period for orbit in self._cycles])
        if self._cutoff is not None or model.kind != "map":
            return 0.0
        weights = np.exp(-self._zeros[-1] * self._time - self._log_expansion) * (periods / self._time)
        weight = float(weights[periods == periods.max()].max())
        error = min(self._error(self._zeros, self._rate), self._error(self._entropies, self._rate, weighted=False))
        if not max(error, self._lost) < _SETTLED * weight:
            return 0.0
        with devices.own_settings(), devices.on_host():
            return 2 * weight * is_pruned(model.dynamics, self._cycles)  # orbits vanish in pairs

    @property
    def _drift(self) -> float:
        """The weight that is misplaced. Periods may agree to the last digit, until the first that lacks an orbit."""
        return max(self._lost, self._unseen)

    def _average(self, name: str, sums: np.ndarray) -> Estimate:
        zeros, means = np.zeros_like(self._zeros) if self._closed else self._zeros, sums / self._time
        with devices.on_host():
            values = self._series.averages(sums, zeros)
        # That share of the longest cycles' weight is misplaced, and may belong to any of them.
        return self._estimate(name, values, np.abs(means).max(), self._drift * self._time.max() * np.ptp(means))

    def _error(self, values: np.ndarray, scale: float, weighted: bool = True) -> float:
        rounding = _ROUNDING * model_of(self._system).dynamics.exact.noise * scale
        return error_of(values, self._series.counts, float(rounding), may_plunge=weighted and self._cutoff is None)

    def _estimate(self, name: str, values: np.ndarray, scale: float, least: float, weighted: bool = True) -> Estimate:
        if not np.isfinite(values[-1]):
            message = (
                f"The expansion has no leading zero, and so no {name}. Use longer orbits, or the other truncation."
            )
            warnings.warn(message, UpoWarning, stacklevel=3)
        truncation, series = "period" if self._cutoff is None else "stability", self._series
        error = max(self._error(values, scale, weighted), float(least))
        return Estimate(name, float(values[-1]), error, truncation, series.cuts, series.counts, values)


def cutoff_of(max_multiplier: Any) -> float | None:
    """Return a cutoff that an unstable orbit can lie below, or None for none."""
    if max_multiplier is None:
        return None
    if (cutoff := checks.positive_number(max_multiplier, "max_multiplier")) <= 1:
        raise InputError(f"max_multiplier is {cutoff:g}, and no unstable orbit lies below it. Give more than 1.")
    return cutoff


def _complex(value: Any, name: str) -> np.ndarray:
    with suppress(TypeError, ValueError):
        if not isinstance(value, str) and np.isfinite(array := np.asarray(value, complex)).all():
            return array
    raise InputError(f"{name} must be finite real or complex numbers, but is {value!r:.60}.")


def _log_expansion(orbit: Orbit) -> float:
    return float(np.maximum(orbit.exponents, 0).sum() * orbit.time)


def _is_saddle(orbit: Orbit) -> bool:
    return bool(orbit.lyapunov > 0 and np.abs(orbit.exponents).min() * orbit.time > _NEUTRAL)


def _saddles(orbits: Sequence[Orbit]) -> tuple[list[Orbit], list[str]]:
    """Return the hyperbolic unstable orbits, and what to say of the others."""
    saddles = [orbit for orbit in orbits if _is_saddle(orbit)]
    if not saddles:
        raise InputError("There is no unstable orbit to expand in. Search longer periods, of a system that is chaotic.")
    remarks = []
    if others := [orbit for orbit in orbits if not _is_saddle(orbit)]:
        kinds = " or ".join(sorted({orbit.stability.replace("unstable", "marginal") for orbit in others}))
        remarks.append(
            f"{display.name_periods(sorted({orbit.period for orbit in others}))}: {kinds} orbits are left out, "
            f"{len(others)} in all. Results describe the chaotic set alone, and no trajectory that stays by them."
        )
    return saddles, remarks


def _below(saddles: list[Orbit], cutoff: float | None) -> list[Orbit]:
    below = [orbit for orbit in saddles if cutoff is None or _log_expansion(orbit) <= np.log(cutoff)]
    if not below:
        least = np.exp(min(map(_log_expansion, saddles)))
        raise InputError(
            f"No orbit lies below max_multiplier={cutoff:g}; the least unstable has {least:.6g}. Raise it."
        )
    return below
