"""The kernels lower for accelerators, and the work is spread over devices. No accelerator is needed."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import HENON_BEST

import upo_jax as upo
from upo_jax.backend import devices
from upo_jax.search import population, settings
from upo_jax.search.proposers import descent, kernel, splices
from upo_jax.systems.base import model_of
from upo_jax.systems.flows.rules import FlowRule, Timing
from upo_jax.systems.stepper import Stepper

HENON = upo.builtin("henon")
MIXING = np.random.default_rng(0).normal(size=(8, 8))
LOWERINGS = {"cpu": "cpu", "gpu": "cuda", "tpu": "tpu"}


def awkward(x):
    """Hold float64 in every way that a user's function can: constants, branches, loops and complex numbers."""
    x = jax.lax.cond(x[0] > 0, lambda: MIXING @ x, lambda: jax.nn.relu(x) + np.linspace(0, 1, 8))
    x = jax.lax.scan(lambda x, a: (a * jnp.sin(x), None), x, np.array([1.1, 1.2]))[0]
    return jnp.exp(1j * x).real.at[0].add(jnp.ones((), jnp.float64))


def flow_stepper(name):
    """Return a flow's cheap stepper without its survey, which only chooses the numbers."""
    flow = model_of(upo.builtin(name))
    args = flow.args(flow.geometry()[0], Timing(np.float64(0.01), np.float64(3), np.zeros(0)))
    return Stepper(FlowRule(flow.traced, flow.angles, False, flow.section), args, cost=5000)


STEPPERS = {
    "henon": model_of(HENON).cheap_stepper,
    "standard": lambda: model_of(upo.builtin("standard")).cheap_stepper(),
    "awkward": lambda: model_of(upo.Map(awkward, np.zeros(8))).cheap_stepper(),
    "lorenz": lambda: flow_stepper("lorenz"),
    "duffing": lambda: flow_stepper("duffing"),
}


def arguments(function, stepper):
    dim, lanes = stepper.rule.dim, 32

    def real(*shape):
        return np.zeros(shape, stepper.dtype)

    return {
        kernel.iterate_tiles: (real(4, dim, lanes), real(4, dim, dim), np.zeros(3, np.int32)),
        population.walk: (real(2, dim, lanes), real(dim, 2 * lanes), real(dim, 2), real(16, 2)),
        descent.descend: (real(dim, lanes), np.zeros(lanes, np.int32), np.int32(1)),
    }[function]


def lowered(function, platform, *operands):
    traced = jax.jit(function, static_argnums=0).trace(*operands)
    return traced.lower(lowering_platforms=(LOWERINGS[platform],)).as_text()


def lowered_kernel(function, stepper, platform, dtype):
    stepper = stepper.on(platform, dtype)
    return lowered(function, platform, stepper.rule, stepper.args, *arguments(function, stepper))


def assert_suits_a_tpu(text):
    assert "xf32>" in text
    assert re.findall(r".*(?:f64|custom_call|eig).*", text)[:3] == []  # complex128 is written complex<f64>
    assert all("HIGHEST" in product for product in re.findall(r"dot_general.*", text))


@pytest.mark.parametrize("name", STEPPERS)
@pytest.mark.parametrize("function", [kernel.iterate_tiles, population.walk, descent.descend])
@pytest.mark.parametrize(("platform", "dtype"), [("gpu", "float64"), ("tpu", "float32")])
def test_a_kernel_lowers_with_no_cpu_trick(name, function, platform, dtype):
    text = lowered_kernel(function, STEPPERS[name](), platform, dtype)
    assert "stablehlo.while" in text and "xla_cpu" not in text
    assert ("complex<" in text) == (name == "awkward")
    assert ("stablehlo.sine" in text or "stablehlo.cosine" in text) == (name in ("standard", "awkward", "duffing"))
    if platform == "tpu":
        assert_suits_a_tpu(text)
    else:
        assert "xf64>" in text and "f32" not in text


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_the_splicing_kernel_lowers(platform):
    windows = np.zeros((3, splices.WINDOW, 64), np.float32)
    assert_suits_a_tpu(lowered(splices.nearest, platform, None, windows, windows))


def test_the_cpu_has_its_tricks():
    stepper = STEPPERS["standard"]()
    text = lowered_kernel(kernel.iterate_tiles, stepper, "cpu", "float64")
    assert "stablehlo.sine" not in text
    # Native loops are kept to the releases of JAX that they were tested on.
    assert ("xla_cpu_small_call" in text) == ("complex<f64>" in text) == (jax.__version_info__[:2] == (0, 10))


@pytest.mark.parametrize(("name", "centre"), [("henon", 0.1), ("standard", 1.0), ("lorenz", [13.0, 13.0, 27.0])])
def test_the_accelerators_iteration_gives_the_cpus_answers(name, centre):
    stepper, rng = STEPPERS[name](), np.random.default_rng(0)
    dim = stepper.rule.dim
    tiles, matrices = centre + 0.1 * rng.random((5, 32, dim)), 0.01 * rng.normal(size=(5, dim, dim))
    on_cpu, on_gpu = (kernel.iterate(stepper.on(where, "float64"), tiles, matrices, 3, 4) for where in ("cpu", "gpu"))
    assert np.isfinite(on_cpu).all() and np.abs(on_cpu - tiles).max() > 1e-3
    np.testing.assert_allclose(on_gpu, on_cpu, rtol=0, atol=1e-10)


@pytest.fixture
def calls(monkeypatch):
    """Record each call of a kernel: the kernel, the device of its result, and the types of its arrays."""
    calls, compiled = [], devices.compiled

    def spying(function, *options):
        def call(static, *operands):
            result = compiled(function, *options)(static, *operands)
            [device] = jax.tree.leaves(result)[0].devices()
            calls.append((function, device, {array.dtype.name for array in jax.tree.leaves((operands, result))}))
            return result

        return call

    monkeypatch.setattr(devices, "compiled", spying)
    return calls


def test_a_search_uses_both_devices(calls):
    assert jax.local_device_count() == 2
    assert upo.least_unstable(HENON, 14, method="stabilize")
    for function in (kernel.iterate_tiles, population.walk):
        assert {device for called, device, _ in calls if called is function} == set(jax.local_devices())


def test_a_result_does_not_depend_on_the_number_of_devices(monkeypatch):
    on_two = upo.least_unstable(HENON, 11, count=3)
    first = jax.local_devices()[:1]
    monkeypatch.setattr(jax, "local_devices", lambda **_: first)
    monkeypatch.setattr(devices, "workers", lambda: 1)
    assert len(on_two) == 3 and upo.least_unstable(HENON, 11, count=3) == on_two


def test_a_tpus_route_searches_in_float32_and_closes_in_float64(monkeypatch, calls):
    assert settings.precision_of(None) == "float64"
    monkeypatch.setattr(devices, "platform", lambda: "tpu")
    orbits = upo.least_unstable(HENON, 7, count=2)
    assert orbits.provenance.dtype == "float32" and max(orbit.residual for orbit in orbits) < 1e-12
    np.testing.assert_allclose([orbit.lyapunov for orbit in orbits], HENON_BEST[7][:2], rtol=0, atol=1e-8)
    searching = (kernel.iterate_tiles, population.walk, splices.nearest, descent.descend)
    assert set().union(*(types for function, _, types in calls if function in searching)) == {"float32", "int32"}
    assert {device for function, device, _ in calls if function not in searching} == {devices.host()}
