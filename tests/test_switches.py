"""Fields that jump or kink, in the state or in time, against exact solutions."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fields import by_convolution, by_transforms, driven, driven_point, relay
from jax import lax

import upo_jax as upo
from upo_jax.analysis.averages import observables
from upo_jax.backend import function, jaxprs, spelling
from upo_jax.backend.layout import Layout
from upo_jax.backend.switches import switches_of
from upo_jax.solve import probe
from upo_jax.solve.intake import refined
from upo_jax.systems import gallery
from upo_jax.systems.base import model_of

NONE = np.zeros(0)
# Each switches at 1, and nowhere else between 0.9 and 1.1.
SPELLINGS = {
    "sign": lambda x: jnp.sign(x - 1),
    "where": lambda x: jnp.where(x > 1, x**2, -x),
    "product": lambda x: (x <= 1) * x,
    "heaviside": lambda x: jnp.heaviside(x - 1, 0.5),
    "abs": lambda x: (x - 1) / jnp.abs(x - 1),
    "maximum": lambda x: jnp.maximum(x - 1, 0),
    "clip": lambda x: jnp.clip(x, 0, 1),
    "clamp": lambda x: lax.clamp(0.0, x, 1.0),
    "relu": lambda x: jax.nn.relu(x - 1),
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": lambda x: jnp.round(x / 2),
    "trunc": lambda x: jnp.trunc(-x),
    "mod": lambda x: x % 1,
    "fmod": lambda x: jnp.fmod(-x, 1),
    "floor division": lambda x: x // 1,
    "integer": lambda x: jnp.array([3.0, 5.0])[x.astype(int)],
    "copysign": lambda x: jnp.copysign(2.0, x - 1),
    "cond": lambda x: lax.cond(x > 1, jnp.sin, jnp.cos, x),
    "piecewise": lambda x: jnp.piecewise(x, [x < 1], [0.0, jnp.exp]),
    "select": lambda x: jnp.select([x < 0, x < 1], [0.0, x], 7.0),
    "table": lambda x: jnp.interp(x, np.arange(4.0), np.array([0.0, 1, 0, 2])),
    "max": lambda x: jnp.array([x, 1, -x]).max(),
    "argmin": lambda x: jnp.argmin(jnp.array([x, 1.0])),
    "sort": lambda x: jnp.sort(jnp.array([x, 1.0, 0.0]))[1],
    "angle": lambda x: jnp.arctan2(1 - x, -1.0),
    "loop": lambda x: lax.fori_loop(0, 2, lambda _, y: jnp.abs(y), x - 1),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_switch_is_found_however_it_is_written(name):
    f = function.trace(lambda x, t, _: SPELLINGS[name](x[0]), name, Layout((1,)), 0, ())
    switches = switches_of(f)

    def seen(x):
        modes = switches.modes(x[:1], 0, NONE)
        values = [switches.held(x[k : k + 1], 0, NONE, modes) for k in range(3)]
        return (
            f(x[:1], 0, NONE),
            values,
            [switches.margins(x[k : k + 1], 0, NONE, modes).min() for k in range(3)],
        )

    points = 1 + 1e-3 * np.outer([-1, 1], [1, 0, -1])
    true, (here, middle, past), margins = jax.jit(
        jax.vmap(seen), compiler_options={"xla_backend_optimization_level": 0}
    )(points)
    np.testing.assert_allclose(here, true, rtol=1e-14)
    assert (margins[0] > 0).all() and (margins[2] < 0).all() and np.abs(margins[1]).max() < 1e-15
    if name != "abs":  # held, it goes on smoothly
        np.testing.assert_allclose(here + past, 2 * middle, atol=1e-5)


def test_a_smooth_function_has_no_switch():
    def smooth(x, t, p):
        return jax.nn.softplus(x) * jnp.abs(p[0]) + jnp.where(p[0] > 0, x, 0) + jax.nn.sigmoid(x)

    assert switches_of(function.trace(smooth, "smooth", Layout((2,)), 1, (2,))) is None


@pytest.fixture(scope="module")
def relay_flow():
    return upo.Flow(relay, [0.1, 0, 0])


def test_a_relay_has_its_multipliers_corrected_for_the_jump(relay_flow):
    orbits = upo.find_all(relay_flow, 1)
    assert orbits.converged and len(orbits) == 1
    assert orbits[0].time == pytest.approx(2.1792530525, abs=1e-9)
    assert orbits[0].multipliers[0] == pytest.approx(0.2810504, abs=1e-7)
    assert orbits[0].exponents.sum() == pytest.approx(-10, abs=1e-8)  # the jump is along the switch


@pytest.mark.long
def test_a_jump_across_the_switch_changes_the_volume():
    """A rotation at one speed above the axis, and another below. Its exponent is taken from the volume."""

    def field(r):
        return jnp.where(r[1] > 0, 1, 3) * jnp.array([-r[1], r[0]]) + 40 * r * (1 - r @ r)

    (orbit,) = upo.refine(upo.Flow(field, [1.0, 0.1], section=lambda r: r[0], segments=2), [0, -1.0], 1)
    assert orbit.time == pytest.approx(4 * math.pi / 3, rel=1e-12)
    assert orbit.lyapunov == pytest.approx(-80, rel=1e-10)


@pytest.mark.long
def test_short_pulses_are_not_stepped_over():
    def push(t, square=1.0, width=0.001):
        offset = t % math.tau - 1
        bell = jnp.exp(-((offset / width) ** 2) / 2) / width / math.sqrt(math.tau)
        return square * (jnp.abs(offset) < 0.003) / 0.006 + (1 - square) * bell

    flow = driven(push, {"square": 1.0, "width": 1e-3})
    (orbit,) = upo.refine(flow, [0, 2.0], 1)
    np.testing.assert_allclose(orbit.points[0], [-0.324637, 2.196374], atol=1e-6)
    np.testing.assert_allclose(orbit.points[0], driven_point(lambda s: np.sinh(0.003 * s) / (0.003 * s)), atol=1e-11)
    for width, max_step in [(1e-3, None), (1e-4, 2e-3)]:
        (orbit,) = upo.refine(driven(push, {"square": 0.0, "width": width}, max_step=max_step), [0, 2.0], 1)
        np.testing.assert_allclose(orbit.points[0], driven_point(lambda s: np.exp((width * s) ** 2 / 2)), atol=1e-9)  # noqa: B023


def bumpy(r, at=0.0):
    """Cycles on the circles of radius 1 and 3. Only the outer one, far from x0, is slowed by a narrow bump."""
    radius, height = jnp.sqrt(r @ r), r[1] * jnp.cos(at) - r[0] * jnp.sin(at)
    turning = 1 - 0.5 * jnp.exp(-((height / 3e-3) ** 2) - 9 * (r[0] * jnp.cos(at) + r[1] * jnp.sin(at) - 3) ** 4)
    return turning * jnp.array([-r[1], r[0]]) - r * (radius - 1) * (radius - 2) * (radius - 3) / 20


def bumped(**options):
    return upo.Flow(bumpy, [1.1, 0.0], section=lambda r: r[0], **options)


@pytest.mark.filterwarnings("ignore:.*(max_step|In doubt):upo_jax.UpoWarning")
@pytest.mark.long
def test_an_orbit_that_a_finer_integration_refutes_is_not_listed():
    results = [upo.refine(bumped(params={"at": at}), [0, -3.0], 1) for at in (0.1, 0.2, 0.3, 0.4)]
    assert "in doubt" in {result.reports[0].ended for result in results}
    (orbit,) = upo.refine(bumped(max_step=5e-3), [0, -3.0], 1)
    # The delay is the integral of g / (1 - g) over the angle, a series in the bump's powers.
    delay = sum(0.5**n * 1e-3 * math.sqrt(math.pi / n) for n in range(1, 60))
    for listed in [orbit, *(other for result in results for other in result)]:
        assert listed.time == pytest.approx(math.tau + delay, abs=1e-8)
    with pytest.raises(upo.InputError, match="Give a longer one"):
        upo.refine(bumped(max_step=1e-9), [0, -3.0], 1)


def test_a_time_is_confirmed_where_only_the_coarse_integration_feels_a_pulse():
    dynamics = model_of(bumped(max_step=5e-3)).dynamics
    orbit_set = refined(dynamics, np.array([[[0, -3.0]]])).orbit_set
    assert probe.kicked(dynamics, orbit_set).linear[0]
    assert not probe.kicked(dynamics, replace(orbit_set, time=np.array([math.tau]))).linear[0]


def test_a_narrow_observable_is_not_stepped_over():
    orbits = upo.refine(flow := bumped(), [0, -1.0], 1)
    (time,) = observables.sums(flow, orbits, lambda r: 1.0 * ((r[0] > 0.3) & (r[0] < 0.303)))
    assert time == pytest.approx(2 * (math.acos(0.3) - math.acos(0.303)), abs=1e-11)


def test_sliding_is_refused_by_name():
    with pytest.raises(upo.InputError, match="slides along a switch"):
        upo.find_all(upo.Flow(lambda r: jnp.array([r[1], -r[0] - 0.3 * jnp.sign(r[1])]), [1.0, 1.0]), 1)


@pytest.mark.parametrize(
    "field",
    [
        by_convolution,
        by_transforms,
        lambda a: jnp.convolve(a + 1j, a[:11] * 1j, "same").real + jnp.correlate(a, a[:3], "same"),
    ],
)
def test_convolutions_are_respelt(field):
    f, a = (
        function.trace(lambda x, t, _: field(x), "f", Layout((16,)), 0, (16,)),
        np.random.default_rng(0).normal(size=16),
    )
    plain = spelling.plain(f)
    assert "conv_general_dilated" not in {eqn.primitive.name for eqn in jaxprs.equations(plain.jaxpr.jaxpr)}
    expected = (gallery.kuramoto_sivashinsky if field in (by_convolution, by_transforms) else field)(a)
    np.testing.assert_allclose(jax.jit(plain)(a, 0, NONE), expected, atol=1e-11)
