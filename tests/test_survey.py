"""What a system's trajectories show before any search, and stopping within that."""

import time

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import upo_jax as upo
from upo_jax.backend import devices


def fated(r, turn=0.0, decay=0.0, square=0.0, drift=0.0):
    x, y, z = r
    return jnp.array([turn * y - decay * x + square * x**2, -turn * x - decay * y, drift - decay**2 * z])


def flow_of(**params):
    return upo.Flow(fated, [1.0, 1.0, 1.0], params=params)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"square": 1.0}, "escapes to infinity"),
        ({"turn": 1.0, "decay": -0.5}, "escapes to infinity"),
        ({"decay": 1.0}, "settle on an equilibrium"),
        ({"drift": 1.0}, r"drifts away.* x\[2\]"),
        ({"turn": 1.0, "drift": 0.1}, r"drifts away.* x\[2\].* wrap"),
    ],
)
def test_a_flow_with_no_returns_is_told_its_fate(params, message):
    with pytest.raises(upo.InputError, match=message):
        upo.find_all(flow_of(**params), 1)


def test_a_spiral_onto_an_equilibrium_is_searched_with_a_warning():
    with pytest.warns(upo.UpoWarning, match="settle on an equilibrium"):
        assert len(upo.refine(flow_of(turn=1.0, decay=0.2), [1.0, 1.0, 0.0], 1)) == 0


def test_a_map_that_drifts_is_told_so_and_a_slow_one_is_not():
    creeping = upo.Map(lambda x, slope=1.0: slope * x + 1, [0.0])
    with pytest.raises(upo.InputError, match="drifts away"):
        upo.find_all(creeping, 3)
    assert upo.refine(creeping.with_params(slope=0.9995), [1900.0])[0].points.item() == pytest.approx(2000)


@pytest.mark.parametrize("stop", ["time limit", "interrupted"])
def test_a_survey_can_be_stopped(monkeypatch, stop):
    """Each call of a kernel is made so slow that the survey would take minutes."""
    compiled, messages = devices.compiled, []

    def slowly(*kernel):
        return lambda *operands: (time.sleep(0.3), compiled(*kernel)(*operands))[1]

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(devices, "compiled", slowly)
    if stop == "interrupted":
        monkeypatch.setattr(devices, "wait", interrupt)
    with pytest.warns(upo.UpoWarning, match=stop) if stop == "interrupted" else np.errstate():
        orbits = upo.find_all(flow_of(turn=1.0), [1, 2], time_limit=0.2, progress=messages.append)
    assert [report.ended for report in orbits.reports] == [stop] * 2 and "sampling" in messages[0].message


@pytest.mark.parametrize("solver", [diffrax.KenCarp4(), diffrax.Sil3(), diffrax.HalfSolver(diffrax.Kvaerno3())])
def test_a_solver_that_cannot_be_used_is_refused_at_once(solver):
    with pytest.raises(upo.InputTypeError, match="cannot solve a flow's equation"):
        upo.Flow(fated, [1.0, 1.0, 1.0], solver=solver)
