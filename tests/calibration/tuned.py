"""The systems that the search was tuned on."""

import jax
import jax.numpy as jnp
import numpy as np
from fields import bounce, skew_tent
from reference import HENON_COUNTS, LORENZ, OTHER_HENON, ROSSLER

import upo_jax as upo
from calibration.known import Case, by_points, by_sign_changes, by_words, full_shift, toral
from upo_jax.systems import gallery

CAT, GOLDEN = np.array([[2, 1], [1, 1]]), np.array([[1, 1], [1, 0]])
HENON = {period: HENON_COUNTS[period] for period in range(1, 17)}
# At energy 1/8, the times of the straight orbits, of the curved ones, and of the two that go round.
HENON_HEILES = [7.54325941268] * 3 + [6.90059944765] * 3 + [6.07561578432] * 2


def disks(apart):
    return lambda: upo.Map(bounce, params={"apart": apart}, bounds=[(-1.2, 1.2), (-1, 1)])


def lozi(r, a=1.7, b=0.5):
    return jnp.array([1 - a * jnp.abs(r[0]) + r[1], b * r[0]])


def lozi_words(a, b, longest):
    pieces = [(np.array([[side * a, 1], [b, 0]]), np.array([1.0, 0])) for side in (1, -1)]
    return by_words(pieces, lambda x: x[0] > 0, longest)


def quadratic(r, c=-0.122561 + 0.744862j):
    z = (r[0] + 1j * r[1]) ** 2 + c
    return jnp.array([z.real, z.imag])


def sine(xp, x):
    return 0.97 * xp.sin(np.pi * x)


def shaken_cat(r):
    x = r[0] + 0.03 * jnp.sin(2 * np.pi * r[1])
    return CAT @ jnp.array([x, r[1]]) % 1


def henon_heiles():
    def energy(r):
        return r @ r / 2 + r[0] ** 2 * r[1] - r[1] ** 3 / 3

    turn = np.kron([[0, 1], [-1, 0]], np.eye(2))
    return upo.Flow(lambda r: turn @ jax.grad(energy)(r), [0, -0.15, 0.47, 0], conserved=energy, level=1 / 8)


def rings(r):
    """Circles of radii 1, 2 and 3 are cycles, with the angular velocities 2, 5 and 10."""
    square = r @ r
    return (1 + square) * jnp.array([-r[1], r[0]]) - 0.02 * (square - 1) * (square - 4) * (square - 9) * r


