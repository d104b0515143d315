"""The routes of a search: a simulated GPU, a TPU's lowering, vmap, and several devices. No accelerator is needed."""

import functools
import re
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import simulated_gpu
from reference import HENON_BEST, HENON_COUNTS

import upo_jax as upo
from upo_jax.backend import devices, executor, tuning, vmapped
from upo_jax.backend.fused import cpu, gpu, llvm, numbers
from upo_jax.backend.lanes import Each
from upo_jax.search import settings
from upo_jax.search.request import Seeds, fulfil, jobs_of
from upo_jax.search.seeds import tangencies
from upo_jax.search.task import Key
from upo_jax.solve.closing import Closer

HENON = upo.builtin("henon")
MIXING = np.random.default_rng(0).normal(size=(3, 3))


def henon(x, a=1.4, b=0.3):
    return jnp.array([a - x[0] ** 2 + b * x[1], x[0]])


def awkward(x):
    """Hold float64 in every way that a user's function can: constants, branches, loops and complex numbers."""
    x = jax.lax.cond(x[0] > 0, lambda: MIXING @ x, lambda: jax.nn.relu(x) + np.linspace(0, 1, 3))
    x = jax.lax.scan(lambda x, a: (a * jnp.sin(x), None), x, np.array([1.1, 1.2]))[0]
    return jnp.exp(1j * x).real.at[0].add(jnp.ones((), jnp.float64))


def assert_henons(orbits, route):
    assert orbits.converged and orbits.reports[0].route == route
    np.testing.assert_allclose([orbit.lyapunov for orbit in orbits], HENON_BEST[7], rtol=0, atol=1e-8)


def test_a_search_on_a_gpu_finds_the_orbits_and_its_kernels_assemble(card, tmp_path):
    assert_henons(upo.find_all(upo.builtin("henon"), 7), "fused GPU")
    assert upo.find_all(upo.builtin("henon"), 15).reports[0].found == HENON_COUNTS[15]
    assert card.devices == set(jax.local_devices()) and card.counts["waits"] == card.counts["launches"]
    assert 8 <= len(set(card.modules)) <= 12  # none for any one period
    for module in set(card.modules):
        assert " 0 bytes stack frame" in simulated_gpu.assembled(module, tmp_path)


def test_a_round_on_a_gpu_takes_few_launches_and_fetches_few_candidates(monkeypatch):
    driver = settings.plan_of(HENON, 1, None, None, 0, None).driver()
    rounds = driver.run(21)
    while (task := next(rounds))[0].pilot or task[1].tally.rounds < 2:
        before = task[1].tally.candidates
    card, fetched, fetch = simulated_gpu.installed(monkeypatch, fewest=500), [], gpu.Resident.__array__
    monkeypatch.setattr(gpu.Resident, "__array__", lambda *a, **k: fetched.append(len(a[0])) or fetch(*a, **k))
    monkeypatch.setattr("upo_jax.solve.closing.Closer.share", 1200)
    before, (_, after) = task[1].tally.candidates, next(rounds)
    candidates = after.tally.candidates - before
    assert candidates > 3000 and sum(fetched) < candidates / 2
    assert 10 < card.counts["launches"] == card.counts["waits"] < 40


@pytest.mark.parametrize("name", ["henon", "lorenz"])
def test_batches_are_wider_for_a_gpu(monkeypatch, name):
    driver, widths = settings.plan_of(upo.builtin(name), 1, None, None, 0, None).driver(), []
    request = driver._request(key := Key(1, 1), driver._begun(key), None)
    closer = Closer(driver.sample.stepper, driver.sample.route, driver.sample.space, 1)
    monkeypatch.setattr(Closer, "share", 128)
    monkeypatch.setattr(Closer, "__call__", lambda self, x, *_: widths.append(len(x)) or self.nothing())
    for kind, width in (("cpu", 128), ("cuda", 512)):
        monkeypatch.setattr(executor, "accelerator", lambda kind=kind: kind)
        jobs = jobs_of(request, closer.share, [(lambda r: Seeds(np.zeros((r.size, 1, r.dim))), 64 * 128)])
        fulfil(request, closer, jobs, request.orbit_set)
        assert widths[-1] == width


@pytest.mark.parametrize("route", ["fused CPU", "fused GPU"])
def test_an_orbit_of_period_ten_thousand_closes_in_scratch_memory(request, route):
    """In the horseshoe every sequence of signs has an orbit, to which this square root contracts."""
    card = route == "fused GPU" and request.getfixturevalue("card")
    signs = x = np.random.default_rng(0).choice([-1.0, 1.0], 10_000)
    for _ in range(80):
        x = signs * np.sqrt(6 + 0.3 * np.roll(x, 1) - np.roll(x, -1))
    horseshoe = upo.Map(lambda r: henon(r, a=6), bounds=[(-4, 4), (-4, 4)])
    (orbit,) = upo.refine(horseshoe, np.stack([x, np.roll(x, 1)], axis=1) + 1e-3)
    np.testing.assert_allclose(np.sort(orbit.points[:, 0]), np.sort(x), rtol=0, atol=1e-12)
    assert orbit.exponents.sum() == pytest.approx(np.log(0.3)) and (not card or card.counts["launches"] >= 2)


