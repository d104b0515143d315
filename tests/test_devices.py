"""The kernels lower for accelerators, and the work is spread over devices. No accelerator is needed."""

import functools
import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fields import relay
from reference import HENON_BEST, HENON_COUNTS

import upo_jax as upo
from upo_jax.backend import devices, jaxprs, rewrite, tuning
from upo_jax.loops import closing, intake, newton, sieve
from upo_jax.loops import lanes as batches
from upo_jax.loops.frame import frame_of
from upo_jax.search import population, request, settings
from upo_jax.search.proposers import descent, kernel, returns, splices, swaps, tangencies, trajectories
from upo_jax.search.task import Key
from upo_jax.systems.base import model_of
from upo_jax.systems.flows import methods, sections, survey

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
    section = None if flow.section is None else sections.Own(flow.section)
    stepper = survey.first_stepper(flow, survey.Setting(section, flow.period, 0, None))
    return replace(stepper.retimed(step=0.05, horizon=min(flow.period, 3), scales=np.ones((2, flow.dim))), cost=5000)


STEPPERS = {
    "henon": model_of(HENON).cheap_stepper,
    "standard": lambda: model_of(upo.builtin("standard")).cheap_stepper(),
    "awkward": lambda: model_of(upo.Map(awkward, np.zeros(8))).cheap_stepper(),
    "lorenz": lambda: flow_stepper("lorenz"),
    "duffing": lambda: flow_stepper("duffing"),
}


def system_kernels(stepper):
    """Return the kernels that hold a system's function, each with arguments."""
    rule, args, frame = stepper.rule, stepper.args, frame_of(stepper, 5)
    dim, lanes, counts = rule.dim, batches.empty(frame), np.zeros(4, np.int32)

    def real(*shape):
        return np.zeros(shape, stepper.dtype)

    tiles, room, width = frame.tiles, frame.room, frame.lanes
    linear = newton.Linear(real(tiles, room, dim, dim + 1, width), real(tiles, room, width))
    starts = real(tiles, dim, width), real(dim, 2 * width), real(2, dim, 1)
    return {
        kernel.iterate_abreast: ((rule, 8), args, real(4, dim, 32), real(4, dim, dim), counts),
        population.walk: (rule, args, real(2, dim, 32), real(dim, 64), real(dim, 2), real(16, 2)),
        tangencies.trail: ((frame, rule), args, real(room, 2, dim, 32), real(2, dim, 32), counts),
        descent.descend: ((frame, rule, 32), args, lanes.loops, counts),
        newton.linearise: ((frame, rule), args, linear, lanes, counts),
        trajectories.unroll: ((frame, rule), args, lanes.loops, *starts, counts),
    }


def lowered(function, platform, *operands):
    traced = jax.jit(function, static_argnums=0).trace(*operands)
    return traced.lower(lowering_platforms=(LOWERINGS[platform],)).as_text()


def open_loops(function, static, *operands):
    """Return how many of a kernel's loops have a traced bound."""
    jaxpr = jax.make_jaxpr(function, static_argnums=0)(static, *operands).jaxpr
    return sum(eqn.primitive.name == "while" for eqn in jaxprs.equations(jaxpr))


def assert_suits_a_tpu(text):
    assert "xf32>" in text
    assert re.findall(r".*(?:f64|custom_call|eig).*", text)[:3] == []  # complex128 is written complex<f64>
    assert all("HIGHEST" in product for product in re.findall(r"dot_general.*", text))


@pytest.mark.parametrize("name", STEPPERS)
@pytest.mark.parametrize(("platform", "dtype"), [("gpu", "float64"), ("tpu", "float32")])
def test_a_systems_kernels_lower_with_no_cpu_trick(name, platform, dtype):
    stepper = STEPPERS[name]().on(platform, dtype)
    for function, operands in system_kernels(stepper).items():
        text = lowered(function, platform, *operands)
        assert "xla_cpu" not in text and ("complex<" in text) == (name == "awkward")
        assert ("stablehlo.sine" in text or "stablehlo.cosine" in text) == (name in ("standard", "awkward", "duffing"))
        # Only a flow's wait for its return is open-ended, and that is tested once in many steps.
        assert open_loops(function, *operands) == stepper.rule.loops
        if platform == "tpu":
            assert_suits_a_tpu(text)
        else:
            assert "xf64>" in text and "f32" not in text


@pytest.mark.parametrize("method", [methods.Diagonal(), methods.Implicit()], ids=["diagonal", "implicit"])
def test_a_stiff_and_switched_flows_step_lowers(method):
    flow = model_of(upo.Flow(relay, [0.1, 0, 0]))
    stepper = survey.first_stepper(flow, survey.Setting(sections.Peaks(), np.inf, 0, None))
    platform, dtype = ("tpu", "float32") if isinstance(method, methods.Diagonal) else ("gpu", "float64")
    stepper = replace(stepper, rule=replace(stepper.rule, method=method)).on(platform, dtype)
    step = rewrite.kept_single(lambda rule, x, args: rule.step(x, args))
    text = lowered(step, platform, stepper.rule, np.zeros(3, dtype), stepper.args)
    assert "stablehlo.while" in text and "custom_call" not in text and ("f64" in text) == (dtype == "float64")


