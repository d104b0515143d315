"""Large systems whose orbits are known, since a small system drives all the other coordinates."""

import jax.numpy as jnp
import numpy as np

DIM = 300


def mixing(dim=DIM):
    """Return an orthogonal map that spreads the first coordinates over all, and its inverse."""
    u, v = np.random.default_rng(0).normal(size=(2, dim))
    u[:3], v[:3] = np.sqrt(dim) * np.array([[1, 0.5, -0.7], [-0.4, 0.9, 0.6]])
    u, v = u / np.linalg.norm(u), v / np.linalg.norm(v)

    def mirrored(w, x):
        return x - 2 * w * (x @ w)[..., None]

    return lambda y: mirrored(u, mirrored(v, y)), lambda x: mirrored(v, mirrored(u, x))


def driven(small, x0, rates):
    """Return the function and the start of a small system, with others that follow y -> rates y + drive."""
    count, (mixed, unmixed) = len(x0), mixing(len(x0) + len(rates))
    drive = np.random.default_rng(1).normal(size=(len(rates), count)) / np.sqrt(len(rates))

    def f(x, *t, **params):
        y = unmixed(x)
        return mixed(jnp.concatenate([small(y[:count], *t, **params), rates * y[count:] + drive @ y[:count]]))

    return f, mixed(np.append(x0, 0 * rates))


def decays(count, *leading):
    """Return some leading rates of decay, and then faster ones."""
    return -np.append(leading, np.linspace(3, 6, count - len(leading)))


MODES = 160
_WAVES = 2 * np.pi * np.arange(1, MODES + 1) / 22


def ring(a):
    """Kuramoto-Sivashinsky on a ring of length 22, in complex modes. The last decays at a rate of 4e6."""
    u = jnp.fft.irfft(jnp.append(0, a), 512) * 512
    return (_WAVES**2 - _WAVES**4) * a - 0.5j * _WAVES * jnp.fft.rfft(u * u)[1 : MODES + 1] / 512


def ring_shift(a, angle):
    return a * jnp.exp(1j * angle * np.arange(1, MODES + 1))


def ring_mirror(a):
    return -a.conj()


# Two orbits of Cvitanovic, Davidchack and Siminos (2010): the first modes, the time, the shift in x and the exponent.
RING_ORBITS = [
    ([-0.1745 - 0.2020j, 0.3325 + 0.6469j, -0.1013 + 0.1683j, 0.1621 + 0.3012j, -0.0252 + 0.0523j, 0.0499 + 0.0455j,
      -0.0025 + 0.0168j, 0.0086 + 0.0052j], 10.252872742, None, 0.03320881),
    ([-0.4318j, 0.4154 - 0.1571j, -0.4866 - 0.0181j, -0.0366 + 0.0780j, 0.0633 + 0.0746j, 0.0105 - 0.0347j,
      -0.0045 - 0.0084j, -0.0054 + 0.0037j], 16.314805638, 2.863376694, 0.32791159),
]  # fmt: skip


def turning(z):
    """The Henon map in z[0], which turns z[1] by x and z[2] by y^2, and draws both to the unit circle."""
    (x, y), phases = (z[0].real, z[0].imag), z[1:3] / jnp.abs(z[1:3])
    turned = (0.9 * phases + 0.1 * z[1:3]) * jnp.exp(1j * jnp.array([x, y * y]))
    return jnp.concatenate([jnp.array([1.4 - x * x + 0.3 * y + 1j * x]), turned, 0.05 * z[3:] + turned[0] * turned[1]])


def turns(count):
    """Return the two shifts of `turning`, on so many complex numbers."""
    weights = np.vstack([[[0, 0], [1, 0], [0, 1]], np.ones((count - 3, 2))])
    return [lambda z, angle, w=w: z * jnp.exp(1j * angle * w) for w in weights.T]


def turned_by(points):
    """Return the angles that a Henon orbit (period, 2) turns those by."""
    return np.angle(np.exp(1j * np.array([points[:, 0].sum(), (points[:, 1] ** 2).sum()])))
