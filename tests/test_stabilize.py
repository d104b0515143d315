"""`stabilize` against a plain NumPy iteration of the paper's Eq. 1."""

import math
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import upo_jax as upo
from upo_jax.search.seeds import stabilised

HENON = upo.builtin("henon")
HARMONICS = np.linspace(1, 3, 64)
COUPLING = 0.4 * np.random.default_rng(0).normal(size=(8, 8))


def equation_1(f, starts, period, matrices, step, iterations, modulus=None):
    """Iterate r <- r + step C (f^period(r) - r). `f` takes coordinates first: (dim, k, n)."""
    r = np.repeat(np.asarray(starts, float).T[:, None], len(matrices), axis=1)
    angles = [(axis, m) for axis, m in enumerate(modulus or ()) if m]
    for _ in range(iterations):
        image = r
        for _ in range(period):
            image = np.array(f(image))
        defect = image - r
        for axis, m in angles:
            defect[axis] = (defect[axis] + m / 2) % m - m / 2
        r = r + step * np.einsum("kij,jkn->ikn", matrices, defect)
        for axis, m in angles:
            r[axis] %= m
    return r.transpose(1, 2, 0)


def henon(r, a=1.4, b=0.3):
    return [a - r[0] ** 2 + b * r[1], r[0]]


def ikeda(r):
    z = r[0] + 1j * r[1]
    z = 1 + 0.9 * z * np.exp(0.4j - 6j / (1 + abs(z) ** 2))
    return [z.real, z.imag]


def coupled_henon(r):
    first, second = henon(r[:2])[0], henon(r[2:])[0]
    return [0.95 * first + 0.05 * second, r[0], 0.95 * second + 0.05 * first, r[2]]


def standard(r):
    return [r[0] + r[1] + np.sin(r[0]), r[1] + np.sin(r[0])]


def three_sines(x):
    return lax.scan(lambda x, a: (a * jnp.sin(x[::-1]) + 0.1, None), x, jnp.array([1.1, 1.2, 1.3]))[0]


def ring(x, xp):
    return x + 0.3 + 0.1 * xp.sin(math.tau * xp.roll(x, 1, axis=0))


def of(f, dim, **arguments):
    return lambda: upo.Map(f, np.zeros(dim), **arguments)


# Each is a system, the same map in NumPy, and its moduli.
MAPS = {
    "logistic": (lambda: upo.builtin("logistic", r=3.7), lambda x: 3.7 * x * (1 - x), None),
    "henon": (lambda: HENON, henon, None),
    "ikeda": (lambda: upo.builtin("ikeda"), ikeda, None),
    "four dimensions": (lambda: upo.builtin("coupled_henon"), coupled_henon, None),
    "torus": (lambda: upo.builtin("standard"), standard, [math.tau] * 2),
    "cylinder": (
        of(lambda r: jnp.array([0.5 * r[0] + 3 * jnp.cos(math.tau * r[1]), r[1] + r[0]]), 2, wrap=[None, 1]),
        lambda r: [0.5 * r[0] + 3 * np.cos(math.tau * r[1]), r[1] + r[0]],
        [None, 1],
    ),
    "eight dimensions, some angles": (
        of(lambda x: ring(x, jnp), 8, wrap=[1, None] * 4),
        lambda x: ring(x, np),
        [1, None] * 4,
    ),
    "matmul in eight": (
        of(lambda x: jnp.tanh(COUPLING @ x), 8),
        lambda x: np.tanh(np.tensordot(COUPLING, x, 1)),
        None,
    ),
    "matmul in two": (
        of(lambda x, w: w @ jnp.cos(x), 2, params={"w": COUPLING[:2, :2]}),
        lambda x: np.tensordot(COUPLING[:2, :2], np.cos(x), 1),
        None,
    ),
    "long sum": (
        of(lambda x: jnp.sin(x[:, None] * HARMONICS).mean(axis=1), 2),
        lambda x: np.sin(x[..., None] * HARMONICS).mean(axis=-1),
        None,
    ),
    "where": (
        of(lambda x: jnp.where(x < 0.3, x / 0.3, (1 - x) / 0.7), 1),
        lambda x: np.where(x < 0.3, x / 0.3, (1 - x) / 0.7),
        None,
    ),
    "cond": (
        of(lambda r: lax.cond(r[0] > r[1], lambda: 0.9 * r[::-1], lambda: 1 - r**2), 2),
        lambda r: np.where(r[0] > r[1], 0.9 * r[::-1], 1 - r**2),
        None,
    ),
    "scan": (
        of(three_sines, 2),
        lambda x: 1.3 * np.sin(1.2 * np.sin(1.1 * np.sin(x[::-1]) + 0.1)[::-1] + 0.1)[::-1] + 0.1,
        None,
    ),
    "at.set and exp": (
        of(lambda r: jnp.roll(r, 1).at[0].set(jnp.exp(-5 * r[0] ** 2) - 0.5 * r[2]), 3),
        lambda r: [np.exp(-5 * r[0] ** 2) - 0.5 * r[2], r[0], r[1]],
        None,
    ),
    "solve, at.add and copysign": (
        of(lambda x: jnp.linalg.solve(np.eye(2) + COUPLING[:2, :2], jnp.copysign(x, x - 0.4)).at[0].add(x[1]), 2),
        lambda x: (
            np.tensordot(np.linalg.inv(np.eye(2) + COUPLING[:2, :2]), np.copysign(x, x - 0.4), 1) + [x[1], 0 * x[1]]
        ),
        None,
    ),
    "constant, with a parameter unused": (
        of(lambda r, unused=1.5: jnp.array([0.25, 0.5]), 2),
        lambda r: [0 * r[0] + 0.25, 0 * r[0] + 0.5],
        None,
    ),
}