def test_a_search_keeps_to_the_default_device(card):
    with jax.default_device(second := jax.local_devices()[1]):
        upo.stabilize(HENON, np.zeros((200, 2)), 3, [np.eye(2)], 0.1, 10)
    assert card.devices == {second}


def test_a_small_job_stays_on_the_cpu(card, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setattr(executor, "accelerator", lambda: "cuda")
    monkeypatch.setattr(gpu, "core", lambda: card)
    assert upo.find_all(HENON, 20).reports[0].route == "fused CPU" and not card.counts


def test_a_result_does_not_depend_on_the_number_of_devices(monkeypatch):
    on_two = upo.least_unstable(HENON, 11, count=3)
    first = jax.local_devices()[:1]
    monkeypatch.setattr(jax, "local_devices", lambda **_: first)
    monkeypatch.setattr(devices, "workers", lambda: 1)
    assert len(on_two) == 3 and upo.least_unstable(HENON, 11, count=3) == on_two


def test_one_setting_forces_vmap(monkeypatch):
    monkeypatch.setenv("UPO_ROUTE", "vmap")
    monkeypatch.setattr(executor, "_fused", None)
    assert_henons(upo.find_all(HENON, 7), "vmap, because of UPO_ROUTE=vmap")
    monkeypatch.setenv("UPO_ROUTE", "quick")
    with pytest.raises(upo.InputError, match="Set it to vmap"):
        upo.find_all(HENON, 7)


def doubled(_, lane, x):
    return 2 * x + lane


def taken():
    route = executor.Route()
    np.testing.assert_array_equal(route.mapped(doubled, None, 3, Each(np.ones(3)), work=1), [2, 3, 4])
    return str(route)


def test_without_llvmlite_vmap_runs(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    monkeypatch.setattr(llvm, "binding", llvm.binding.__wrapped__)
    assert taken() == "vmap, because of the lack of llvmlite"


def test_without_cuda_core_vmap_runs(monkeypatch):
    core = gpu.core
    simulated_gpu.installed(monkeypatch)
    monkeypatch.setattr(gpu, "core", core)
    monkeypatch.setitem(sys.modules, "cuda.core", None)
    assert taken() == "vmap, because of the lack of cuda.core"


def test_code_that_llvm_refuses_is_left_to_vmap(monkeypatch):
    monkeypatch.setattr(executor, "_kernels", {})
    monkeypatch.setattr(
        cpu, "printed", lambda *_: "define void @f() {\n%a = add i32 %b, 1\n%b = add i32 %a, 1\nret void}"
    )
    assert taken().startswith("vmap, because of code that LLVM refused")


def test_a_damaged_cache_is_only_a_miss(monkeypatch, tmp_path):
    monkeypatch.setattr(
        jax.config.__class__, "values", jax.config.values | {"jax_compilation_cache_dir": str(tmp_path)}
    )
    for damage in (
        lambda data: data,
        lambda data: data[:-9],
        lambda data: data[:99] + b"?" + data[100:],
        lambda _: b"",
    ):
        monkeypatch.setattr(executor, "_kernels", {})
        monkeypatch.setattr(cpu, "_addresses", {})
        assert taken() == "fused CPU"
        (path,) = tmp_path.glob("upo-*")
        assert path.stat().st_size > 200
        path.write_bytes(damage(path.read_bytes()))


def test_a_function_with_no_fused_form_takes_vmap_by_itself():
    system = upo.Map(lambda x: henon(jnp.fft.ifft(jnp.fft.fft(x)).real), [0.1, 0.1])
    assert_henons(upo.find_all(system, 7), "vmap, because of the operation fft")


def test_a_fault_of_the_compiler_is_met_at_first_use(monkeypatch):
    monkeypatch.setitem(numbers.RULES["f"], "tanh", lambda x: x)
    monkeypatch.setattr(executor, "_kernels", {})
    system = upo.Map(lambda x: jnp.tanh(x) + 0.125, [0.1])
    with pytest.warns(upo.UpoWarning, match="differs from JAX's own"):
        (end,) = upo.stabilize(system, [[0.5]], 1, [[[1.0]]], 1.0, 1).ravel()
    assert end == pytest.approx(np.tanh(0.5) + 0.125)


def test_a_fault_that_the_first_use_misses_lists_no_false_orbit(monkeypatch):
    monkeypatch.setitem(numbers.RULES["f"], "tanh", lambda x: x.like(1e-10))
    monkeypatch.setattr(executor, "_kernels", {})
    system = upo.Map(lambda x: 3.75 * x * (1 - x) + jnp.tanh(1e-300 * x), [0.3])
    assert [orbit.points[0, 0] for orbit in upo.refine(system, [0.7], 1)] == pytest.approx([1 - 1 / 3.75], abs=1e-14)


@pytest.mark.parametrize("route", ["fused", "vmap"])
def test_a_long_iteration_ends_promptly(monkeypatch, route):
    monkeypatch.setenv("UPO_ROUTE", route)
    upo.stabilize(HENON, np.zeros((256, 2)), 20, [np.eye(2)], 1e-9, 1)
    with pytest.raises(devices.OutOfTime), devices.time_limit(0.2):
        upo.stabilize(HENON, np.zeros((256, 2)), 20, [np.eye(2)], 1e-9, 2**31 - 1)


def endless(_, lane, x):
    return jax.lax.while_loop(lambda x: x > 0, lambda x: x + 1, x)


def test_a_kernel_that_nobody_waits_for_gives_up_its_core():
    with pytest.raises(devices.OutOfTime), devices.time_limit(0.5):
        executor.mapped(endless, None, 64, Each(np.ones(64)), work=1e9)
    with devices.time_limit(120):
        assert devices.spread(lambda _: time.sleep(0), range(4), on_host=True) == [None] * 4


def test_a_tpu_is_given_no_float64(monkeypatch):
    """Only what would go to a TPU is lowered for one. The CPU then computes it."""
    stages = {}

    def lowering(launch, work, on_host, _):
        stage = launch.stage
        sizes = {name: vmapped._size(stage, name, launch.lengths[name]) for name in stage.names}
        if stage.function.__name__ not in stages:
            shapes = [
                jax.ShapeDtypeStruct(
                    () if how == "length" else (8,) * (how == "each") + tuple(sizes.get(n, n) for n in shape), dtype
                )
                for how, shape, dtype in stage.leaves
            ]
            static = stage, tuple(sizes.values()), 8, stage.single and not on_host
            traced = jax.jit(vmapped.batch, static_argnums=0).trace(static, np.int32(0), *shapes)
            stages[stage.function.__name__] = traced.lower(lowering_platforms=("tpu",)).as_text()
        executor._on_cores(executor._fused(stage, "cpu", 1), launch, work)

    monkeypatch.setattr(executor, "accelerator", lambda: "tpu")
    monkeypatch.setattr(vmapped, "run", lowering)
    with executor.all_accelerated():
        orbits = upo.find_all(upo.builtin("henon"), 7, dtype="float32")
        np.testing.assert_allclose([orbit.lyapunov for orbit in orbits], HENON_BEST[7], rtol=0, atol=1e-8)
        assert {"closed", "_iterated", "_evolved", "_harvested", "_spliced", "_swapped", "_unrolled"} <= set(stages)
        texts = list(stages.values())
        stages.clear()
        upo.stabilize(upo.Map(awkward, np.zeros(3)), np.zeros((2, 3)), 2, [np.eye(3)], 0.1, 2, dtype="float32")
    for text in [*texts, *stages.values()]:
        assert "xf32>" in text
        assert re.findall(r".*(?:f64|custom_call|eig).*", text)[:3] == []  # complex128 is written complex<f64>
        assert all("HIGHEST" in product for product in re.findall(r"dot_general.*", text))


def test_vmap_aims_at_the_same_tips(monkeypatch):
    driver = settings.plan_of(HENON, 32, 1, "loop", 0, "float64").driver()

    def multipliers():
        return tangencies._aimed(driver._request(key := Key(32, False), driver._begun(key), None), 256)[:, 0]

    fused = multipliers()
    monkeypatch.setenv("UPO_ROUTE", "vmap")
    assert np.isfinite(fused).sum() > 10 and np.isclose(multipliers(), fused, rtol=0.01).mean() > 0.9


@pytest.fixture
def untested_jax(monkeypatch):
    monkeypatch.setattr(tuning, "_TESTED", False)
    monkeypatch.setattr(tuning, "_passed", functools.cache(tuning._passed.__wrapped__))


def test_a_newer_jax_keeps_the_tricks_that_pass_their_trial(untested_jax, monkeypatch):
    monkeypatch.setitem(tuning._OPTIONS, "xla_withdrawn", True)
    monkeypatch.setattr(tuning, "_TRIAL", tuning._TRIAL.replace(";", "; tuning._OPTIONS['xla_withdrawn'] = True;"))
    assert tuning._OPTIONS.keys() - tuning.options().keys() == {"xla_withdrawn"}


@pytest.mark.parametrize("fault", ["__import__('os').abort()", pytest.param("x", marks=pytest.mark.long)])
def test_options_that_abort_or_err_are_left_out(untested_jax, monkeypatch, fault):
    monkeypatch.setattr(tuning, "_TRIAL", tuning._TRIAL.replace(";", f"; tuning._specimen = lambda _, x: {fault};"))
    assert tuning.options() == {}
