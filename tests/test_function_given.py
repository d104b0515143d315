"""A system is the function that was given: with its own rules, callbacks and constants, as they were then."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from reference import HENON_BEST

import upo_jax as upo
from upo_jax.systems.base import model_of

X0 = [0.1, 0.1]
HENON_FIXED_POINT = (math.sqrt(0.7**2 + 4 * 1.4) - 0.7) / 2


def called_back(f, x):
    return jax.pure_callback(f, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="broadcast_all")


def with_slope(f, slope):
    """Return f with a derivative rule."""
    ruled = jax.custom_jvp(f)
    ruled.defjvps(lambda tangent, _, x: slope(x) * tangent)
    return ruled


def fixed_point(system):
    """Return the place and the multiplier of a one-dimensional map's fixed point near 0.7."""
    [orbit] = upo.refine(system, [0.7], 1)
    return orbit.points[0, 0], orbit.multipliers[0].real


def logistic(f):
    return upo.Map(f, bounds=[(0.01, 1)])


def henon(square):
    return upo.Map(lambda r: jnp.array([1.4 - square(r[0]) + 0.3 * r[1], r[0]]), X0)


def test_functions_that_differ_in_a_callback_alone():
    def system(r):
        return logistic(
            with_slope(
                lambda x: called_back(lambda x: r * x * (1 - x), x), lambda x: called_back(lambda x: r * (1 - 2 * x), x)
            )
        )

    for r in (3.5, 4.0):
        assert fixed_point(system(r)) == pytest.approx((1 - 1 / r, 2 - r), abs=1e-12)


def test_functions_that_differ_in_a_rule_alone():
    for slope in (-2.0, -2.1):
        system = logistic(with_slope(lambda x: 4 * x * (1 - x), lambda x, slope=slope: slope))
        assert fixed_point(system) == pytest.approx((0.75, slope), abs=1e-12)


def test_functions_that_differ_in_a_large_array_alone():
    option = "jax_use_simplified_jaxpr_constants"  # which later releases have always on
    if (before := jax.config.values.get(option)) is not None:
        jax.config.update(option, True)
    try:
        for r in (3.5, 4.0):
            shares = jnp.full(512, r / 512)
            system = logistic(lambda x, shares=shares: (shares * x).sum() * (1 - x))
            assert fixed_point(system) == pytest.approx((1 - 1 / r, 2 - r), abs=1e-12)
    finally:
        if before is not None:
            jax.config.update(option, before)


def test_equal_functions_share_their_kernels():
    first, second, other = (logistic(lambda x, c=c: c * jnp.sin(x) % 1) for c in map(np.array, ([3.0], [3.0], [3.5])))
    assert model_of(first).traced == model_of(second).traced != model_of(other).traced


def test_a_search_through_a_callback_of_a_map():
    system = henon(with_slope(lambda x: called_back(np.square, x), lambda x: 2 * x))
    assert [orbit.lyapunov for orbit in upo.find_all(system, 1)] == pytest.approx(HENON_BEST[1], abs=1e-9)


@pytest.mark.long
def test_a_search_through_a_callback_of_a_flow():
    decay = with_slope(lambda x: called_back(np.negative, x), lambda x: -1.0)
    flow = upo.Flow(lambda x, t: decay(x) + jnp.cos(t), [0.3], forcing_period=math.tau, rtol=1e-9)
    [orbit] = upo.refine(flow, [0.4], 1)
    assert (orbit.points[0, 0], orbit.lyapunov) == pytest.approx((0.5, -1), abs=1e-7)


def test_a_captured_array_is_copied():
    r = np.array([3.5])
    inner = jax.jit(lambda x: r * x)
    systems = [logistic(lambda x: r * x * (1 - x)), logistic(lambda x: inner(x) * (1 - x))]
    r[0] = 4.0
    for system in [*systems, logistic(lambda x: np.array([3.5]) * x * (1 - x))]:
        assert fixed_point(system) == pytest.approx((1 - 1 / 3.5, -1.5), abs=1e-12)
    assert fixed_point(logistic(lambda x: r * x * (1 - x))) == pytest.approx((0.75, -2), abs=1e-12)