CASES = {
    "logistic": Case(lambda: upo.builtin("logistic"), full_shift(2, 12)),
    "open logistic": Case(lambda: upo.Map(lambda x: 6 * x * (1 - x), bounds=[(0, 1)]), full_shift(2, 11)),
    "steep logistic": Case(lambda: upo.Map(lambda x: 1000 * x * (1 - x), bounds=[(0, 1)]), full_shift(2, 8)),
    "logistic in a window": Case(
        lambda: upo.Map(lambda x: 3.835 * x * (1 - x), [0.3]),
        by_points(lambda n: int(np.linalg.matrix_power(GOLDEN, n).trace()) + 1 + 3 * (n % 3 == 0), 14),
    ),
    "logistic in its cascade": Case(
        lambda: upo.Map(lambda x: 3.5 * x * (1 - x), bounds=[(0, 1)]),
        lambda: dict(enumerate([2, 1, 0, 1, 0, 0, 0, 0], 1)),
    ),
    "Chebyshev": Case(lambda: upo.Map(lambda x: 4 * x**3 - 3 * x, [0.3]), full_shift(3, 8)),
    "sine": Case(lambda: upo.Map(lambda x: sine(jnp, x), bounds=[(0.01, 0.99)]), by_sign_changes(sine, 0.01, 0.99, 11)),
    "skew tent 0.2": Case(lambda: upo.Map(skew_tent, params={"c": 0.2}, bounds=[(0, 1)]), full_shift(2, 16)),
    "skew tent 0.05": Case(lambda: upo.Map(skew_tent, params={"c": 0.05}, bounds=[(0, 1)]), full_shift(2, 10)),
    "pruned skew tent": Case(
        lambda: upo.Map(lambda x: jnp.where(x < 0.5, 3 * x - 0.1, 1.93 - 2 * x), bounds=[(0, 1)]),
        by_words(
            [(np.array([[3.0]]), np.array([-0.1])), (np.array([[-2.0]]), np.array([1.93]))],
            lambda x: (x[0] >= 0.5) if 0 <= x[0] <= 1 else -1,
            12,
        ),
    ),
    "continued fractions of 1 and 2": Case(
        lambda: upo.Map(lambda x: 1 / x - jnp.where(x > 0.5, 1, 2), bounds=[(1 / 3, 0.9)]), full_shift(2, 10)
    ),
    "circle of degree 3": Case(
        lambda: upo.Map(lambda x: (3 * x + 0.25 * jnp.sin(2 * np.pi * x) + 0.1) % 1, [0.3]), toral([[3]], 7)
    ),
    "cat": Case(lambda: upo.Map(lambda r: CAT @ r % 1, bounds=[(0, 1)] * 2), toral(CAT, 8)),
    "shaken cat": Case(lambda: upo.Map(shaken_cat, [0.1, 0.3], wrap=[1, 1]), toral(CAT, 8)),
    "Henon": Case(lambda: upo.builtin("henon"), lambda: HENON),
    "Henon in wide bounds": Case(lambda: upo.Map(gallery.henon, bounds=[(-1e8, 1e8)] * 2), lambda: HENON),
    "Henon in odd units": Case(
        lambda: upo.Map(lambda r: np.array([1e-7, 1e5]) * gallery.henon(r / np.array([1e-7, 1e5])), [1e-8, 1e4]),
        lambda: HENON,
    ),
    "Henon round a sink": Case(
        lambda: upo.builtin("henon").with_params(a=1.3), lambda: {p: OTHER_HENON[1.3, 0.3, p][0] for p in (14, 16)}
    ),
    "horseshoe": Case(
        lambda: upo.Map(lambda r: jnp.array([6 - r[0] ** 2 - r[1], r[0]]), bounds=[(-4, 4)] * 2), full_shift(2, 13)
    ),
    "Lozi": Case(lambda: upo.Map(lozi, [0.1, 0.1]), lozi_words(1.7, 0.5, 13)),
    "rabbit": Case(lambda: upo.Map(quadratic, [0, 0]), full_shift(2, 10)),
    "disks 6 apart": Case(disks(6.0), full_shift(2, 10)),
    "disks 100 apart": Case(disks(100.0), full_shift(2, 8)),
    "disks 1,000 apart": Case(disks(1000.0), full_shift(2, 6)),
    "Lorenz": Case(lambda: upo.builtin("lorenz"), lambda: full_shift(2, 9)() | {1: 0}),
    "Lorenz by duration": Case(
        lambda: upo.Flow(gallery.lorenz, [1.0, 1.0, 20.0]), lambda: [row[1] for row in LORENZ if row[1] <= 5], 5
    ),
    "Rossler": Case(lambda: upo.builtin("rossler"), lambda: {p: sum(r[0] == p for r in ROSSLER) for p in range(1, 8)}),
    "Henon-Heiles": Case(henon_heiles, lambda: HENON_HEILES, 7.6),
    "nested rings": Case(lambda: upo.Flow(rings, [2.5, 0.0]), lambda: [2 * np.pi / w for w in (2, 5, 10)], 4),
    "forced double well": Case(
        lambda: upo.Flow(lambda x, t: x - x**3 + 0.2 * jnp.cos(t), [0.5], forcing_period=2 * np.pi),
        lambda: {1: 3, 2: 0},
    ),
}
