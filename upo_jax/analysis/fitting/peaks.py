"""The successive maxima of a sampled signal, between its samples and beneath its noise.

The top of the smoothed signal is a steady measure of a maximum, but too low. Interpolating the samples is right on
average, but noisy, and aliased where they are few. So the first predicts the second, round each top, and the
maximum is that of the prediction.
"""

import numpy as np

from upo_jax.errors import InputError

# A maximum stands this many standard deviations above the troughs on both its sides.
_PROMINENCE = 0.25
# The smoothing Gaussian is this share of an oscillation wide, and at least a sample.
_SMOOTHED = 1 / 16
# Between samples a signal is a weighted mean of so many on either side, whose top is sought at so many places.
_LOBES = 6
_PLACES = 65
# The true top is sought at these multiples of the Gaussian's width from the smoothed one.
_SHIFTS = np.linspace(-0.8, 0.8, 17)
_FEWEST_SAMPLES = 3.0
# A signal is clipped if this share of its maxima lie on its highest value.
_CLIPPED = 0.1


def _of_stretch(signal: np.ndarray, prominence: float, width: float) -> np.ndarray:
    """Return (1 + shifts, peaks, channels): the smoothed signal at its maxima, and the interpolated one round them."""
    from scipy.signal import find_peaks, oaconvolve  # a second to import

    # The last sample's worth of smoothing comes with the interpolation.
    spread, margin = np.sqrt(width**2 - 1), _LOBES + int(4 * width)
    if len(signal) <= 2 * margin:
        return np.zeros((1 + len(_SHIFTS), 0, signal.shape[1]))
    bell = np.exp(-((np.arange(-int(4 * spread), int(4 * spread) + 1) / max(spread, 1e-9)) ** 2) / 2)
    smooth = oaconvolve(signal, bell[:, None] / bell.sum(), "same", axes=0)
    tops = find_peaks(smooth[:, 0], prominence=prominence, wlen=int(1024 * width))[0]
    tops, taps, places = (
        tops[(tops >= margin) & (tops < len(signal) - margin)],
        np.arange(-_LOBES, _LOBES + 1),
        np.linspace(-1, 1, _PLACES),
    )
    gaps = places[:, None] - taps
    bells, sincs = (
        w / w.sum(axis=1, keepdims=True) for w in (np.exp(-(gaps**2) / 2), np.sinc(gaps) * np.sinc(gaps / (_LOBES + 1)))
    )

    def at(values: np.ndarray, weights: np.ndarray, times: np.ndarray) -> np.ndarray:
        whole = np.rint(times).astype(int)
        return np.einsum(
            "nk,nkc->nc",
            weights[np.rint((times - whole + 1) * (_PLACES // 2)).astype(int)],
            values[whole[:, None] + taps],
        )

    times = tops + places[np.argmax(smooth[tops[:, None] + taps, 0] @ bells.T, axis=1)]
    return np.array([at(smooth, bells, times), *(at(signal, sincs, times + shift * width) for shift in _SHIFTS)])


def maxima(series: np.ndarray) -> np.ndarray:
    """Return all channels (peaks, channels) at the maxima of the first. A gap, which is NaN, stays one."""
    known = np.isfinite(series).all(axis=1)
    middle, spread = series[known].mean(axis=0), series[known, 0].std()
    level = (series[known, 0] - middle[0]) / spread
    sides = np.sign(level[np.abs(level) > _PROMINENCE])
    samples = 2 * known.sum() / max(np.count_nonzero(np.diff(sides)), 1)
    if samples < _FEWEST_SAMPLES:
        raise InputError(
            f"The series has about {samples:.1f} samples to an oscillation, too few to place its maxima. Leave out "
            "peaks if it is a map's, or sample it faster."
        )
    stretches, parts = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2), []
    for start, stop in stretches:
        part = _of_stretch(series[start:stop] - middle, _PROMINENCE * spread, max(1, _SMOOTHED * samples))
        parts += [part, part[:, :1] * np.nan] * (part.size > 0)
    if not parts:
        return series[:0]
    smooth, *rough = np.concatenate(parts[:-1], axis=1)
    highest = series[known, 0] == series[known, 0].max()
    if np.count_nonzero(np.diff(highest)) / 2 > max(_CLIPPED * len(smooth), 10):
        raise InputError(
            f"The series is clipped at {series[known, 0].max():g}, or too coarsely rounded, so its maxima are not "
            "known. Measure it again with another gain, or fit its minima, as the peaks of -series."
        )
    found, shapes = np.isfinite(smooth[:, 0]), np.transpose(rough)
    for k, shape in enumerate(shapes):
        terms = np.vander((smooth[:, k] - smooth[found, k].mean()) / series[known, k].std(), 3)
        shape[:] = terms @ np.linalg.lstsq(terms[found], shape[found])[0]
    return middle + shapes[:, np.arange(len(found)), np.argmax(shapes[0], axis=1)].T
