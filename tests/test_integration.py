"""A flow's integration in lanes, by every method and route, against SciPy's DOP853."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import simulated_gpu
from scipy.integrate import solve_ivp

import upo_jax as upo
from upo_jax.backend import series
from upo_jax.backend.executor import Route
from upo_jax.backend.fused import numbers
from upo_jax.systems import gallery
from upo_jax.systems.base import model_of
from upo_jax.systems.flows import setup, survey
from upo_jax.systems.flows.methods import Diagonal, Implicit, Midpoint, Taylor
from upo_jax.systems.flows.routes import route_of


def elementary_field(r, t, a=1.5):
    x, y, z = r
    return jnp.array(
        [
            jnp.sin(y) * jnp.cos(t) - jnp.tanh(x) ** 3 + jnp.exp(-z * z) / (2 + x) + jnp.arctan(x * y),
            jnp.sqrt(2 + z) * jnp.log(3 + x) - (2 + y) ** a + 1 / (3 + z) ** 2 + jax.nn.sigmoid(x),
            2**x - jnp.roll(r, 1) @ r - jnp.arcsin(y / 3) + jax.lax.erf(z) / a - r.at[1].set(t).sum(),
        ]
    )


def stepper_of(field, dim, method, tolerance):
    model = model_of(upo.Flow(field, np.ones(dim), forcing_period=2 * np.pi))
    stepper = survey.first_stepper(model, model._setting())
    stepper = replace(stepper, rule=replace(stepper.rule, method=method))
    return stepper.retimed(scheme=method.scheme(tolerance, True, -np.ones(dim)), step=0.1, scales=np.ones((2, dim)))


def with_tangents(field, start, duration):
    dim, both = len(start), jax.jit(lambda x, t: (field(x, t), jax.jacfwd(field)(x, t)))

    def rate(t, y):
        velocity, jacobian = map(np.asarray, both(y[:dim], t))
        return np.append(velocity, jacobian @ y[dim:].reshape(dim, dim))

    end = solve_ivp(rate, (0, duration), np.append(start, np.eye(dim)), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return end[:dim], end[dim:].reshape(dim, dim)


def assert_as_scipy(stepper, field, starts, duration, error):
    flight = stepper.carried(starts.T, 0, duration, len(starts.T))
    for k, start in enumerate(starts):
        end, tangents = with_tangents(field, start, duration)
        np.testing.assert_allclose(flight.place.x[:, k], end, atol=error)
        np.testing.assert_allclose(stepper.tangents(flight)[..., k], tangents, atol=100 * error)


def periodic(r, t, a=1.5):
    field = elementary_field(r, jnp.sin(t), a) + jnp.log2(2 + r) / 4
    if hasattr(jax.lax, "fma"):  # which came with the others
        field += jax.lax.fma(jnp.polyval(np.array([0.2, -0.1, 0.3]), r), jax.lax.cospi(r / 4), jax.lax.tanpi(r / 9))
    return field


def test_elementary_functions_have_their_series():
    start = np.array([0.3, -0.2, 0.4])
    flight = stepper_of(periodic, 3, Taylor(), 1e-13).carried(start[:, None], 0, 0.6)
    np.testing.assert_allclose(flight.place.x[:, 0], with_tangents(periodic, start, 0.6)[0], atol=1e-12)
    assert flight.control.attempts[0] < 10


def pendulum(r, t):
    return jnp.array([r[1], jnp.cos(t) - jnp.sin(r[0]) - r[1] * r[2], r[1] ** 2 - r[2]])


@pytest.mark.parametrize("method", [Midpoint(), Taylor(), Diagonal(), Implicit()], ids=repr)
def test_each_method_gives_a_trajectory_and_its_tangents(method):
    stepper = stepper_of(pendulum, 3, method, method.tightest)
    assert_as_scipy(stepper, pendulum, np.random.default_rng(0).uniform(-0.5, 0.5, (3, 3)), 0.6, 100 * method.tightest)
    assert str(stepper.route) == "fused CPU"


def test_a_field_with_no_series_says_so():
    with pytest.raises(series.NoSeries):
        stepper_of(lambda r, t: jnp.arctan2(r, r[::-1]), 2, Taylor(), 1e-13).obstacle()


def test_a_large_jacobian_is_shared_among_lanes():
    def field(r, t):
        return gallery.kuramoto_sivashinsky(r, 1.0) / 1000

    stepper = stepper_of(field, 14, Midpoint(), 1e-13)
    assert_as_scipy(stepper, field, np.random.default_rng(0).normal(size=(2, 14)), 0.5, 1e-11)
    assert stepper.columns_in_lane == 4


def test_a_mildly_stiff_flow_takes_series_and_keeps_its_digits(monkeypatch):
    monkeypatch.setattr(setup, "_SERIES", (0, 1 / 3))

    def field(r):
        pull = 1 - r[0] ** 2 - r[1] ** 2
        return jnp.array([r[1] + pull * r[0], pull * r[1] - r[0], 200 * (r[0] * r[1] - r[2])])

    flow = upo.Flow(field, [1.0, 0.0, 0.0], section=lambda r: r[0])
    (orbit,) = upo.refine(flow, [0.0, 1.1, 0.0], 1)
    assert isinstance(model_of(flow).dynamics.exact.rule.method, Taylor)
    assert orbit.time == pytest.approx(2 * np.pi, rel=1e-13)
    np.testing.assert_allclose(orbit.exponents, [-2, -200], rtol=1e-9)


def test_a_step_past_a_switch_and_the_section_comes_back():
    def chua(r):
        x, y, z = r
        return jnp.array([15.6 * (y - 2 / 7 * x + 3 / 14 * (abs(x + 1) - abs(x - 1))), x - y + z, -28 * y])

    dynamics = model_of(upo.Flow(chua, [0.7, 0, 0], section=lambda r: r[1])).dynamics
    for stepper in (dynamics.cheap, dynamics.exact):
        assert stepper.flown(dynamics.attractor.T, 0, stepper.args.timing.horizon, 0, 0).control.attempts.max() < 100


def test_tangents_get_past_a_removable_singularity():
    stepper = stepper_of(lambda r, t: r / (jnp.exp(r) - 1), 1, Midpoint(), 1e-13).retimed(most=2000)
    flight = stepper.carried(starts := -np.geomspace(1e-4, 1, 4000)[None], 0, 2.0, 1)
    ends = flight.place.x[0]
    # In one dimension a tangent grows as the velocity does.
    np.testing.assert_allclose(
        stepper.tangents(flight)[0, 0], ends / np.expm1(ends) * np.expm1(starts[0]) / starts[0], 1e-7
    )


@pytest.fixture(scope="module")
def lorenz():
    return model_of(upo.builtin("lorenz")).dynamics


def test_a_path_may_have_more_pieces_than_a_return_has_steps(lorenz):
    x = lorenz.attractor[:3].T
    path = lorenz.cheap.path(x, 0, np.full(3, 1e-3), 2000)
    np.testing.assert_allclose(path.x[:, -1], lorenz.exact.carried(x, 0, 2.0).place.x, atol=1e-8)


def test_the_vmap_route_makes_the_same_returns(lorenz):
    x, other = lorenz.attractor[:70].T, lorenz.exact.routed(Route(lambda _: "a test"))
    for ours, theirs in zip(lorenz.exact.linearise(x), other.linearise(x), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    lengths = np.full(70, 0.05)
    np.testing.assert_allclose(lorenz.exact.path(x, 0, lengths, 11).x, other.path(x, 0, lengths, 11).x, atol=1e-10)
    assert str(other.route) == "vmap, because of a test"


def test_the_code_of_a_gpu_makes_the_same_returns(lorenz, request, tmp_path):
    x = lorenz.attractor[:70].T
    expected, card = lorenz.exact.linearise(x), request.getfixturevalue("card")
    stepper = lorenz.exact.routed(route_of(lorenz.exact, x.T))
    for ours, theirs in zip(stepper.linearise(x), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert str(stepper.route) == "fused GPU"
    assert "upo_kernel" in simulated_gpu.assembled(card.modules[-1], tmp_path)


def test_a_field_that_the_compiler_gets_wrong_is_left_to_vmap(monkeypatch):
    def field(r, t):
        return jnp.cbrt(2 + r) * 1.234

    stepper = stepper_of(field, 2, Midpoint(), 1e-13)
    monkeypatch.setitem(numbers.RULES["f"], "cbrt", lambda x, **_: x)
    with pytest.warns(upo.UpoWarning, match="differs from JAX's own"):
        assert_as_scipy(stepper, field, np.ones((1, 2)), 0.5, 1e-11)
