"""Every kind of system with every call. Each pair gives the known orbit, or is refused by name."""

import functools
import itertools
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import upo_jax as upo

pytestmark = pytest.mark.filterwarnings("ignore::upo_jax.UpoWarning")


class Case(NamedTuple):
    """A system with a parameter `a`, and the time and the multiplier of one orbit of period 1, as functions of it."""

    system: object
    guess: object
    known: object
    within: float = 1e-6


def odd(x, a=3.0):
    """Its two-cycle at +-sqrt((a - 1) / 4) is a fixed point up to the reflection."""
    return 4 * x**3 - a * x


def timed_symmetric():
    system = upo.Map(odd, bounds=[(-1, 1)], symmetries=[jnp.negative], time=lambda x: 1 + x[0] ** 2)
    return Case(system, [0.7], lambda a: (1 + (a - 1) / 4, 3 - 2 * a))


def timed_complex():
    system = upo.Map(lambda z, a=2.0: z * z / a, bounds=[-3 - 3j, 3 + 3j], time=lambda z: 1 + jnp.abs(z[0]) ** 2)
    return Case(system, [1.9 + 0j], lambda a: (1 + a * a, 2))


def impacts():
    """x rises to 1 and is reset, which stretches y."""
    system = upo.Flow(
        lambda r, a=2.0: jnp.array([a, 0.0]),
        [0.5, 0.3],
        impacts=[(lambda r: r[0] - 1, lambda r: jnp.array([0.0, 3.9 * r[1] * (1 - r[1])]))],
    )
    return Case(system, [0.0, 0.74], lambda a: (1 / a, -1.9))


def symmetric_impacts():
    system = upo.Flow(
        lambda r, a=2.0: jnp.array([a, 0.0]),
        [0.5, 0.3],
        impacts=[(lambda r: r[0] - 1, lambda r: jnp.array([0.0, odd(r[1], 2.9)]))],
        symmetries=[lambda r: r * jnp.array([1, -1])],
    )
    return Case(system, [0.0, 0.69], lambda a: (1 / a, -2.8))


def symmetric_delay():
    """On the unit circle the radius obeys r' = -2 r(t - 0.1), whose slowest rate is W(-0.2) / 0.1."""

    def field(r, past, a=3.0):
        return r * (1 - past[0] @ past[0]) + a * jnp.array([-r[1], r[0]])

    system = upo.DelayFlow(
        field, [0.5, 0.0], [0.1], symmetries=[jnp.negative], rtol=1e-7, section=lambda r: r[0] * r[1]
    )
    return Case(system, [1.0, 0.0], lambda a: (np.pi / a, np.exp(-2.591711018 * np.pi / a)), 1e-3)


def large():
    def driven(r, a=3.9):
        return jnp.append(a * r[0] * (1 - r[0]), 0.1 * r[1:] + r[0])

    return Case(upo.Map(driven, np.full(300, 0.3)), np.append(0.74, np.full(299, 0.82)), lambda a: (1, 2 - a), 1e-4)


def fitted():
    x = [0.3]
    for _ in range(400):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    return Case(upo.fit(x, dim=1), [0.74], lambda a: (1, -1.9), 1e-2)


def is_known(case, orbit, a):
    time, multiplier = case.known(a)
    return np.allclose([orbit.time, abs(orbit.multipliers[0])], [time, abs(multiplier)], rtol=case.within)


def among(case, orbits, a):
    return any(is_known(case, orbit, a) for orbit in orbits)


def search(case, orbit, a, folder):
    return among(case, upo.find_all(case.system, 1), a)


def sweep(case, orbit, a, folder):
    orbits = upo.sweep(case.system, 1, folder / "sweep", count=None, progress=False)
    return among(case, orbits, a) and upo.load(folder / "sweep") == orbits


def scan(case, orbit, a, folder):
    values = [a - 0.02, a]
    return all(among(case, *pair) for pair in zip(upo.scan(case.system, {"a": values}, 1), values))


def find_below(case, orbit, a, folder):
    return among(case, upo.find_below(case.system, 1.05 * max(abs(orbit.multipliers[0]), 1), max_period=2), a)


def follow(case, orbit, a, folder):
    return is_known(case, upo.follow(case.system, orbit, "a", a - 0.02).orbits[-1], a - 0.02)


def differentiable(case, orbit, a, folder):
    cycle = upo.differentiable(case.system, orbit)
    slope = jax.jacfwd(lambda a: cycle({"a": a}).time)(a)
    return np.isclose(slope, (case.known(a + 1e-5)[0] - case.known(a - 1e-5)[0]) / 2e-5, rtol=1e-5)


