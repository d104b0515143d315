"""The compiler against `jax.vmap`, and its elementary functions against many digits."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import simulated_gpu
from jax import lax

import upo_jax  # noqa: F401
from upo_jax.backend import devices
from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import Each, Table

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, np.inf, -np.inf, np.nan, 1e30, -1e-30]
TABLE = np.linspace(-2, 3, 100)


def _applied(f, _, *rows):
    return f(*rows)


def fused(f, *arrays, route="fused CPU"):
    taken = Route()
    results = taken.mapped(_applied, f, len(arrays[0]), *map(Each, arrays), work=1)
    assert str(taken) == route
    return results


def assert_as_vmap(f, *arrays, ulps=8, floor=0.0, **options):
    with devices.own_settings():
        expected = jax.jit(jax.vmap(f))(*arrays)
    for found, wanted in zip(jax.tree.leaves(fused(f, *arrays, **options)), jax.tree.leaves(expected), strict=True):
        assert (found.dtype, found.shape) == (wanted.dtype, wanted.shape)
        if found.dtype.kind in "fc":
            limits = np.finfo(found.dtype)
            np.testing.assert_allclose(found, wanted, ulps * limits.eps, max(ulps * limits.eps * floor, limits.tiny))
        else:
            np.testing.assert_array_equal(found, wanted)


def pairs(dtype=np.float64):
    values = np.concatenate([SPECIAL, np.random.default_rng(0).normal(size=20) * 3]).astype(dtype)
    return np.repeat(values, len(values)), np.tile(values, len(values))


def vectors(size=5, dtype=np.float64, count=67):
    return np.random.default_rng(1).normal(size=(count, size)).astype(dtype)


def _of_two_numbers(x, y):
    exact = (
        "add subtract multiply divide remainder fmod maximum minimum fmax fmin copysign heaviside less greater_equal"
    )
    binary = [getattr(jnp, name)(x, y) for name in f"{exact} equal not_equal arctan2 hypot power".split()]
    names = "negative abs sign floor ceil round trunc sqrt cbrt square signbit isnan isinf isfinite nan_to_num"
    names += " exp expm1 log log1p log2 log10 sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh"
    others = [lax.rsqrt(x), lax.round(x), jax.nn.sigmoid(x), lax.erf(x), x**3, x**-2, jnp.clip(x, -1, y), x % 1]
    return binary, [getattr(jnp, name)(x) for name in names.split()], others, x.astype(np.int32), x.astype(np.uint8)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_functions_of_numbers_agree_with_vmap_at_special_values(dtype):
    assert_as_vmap(_of_two_numbers, *pairs(dtype), ulps=64)  # XLA's own log1p is 40 units off


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint32, np.int8])
def test_integers_agree_with_vmap(dtype):
    def f(a, b):
        shifts = lax.shift_left(a, b), lax.shift_right_logical(a, b), lax.shift_right_arithmetic(a, b)
        sums = a + b, a - b, a * b, a // b, a % b, lax.div(a, b), lax.rem(a, b), a**2, -a, abs(a), jnp.sign(a)
        return sums, shifts, a & b, a | b, a ^ b, ~a, a < b, jnp.maximum(a, b), a.astype(float), a.astype(bool)

    values = np.array([0, 1, -1, 2, -7, 5, 31, 32, 64, 100]).astype(dtype)
    values = np.concatenate([values, np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)])
    assert_as_vmap(f, np.repeat(values, len(values)), np.tile(values, len(values)))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        *[(name, "any") for name in ("sin", "cos", "tan", "atan", "asinh", "tanh", "cbrt")],
        *[(name, "exponents") for name in ("exp", "expm1", "sinh", "cosh")],
        *[(name, "positive") for name in ("log", "log1p")],
        *[(name, "unit") for name in ("asin", "acos", "atanh")],
        ("acosh", "above one"),
    ],
)
def test_elementary_functions_are_good_to_a_few_units_in_the_last_place(name, arguments):
    rng = np.random.default_rng(2)
    sizes = np.concatenate(
        [10 ** rng.uniform(-300, 300, 150), 10 ** rng.uniform(-3, 10, 250), np.pi / 2 * np.arange(1, 60)]
    )
    signs = rng.choice([-1, 1], len(sizes))
    x = {
        "any": sizes * signs,
        "exponents": sizes % 705 * signs,
        "positive": np.concatenate([sizes, 1 + sizes % 1e-3]),
        "unit": np.concatenate([sizes % 1 * signs, 1 - 10 ** rng.uniform(-15, 0, 50)]),
        "above one": 1 + sizes,
    }[arguments]
    with mpmath.workprec(1200):
        function = getattr(mpmath, name) if name != "cbrt" else lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x))
        exact = np.array([float(function(mpmath.mpf(value))) for value in x])
    assert np.max(np.abs(fused(getattr(lax, name), x) - exact) / np.spacing(np.abs(exact))) <= 4


def test_powers_and_remainders_are_good_at_any_size():
    rng = np.random.default_rng(3)
    x = 10 ** rng.uniform(-20, 20, 300)
    y = rng.uniform(-690, 690, 300) / np.log(x)
    with mpmath.workprec(200):
        exact = np.array([float(mpmath.power(a, b)) for a, b in zip(x, y)])
    powers, remainders = fused(lambda x, y: (x**y, lax.rem(x, y)), x, y)
    assert np.max(np.abs(powers - exact) / np.spacing(exact)) <= 4
    np.testing.assert_array_equal(remainders, np.fmod(x, y))


def _index(x):
    """From well below any axis to well beyond."""
    return (6 * x).astype(np.int32)


def _complex(x):
    z, w = x[0] + 1j * x[1], x[2] + 1j * x[3]
    return z * w, z / w, z**2, z**w, jnp.exp(z), jnp.log(z), jnp.sqrt(z), jnp.sin(z), abs(z), jnp.angle(z), z.conj()


def _collatz(x):
    def step(state):
        return lax.cond(state[0] % 2 == 0, lambda n: n // 2, lambda n: 3 * n + 1, state[0]), state[1] + x

    return lax.while_loop(lambda state: state[0] > 1, step, (abs(_index(9 * x[0])), x))


def _in_memory(x):
    def write(i, array):
        return array.at[(7 * i + _index(x[0])) % 90].add(array[_index(9 * x[1]) + i] + x[2])

    first = jnp.zeros(90).at[:5].set(x)
    return first, lax.fori_loop(0, abs(_index(x[3])), write, first), first[_index(x[4])]


def _exchanged(x):
    start = (jnp.full(70, x[0]), jnp.full(70, x[1]))
    return lax.fori_loop(0, abs(_index(x[2])), lambda i, pair: (pair[1].at[i].set(pair[0][0]), pair[0]), start)


@jax.custom_jvp
def _with_rule(x):
    return jnp.round(x)


_with_rule.defjvp(lambda x, t: (_with_rule(*x), 3 * t[0]))


def _matrix(x):
    return jnp.outer(x[:3], x[2:]) + jnp.array([[0.0, 3, 0], [0, 0, 3], [3, 0, 0]])


PROGRAMS = {
    "complex": _complex,
    "moves": lambda x: (
        jnp.roll(x, 2),
        x[::-2],
        jnp.pad(x, 1),
        jnp.tile(x, 2),
        jnp.stack([x, -x]).T.ravel(),
        jnp.diff(x),
    ),
    "reductions": lambda x: (x.sum(), x.prod(), x.max(), x.argmin(), (x > 0).any(), x.cumsum(), lax.cummax(x), x @ x),
    "no numbers": lambda x: (
        x[:0].min(initial=9),
        x[:0].max(initial=-9),
        _index(x)[:0].min(initial=9),
        (x[:0] > 0).all(),
    ),
    "products": lambda x: (
        np.sin(np.outer(TABLE[:27], TABLE[:20])) @ jnp.tile(x, 4),
        jnp.tile(x, (7, 3)) @ jnp.tile(x, (15, 1)),
    ),
    "reads": lambda x: (x[_index(x[0])], jnp.take(x, _index(x)), jnp.asarray(TABLE)[_index(20 * x)]),
    "slices": lambda x: (lax.dynamic_slice(x, [_index(x[0])], [2]), lax.dynamic_update_slice(x, x[:2], [_index(x[1])])),
    "writes": lambda x: (x.at[_index(x[0])].set(9.0), x.at[_index(x)].add(x), x.at[_index(x)].max(0.0, mode="clip")),
    "sorts": lambda x: (jnp.sort(x), jnp.argsort(jnp.round(x)), jnp.median(x), jnp.searchsorted(TABLE, x[0])),
    "interpolation": lambda x: (jnp.interp(x[0], TABLE, TABLE**2), jnp.polyval(x, x[1])),
    "half turns": lambda x: (jnp.sinc(x), [getattr(lax, name, jnp.abs)(3 * x) for name in ("sinpi", "cospi", "tanpi")]),
    "solves": lambda x: (jnp.linalg.solve(_matrix(x), x[:3]), jnp.linalg.det(_matrix(x)), jnp.linalg.inv(_matrix(x))),
    "cholesky": lambda x: jnp.linalg.cholesky(_matrix(x) @ _matrix(x).T + jnp.eye(3)),
    "loops": _collatz,
    "scan": lambda x: lax.scan(lambda a, b: (a * b + 1, a), x[0], x, reverse=True),
    "switch": lambda x: lax.switch(_index(x[0] / 3), [jnp.sin, jnp.flip, lambda x: x * x[1]], x),
    "piecewise": lambda x: (jnp.piecewise(x[0], [x[0] < 0], [jnp.cos, 2.0]), jnp.select([x < -1, x > 1], [x, -x])),
    "memory": _in_memory,
    "exchanged": _exchanged,
    "rules": lambda x: (
        jax.jacfwd(lambda x: _with_rule(x) * jax.nn.softplus(x))(x),
        jax.checkpoint(jnp.linalg.norm)(x),
    ),
    "slopes of a solve": jax.jacfwd(lambda x: jnp.linalg.solve(_matrix(x), x[:3])),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_agree_with_vmap(name):
    assert_as_vmap(PROGRAMS[name], vectors(), ulps=200, floor=1)


def _multiplied(_, lane, x, matrix):
    return matrix[:, 1:].T @ x


def test_a_matrix_that_all_lanes_share_is_multiplied_where_it_lies():
    x, matrix, route = vectors(20), vectors(30, count=20), Route()
    found = route.mapped(_multiplied, None, len(x), Each(x), Table(matrix), work=1)
    np.testing.assert_allclose(found, x @ matrix[:, 1:], atol=1e-13)
    assert str(route) == "fused CPU"


def _all_programs(x):
    return [program(x) for program in PROGRAMS.values()], _of_two_numbers(x[0], x[1])


def test_the_code_of_a_gpu_agrees_with_vmap_and_assembles(card, tmp_path):
    assert_as_vmap(_all_programs, vectors(), ulps=200, floor=1, route="fused GPU")
    assert "upo_kernel" in simulated_gpu.assembled(card.modules[0], tmp_path)


# Each is exact or rounded once, so that no difference in the last place can grow.
_EXACT = [
    lambda a, b, c: a + b,
    lambda a, b, c: a - b[::-1],
    lambda a, b, c: jnp.floor(a * b),
    lambda a, b, c: jnp.ceil(a / b),
    lambda a, b, c: a % b,
    lambda a, b, c: lax.rem(a, b),
    lambda a, b, c: jnp.where(a < b, c, -a),
    lambda a, b, c: jnp.maximum(a, b.min()),
    lambda a, b, c: jnp.sort(a) + b.argmax(),
    lambda a, b, c: a[b.astype(np.int32)],
    lambda a, b, c: a.at[b[0].astype(np.int32)].set(c[1]),
    lambda a, b, c: jnp.take(a, b.astype(np.int32), mode="fill"),
    lambda a, b, c: (a.astype(np.int32) // b.astype(np.int32) % 5).astype(a.dtype),
    lambda a, b, c: jnp.roll(a, jnp.clip(b[2], -9, 9).astype(np.int32)),
]


def _random_program(rng, depth):
    """Return a function of three vectors, with loops and branches that differ between lanes."""

    def operation():
        kind = rng.integers(-3 if depth else 0, len(_EXACT))
        if kind >= 0:
            return _EXACT[kind]
        f, g = _random_program(rng, depth - 1), _random_program(rng, depth - 1)
        return [
            lambda a, b, c: lax.cond(a[0] < b[1], f, g, a, b, c),
            lambda a, b, c: lax.fori_loop(0, b[0].astype(np.int32) % 4, lambda _, a: f(a, b, c), a),
            lambda a, b, c: lax.scan(lambda a, x: (f(a, b + x, c), a[1]), a, c)[1],
        ][kind]

    steps = [(operation(), rng.integers(0, 3 + k, 3)) for k in range(2 + 2 * depth)]

    def program(*values):
        values = list(values)
        for step, operands in steps:
            values.append(step(*(values[k] for k in operands)))
        return jnp.where(jnp.isfinite(values[-1]), values[-1], values[-2]) + jnp.nan_to_num(values[3], 1, 2, 3, 4)

    return program


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_agree_with_vmap(seed, request):
    rng, route = np.random.default_rng(seed), "fused GPU" if seed % 4 == 3 else "fused CPU"
    if route == "fused GPU":
        request.getfixturevalue("card")
    values = np.concatenate([SPECIAL[2:-2], rng.integers(-24, 24, 60) / 4]).astype(
        [np.float64, np.float32][seed % 3 == 2]
    )
    assert_as_vmap(_random_program(rng, 2), *rng.choice(values, (3, 101, 4)), ulps=2, route=route)