def test_a_changed_global_reaches_nothing_that_is_made_from_a_system():
    scale = 1.0
    parabola = with_slope(lambda x: scale * x * (1 - x), lambda x: scale * (1 - 2 * x))
    system = logistic(lambda x, r=3.5: r * parabola(x))
    scale = 0.9
    assert fixed_point(system.with_params(r=4)) == pytest.approx((0.75, -2), abs=1e-12)
    [orbit] = upo.refine(system, [0.7], 1)
    orbit_at = upo.differentiable(system, orbit)
    value, slope = jax.jvp(lambda r: orbit_at({"r": r}).lyapunov, (3.25,), (1.0,))
    assert (value, slope) == pytest.approx((math.log(1.25), 0.8), abs=1e-10)
    assert upo.follow(system, orbit, "r", 4.0).orbits[-1].points[0, 0] == pytest.approx(0.75, abs=1e-10)


def test_a_changed_global_does_not_reach_a_forcing_period():
    turn = math.tau
    flow = upo.Flow(lambda x, t, w=1.0: jnp.cos(w * t) - x, [0.3], forcing_period=lambda p: turn / p["w"])
    turn = 2 * math.tau
    assert model_of(flow.with_params(w=2.0)).period == math.pi


def test_a_function_that_must_be_traced_again_is_refused_once_it_has_changed():
    r = 4.0
    system = logistic(lambda x, n=2: r * x * (1 - x) * len(range(n)) / 2)
    assert system.with_params(n=1).params == {"n": 1}
    r = 3.5
    with pytest.raises(upo.InputError, match=r"traced again to change n, .* has changed .* make a new system"):
        system.with_params(n=1)


def test_a_rule_may_capture_a_default_but_no_traced_parameter():
    system = logistic(lambda x, r=4.0: with_slope(lambda x: r * x * (1 - x), lambda x: r * (1 - 2 * x))(x))
    assert fixed_point(system) == pytest.approx((0.75, -2), abs=1e-12)
    with pytest.raises(upo.InputTypeError, match="pass that as an argument"):
        system.with_params(r=3.5)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_search_kernels_keep_a_rule(dtype):
    system = logistic(with_slope(lambda x: lax.stop_gradient(jnp.sin(x)), jnp.cos))
    stepper = model_of(system).cheap_stepper()
    args = jax.tree.map(lambda array: array.astype(dtype), stepper.args)
    slope = jax.grad(lambda x: stepper.rule.step(x, args)[0][0])(jnp.ones(1, dtype))
    assert slope.dtype == dtype and slope[0] == pytest.approx(math.cos(1))


@pytest.mark.parametrize(
    ("square", "dtype"),
    [
        (lambda x: lax.top_k(jnp.array([x**2, -1]), 1)[0][0], "float64"),
        (lambda x: lax.custom_root(lambda y: y - x**2, 0.0, lambda f, y: y - f(y), lambda g, y: y / g(1.0)), "float32"),
        (with_slope(lambda x: called_back(np.square, x), lambda x: 2 * x), "float32"),
    ],
    ids=["top_k", "custom_root", "callback"],
)
def test_what_a_quick_path_cannot_take_goes_the_plain_way(square, dtype):
    ends = upo.stabilize(henon(square), [[0.8, 0.8]], 1, [np.eye(2)], 0.1, 200, dtype=dtype)
    assert np.ravel(ends) == pytest.approx([HENON_FIXED_POINT] * 2, abs=1e-5)


def answers(folder):
    """Return known exponents, by way of each kind of kernel and of many digits."""
    fold = upo.Map(lambda x: 1.75 - x[np.array([0])] ** 2, bounds=[(-2, 2)])
    circle = upo.Flow(lambda x, t: jnp.cos(t) - x, [0.3], forcing_period=math.tau)
    system = henon(lambda x: x * x + 0 * jnp.sqrt(4 - x * x))  # a lane that escapes turns NaN
    found = [
        upo.sweep(system, [2], folder),
        upo.least_unstable(system, 2, method="loop"),
        upo.find_all(fold, 3),
        upo.refine(circle, [0.4], 1),
    ]
    return [orbits[0].lyapunov for orbits in found]


@pytest.mark.parametrize(
    "settings",
    [
        {"jax_enable_x64": False},
        {"jax_debug_nans": True, "jax_numpy_rank_promotion": "raise", "jax_transfer_guard": "disallow"},
    ],
    ids=["x64 off", "strict"],
)
def test_searches_hold_under_the_users_settings(tmp_path, settings):
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        jax.clear_caches()
        exponents = answers(tmp_path / "sweep")
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    assert exponents == pytest.approx([*HENON_BEST[2][:1] * 2, 0, -1], abs=1e-9)