def jacobians(case, orbit, a, folder):
    (matrix,) = upo.jacobians(case.system, orbit)
    return np.isclose(np.abs(np.linalg.eigvals(matrix)).max(), abs(orbit.multipliers[0]))


def floquet_vectors(case, orbit, a, folder):
    return np.isclose(np.linalg.norm(upo.floquet_vectors(case.system, orbit)[0, ..., 0]), 1)


def manifold(case, orbit, a, folder):
    curve = upo.manifold(case.system, orbit, "unstable", 0.02)
    return np.isclose(np.linalg.norm(np.diff(curve, axis=0), axis=1).sum(), 0.02, rtol=0.02)


def trajectory(case, orbit, a, folder):
    return np.allclose(np.abs(upo.trajectory(case.system, orbit.points[0], 1)), np.abs(orbit.points[0]), atol=1e-5)


def integral(case, orbit, a, folder):
    steps = orbit.period if isinstance(case.system, upo.Map) else orbit.time
    return np.isclose(upo.integral(case.system, orbit, lambda x: 1.0), steps)


def cycle_expansion(case, orbit, a, folder):
    return among(case, upo.CycleExpansion(case.system, upo.refine(case.system, orbit)).orbits, a)


def prove(case, orbit, a, folder):
    proof = upo.prove(case.system, orbit)
    if not proof.holds:
        raise upo.InputError(proof.reason)
    return np.allclose(proof.lyapunov, orbit.lyapunov)


def files(case, orbit, a, folder):
    orbits = upo.refine(case.system, orbit)
    for name in ("a.npz", "a.json", "a.csv"):
        orbits.save(folder / name)
    copy = pickle.loads(pickle.dumps(case.system))
    return all(upo.load(path) == orbits for path in folder.iterdir()) and among(case, upo.refine(copy, orbit), a)


def plot(case, orbit, a, folder):
    ax = upo.plot.orbits(orbit, case.system)
    plt.close("all")
    return len(ax.get_legend().texts) > 0


SYSTEMS = [timed_symmetric, timed_complex, impacts, symmetric_impacts, symmetric_delay, large, fitted]
CALLS = [search, sweep, scan, find_below, follow, differentiable, jacobians, floquet_vectors, trajectory, integral]
CALLS += [manifold, cycle_expansion, prove, files, plot]
# What the refusal must say. Every other pair works.
REFUSED = {
    **{
        (make, call): f"{name} needs dense Jacobians"
        for make in (symmetric_delay, large)
        for call, name in {
            scan: "A scan",
            find_below: "find_below",
            differentiable: "differentiable",
            jacobians: "jacobians",
            manifold: "manifold",
            cycle_expansion: "CycleExpansion",
            prove: "A proof",
        }.items()
    },
    **{(make, prove): "Only maps have proofs" for make in (impacts, symmetric_impacts, symmetric_delay)},
    **{(fitted, call): "Unknown parameter 'a' of fit.* takes none" for call in (scan, follow, differentiable)},
    (timed_complex, manifold): "manifold has 2 dimensions",
    (timed_symmetric, prove): "Proofs take no symmetries",
}
# These take a quarter of a minute each, and pairs like them stay.
LONG = {(impacts, differentiable), (symmetric_impacts, differentiable), (symmetric_delay, search)}
PAIRS = [pytest.param(*pair, marks=[pytest.mark.long] * (pair in LONG)) for pair in itertools.product(SYSTEMS, CALLS)]


@functools.cache
def prepared(make):
    case = make()
    (orbit,), a = upo.refine(case.system, case.guess, period=1), case.system.params.get("a", 1.0)
    assert is_known(case, orbit, a)
    return case, orbit, a


@pytest.mark.parametrize(("make", "call"), PAIRS)
def test_pair(make, call, tmp_path):
    arguments = *prepared(make), tmp_path
    if (make, call) in REFUSED:
        with pytest.raises(upo.UpoError, match=REFUSED[make, call]):
            call(*arguments)
    else:
        assert call(*arguments)


def test_a_multiplier_that_is_only_the_resolutions_error_is_not_listed():
    """The delay's second multiplier is exp(W_-1(-0.2) pi / 0.3), or 3e-12."""
    assert (np.abs(prepared(symmetric_delay)[1].multipliers[1:]) < 1e-11).all()
