"""The successive maxima of a sampled signal, between its samples and beneath its noise.

The top of the smoothed signal is a steady measure of a maximum, but too low, and where samples are few it depends on
where between two of them it fell. That dependence is measured and removed. Interpolating the samples is noisy, but
right on average where it falls on one. So the first predicts the second, round each top, and the maximum is that of the
prediction.
"""

import numpy as np

from upo_jax.errors import InputError

# A maximum stands this many standard deviations above the troughs on both its sides.
_PROMINENCE = 0.25
# The smoothing Gaussian is a sample wide, but within these shares of an oscillation. A wider one would lose small ones.
_SMOOTHED = (1 / 16, 1 / 8)
# A top is sought at these distances from the highest sample, and this many samples from a gap or an end.
_PLACES = np.linspace(-1, 1, 129)
_MARGIN = 4
# The true top is sought at these multiples of the Gaussian's width from the smoothed one.
_SHIFTS = np.linspace(-0.8, 0.8, 17)
_FEWEST_SAMPLES = 3.0
# A trough is sought within this many samples, or widths of the Gaussian.
_WINDOW = 1024
# A top's bend is taken over this many of the Gaussian's widths. It counts if it divides what is left of the heights'
# variance by the first number, and that was over the second share of the whole.
_BEND, _SHAPED = 2.0, (3.0, 0.01)
# A signal is clipped if this share of its maxima lie on its highest value.
_CLIPPED = 0.1
# The dependence on the place has so many harmonics, each a polynomial in the height with so many terms.
_HARMONICS, _TERMS = 2, 3
# It is fitted this many times, with each maximum predicted from so many others, and a fit is kept if it gains so many
# times what chance would.
_ROUNDS, _NEIGHBOURS, _SIGNIFICANT = 12, 12, 4


def _of_stretch(signal: np.ndarray, prominence: float, width: float) -> np.ndarray:
    """Return (4 + shifts, peaks, channels): each top's time, height, bend and highest sample; the signal round it."""
    from scipy.interpolate import make_interp_spline
    from scipy.signal import find_peaks, oaconvolve  # a second to import

    if len(signal) <= 2 * (margin := _MARGIN + int(4 * width)):
        return np.zeros((4 + len(_SHIFTS), 0, signal.shape[1]))
    bell = np.exp(-((np.arange(-int(4 * width), int(4 * width) + 1) / width) ** 2) / 2)
    smooth = oaconvolve(signal, bell[:, None] / bell.sum(), "same", axes=0)
    tops = find_peaks(smooth[:, 0], prominence=prominence, wlen=int(_WINDOW * width))[0]
    tops = tops[(tops >= margin) & (tops < len(signal) - margin)]
    curve, rough = (make_interp_spline(np.arange(len(signal)), *job) for job in ((smooth, 3), (signal, 7)))
    times = tops + _PLACES[np.argmax([curve(tops + place)[:, 0] for place in _PLACES], axis=0)]
    shape = (rough(times + shift * max(width, 1)) for shift in _SHIFTS)
    highest = np.max([signal[tops + k] for k in range(-int(2 * width), int(2 * width) + 1)], axis=0)
    bend = 2 * curve(times) - curve(times - _BEND * width) - curve(times + _BEND * width)
    return np.array([np.repeat(times[:, None], signal.shape[1], axis=1), curve(times), bend, highest, *shape])


def _by_place(tops: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the terms in which a top depends on its place between two samples."""
    waves = np.exp(2j * np.pi * times[:, None] * np.arange(1, _HARMONICS + 1)).view(float)
    return (np.vander(tops, _TERMS)[:, :, None] * waves[:, None]).reshape(len(tops), -1)


def _unaliased(tops: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return tops (n,) of unit size, less what they owe to their places between samples.

    The clock knows nothing of the system. So of what the last maximum does not predict, that is what the place does.
    """
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(tops[1:] + tops[:-1])) + 1
    terms = _by_place(tops, times)
    if len(known) <= _SIGNIFICANT * terms.shape[1]:
        return tops
    best, least, trial = tops, np.inf, tops
    for _ in range(_ROUNDS):
        before, after = trial[known - 1, None], trial[known]
        expected = after[KDTree(before).query(before, range(2, _NEIGHBOURS + 2))[1]].mean(axis=1)
        if (left := (after - expected).var() / after.var()) > least * (1 - _SIGNIFICANT * terms.shape[1] / len(known)):
            break
        best, least = trial, left
        trial = tops - terms @ np.linalg.lstsq(terms[known], tops[known] - expected)[0]
    return best


