"""A mistake raises the package's own ValueError or TypeError, which names the cause and the remedy."""

import math
import os
import signal
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import HENON_BEST

import upo_jax as upo
from upo_jax import InputError, InputTypeError, UpoWarning
from upo_jax.systems.base import model_of
from upo_jax.systems.gallery import lorenz

HENON = upo.builtin("henon")
X0 = [0.1, 0.1]


def henon(r, a=1.4, b=0.3):
    x, y = r
    return jnp.array([a - x**2 + b * y, x])


def van_der_pol(r, mu=1.0):
    return jnp.array([r[1], mu * (1 - r[0] ** 2) * r[1] - r[0]])


def forced(r, t, omega=1.0):
    return jnp.array([r[1], jnp.cos(omega * t) - r[0] - r[1]])


def test_the_errors_are_value_and_type_errors():
    assert {ValueError, upo.UpoError} <= set(InputError.__mro__) & set(upo.FileError.__mro__)
    assert {TypeError, upo.UpoError} <= set(InputTypeError.__mro__)


def filling_numpy(r):
    out = np.zeros(2)
    out[0], out[1] = r
    return out


def assigning(r):
    r[0] = 1 - r[1]
    return r


def calling_back(r):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(r.shape, r.dtype), r)


@jax.custom_vjp
def backward_only(r):
    return 2 * r


backward_only.defvjp(lambda r: (2 * r, None), lambda _, g: (2 * g,))


@jax.custom_jvp
def one_at_a_time(r):
    return calling_back(r)


one_at_a_time.defjvps(lambda tangent, _, r: jnp.cos(r) * tangent)


def solving(r):
    return diffrax.diffeqsolve(diffrax.ODETerm(lambda t, y, _: -y), diffrax.Euler(), 0, 1, 0.5, r, max_steps=2).ys[0]


BAD_FUNCTIONS = {
    "np.sin": (lambda r: np.sin(r), InputTypeError, "NumPy.* Use jax.numpy"),
    "np.array": (lambda r: np.array([r[1], r[0]]), InputTypeError, "NumPy.* Use jax.numpy"),
    "np.zeros": (filling_numpy, InputTypeError, "filling_numpy .*NumPy.* Use jax.numpy"),
    "math": (lambda r: jnp.array([math.cos(r[0]), r[1]]), InputTypeError, "`math`.* Use jax.numpy"),
    "if": (lambda r: r if r[0] > 0 else -r, InputTypeError, "Python `if`.* Use jnp.where"),
    "if under jit": (jax.jit(lambda r: r if r[0] > 0 else -r), InputTypeError, "Python `if`.* Use jnp.where"),
    "min": (lambda r: r * min(r[0], 1 - r[0]), InputTypeError, "`min`.*jnp.minimum"),
    "assignment": (assigning, InputTypeError, r"\.at\["),
    "too short": (lambda r: r[:1], InputError, r"must return shape \(2,\).* returned shape \(1,\)"),
    "scalar": (lambda r: r.sum(), InputError, r"returned shape \(\)\. Return one number for each coordinate"),
    "column": (lambda r: r[:, None], InputError, r"returned shape \(2, 1\)"),
    "no return": (lambda r: None, InputTypeError, "returned None.*return jnp.array"),
    "complex": (lambda r: 1j * r, InputTypeError, "complex.* Give a complex x0"),
    "counted from 1": (lambda r: jnp.array([r[2], r[1]]), InputError, "index 2 .*out of bounds"),
    "unpacks three": (lorenz, InputError, "not enough values.* one entry for each coordinate"),
    "scalars": (lambda x, y: (y, x), InputError, "needs a value for 'y'.* state as one array"),
    "callback": (calling_back, InputTypeError, "Jacobian of calling_back.*custom_jvp"),
    "custom_vjp": (backward_only, InputTypeError, "Jacobian of backward_only.*custom_jvp"),
    "no vmap_method": (one_at_a_time, InputTypeError, 'one_at_a_time .* Pass vmap_method="sequential"'),
    "diffeqsolve": (solving, InputTypeError, r"Jacobian of solving.* adjoint=diffrax.ForwardMode\(\)"),
    "no function": ("henon", InputTypeError, "f must be a function"),
}


@pytest.mark.parametrize("make", [upo.Map, upo.Flow])
@pytest.mark.parametrize("case", BAD_FUNCTIONS)
def test_bad_functions(make, case):
    f, error, match = BAD_FUNCTIONS[case]
    with pytest.raises(error, match=match):
        make(f, X0)
    assert not jax.config.values["jax_check_static_indices"]