def test_a_step_with_symmetries_and_a_level_lowers_and_gives_the_hosts_answer():
    def turned(r, angle):
        x, y = r.reshape(2, 2).T
        return jnp.stack([jnp.cos(angle) * x - jnp.sin(angle) * y, jnp.sin(angle) * x + jnp.cos(angle) * y], 1).ravel()

    claims = {"symmetries": [lambda r: r * np.array([1, -1, 1, -1])], "shift": turned}
    energy = {"conserved": lambda r: (r[2:] ** 2).sum() / 2 + (r[:2] ** 2).sum() ** 2 / 4}
    field = lambda r: jnp.concatenate([r[2:], -(r[:2] ** 2).sum() * r[:2]])  # noqa: E731
    flow = model_of(upo.Flow(field, [1, 0, 0.5, 0.5], section=lambda r: (r[:2] * r[2:]).sum(), **claims, **energy))
    stepper = survey.first_stepper(flow, survey.Setting(sections.Own(flow.section), 20.0, 0, None)).retimed(step=0.05)
    step, x = rewrite.kept_single(lambda rule, x, args: rule.step(x, args)), np.array([0.3, -0.9, 0.6, 0.2])
    gpu, tpu = stepper.on("gpu", "float64"), stepper.on("tpu", "float32")
    assert "f32" not in lowered(step, "gpu", gpu.rule, x, gpu.args)
    assert_suits_a_tpu(lowered(step, "tpu", tpu.rule, x.astype("float32"), tpu.args))
    image = jax.jit(step, static_argnums=0)(tpu.rule, x.astype("float32"), tpu.args)[0]
    np.testing.assert_allclose(image, stepper.advance(x[:, None])[0][:, 0], atol=1e-3)


def test_the_cpu_has_its_tricks():
    stepper = STEPPERS["standard"]().on("cpu", "float64")
    operands = np.zeros((4, 2, 32)), np.zeros((4, 2, 2)), np.zeros(3, np.int32)
    text = lowered(kernel.iterate_tiles, "cpu", stepper.rule, stepper.args, *operands)
    assert "stablehlo.sine" not in text
    assert "xla_cpu_small_call" in text and "complex<f64>" in text


@pytest.fixture
def untested_jax(monkeypatch):
    monkeypatch.setattr(tuning, "_TESTED", False)
    monkeypatch.setattr(tuning, "_passed", functools.cache(tuning._passed.__wrapped__))


def test_a_newer_jax_keeps_the_tricks_that_pass_their_trial(untested_jax, monkeypatch):
    monkeypatch.setitem(tuning._OPTIONS, "xla_withdrawn", True)
    monkeypatch.setattr(tuning, "_TRIAL", tuning._TRIAL.replace(";", "; tuning._OPTIONS['xla_withdrawn'] = True;"))
    assert tuning.has_native_loops() and tuning.options(native=True) == tuning._NATIVE_OPTIONS
    assert tuning._OPTIONS.keys() - tuning.options(native=False).keys() == {"xla_withdrawn"}


@pytest.mark.parametrize("fault", ["__import__('os').abort()", pytest.param("lambda _, x: x", marks=pytest.mark.long)])
def test_native_loops_that_abort_or_err_are_left_out(untested_jax, monkeypatch, fault):
    broken = f"; tuning.tiles.as_one_function = lambda _: {fault};"
    monkeypatch.setattr(tuning, "_TRIAL", tuning._TRIAL.replace(";", broken))
    with pytest.warns(upo.UpoWarning, match="slower"):
        assert not STEPPERS["standard"]().on("cpu", "float64").rule.native
    assert tuning.options(native=False) == tuning._OPTIONS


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
    """Record each call of a kernel: the kernel, the device of its result, and the shapes of its arguments."""
    calls, compiled = [], devices.compiled

    def spying(function, *options):
        def call(static, *operands):
            shapes = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), operands)
            result = compiled(function, *options)(static, *operands)
            [device] = jax.tree.leaves(result)[0].devices()
            calls.append((function, device, (static, *shapes)))
            return result

        return call

    monkeypatch.setattr(devices, "compiled", spying)
    return calls


def test_a_search_uses_both_devices(calls):
    assert jax.local_device_count() == 2
    assert len(upo.find_all(HENON, 22)) == HENON_COUNTS[22]
    for function in (kernel.iterate_tiles, population.walk, newton.correct, sieve.sift):
        assert {device for called, device, _ in calls if called is function} == set(jax.local_devices())


