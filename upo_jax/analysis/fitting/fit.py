"""Learn a map in delay coordinates from a series, or say why there is none."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from upo_jax.analysis.fitting import network, traits
from upo_jax.analysis.fitting.fitted import FittedMap
from upo_jax.analysis.fitting.network import Network
from upo_jax.analysis.fitting.noise import FINEST, Cleaned
from upo_jax.analysis.fitting.peaks import counted, maxima, sparse_error
from upo_jax.analysis.fitting.steps import Steps, steps_of
from upo_jax.analysis.fitting.storage import Fit
from upo_jax.backend import devices
from upo_jax.errors import InputError, InputTypeError, UpoWarning
from upo_jax.files import strays
from upo_jax.files.series import MOST_SAMPLES
from upo_jax.search.settings import seed_of
from upo_jax.systems import checks

MAX_DIM = 12
# Dimensions are tried up to this, or to twice the channels.
_MOST_TRIED = 6
# A fit needs this many steps of the data, and this many more for each dimension.
_STEPS = (100, 50)
_HELD_OUT = 0.2
# A longer history is needed if it divides the error, given all earlier samples, by more than the first number, unless
# that is below the second already.
_WORTH = (1.25, 0.01)
# A map must leave less than this share of the error of a linear prediction.
_NONLINEAR = 0.5
# The slopes are too uncertain for orbits beyond this error. So they are if refits differ by more than the first number,
# and by the second share of the error, which then is not mostly noise.
_POOR = 0.12
_UNSTEADY = (0.01, 0.25)
_REFITS = 4
# If no fit is better than poor, all are made again with more detail.
_DETAILS = (1.0, 3.0)
# The data reach as far as this share of them lie from their third neighbours, and so many median errors further.
_REACH = (0.99, 1.5)
# The data follow an orbit within so many times their noise, but at most this share of their standard deviation, since a
# poor fit takes its own misses for noise.
_FOLLOWED = (3.0, 0.15)
# Maxima that show no law are put down to the sampling, with fewer samples to an oscillation than this.
_SPARSE = 4.5


def checked_series(series: ArrayLike) -> np.ndarray:
    """Return measurements as float64 (n, channels), or refuse them."""
    if np.ma.isMaskedArray(series):
        series = np.ma.filled(np.ma.asarray(series, float), np.nan)
    array = checks.real_array(series, "series", finite=False)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not 0 < array.shape[1] <= MAX_DIM:
        raise InputError(
            f"series must have shape (n,) or (n, channels), with up to {MAX_DIM} channels, but has {array.shape}."
        )
    if len(array) > MOST_SAMPLES:
        raise InputError(f"series has {len(array):,} samples, and the limit is {MOST_SAMPLES:,}. Give a part of it.")
    if np.isinf(array).any():
        raise InputError(f"series is infinite at index {np.argwhere(np.isinf(array))[0, 0]}. Put NaN there, for a gap.")
    return array


def _needed(dim: int) -> int:
    return _STEPS[0] + _STEPS[1] * dim


def _refuse_short(count: int, dim: int, what: str) -> None:
    if count < (needed := _needed(dim)):
        raise InputError(
            f"The series is too short: it has {count} {what}, and {needed} are needed. Measure for longer."
        )


def _refuse_constant(series: np.ndarray, what: str) -> None:
    known = series[np.isfinite(series).all(axis=1)]
    _refuse_short(len(known), series.shape[1], what)
    for channel in np.flatnonzero(np.ptp(known, axis=0) <= 64 * np.spacing(np.abs(known[0]))):
        where = f" in channel {channel}" * (series.shape[1] > 1)
        raise InputError(f"The {what} are constant{where}, at {known[0, channel]:g}. Give a signal that varies.")


def _without_strays(series: np.ndarray) -> np.ndarray:
    if (stray := strays.strays(series)).any():
        message = strays.caveat(series[stray], f"index {stray.any(axis=1).argmax()}")
        warnings.warn(f"In the series, {message}", UpoWarning, stacklevel=4)
    return np.where(stray, np.nan, series)


def _size(misses: np.ndarray) -> float:
    return float(np.sqrt((misses**2).mean()))


def _linear_error(x: np.ndarray, y: np.ndarray, learnt: np.ndarray) -> float:
    terms = np.column_stack([x, np.ones(len(x))])
    return _size(terms[~learnt] @ np.linalg.lstsq(terms[learnt], y[learnt])[0] - y[~learnt])


def _reach(passages: np.ndarray, misses: np.ndarray) -> float:
    """The few large misses, such as those beside a jump, are where a map invents orbits. So they must not count."""
    from scipy.spatial import KDTree  # a third of a second to import

    gaps = KDTree(passages).query(passages, [4])[0]
    return float(np.quantile(gaps, _REACH[0]) + _REACH[1] * np.median(np.abs(misses)))


def _is_poor(error: float, predictions: np.ndarray) -> bool:
    """Judge a fit by its error and its refits' predictions, and warn of a poor one."""
    spreads = np.sort(np.sqrt(predictions.var(axis=0).mean(axis=0)))
    unsteady = _size(spreads[: int(_REACH[0] * len(spreads))])  # the few steps beside a cusp say little of the others
    if poor := error > _POOR or unsteady > max(_UNSTEADY[0], _UNSTEADY[1] * error):
        warnings.warn(
            f"The map predicts held-out data to only {error:.1%} of their standard deviation, and refits differ by "
            f"{unsteady:.1%}. Since its orbits may be false or missing, searches list only those that the data follow. "
            "Its exponents may be further off than refits show. More channels, less noise or faster sampling help.",
            UpoWarning,
            stacklevel=5,
        )
    return poor


