"""Tell a series from its noise, given a map that it nearly obeys.

Noise in the state flattens a plain regression's slopes, and makes any longer history seem to help. So a step's miss is
put down to noise e in the samples and to a kick k: miss = A e + k, where A holds the map's slopes. Steps share samples
only with their neighbours, so the misses have a banded covariance, and the work is linear in their number.

The noise has a white part and a slow one. Without that, a drift would pass for one more dimension of the map.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from upo_jax.analysis.fitting.steps import Steps

# Data that are exact are fitted to about this.
FINEST = 2e-3
# The map is linearised so many times, and for each the sizes of the noise and the kicks are updated so many times.
_PASSES, _UPDATES = 3, 4
# A miss beyond this many standard deviations was one large kick, as beside a jump.
_OUTLIER = 4.0
# Slow noise is a moving sum. It reaches back over this many numbers, of all channels together.
_SLOW = 8

Function = Callable[[np.ndarray], np.ndarray]  # of points (dim, n), with values (channels, n)


class Cleaned(NamedTuple):
    """What a map makes of a series."""

    noise: np.ndarray  # (m,) in each sample
    sizes: np.ndarray  # (3, channels): the variances of white noise, slow noise and kicks
    states: np.ndarray  # (n, dim), less their noise
    targets: np.ndarray  # (n, channels): the new samples, less what the states' noise adds to them
    variances: np.ndarray  # (n,) of the targets
    log_errors: np.ndarray  # (n,): the log of the error in a new sample, given all before it, by its likelihood


def _slopes(f: Function, states: np.ndarray) -> np.ndarray:
    """Return (n, channels, dim): chords as wide as the finest detail."""
    nudges = FINEST * np.eye(states.shape[1])[:, :, None]
    return np.transpose([f(states.T + h) - f(states.T - h) for h in nudges]) / (2 * FINEST)


def _sensitivity(steps: Steps, slopes: np.ndarray) -> Any:
    """Return A (n * channels, m), a sparse matrix."""
    from scipy.sparse import csr_array

    count, channels, _ = slopes.shape
    entries = np.concatenate([np.broadcast_to(np.eye(channels), (count, channels, channels)), -slopes], axis=2)
    rows, columns = np.broadcast_arrays(np.arange(count * channels).reshape(count, -1, 1), steps.places[:, None])
    return csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), (count * channels, len(steps.samples)))


def _root(sources: list[Any], sizes: np.ndarray, misses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the misses' variances, and the bands of their covariance's Cholesky factor."""
    from scipy.linalg import cholesky_banded
    from scipy.sparse import tril

    lower = tril(sum((a * np.resize(size, a.shape[1])) @ a.T for a, size in zip(sources, sizes)), format="coo")
    bands = np.zeros((1 + (lower.row - lower.col).max(initial=0), len(misses)))
    bands[lower.row - lower.col, lower.col] = lower.data
    bands[0] = np.maximum(bands[0] + FINEST**2, (misses / _OUTLIER) ** 2)
    return bands[0], cholesky_banded(bands, lower=True)


def cleaned(f: Function, steps: Steps, last: Cleaned | None) -> Cleaned:
    """Find the likeliest noise, and the likeliest sizes of each channel's noise and kicks, starting from the last."""
    from scipy import sparse
    from scipy.linalg.lapack import dtbtrs

    channels, (new, before) = steps.channels, np.split(steps.places, [steps.channels], axis=1)
    count, lags = len(steps.samples), range(0, _SLOW + 1, channels)
    slow = sparse.diags_array([len(lags) ** -0.5] * len(lags), offsets=lags, shape=(count, count), format="csr")
    probe = np.random.default_rng(0).normal(size=new.size)
    if last is None:
        noise, misses = np.zeros(count), steps.samples[new] - f(steps.samples[before].T).T
        sizes = np.tile(np.median(misses**2, axis=0), (3, 1))
    else:
        noise, sizes = last.noise, last.sizes
    sizes = sizes + FINEST**2  # a size of zero would stay so
    for _ in range(_PASSES):
        true = steps.samples - noise
        a = _sensitivity(steps, slopes := _slopes(f, true[before]))
        misses = (true[new] - f(true[before].T).T).ravel() + a @ noise
        sources = [a, a @ slow, sparse.eye_array(new.size, format="csr")]
        for _ in range(_UPDATES):
            variances, root = _root(sources, sizes, misses)
            white = dtbtrs(root, misses, "L")[0]
            weighed = dtbtrs(root, np.column_stack([white, probe]), "L", "T")[0]
            pulls = [(source.T @ weighed).reshape(-1, channels, 2) for source in sources]
            noise = (sizes[0] * pulls[0][..., 0]).ravel() + slow @ (sizes[1] * pulls[1][..., 0]).ravel()
            # At the likeliest sizes, the misses pull on each source as hard as random ones of that covariance do.
            powers = np.array([(pull**2).sum(axis=0) for pull in pulls])
            sizes = sizes * powers[..., 0] / powers[..., 1]
    targets = steps.samples[new] - np.einsum("ncd,nd->nc", slopes, noise[before])
    by_step = (each.reshape(new.shape).mean(axis=1) for each in (variances, np.log(root[0]) + (white**2 - 1) / 2))
    return Cleaned(noise, sizes, (steps.samples - noise)[before], targets, *by_step)
