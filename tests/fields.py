"""Vector fields that several tests and scripts/recheck.py share."""

import math

import jax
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


def hodgkin_huxley(r, current=7.88):
    v, m, h, n = r
    opening = [
        0.1 * (25 - v) / jnp.expm1(2.5 - v / 10),
        0.07 * jnp.exp(-v / 20),
        0.01 * (10 - v) / jnp.expm1(1 - v / 10),
    ]
    closing = [4 * jnp.exp(-v / 18), jax.nn.sigmoid(v / 10 - 3), jnp.exp(-v / 80) / 8]
    ions = 120 * m**3 * h * (v - 115) + 36 * n**4 * (v + 12) + 0.3 * (v - 10.599)
    return jnp.append(current - ions, jnp.array(opening) * (1 - r[1:]) - jnp.array(closing) * r[1:])


def peroxidase(r, k8=0.75):
    """Olsen's model."""
    a, b, x, y = r
    first, second, dimer = 0.1631021 * a * b * x, 0.046875 * a * b * y, 2500 * x**2
    used = first + second
    return jnp.array(
        [1.5 - 0.1175 * a - used, k8 - used, used + second - dimer - 20 * x + 1e-3, dimer - second - 1.104 * y]
    )


def stride(stance, slope=0.009):
    """A stride of Garcia's simplest walker, in Runge-Kutta steps. A fall gives nonsense, infinity or NaN."""

    def swing(y):
        pull = jnp.sin(y[0] - slope)
        return jnp.array([y[1], pull, y[3], pull + (y[1] ** 2 - jnp.cos(y[0] - slope)) * jnp.sin(y[2])])

    def stepped(y, h):
        rates = [swing(y)]
        for share in (0.5, 0.5, 1):
            rates.append(swing(y + share * h * rates[-1]))
        return y + h * (np.array([1, 2, 2, 1]) / 6) @ jnp.array(rates)

    def height(y):
        return y[2] - 2 * y[0]

    def walked(_, y):
        later = stepped(y, 0.02)
        return jnp.where((later[0] < -0.1) & (height(y) < 0) & (height(later) >= 0), y, later)

    angle, rate = stance
    y = jax.lax.fori_loop(0, 250, walked, jnp.array([angle, rate, 2 * angle, rate * (1 - jnp.cos(2 * angle))]))
    y = jax.lax.fori_loop(0, 3, lambda _, y: stepped(y, -height(y) / height(swing(y))), y)
    return jnp.array([-y[0], y[1] * jnp.cos(2 * y[0])])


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


def bounce(r, apart):
    """Three unit disks, reduced by their symmetry: from one bounce's arc and sine to the next. A miss is NaN."""

    def cross(a, b):
        return a[0] * b[1] - a[1] * b[0]

    def along(angle):
        return jnp.array([jnp.cos(angle), jnp.sin(angle)])

    way, offset = along(r[0] + jnp.arcsin(r[1])), along(r[0]) - apart * along(np.pi / 6)
    normal = offset - (offset @ way + jnp.sqrt((offset @ way) ** 2 - offset @ offset + 1)) * way
    arc, sine = jnp.arctan2(cross(inward := along(-2 * np.pi / 3), normal), inward @ normal), cross(normal, way)
    return jnp.where(arc + jnp.arcsin(sine) > 0, 1.0, -1.0) * jnp.array([arc, sine])


def skew_tent(x, c):
    return jnp.where(x < c, x / c, (1 - x) / (1 - c))