PAST_THE_END = np.array([0, 2])
STRAY_INDICES = {
    "array": lambda r: r[PAST_THE_END],
    "negative": lambda r: r[np.array([0, -3])],
    "computed": lambda r: r[jnp.arange(2) + 1],
    "JAX scalar": lambda r: r * r[jnp.array(2)],
    "of a matrix": lambda r: jnp.outer(r, r)[PAST_THE_END, np.arange(2)],
    "get": lambda r: r.at[PAST_THE_END].get(),
    "take": lambda r: jnp.take(r, PAST_THE_END),
    "set": lambda r: r.at[2].set(0.0),
    "add": lambda r: r.at[PAST_THE_END].add(r),
    "beside another mode": lambda r: r.at[PAST_THE_END].set(jnp.pad(r[:1], (0, 1), mode="wrap")),
    "under jit": lambda r: jax.jit(lambda r, i: r[i])(r, PAST_THE_END),
    "under vmap": lambda r: jax.vmap(lambda i: r[i])(PAST_THE_END),
    "in a branch": lambda r: jax.lax.cond(r[0] > 0, lambda: r, lambda: r[PAST_THE_END]),
    "in a loop": lambda r: jax.lax.fori_loop(0, 3, lambda _, r: r[PAST_THE_END], r),
}
SOUND_INDICES = {
    "negative": (lambda r: r[np.array([-1, -2])], [2, 1]),
    "modulo": (lambda r: r[(jnp.arange(2) - 1) % 2], [2, 1]),
    "clip": (lambda r: r.at[PAST_THE_END].get(mode="clip"), [1, 2]),
    "drop": (lambda r: r.at[PAST_THE_END].add(r, mode="drop"), [2, 2]),
    "masked": (lambda r: jnp.where(PAST_THE_END < 2, r[PAST_THE_END], 7), [1, 7]),
    "JAX's own": (lambda r: jnp.repeat(r, np.array([2, 0])), [1, 1]),
    "from the state": (lambda r: r * r[jnp.argmax(r)], [2, 4]),
}


@pytest.mark.parametrize("case", STRAY_INDICES)
def test_an_index_out_of_range(case):
    with pytest.raises(InputError, match=r"index (2|-3) is out of bounds .* Count from 0"):
        upo.Map(STRAY_INDICES[case], X0)


@pytest.mark.parametrize("case", SOUND_INDICES)
def test_an_index_that_is_meant_is_taken(case):
    f, image = SOUND_INDICES[case]
    assert model_of(upo.Map(f, X0)).traced(jnp.array([1.0, 2.0]), 0, np.zeros(0)).tolist() == image


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"x0": None}, InputError, "Give x0.* or bounds"),
        ({"x0": [math.nan, 0]}, InputError, "x0 holds NaN.* finite"),
        ({"x0": [math.inf, 0]}, InputError, "x0 holds NaN or infinity"),
        ({"x0": []}, InputError, "x0 must be one point"),
        ({"x0": "0.1, 0.1"}, InputTypeError, "x0 must be an array of real or complex numbers"),
        ({"x0": np.broadcast_to(0.0, 2**24 + 1)}, InputError, "dimension is 16,777,217, past the limit of 16,777,216"),
        ({"bounds": [(0, 1)]}, InputError, r"per coordinate.*\(1, 2\).* x0 has shape \(2,\)"),
        ({"bounds": [(0, 1, 2)] * 2}, InputError, r"one \(low, high\) per coordinate"),
        ({"bounds": [(1, 0), (0, 1)]}, InputError, "low < high"),
        ({"bounds": [(0, 1), (1, 1)]}, InputError, "low < high"),
        ({"bounds": [(0, math.inf), (0, 1)]}, InputError, "bounds holds NaN or infinity"),
        ({"bounds": [(0, 1), None]}, InputTypeError, "bounds must be an array"),
        ({"wrap": 1.0}, InputError, "modulus or None for each of 2"),
        ({"wrap": {1: 1.0, 2: 1.0}}, InputError, "modulus or None for each of 2"),
        ({"wrap": [-1, None]}, InputError, "modulus in wrap must be a positive number"),
        ({"wrap": [True, True]}, InputError, "modulus in wrap must be a positive number, but is True"),
        ({"wrap": ["2 pi", None]}, InputTypeError, "modulus in wrap must be a positive number"),
        ({"params": {"c": 1}}, InputError, "Unknown parameter 'c' of henon. Its parameters are a, b"),
        ({"params": {"a": math.nan}}, InputError, "parameter a holds NaN"),
        ({"params": {"a": "1.4"}}, InputTypeError, "parameter a must be .* real numbers"),
        ({"params": [1.4, 0.3]}, InputTypeError, "params must be a dict"),
    ],
)
def test_bad_map_arguments(arguments, error, match):
    with pytest.raises(error, match=match):
        upo.Map(henon, **{"x0": X0} | arguments)