def test_a_search_keeps_to_the_default_device(calls):
    with jax.default_device(second := jax.local_devices()[1]):
        assert upo.least_unstable(HENON, 7)
    assert {device for called, device, _ in calls if called in (population.walk, newton.correct)} == {second}


def test_the_host_receives_little_but_the_new_orbits(monkeypatch, calls):
    fetched, admit = [], intake.admit
    monkeypatch.setattr(
        intake, "admit", lambda *given, **options: fetched.append(len(given[2])) or admit(*given, **options)
    )
    driver = settings.plan_of(HENON, 1, None, None, 0, None).driver()
    for _ in driver.run(19):
        in_round, calls[:] = [function for function, *_ in calls], []
    task = driver.tasks[Key(19, draft=False)]
    # In the last round, the solver's count crosses once a step, the marks once a sift, and loops a tile at a time.
    crossings = sum(map(in_round.count, (newton.correct, batches.gather, sieve.sift, closing.tile_at)))
    each = task.tally.candidates / task.tally.rounds
    assert len(task.shelf) == HENON_COUNTS[19] and fetched[-1] < each / 20 and crossings < each / 40


def test_kernels_are_compiled_for_each_doubling_of_the_period_at_most(calls):
    upo.least_unstable(HENON, [3, 9, 17, 22])
    variants = {(function, repr(operands[1:])) for function, _, operands in calls}
    assert len(variants) == len({function for function, _ in variants}) <= 15


def test_a_result_does_not_depend_on_the_number_of_devices(monkeypatch):
    on_two = upo.least_unstable(HENON, 11, count=3)
    first = jax.local_devices()[:1]
    monkeypatch.setattr(jax, "local_devices", lambda **_: first)
    monkeypatch.setattr(devices, "workers", lambda: 1)
    assert len(on_two) == 3 and upo.least_unstable(HENON, 11, count=3) == on_two


@pytest.mark.parametrize(
    ("platform", "dtype"), [pytest.param("gpu", "float64", marks=pytest.mark.long), ("tpu", "float32")]
)
def test_an_accelerators_route_finds_the_orbits_and_lowers(monkeypatch, calls, platform, dtype):
    monkeypatch.setattr(devices, "platform", lambda: platform)
    monkeypatch.setattr(devices, "lanes_that_fit", lambda _: 16)
    system = upo.builtin("henon")
    monkeypatch.setattr(population, "lanes_of", lambda _: 256)
    orbits = upo.find_all(system, 7)
    assert orbits.provenance.dtype == dtype and max(orbit.residual for orbit in orbits) < 1e-12
    np.testing.assert_allclose([orbit.lyapunov for orbit in orbits], HENON_BEST[7], rtol=0, atol=1e-8)
    ours = {newton.correct, batches.gather, sieve.sift, splices.splice, swaps.swap, returns.harvest, returns.record}
    ours.add(request.recall)
    for function in ours:
        operands = next(operands for called, _, operands in calls if called is function and not operands[0].for_cpu)
        assert open_loops(function, *operands) == 0
        text = lowered(function, platform, *operands)
        if platform == "tpu":
            assert_suits_a_tpu(text)


@pytest.mark.parametrize(("platform", "dtype"), [("gpu", "float64"), ("tpu", "float32")])
def test_an_accelerator_aims_at_the_same_tips_and_lowers(monkeypatch, calls, platform, dtype):
    def multipliers():
        driver = settings.plan_of(HENON, 32, 1, "loop", 0, dtype).driver()
        driver.terrain.trails, driver.terrain.stretching = trails, 0.42
        return tangencies._aimed(driver._request(key := Key(32, False), driver._begun(key), None))[0]

    monkeypatch.setattr(population, "lanes_of", lambda _: 256)
    trails = settings.plan_of(HENON, 32, 1, "loop", 0, "float64").driver().terrain.trails
    on_cpu, calls[:] = multipliers(), []
    monkeypatch.setattr(devices, "platform", lambda: platform)
    assert np.isfinite(on_cpu).sum() > 10 and np.isclose(multipliers(), on_cpu, rtol=0.01).mean() > 0.9
    for function in (tangencies.sight, tangencies.slide, tangencies.meet):
        operands = next(operands for called, _, operands in calls if called is function)
        assert open_loops(function, *operands) == 0
        text = lowered(function, platform, *operands)
        if platform == "tpu":
            assert_suits_a_tpu(text)


def test_a_batch_is_sized_to_an_accelerators_memory(monkeypatch):
    stepper, sizes = STEPPERS["awkward"]().on("gpu", "float64"), []
    for memory in (2**30, 2**32):
        monkeypatch.setattr(devices, "_ASSUMED_MEMORY", memory)
        frame = frame_of(stepper, 100)
        assert 8 * frame.size * frame.room * frame.dim**2 < memory / 16
        sizes.append(frame.size)
    assert sizes[1] == 4 * sizes[0]
