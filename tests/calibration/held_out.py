"""Systems that were written once the search had been tuned. Do not tune on them: move one to `tuned` first."""

import jax.numpy as jnp
import numpy as np
from reference import HENON_COUNTS, LORENZ, ROSSLER

import upo_jax as upo
from calibration.known import Case, by_points, by_sign_changes, by_words, full_shift, subshift, toral
from upo_jax.systems import gallery

TRIBONACCI = np.array([[1, 1, 1], [1, 0, 0], [0, 1, 0]])
TURN = np.linalg.qr(np.array([[1.0, 2, 0.5], [-1, 0.3, 2], [0.7, -1, 1]]))[0]


def ricker(xp, x):
    return x * xp.exp(3.1 * (1 - x))


def gauss(xp, x):
    return xp.exp(-6.2 * x * x) - 0.52


def cubic_julia(r):
    z = (r[0] + 1j * r[1]) ** 3 + (0.9 + 0.8j)
    return jnp.array([z.real, z.imag])


def collision(r):
    """The normal form of a border collision."""
    trace, determinant = jnp.where(r[0] > 0, np.array([-1.7, 0.3]), np.array([1.4, 0.25]))
    return jnp.array([trace * r[0] + r[1] + 1, -determinant * r[0]])


def open_baker(r):
    strip = jnp.where(r[0] < 0.3, 0, jnp.where(r[0] < 0.7, 1, 2))
    return jnp.array([9 * (r[0] - 0.1 - 0.35 * strip), 0.05 * r[1] + 0.1 + 0.3 * strip])


def all_three_disks(r, apart=12.0):
    """Seen from the disk that was last hit, with no mirror: each bounce turns left or right. A miss is NaN."""
    way, start = (jnp.array([jnp.cos(a), jnp.sin(a)]) for a in (r[0] + jnp.arcsin(r[1]), r[0]))
    side = jnp.sign(start[1] + apart * way[1])
    offset = start - apart * jnp.array([np.cos(np.pi / 6), side / 2])
    normal = offset - (offset @ way + jnp.sqrt((offset @ way) ** 2 - offset @ offset + 1)) * way
    inward = jnp.array([-0.5, -side * np.sqrt(0.75)])
    arc = jnp.arctan2(inward[0] * normal[1] - inward[1] * normal[0], inward @ normal)
    return jnp.array([arc, normal[0] * way[1] - normal[1] * way[0]])


def subcritical(r):
    """A focus that attracts, inside cycles of radii 1/2 and 2 and angular velocities 1.25 and 5. z follows."""
    square = r[:2] @ r[:2]
    plane = (1 + square) * jnp.array([-r[1], r[0]]) - 0.2 * (square - 0.25) * (square - 4) * r[:2]
    return jnp.append(plane, r[0] * r[1] - 2 * r[2])


CASES = {
    "Ricker": Case(lambda: upo.Map(lambda x: ricker(jnp, x), bounds=[(0.01, 3)]), by_sign_changes(ricker, 0.01, 3, 10)),
    "Gauss": Case(lambda: upo.Map(lambda x: gauss(jnp, x), [0.1]), by_sign_changes(gauss, -1, 1, 12)),
    "Chebyshev of degree 5, tiny": Case(
        lambda: upo.Map(lambda x: x * (5 - 20e18 * x**2 + 16e36 * x**4), bounds=[(-1e-9, 1e-9)]), full_shift(5, 5)
    ),
    "open tent, far from zero": Case(
        lambda: upo.Map(lambda x: 1000 + 40 * (0.5 - jnp.abs(x - 1000.5)), bounds=[(999, 1002)]), full_shift(2, 7)
    ),
    "Markov map of the golden mean": Case(
        lambda: upo.Map(
            lambda x: jnp.where(x < 0.5, 4 * x - 0.2, 4 * (x - 0.6) * (0.5 + 0.1 * x) + 0.02), bounds=[(0, 0.78)]
        ),
        subshift([[1, 1], [1, 0]], 14),
    ),
    "circle of degree -2": Case(
        lambda: upo.Map(lambda x: (-2 * x + 0.8 * jnp.sin(x) + 1) % (2 * np.pi), bounds=[(0, 2 * np.pi)]),
        toral([[-2]], 11),
    ),
    "three-torus": Case(
        lambda: upo.Map(lambda r: TRIBONACCI @ r % 1, [0.1, 0.2, 0.7], wrap=[1] * 3), toral(TRIBONACCI, 11)
    ),
    "solenoid": Case(
        lambda: upo.Map(
            lambda r: jnp.array([2 * r[0], r[1] / 4 + jnp.cos(r[0]) / 2, r[2] / 4 + jnp.sin(r[0]) / 2]),
            [1.0, 0, 0],
            wrap=[2 * np.pi, None, None],
        ),
        toral([[2]], 11),
    ),
    "cubic Julia dust": Case(lambda: upo.Map(cubic_julia, bounds=[(-2, 2)] * 2), full_shift(3, 7)),
    "border collision": Case(
        lambda: upo.Map(collision, bounds=[(-30, 30)] * 2),
        by_words(
            [(np.array([[t, 1], [-d, 0]]), np.array([1.0, 0])) for t, d in ((1.4, 0.25), (-1.7, 0.3))],
            lambda x: x[0] > 0,
            13,
        ),
    ),
    "open baker": Case(lambda: upo.Map(open_baker, bounds=[(0, 1)] * 2), full_shift(3, 7)),
    "steep horseshoe": Case(
        lambda: upo.Map(lambda r: jnp.array([1 - 400 * r[0] ** 2 + r[1], -0.7 * r[0]]), bounds=[(-1, 1)] * 2),
        full_shift(2, 10),
    ),
    "horseshoe beside a doubling": Case(
        lambda: upo.Map(
            lambda r: jnp.array([8 - r[0] ** 2 + 0.5 * r[1], r[0], 5 * r[2] * (1 - r[2])]),
            bounds=[(-5, 5), (-5, 5), (0, 1)],
        ),
        full_shift(4, 6),
    ),
    "Henon turned in three dimensions": Case(
        lambda: upo.Map(
            lambda r: TURN @ jnp.append(gallery.henon((s := TURN.T @ r)[:2]), 0.4 * s[2] + s[0] * s[1]), [0.1, 0.1, 0.1]
        ),
        lambda: {period: HENON_COUNTS[period] for period in range(1, 16)},
    ),
    "disks 12 apart, with no mirror": Case(
        lambda: upo.Map(all_three_disks, bounds=[(-1.2, 1.2), (-1, 1)]), by_points(lambda n: 2**n, 8)
    ),
    "Lorenz turned and slowed": Case(
        lambda: upo.Flow(lambda r: 1e-5 * TURN @ gallery.lorenz(1e3 * TURN.T @ r), TURN @ np.array([1e-3, 1e-3, 0.02])),
        lambda: [100 * row[1] for row in LORENZ if row[1] <= 4],
        400,
    ),
    "Rossler by duration": Case(
        lambda: upo.Flow(gallery.rossler, [1.0, -5.0, 0.0]), lambda: [row[1] for row in ROSSLER if row[1] <= 30], 30
    ),
    "subcritical Hopf": Case(lambda: upo.Flow(subcritical, [1.5, 0, 0]), lambda: [2 * np.pi / 1.25, 2 * np.pi / 5], 6),
}