def test_unknown_and_missing_names():
    with pytest.raises(InputError, match="Unknown parameter 'A' of henon"):
        HENON.with_params(A=1.3)
    with pytest.raises(InputError, match="Unknown parameter 'r' of henon"):
        upo.builtin("henon", r=1.3)
    with pytest.raises(InputError, match="It takes none"):
        upo.Map(lambda x: x, X0, params={"a": 1})
    with pytest.raises(InputError, match=r"needs a value for 'a'. Give params=\{'a'"):
        upo.Map(lambda x, a: a * x, X0)
    with pytest.raises(InputError, match=r"no built-in system 'hennon'.* henon, ikeda"):
        upo.builtin("hennon")
    assert HENON.params == {"a": 1.4, "b": 0.3}


@pytest.mark.parametrize(
    ("f", "arguments", "error", "match"),
    [
        (van_der_pol, {"section": 0}, InputTypeError, "section must be a function, such as"),
        (van_der_pol, {"section": lambda r: r}, InputError, "section must return shape.* a single number"),
        (van_der_pol, {"section": lambda r: np.sin(r[0])}, InputTypeError, "section .*Use jax.numpy"),
        (van_der_pol, {"section": lambda r: r[2]}, InputError, "section .*index 2 .*out of bounds"),
        (van_der_pol, {"solver": "RK45"}, InputTypeError, "adaptive diffrax solver"),
        (van_der_pol, {"solver": diffrax.Tsit5}, InputTypeError, "adaptive diffrax solver"),
        (van_der_pol, {"solver": diffrax.Euler()}, InputTypeError, "adaptive diffrax solver"),
        (van_der_pol, {"rtol": -1e-9}, InputError, "rtol.* positive"),
        (van_der_pol, {"atol": 0.1}, InputError, "cannot close an orbit. Give 1e-15 to 1e-5"),
        (van_der_pol, {"segments": 0}, InputError, "segments must be positive"),
        (van_der_pol, {"segments": 10**6}, InputError, "segments .*past the limit"),
        (lambda x: -x, {"x0": [1.0]}, InputError, "two coordinates or more"),
        (lambda t, y: -y, {}, InputError, "state comes first"),
        (forced, {}, InputError, "needs forcing_period"),
        (forced, {"forcing_period": 0}, InputError, "forcing_period must be a positive number"),
        (forced, {"forcing_period": 6.28}, InputError, "does not repeat after forcing_period=6.28.* full precision"),
        (forced, {"forcing_period": lambda p: p["w"]}, InputError, "forcing_period failed.*'w'"),
        (forced, {"forcing_period": math.tau, "section": lambda r: r[0]}, InputError, "Leave out section or"),
    ],
)
def test_bad_flow_arguments(f, arguments, error, match):
    with pytest.raises(error, match=match):
        upo.Flow(f, **{"x0": X0} | arguments)


@pytest.mark.parametrize(
    "make",
    [lambda: upo.Map(henon, [10, 10]), lambda: HENON.with_params(a=3.0), lambda: upo.Map(jnp.log, [0.5])],
    ids=["outside the basin", "no attractor", "turns NaN"],
)
def test_an_x0_that_escapes(make):
    with pytest.raises(InputError, match=r"from x0=\[.*\] escapes .* basin.* give bounds"):
        upo.least_unstable(make(), 2)