def problem(dim, count, matrices=3):
    rng = np.random.default_rng([dim, count])
    return rng.uniform(0.2, 0.6, (count, dim)), rng.normal(size=(matrices, dim, dim)) / dim


def assert_close(actual, expected, tolerance=1e-10):
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, strict=True)


@pytest.mark.parametrize("name", MAPS)
def test_equation_1(name):
    make, f, modulus = MAPS[name]
    system = make()
    starts, matrices = problem(system.dim, 131)
    for period in (1, 2, 5):
        arguments = starts, period, matrices, 0.01, 4
        assert_close(upo.stabilize(system, *arguments), equation_1(f, *arguments, modulus))


@pytest.mark.parametrize("name", ["henon", "torus", "matmul in eight", "cond", "scan", "solve, at.add and copysign"])
def test_single_precision(name):
    make, f, modulus = MAPS[name]
    system = make()
    starts, matrices = problem(system.dim, 7)
    ends = upo.stabilize(system, starts, 2, matrices, 0.01, 3, dtype="float32")
    assert_close(ends, equation_1(f, starts, 2, matrices, 0.01, 3, modulus), 1e-5)
    assert (ends == ends.astype(np.float32)).all()


@pytest.mark.parametrize(
    ("count", "matrices"), [(1, 1), (127, 2), (128, 1), (129, 8), (4099, 3), (2, 37), (0, 2), (5, 0)]
)
def test_awkward_sizes(count, matrices):
    starts, c = problem(2, count, matrices)
    assert_close(upo.stabilize(HENON, starts, 3, c, 0.01, 3), equation_1(henon, starts, 3, c, 0.01, 3))


def test_every_period_is_made_up_rightly_of_unrolled_blocks():
    """A rotation forgets no step and amplifies no rounding."""
    c, s = math.cos(1), math.sin(1)

    def rotation(r):
        return [c * r[0] - s * r[1], s * r[0] + c * r[1]]

    system, (starts, matrices) = upo.Map(rotation, [1, 0]), problem(2, 3)
    for period in [*range(1, 35), 101, 10_000]:
        arguments = starts, period, matrices, 0.1, 2
        assert_close(upo.stabilize(system, *arguments), equation_1(rotation, *arguments))


def test_sines_and_cosines_are_right_to_rounding():
    """One whole step of the identity matrix gives f itself."""
    system = upo.Map(lambda r: jnp.array([r[0], jnp.sin(r[0]) + 2 * jnp.cos(r[0])]), [0, 0])
    x = np.concatenate([np.linspace(-10, 10, 2001), np.pi / 2 * np.arange(-9, 9), np.geomspace(1e-9, 1e7, 500)])
    ends = upo.stabilize(system, np.stack([x, 0 * x], axis=1), 1, [np.eye(2)], 1, 1)
    assert_close(ends[0, :, 1], np.sin(x) + 2 * np.cos(x), 2e-15)


def test_no_iterations_return_the_starts():
    starts, matrices = problem(2, 5)
    assert_close(upo.stabilize(HENON, starts, 4, matrices, 0.1, 0), np.stack([starts] * 3), 0)


def test_a_lane_that_escapes_spoils_no_other():
    ends = upo.stabilize(HENON, [[0.5, 0.5], [1e3, 0], [math.nan, 0], [0.9, 0.9]], 1, [np.eye(2)], 0.1, 2000)[0]
    assert not np.isfinite(ends[1:3]).all(axis=1).any()
    assert_close(ends[[0, 3]], np.full((2, 2), (math.sqrt(0.49 + 5.6) - 0.7) / 2))


def test_functions_that_differ_in_a_constant_share_no_kernel():
    for slope in (0.5, 0.5 + 1e-12):
        slopes = jnp.array([slope])
        system = upo.Map(lambda x, slopes=slopes: slopes * x, [0.0])
        assert_close(upo.stabilize(system, [[1.0]], 1, [[[1.0]]], 1, 1), np.array([[[slope]]]), 1e-15)


@contextmanager
def compilations():
    events = []

    def count(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


def test_a_new_step_period_start_set_or_parameter_compiles_nothing():
    def mirrored(r, a=1.4, b=0.3):
        return [r[1], a - r[1] ** 2 + b * r[0]]

    system, (starts, matrices) = upo.Map(mirrored, [0.1, 0.1]), problem(2, 300)
    with compilations() as first:
        upo.stabilize(system, starts, 2, matrices, 0.1, 2)
    others = [(1, 1, 0.01, 1.3), (5000, 7, 0.002, 1), (129, 3, 0.03, np.float64(1.2))]
    with compilations() as later:
        for count, period, step, a in others:
            starts, matrices = problem(2, count, matrices=period)
            arguments = starts, period, matrices, step, period
            expected = equation_1(lambda r, a=a: mirrored(r, a), *arguments)
            assert_close(upo.stabilize(system.with_params(a=a), *arguments), expected)
    assert first and not later


def test_starts_that_share_a_lane_keep_their_own_matrices(monkeypatch):
    monkeypatch.setattr(stabilised, "_LONG", 0)
    starts, matrices = np.random.default_rng(0).uniform(0, 0.3, (7, 2)), upo.signed_permutations(2)
    found = upo.stabilize(HENON, starts, 3, matrices, 0.01, 10)
    np.testing.assert_allclose(found, equation_1(henon, starts, 3, matrices, 0.01, 10), rtol=0, atol=1e-12)
