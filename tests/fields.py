"""Vector fields that several tests and scripts/recheck.py share."""

import math

import jax.numpy as jnp
import numpy as np

import upo_jax as upo


def circles(r):
    """Cycles at s = (3 +- sqrt 5) / 2, where s = x^2 + y^2, with the exponents 4 s^2 - 6 s. Any z decays."""
    s = r[0] ** 2 + r[1] ** 2
    return jnp.concatenate([jnp.array([-r[1], r[0]]) + r[:2] * (s * s - 3 * s + 1), -3 * r[2:]])


def fitzhugh_nagumo(r, current=0.548):
    v, w = r
    return jnp.array([v - v**3 / 3 - w + current, 0.08 * (v - 0.8 * w)])


def relay(r, gain=9.0):
    x, y, z = r
    return jnp.array([y, z, -10 * z - 9 * y - gain * jnp.sign(x)])


def oregonator(r):
    x, y, z = r
    return jnp.array([77.27 * (y - x * y + x - 8.375e-6 * x**2), (z - y - x * y) / 77.27, 0.161 * (x - z)])


def brusselator(r, B=4.0):
    x, y = r
    return jnp.array([1 + x**2 * y - (B + 1) * x, B * x - x**2 * y])


def slaved_ring(r):
    """The unit circle in (x, y), with x split into two halves that are pulled together at the rate 2e6."""
    u, y, w = r
    x = (u + w) / 2
    pull = 1 - x**2 - y**2
    return jnp.array([y + pull * x + 1e6 * (w - u), -x + pull * y, y + pull * x + 1e6 * (u - w)])


def driven(push, params=None, **options):
    """Return x'' + x' / 2 + x = cos t + push(t, **params)."""

    def field(r, t, **params):
        return jnp.array([r[1], -r[1] / 2 - r[0] + jnp.cos(t) + push(t, **params)])

    return upo.Flow(field, [0.0, 2.0], params=params, forcing_period=math.tau, **options)


def driven_point(spectrum):
    """Return that oscillator's periodic point, for a push of area 1 at t = 1 whose Laplace transform is `spectrum`."""
    root = (-1 + 1j * math.sqrt(15)) / 4
    mode = spectrum(root) * np.exp(root * (math.tau - 1)) / (1 - np.exp(root * math.tau)) / root.imag
    return [mode.imag, 2 + (root * mode).imag]


K = np.arange(1.0, 17)


def by_convolution(a, nu=0.02991):
    """Kuramoto-Sivashinsky in 16 odd modes."""
    both = jnp.concatenate([-a[::-1], jnp.zeros(1), a])
    return (K**2 - nu * K**4) * a - K * jnp.convolve(both, both)[33:49]


def by_transforms(a, nu=0.02991):
    u = 64 * jnp.fft.irfft(jnp.concatenate([jnp.zeros(1), 1j * a]), 64)
    return (K**2 - nu * K**4) * a + K * jnp.fft.rfft(u * u)[1:17].real / 64