@pytest.mark.parametrize("search", [upo.least_unstable, upo.find_all])
@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"system": henon}, InputTypeError, r"Expected a Map or a Flow.* upo.Map\(f, x0="),
        ({"period": 0}, InputError, "period must be positive, but is 0. Give 1 to 10,000"),
        ({"period": [4, -4]}, InputError, "period must be positive, but is -4"),
        ({"period": 10_001}, InputError, "period is 10,001, past the limit of 10,000"),
        ({"period": range(1, 10**12)}, InputError, "past the limit"),
        ({"period": range(9, 3)}, InputError, "period is empty"),
        ({"period": 2.5}, InputTypeError, "period must be an integer"),
        ({"period": True}, InputTypeError, "period must be an integer"),
        ({"period": "16-23"}, InputTypeError, r"such as range\(16, 24\)"),
        ({"seed": -1}, InputError, "seed must be at least 0"),
        ({"seed": None}, InputTypeError, "seed must be an integer"),
        ({"seed": jax.random.key(0)}, InputTypeError, "seed must be an integer"),
        ({"dtype": "float16"}, InputError, 'dtype must be "float64" or "float32"'),
        ({"dtype": int}, InputError, 'dtype must be "float64" or "float32"'),
        ({"dtype": np.floating}, InputError, 'dtype must be "float64" or "float32"'),
        ({"dtype": 32}, InputError, 'dtype must be "float64" or "float32"'),
        ({"time_limit": 0}, InputError, "time_limit must be a positive number"),
        ({"time_limit": np.array([1, 2])}, InputError, "time_limit must be a positive number"),
        ({"time_limit": math.nan}, InputError, "time_limit holds NaN"),
        ({"time_limit": "1h"}, InputTypeError, "time_limit must be a positive number"),
        ({"progress": "yes"}, InputTypeError, "progress must be True, False, None or a function"),
    ],
)
def test_bad_search_arguments(search, arguments, error, match):
    with pytest.raises(error, match=match):
        search(**{"system": HENON, "period": 2} | arguments)


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"count": 0}, InputError, "count must be positive, but is 0. Give 1 to 100,000"),
        ({"count": 100_001}, InputError, "count is 100,001, past the limit of 100,000"),
        ({"count": 1.5}, InputTypeError, "count must be an integer"),
        ({"count": None}, InputTypeError, "count must be an integer"),
        ({"method": "newton"}, InputError, "Unknown method 'newton'. Choose from auto, stabilize"),
        ({"method": None}, InputError, "Unknown method None"),
    ],
)
def test_bad_counts_and_methods(arguments, error, match):
    with pytest.raises(error, match=match):
        upo.least_unstable(HENON, 2, **arguments)


def test_numpy_and_jax_numbers_are_as_good_as_pythons():
    orbits = upo.least_unstable(
        HENON, np.arange(1, 3), np.int32(1), seed=jnp.array(3), dtype=jnp.float64, time_limit=math.inf
    )
    assert [orbit.period for orbit in orbits] == [1, 2] and orbits.provenance.seed == 3


@pytest.mark.parametrize(
    ("guess", "period", "error", "match"),
    [
        (X0, None, InputError, r"shape \(2,\).* for starting points, give period"),
        ([[X0, X0]], 2, InputError, r"shape \(1, 2, 2\).* for whole orbits, leave out period"),
        ([0.1, 0.1, 0.1], 1, InputError, r"shape \(3,\), but must be a point \(2,\)"),
        (np.zeros((0, 2)), 1, InputError, r"shape \(0, 2\)"),
        ([math.nan, 0], 1, InputError, "guess holds NaN"),
        ([X0, [0.1]], 1, InputTypeError, "guess must be an array of real numbers"),
        ("guesses.txt", 1, InputTypeError, "guess must be an array of real numbers"),
        (X0, 0, InputError, "period must be positive"),
        (np.zeros((20_000, 2)), 10_000, InputError, "past the limit.* Split the call"),
    ],
)
def test_bad_guesses(guess, period, error, match):
    with pytest.raises(error, match=match):
        upo.refine(HENON, guess, period)


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"starts": X0}, InputError, r"starts must have shape \(n, 2\)"),
        ({"matrices": np.eye(2)}, InputError, r"matrices must have shape \(k, 2, 2\)"),
        ({"matrices": np.full((1, 2, 2), math.nan)}, InputError, "matrices holds NaN"),
        ({"period": 0}, InputError, "period must be positive"),
        ({"step": -0.1}, InputError, "step must be a positive number"),
        ({"iterations": -1}, InputError, "iterations must be at least 0"),
        ({"iterations": 1e3}, InputTypeError, "iterations must be an integer"),
        ({"iterations": 2**31}, InputError, "iterations .*past the limit"),
        ({"starts": np.zeros((20_000, 2)), "matrices": np.zeros((20_000, 2, 2))}, InputError, "Split the call"),
    ],
)
def test_bad_arguments_of_stabilize(arguments, error, match):
    good = {"starts": [X0], "period": 1, "matrices": [np.eye(2)], "step": 0.1, "iterations": 1}
    with pytest.raises(error, match=match):
        upo.stabilize(HENON, **good | arguments)


SINGLE = np.array([1.4, 0.3], np.float32)