def _by_shape(tops: np.ndarray, bends: np.ndarray, heights: np.ndarray, times: np.ndarray) -> np.ndarray | None:
    """Return the highest samples as tops and bends predict them, if maxima of one height differ in shape.

    Smoothing then takes more off the sharp ones, and an interpolant overshoots beside them.
    """
    found, plain = np.isfinite(tops), np.vander(tops, _TERMS)
    bends = (bends - bends[found].mean()) / (bends[found].std() or 1)
    more = [bends**j * tops**k for j in range(_TERMS + 1) for k in range(_TERMS + 1 - j) if j or k == _TERMS]
    full, places = np.column_stack([*more, plain]), _by_place(tops, times)  # a bend must tell more than the place does
    models = (np.hstack([terms, places])[found] for terms in (plain, full))
    few, many = (np.var(heights[found] - x @ np.linalg.lstsq(x, heights[found])[0]) for x in models)
    shaped = few > max(_SHAPED[0] * many, _SHAPED[1] * heights[found].var())
    enough = found.sum() > _SIGNIFICANT * (full.shape[1] + places.shape[1])
    return full @ np.linalg.lstsq(full[found], heights[found])[0] if shaped and enough else None


def _at_samples(terms: np.ndarray, values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the weights of some terms that predict interpolated values as they would be at a sample's own time.

    Between samples an interpolant lacks what is too sharp for them.
    """
    waves = (np.exp(2j * np.pi * times[:, None]) - 1).view(float)
    both = np.hstack([terms, (terms[:, -2:, None] * waves[:, None]).reshape(len(terms), -1)])
    plain, full = (np.linalg.lstsq(columns, values)[0] for columns in (terms, both))
    gain = 1 - np.var(values - both @ full) / (np.var(values - terms @ plain) or 1)
    varied = abs(np.exp(2j * np.pi * times).mean()) < 0.5  # not if the clock keeps step with the signal
    return full[: len(plain)] if varied and gain > _SIGNIFICANT * (len(full) - len(plain)) / len(values) else plain


def counted(signal: np.ndarray, prominence: float = _PROMINENCE) -> int:
    """Return how many maxima of the samples (n,) themselves stand out by so many standard deviations."""
    from scipy.signal import find_peaks

    known = signal[np.isfinite(signal)]
    return len(find_peaks(known, prominence=prominence * known.std(), wlen=_WINDOW)[0])


def sparse_error(samples: float) -> InputError:
    """Return the error for a signal with too few samples to an oscillation."""
    return InputError(
        f"The series has too few samples to an oscillation, about {samples:.1f}, to place its maxima. Sample it "
        "faster, at ten or more. If it is a map's, leave out peaks; if its quickest wiggles are noise, smooth it."
    )


def maxima(series: np.ndarray, unit: float = 1.0) -> np.ndarray:
    """Return all channels (peaks, channels) at the maxima of the first. A gap, which is NaN, stays one."""
    known = np.isfinite(series).all(axis=1)
    middle, spread = series[known].mean(axis=0), series[known, 0].std()
    level = (series[known, 0] - middle[0]) / spread
    sides = np.sign(level[np.abs(level) > _PROMINENCE])
    samples = 2 * known.sum() / max(np.count_nonzero(np.diff(sides)), 1)
    if samples < _FEWEST_SAMPLES:
        raise sparse_error(samples)
    width = samples * np.clip(1 / samples, *_SMOOTHED)
    prominence = _PROMINENCE * spread * np.exp(-((2 * np.pi * width / samples) ** 2) / 2)  # what smoothing leaves of it
    stretches, parts = np.flatnonzero(np.diff(known, prepend=False, append=False)).reshape(-1, 2), []
    for start, stop in stretches:
        part = _of_stretch(series[start:stop] - middle, prominence, width)
        parts += [part, part[:, :1] * np.nan] * (part.size > 0)
    if not parts:
        return series[:0]
    times, smooth, bends, heights, *rough = np.concatenate(parts[:-1], axis=1)
    highest = series[known, 0] == series[known, 0].max()
    if np.count_nonzero(np.diff(highest)) / 2 > max(_CLIPPED * len(smooth), 10):
        raise InputError(
            f"The series is clipped at {unit * series[known, 0].max():g}, or too coarsely rounded, so its maxima "
            "are not known. Measure it again with another gain, or fit its minima, as the peaks of -series."
        )
    found, shapes = np.isfinite(smooth[:, 0]), np.transpose(rough)
    for k, shape in enumerate(shapes):
        tops = (smooth[:, k] - smooth[found, k].mean()) / (smooth[found, k].std() or 1)
        terms = np.vander(tops := _unaliased(tops, times[:, k]), _TERMS)
        if k == 0:
            by_shape = _by_shape(tops, bends[:, 0], heights[:, 0], times[:, 0])
        for values, shift in zip(shape.T, _SHIFTS):
            values[:] = terms @ _at_samples(terms[found], values[found], times[found, k] + shift * max(width, 1))
    there = shapes[:, np.arange(len(found)), np.argmax(shapes[0], axis=1)]
    there[0] = there[0] if by_shape is None else by_shape
    return middle + there.T