def _prepared(data: np.ndarray, peaks: bool, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return what is fitted of a series, the steps that its channels are rounded to, and remarks on both."""
    cuts = {"samples": traits.transient(data)}
    data, remarks = data[cuts["samples"] :], []
    if (quanta := np.array(list(map(traits.quantum, data.T)))).any():
        remarks.append(f"rounded to steps of {', '.join(f'{step:.3g}' for step in quanta * unit)}")
    if peaks:
        every, data = counted(data[:, 0], 0), maxima(data, unit[0])
        _refuse_constant(data * unit, "maxima")
        if (slight := every - np.isfinite(data[:, 0]).sum()) > 2 * (1 + np.isnan(data[:, 0]).sum()):  # not just at ends
            remarks.append(f"{slight:,} slight maxima left out")
        cuts["maxima"] = traits.transient(data)
        data = data[cuts["maxima"] :]
    if cut := " and then ".join(f"{count:,} {what}" for what, count in cuts.items() if count):
        remarks.append(f"the first {cut} left out, as a transient")
        message = f"The series begins with a transient, where it never comes back. The first {cut} are left out."
        warnings.warn(message, UpoWarning, stacklevel=5)
    return data, quanta, remarks


def fit(series: ArrayLike, *, dim: int | None = None, delay: int = 1, peaks: bool = False, seed: int = 0) -> FittedMap:
    """Return a map in delay coordinates, learnt from measurements, in their units.

    Noise, a constant and too short a series are refused. A transient at the start and slight maxima are left out, as
    the map's `remarks` say. The last fifth of the data is held out, to measure the error.

    Args:
        series: (n,) or (n, channels), at even times. NaN marks a gap, which no step is learnt across.
        dim: The map's dimension. By default it is the least that predicts about as well as any.
        delay: The number of samples between coordinates, and in one step of the map.
        peaks: Learn the map of the successive maxima of a smooth signal, or of its first channel.
        seed: The same seed gives the same map.

    Examples:
        >>> import upo_jax as upo
        >>> series = [0.3]
        >>> for _ in range(500):
        ...     series.append(3.9 * series[-1] * (1 - series[-1]))
        >>> print(upo.refine(upo.fit(series, dim=1), [0.7], period=1)[0].points.round(3))  # 1 - 1 / 3.9
        [[0.744]]
    """
    fitted = of_series(data := checked_series(series), dim, delay, peaks, seed)
    if (missing := np.isnan(data).any(axis=1)).any():
        message = (
            f"{missing.sum():,} samples are missing, first at index {missing.argmax()}. No step is learnt across a gap."
        )
        warnings.warn(message, UpoWarning, stacklevel=2)
    return fitted


def _dimensions(dim: int | None, channels: int) -> range:
    if dim is None:
        return range(channels, min(max(_MOST_TRIED, 2 * channels), MAX_DIM) + 1)
    return range(dim := checks.whole_number(dim, "dim", MAX_DIM, least=channels), dim + 1)


def _trained(
    steps: Steps, jobs: list[tuple[int, np.ndarray]], rng: np.random.Generator, detail: float
) -> list[tuple[Network, Cleaned]]:
    """Fit a network for each dimension and choice of steps, side by side."""
    seeded = [(*job, own) for job, own in zip(jobs, rng.spawn(len(jobs)))]
    return devices.spread(lambda job: network.trained(steps, *job, detail), seeded, on_host=True)


def _refuse_lawless(error: float, linear: float, dim: int, peaks: bool) -> None:
    if not error < _NONLINEAR * linear:
        raise InputError(
            f"The series shows no chaotic law: on held-out data a map of dimension up to {dim} is off by "
            f"{error:.2g} standard deviations, and a linear prediction by {linear:.2g}. So it is noise, regular, or of "
            "higher dimension"
            + ("." if peaks else "; or it is a smooth signal, which needs peaks=True (--peaks) or a longer delay.")
        )


def of_series(data: np.ndarray, dim: int | None, delay: int, peaks: bool, seed: int) -> FittedMap:
    """Do what `fit` does, for a checked series whose gaps the user has been told of."""
    rng = np.random.default_rng(seed_of(seed))
    delay, dims = checks.whole_number(delay, "delay", MOST_SAMPLES), _dimensions(dim, data.shape[1])
    if not isinstance(peaks, bool | np.bool_):
        raise InputTypeError(f"peaks must be True or False, but is {peaks!r:.60}.")
    _refuse_constant(data := _without_strays(data), "samples")
    unit = np.ldexp(1.0, np.frexp(np.nanmax(np.abs(data), axis=0))[1] - 1)  # so that no square overflows or vanishes
    try:
        return _fitted(data / unit, unit, dims, delay, bool(peaks), rng)
    except InputError:
        # Noise makes as many maxima as a coarse clock does, but smoothing copes with it. So the fit is tried first.
        if peaks and (samples := np.isfinite(data[:, 0]).sum() / max(counted(data[:, 0] / unit[0]), 1)) < _SPARSE:
            raise sparse_error(samples) from None
        raise


def _fitted(
    data: np.ndarray, unit: np.ndarray, dims: range, delay: int, peaks: bool, rng: np.random.Generator
) -> FittedMap:
    data, quanta, remarks = _prepared(data, peaks, unit)
    middle, size = np.nanmean(data, axis=0), np.nanstd(data, axis=0)
    z = (data - middle) / size
    while len((steps := steps_of(z, dims[-1], delay, rng)).times) < _needed(dims[-1]) and len(dims) > 1:
        dims = dims[:-1]
    _refuse_short(len(steps.times), dims[-1], "steps with no gap")
    y, x = np.split(steps.passages, [steps.channels], axis=1)
    learnt = steps.times < np.quantile(steps.times, 1 - _HELD_OUT)

    linear, tried = _linear_error(x, y, learnt), list[tuple[int, float, Network, Cleaned]]()
    for detail in _DETAILS:
        trained = _trained(steps, [(dim, learnt) for dim in dims], rng, detail)
        tried += [(dim, detail, *pair) for dim, pair in zip(dims, trained)]
        misses = [net(x[~learnt, :dim].T).T - y[~learnt] for dim, _, net, _ in tried]
        _refuse_lawless((errors := np.array(list(map(_size, misses)))).min(), linear, dims[-1], peaks)
        if errors.min() <= _POOR:
            break
    filtered = np.exp([each.log_errors[~learnt].mean() for *_, each in tried])
    filtered[(errors >= _NONLINEAR * linear) | (errors > max(_WORTH[0] * errors.min(), _POOR))] = np.inf
    good = np.flatnonzero(filtered <= max(_WORTH[0] * filtered.min(), _WORTH[1]))
    choice = min(good, key=lambda k: (tried[k][0], filtered[k]))
    (dim, detail, best, cleaned), error = tried[choice], float(errors[choice])

    halves = [rng.permutation(len(x)) % 2 == 0 for _ in range(_REFITS // 2)]
    refits = _trained(steps, [(dim, side) for half in halves for side in (half, ~half)], rng, detail)
    kept = [best, *(net for net, _ in refits)]
    poor = _is_poor(error, np.array([net(x[:, :dim].T) for net in kept]))
    passages, samples = steps.within(dim).passages, int(np.isfinite(data).all(axis=1).sum())
    units, reach = (np.resize(middle * unit, dim), np.resize(size * unit, dim)), _reach(passages, misses[choice])
    noise = np.sqrt(cleaned.sizes.sum(axis=0).max() + FINEST**2)
    tolerance = float(max(min(_FOLLOWED[0] * noise, _FOLLOWED[1]), (quanta / size).max()))
    facts: Any = reach, error, linear, samples, delay, bool(peaks), tolerance, bool(poor), tuple(remarks)
    return FittedMap(Fit(kept, units[0], units[1], passages, *facts))
