"""Samples that are no measurements: glitches, and an instrument's codes for no value, such as -9999 or 9.9e37."""

import numpy as np

# At most this share of the samples are strays, at either end of their range.
_SHARE = 0.02
# An empty stretch parts them from the rest, this many times as wide as the rest's range.
_APART = 3


def strays(series: np.ndarray) -> np.ndarray:
    """Return which samples (n, channels) are strays."""
    found = np.zeros(series.shape, bool)
    for channel, stray in zip(series.T, found.T):
        ordered = np.sort(channel[np.isfinite(channel)])
        if (few := int(_SHARE * len(ordered))) == 0 or ordered[few] == ordered[-few - 1]:
            continue
        for sign in (1, -1):
            rising = sign * ordered[::sign]
            top = rising[-few - 1 :]
            for edge in top[:-1][np.diff(top) > _APART * (top[:-1] - rising[few])][:1]:
                stray |= sign * channel > edge
    return found


def caveat(values: np.ndarray, place: str) -> str:
    """Return what to say of the strays' values, the first of which stands at some place."""
    more = f", and so do {len(values) - 1:,} more" * (len(values) > 1)
    return f"the sample {values[0]:g} at {place} lies far from the others{more}. Such samples are taken for gaps."