@pytest.mark.parametrize(
    "make",
    [
        lambda: upo.Map(lambda r: SINGLE[0] * r, X0),
        lambda: upo.Map(lambda r: SINGLE * r, X0),
        lambda: upo.Map(lambda r: jax.jit(lambda r: jax.jit(lambda r: SINGLE * r)(r) + 1)(r), X0),
        lambda: upo.Map(lambda r: jax.lax.cond(r[0] > 0, lambda: r, lambda: SINGLE * r), X0),
        lambda: upo.Map(henon, X0, params={"a": SINGLE[0]}),
        lambda: upo.Map(lambda r, a=SINGLE[0]: a * r, X0),
        lambda: upo.Flow(van_der_pol, X0, section=lambda r: r[0] - SINGLE[0]),
    ],
    ids=["scalar", "array", "nested jit", "branch", "parameter", "default", "section"],
)
def test_a_float32_constant_gets_a_warning(make):
    with pytest.warns(UpoWarning, match=r"float32 constant 1\.399999976\d*, .* Use Python floats") as caught:
        make()
    assert len(caught) == 1


def test_float32_arithmetic_gets_a_warning_at_the_users_line():
    with pytest.warns(UpoWarning, match="a float32 value") as caught:
        upo.Map(lambda r: jnp.sin(r.astype(jnp.float32)), X0)
    assert caught[0].filename == __file__


def test_exact_constants_get_no_warning():
    key = jax.random.key(0)
    system = upo.Map(lambda r: 0.5 * r + 1.4 * jnp.arange(2) + 1000000.5 + 3 / 1024 + jax.random.normal(key), X0)
    assert system.dim == 2


def test_a_constant_made_before_the_import_gets_a_warning():
    script = """
import jax, jax.numpy as jnp
A, AB = jnp.array(1.4), jnp.array([1.4, 0.3])
nested = jax.jit(lambda r: AB * r)
nested(AB)
import upo_jax as upo
from upo_jax.systems.base import model_of
upo.Map(lambda r: A * r, [0.1, 0.1], name="scalar")
upo.Map(lambda r: AB * r, [0.1, 0.1], name="array")
upo.Map(lambda r: nested(r) + 1, [0.1, 0.1], name="nested")
LATE = jnp.array([1.4, 0.3])
upo.Map(lambda r: LATE * r, [0.1, 0.1], name="late")
"""
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True, env=environment)
    warned = [line.partition("UpoWarning: ")[2] for line in run.stderr.splitlines() if "UpoWarning" in line]
    assert [line.split()[0] for line in warned] == ["scalar", "array", "nested"]
    assert all("float32 constant 1.399999976" in line and "after importing upo_jax" in line for line in warned)


@pytest.mark.parametrize("search", [upo.least_unstable, upo.find_all])
def test_a_real_ctrl_c_keeps_the_period_that_was_under_way(search):
    def interrupt(progress):
        if progress.period == 9 and progress.found:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with pytest.warns(UpoWarning, match="Periods 9, 28: .*interrupted"):
            orbits = search(HENON, [2, 9, 28], progress=interrupt)  # too far for a spare thread to have begun
    finally:
        signal.signal(signal.SIGINT, before)
    assert not orbits.converged and {orbit.period for orbit in orbits} == {2, 9}
    assert all(np.abs(np.subtract(HENON_BEST[9], orbit.lyapunov)).min() < 1e-8 for orbit in orbits.of_period(9))


@pytest.mark.parametrize(
    "search",
    [
        lambda **limit: upo.least_unstable(HENON, 12, **limit),
        lambda **limit: upo.find_all(HENON, 12, **limit),
        lambda **limit: upo.find_below(HENON, 100, **limit),
    ],
    ids=["least_unstable", "find_all", "find_below"],
)
def test_a_time_limit_says_so_and_ends_with_its_search(search):
    orbits = search(time_limit=1e-9)
    assert not orbits.converged and "time limit" in repr(orbits) and "no orbit found" not in repr(orbits)
    assert len(upo.refine(HENON, [0.9, 0.9], 1)) == 1


def test_a_map_with_a_while_loop_is_searched_by_loop_minimisation():
    """Such a loop has forward derivatives only."""
    tripling = upo.Map(lambda x: jax.lax.while_loop(lambda y: y[0] > 1, lambda y: y - 1, 3 * x), bounds=[(0, 1)])
    [orbit] = upo.least_unstable(tripling, 2, method="loop")
    assert orbit.lyapunov == pytest.approx(math.log(3))
