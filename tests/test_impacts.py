"""Flows with impacts, against closed forms and the simplest walker."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import simulated_gpu

import upo_jax as upo
from upo_jax.backend.executor import Route
from upo_jax.systems.base import model_of
from upo_jax.systems.flows.routes import route_of

WALKER = upo.builtin("walker")
TURN = 2 * np.pi


@pytest.fixture(scope="module")
def gaits():
    return upo.find_all(WALKER, 1)


def test_the_walkers_gaits(gaits):
    assert gaits.converged and [orbit.stability for orbit in gaits] == ["stable", "unstable"]
    assert [orbit.time for orbit in gaits] == pytest.approx([3.88246375285, 3.09610586808], abs=1e-10)
    assert gaits[1].multipliers[0] == pytest.approx(4.00386435893, abs=1e-9) and gaits[1].multipliers[2] == 0
    assert "fused" in gaits.reports[0].route and gaits.provenance.section == "just after each impact"
    assert upo.refine(WALKER, upo.curve(WALKER, gaits[1], 3)[1].round(4), time=3)[0].time == pytest.approx(
        gaits[1].time
    )


def test_the_walkers_cascade(gaits):
    start, values = gaits[0], []
    for stop in (0.016, 0.0178, 0.0182):
        (start,) = (b for b in upo.follow(WALKER, start, "slope", stop).bifurcations if b.kind == "period doubling")
        values.append(start.value)
    assert values == pytest.approx([0.015088437941, 0.017669374862, 0.018160119564], abs=1e-11)


def test_a_jump_is_drawn_as_a_jump(gaits):
    points, angle = upo.curve(WALKER, gaits[0], 1001), gaits[0].points[0, 0]
    np.testing.assert_allclose(points[[0, -2, -1], 0], [angle, -angle, angle], atol=1e-3)
    for ax in (
        upo.plot.orbits(gaits[0], WALKER, coordinates=(0, 1)),
        upo.plot.observables(gaits[0], WALKER, lambda r: r[0], lambda r: r[1]),
    ):
        x = np.asarray(ax.lines[-1].get_xdata())
        (gap,) = np.flatnonzero(np.isnan(x))
        assert (
            x[[gap - 1, gap + 1]] == pytest.approx([-angle, angle], abs=1e-5) and np.nanmax(np.abs(np.diff(x))) < 0.01
        )


def test_the_unstable_manifold_lies_just_after_the_impacts(gaits):
    points = upo.manifold(WALKER, gaits[1], "unstable", 0.002)
    np.testing.assert_allclose(points[:, 2], 2 * points[:, 0], atol=1e-12)
    assert np.linalg.norm(np.diff(points, axis=0), axis=1).sum() == pytest.approx(0.002, rel=0.02)
    with pytest.raises(upo.InputError, match="Give a section"):
        upo.manifold(WALKER, gaits[1], "stable", 0.002)


def test_files_pickles_and_sweeps(tmp_path, gaits):
    for suffix in ("npz", "json", "csv"):
        gaits.save(path := tmp_path / f"gaits.{suffix}")
        assert upo.load(path) == gaits and upo.load(path).provenance.impacts == 1
    swept = upo.sweep(pickle.loads(pickle.dumps(WALKER)), 1, tmp_path / "sweep", None, progress=False)
    assert len(swept | gaits) == len(swept) == 2


def spiking(**options):
    """x runs up to 1 + y. Then y takes a step of the logistic map, and z, which has gathered x, is forgotten."""

    def reset(s, r=4.0):
        return jnp.array([0, r * s[1] * (1 - s[1]), 0.5])

    impacts = [(lambda s: s[0] - 1 - s[1], reset)]
    return upo.Flow(lambda s: jnp.array([1, 0, s[0] - s[2]]), [0, 0.3, 0.5], impacts=impacts, **options)


def test_a_reset_that_loses_a_dimension():
    orbits = upo.find_all(flow := spiking(bounds=[(-1, 2), (-0.1, 1.1), (0, 1.5)]), range(1, 7))
    assert orbits.converged and [len(orbits.of_period(p)) for p in range(1, 7)] == [2, 1, 2, 3, 6, 9]
    for orbit in orbits:
        stretching = 4 if abs(orbit.points[0, 1]) < 1e-9 else 2**orbit.period
        assert orbit.time == pytest.approx((1 + orbit.points[:, 1]).sum(), abs=1e-12)
        assert abs(orbit.lyapunov - np.log(stretching) / orbit.time) <= orbit.lyapunov_error < 1e-7
        assert orbit.multipliers[1] == 0 and orbit.exponents[1] == -np.inf
    (two,) = orbits.of_period(2)
    assert upo.integral(flow, two, lambda s: s[0]) == pytest.approx(((1 + two.points[:, 1]) ** 2).sum() / 2, abs=1e-11)
    first, second = upo.jacobians(flow, two)
    vector = upo.floquet_vectors(flow, two)[0, :, 0]
    np.testing.assert_allclose(second @ first @ vector, -4 * vector, atol=1e-9)
    within = upo.find_all(flow, max_time=4.6)
    assert len(within) == len(within | orbits[orbits.table()["time"] <= 4.6]) == 4 and "its section" in str(within)


def test_averages_derivatives_and_scans():
    flow = spiking().with_params(r=3.9)
    (fixed,) = upo.refine(flow, [0, 0.75, 0.5], period=1)
    slopes = jax.jacfwd(lambda r: jnp.array([(o := upo.differentiable(flow, fixed)({"r": r})).time, o.lyapunov]))(3.9)
    time = 2 - 1 / 3.9
    np.testing.assert_allclose(slopes, [3.9**-2, 1 / 1.9 / time - np.log(1.9) / (3.9 * time) ** 2], rtol=1e-8)
    scan = upo.scan(flow, {"r": [3.8, 3.9]}, 3)
    assert [len(row) for row in scan] == [0, 2]
    skew = upo.Flow(
        lambda s: jnp.array([1.0, 0]),
        bounds=[(-1, 1), (-0.1, 1.1)],
        impacts=[(lambda s: s[0] - 1 - s[1], lambda s: jnp.array([0, jnp.where(s[1] < 0.5, 3 * s[1], 3 * s[1] - 2)]))],
    )
    twin = upo.Map(lambda y: jnp.where(y < 0.5, 3 * y, 3 * y - 2), bounds=[(-0.1, 1.1)], time=lambda y: 1 + y[0])
    ours, theirs = (upo.CycleExpansion(system, upo.find_all(system, range(1, 6))) for system in (skew, twin))
    assert ours.escape_rate().value == pytest.approx(theirs.escape_rate().value, abs=1e-10)
    mean = theirs.average(lambda y: (1 + y[0]) ** 2 / 2).value
    assert ours.average(lambda s: s[0]).value == pytest.approx(mean, abs=1e-10)


def table(**options):
    """A ball on a vibrating table, with a gravity of 1."""

    def guard(s, t, shake=0.08, phase=0.0):
        return shake * jnp.sin(TURN * t + phase) / TURN - s[0]

    def reset(s, t, shake, phase, e=0.8):
        return jnp.array([s[0], (1 + e) * shake * jnp.cos(TURN * t + phase) - e * s[1]])

    return upo.Flow(lambda s, t: jnp.array([s[1], -1]), forcing_period=1, impacts=[(guard, reset)], **options)


def bounce_multipliers(shake, sign, e=0.8):
    """Of the two orbits that bounce once in each period."""
    lift = sign * TURN * np.sqrt(shake**2 - ((1 - e) / (1 + e) / 2) ** 2)
    return np.sort_complex(np.roots([1, -(1 + e**2 + (1 + e) ** 2 * lift), e**2]))


def test_a_forced_ball_has_its_saltation_and_is_followed_as_its_impact_passes_the_phase_zero():
    orbits = upo.find_all(table(bounds=[(0, 0.2), (-0.6, 0.6)]), 1)
    stable, saddle = (
        min(orbits, key=lambda o: abs(o.multipliers.sum() - bounce_multipliers(0.08, k).sum())) for k in (-1, 1)
    )
    np.testing.assert_allclose(np.sort_complex(stable.multipliers), bounce_multipliers(0.08, -1), atol=1e-9)
    np.testing.assert_allclose(np.sort_complex(saddle.multipliers), bounce_multipliers(0.08, 1), atol=1e-9)
    flow = table(x0=stable.points[0])
    branch = upo.follow(flow, stable, "phase", 1.5)
    assert branch.ended == "reached stop" and not branch.bifurcations
    np.testing.assert_allclose(np.sort_complex(branch.orbits[-1].multipliers), bounce_multipliers(0.08, -1), atol=1e-9)
    slope = jax.grad(lambda a: upo.differentiable(flow, saddle)({"shake": a}).lyapunov)(0.08)
    exact = np.diff([np.log(bounce_multipliers(0.08 + h, 1)[1].real) for h in (-1e-6, 1e-6)])[0] / 2e-6
    assert slope == pytest.approx(exact, rel=1e-7)


def test_kicks_at_the_phase_zero_that_lose_a_dimension():
    def kick(s, t):
        return jnp.array([4 * np.e * s[0] * (1 - np.e * s[0]), s[0]])

    flow = upo.Flow(lambda s, t: -s, [0.3, 0.1], forcing_period=1, impacts=[(lambda s, t: jnp.sin(TURN * t), kick)])
    orbits = upo.find_all(flow, [2, 3])
    np.testing.assert_allclose(np.abs([orbit.multipliers for orbit in orbits]), [[4, 0], [8, 0], [8, 0]], atol=1e-9)
    assert np.sort(orbits[0].points[:, 0]) == pytest.approx((5 + np.sqrt(5) * np.array([-1, 1])) / 8)


def test_a_neuron_of_one_coordinate_and_a_section_on_its_guard():
    impacts = [(lambda v: v[0] - 1, lambda v: 0 * v)]
    for section in (None, lambda v: v[0] - 1, lambda v: v[0] - 0.5):
        (orbit,) = upo.find_all(upo.Flow(lambda v: 2 - v, [0.2], impacts=impacts, section=section), 1)
        assert orbit.time == pytest.approx(np.log(2), abs=1e-12)


@pytest.mark.parametrize(
    "guard", [lambda s: s[1], lambda s: s[1] + (s[0] ** 2 - s[1] ** 2) * s[1] / 99], ids=["", "bent"]
)
def test_a_reset_that_leaves_the_state_on_its_guard_fires_once(guard):
    """A clock: the damped pendulum gets a push each time that it passes the middle to the right."""
    impacts = [(guard, lambda s: s + np.array([1.0, 0]))]
    flow = upo.Flow(lambda s: jnp.array([-0.1 * s[0] - s[1], s[0] - 0.1 * s[1]]), [1.0, 0.1], impacts=impacts)
    (orbit,), kept = upo.find_all(flow, 1), np.exp(-0.1 * TURN)
    assert (orbit.time, orbit.points[0, 0], orbit.multipliers[0]) == pytest.approx(
        (TURN, 1 / (1 - kept), kept), abs=1e-10
    )


def circle(s):
    """The unit circle attracts, and the last coordinate decays."""
    pull = 1 - s[0] ** 2 - s[1] ** 2
    return jnp.array([pull * s[0] - s[1], pull * s[1] + s[0], -s[2]])


def tapped(wall, **options):
    impacts = [(lambda s, wall: s[0] - wall, lambda s: s + np.array([0, 0, 1.0]))]
    return upo.Flow(circle, [0, 1, 1], impacts=impacts, params={"wall": wall}, section=lambda s: -s[1] - 0.5, **options)


def test_a_brief_crossing_is_met_and_a_grazing_is_in_doubt():
    (orbit,) = upo.refine(tapped(1 - 1e-7), [-0.87, -0.5, 0], period=1)
    assert upo.integral(tapped(1 - 1e-7), orbit, lambda s: s[2]) == pytest.approx(1, abs=1e-6)
    with pytest.warns(upo.UpoWarning, match="graze|In doubt"):
        assert not (result := upo.find_all(tapped(1.0), 1)) and result.reports[0].ended == "in doubt"


@pytest.mark.parametrize(("start", "stop"), [(1.2, 0.8), (0.8, 1.2)])
def test_follow_stops_at_a_grazing(start, stop):
    (orbit,) = upo.refine(tapped(start), [-0.87, -0.5, 0], period=1)
    branch = upo.follow(tapped(start), orbit, "wall", stop)
    assert branch.ended == "grazing" and branch.values[-1] == pytest.approx(1, abs=1e-6) and "grazes" in str(branch)


@pytest.mark.parametrize("section", [None, lambda s: s[0] - 0.5], ids=["impacts", "section"])
def test_two_guards_at_once_are_in_doubt(section):
    def corner(other):
        impacts = [(lambda s: s[0] - 1, lambda s: s.at[0].set(0)), (lambda s, w: s[0] - w, lambda s: s.at[1].add(1))]
        return upo.Flow(
            lambda s: jnp.array([1, -s[1]]), [0.1, 0.5], impacts=impacts, params={"w": other}, section=section
        )

    (orbit,) = upo.find_all(corner(0.99), [1, 2])
    assert (orbit.time, orbit.multipliers[0]) == pytest.approx((1, 1 / np.e))
    with pytest.warns(upo.UpoWarning, match="two at once|In doubt"):
        assert not upo.find_all(corner(1.0), [1, 2])


@pytest.mark.parametrize("e", [0.0, 0.5, 0.99])
def test_an_x0_that_chatters(e):
    impacts = [(lambda s: -s[0], lambda s, e: s * jnp.array([1, -e]))]
    with pytest.raises(upo.InputError, match="chatters"):
        upo.find_all(upo.Flow(lambda s: jnp.array([s[1], -1]), [1.0, 0], impacts=impacts, params={"e": e}), 1)


def disks(speed=1.0, **options):
    """Three unit disks 6 apart, in the plane."""

    def reflected(s, centre):
        normal = (s[:2] - centre) / jnp.linalg.norm(s[:2] - centre)
        return jnp.concatenate([s[:2], speed * (s[2:] - 2 * normal * (normal @ s[2:]))])

    centres = [np.sqrt(12) * np.array([np.cos(k * TURN / 3), np.sin(k * TURN / 3)]) for k in range(3)]
    impacts = [(lambda s, c=c: 1 - ((s[:2] - c) ** 2).sum(), lambda s, c=c: reflected(s, c)) for c in centres]
    box = [(-3, 3)] * 2 + [(-1.1, 1.1)] * 2
    return upo.Flow(
        lambda s: jnp.append(s[2:], 0 * s[2:]),
        bounds=box,
        impacts=impacts,
        conserved=lambda s: s[2:] @ s[2:],
        level=1,
        **options,
    )


def test_a_billiard_as_a_flow_with_a_level_and_a_symmetry():
    mirror = [lambda s: s * np.array([1, -1, 1, -1])]
    (orbit,) = upo.refine(disks(symmetries=mirror), [-1.73, 0, 0, 1], period=1)
    assert (orbit.time, abs(orbit.multipliers[0])) == pytest.approx((4, 5 + np.sqrt(24))) and orbit.symmetry == (0,)
    with pytest.raises(upo.InputError, match="break conserved"):
        upo.refine(disks(0.9), [-1.73, 0, 0, 1], period=2)
    with pytest.raises(upo.InputError, match=r"break symmetries\[0\]"):
        upo.refine(disks(symmetries=[lambda s: -s]), [-1.73, 0, 0, 1], period=2)


@pytest.mark.parametrize(
    ("impacts", "options", "words"),
    [
        ([(lambda s: s, lambda s: s)], {}, r"guard 0 must return shape \(\)"),
        ([(lambda s: s[0], lambda s: s[:1])], {}, r"reset 0 must return shape \(2,\)"),
        ((lambda s: s[0], lambda s: s), {}, "list of pairs"),
        ([(lambda s: s[0], lambda s, e: e * s)], {}, "reset 0 needs a value for 'e'"),
        ([(lambda s: s[0], lambda s: s)], {"params": {"e": 1}}, "Unknown parameter 'e'"),
        ([(lambda s, t: s[0] - t, lambda s: s)], {"forcing_period": 1}, "a guard or a reset, does not repeat"),
        ([(lambda s: s[0], lambda s: s)], {"x0": np.ones(300)}, "impacts are for up to 256"),
    ],
)
def test_bad_impacts(impacts, options, words):
    with pytest.raises(upo.UpoError, match=words):
        upo.Flow(lambda s, *t: -s, **{"x0": [1.0, 0], "impacts": impacts} | options)


def test_a_guard_that_is_never_met():
    with pytest.raises(upo.InputError, match="no impact"):
        upo.find_all(upo.Flow(circle, [1.0, 0, 0], impacts=[(lambda s: s[0] - 2, lambda s: -s)]), 1)


@pytest.mark.parametrize("route", ["fused GPU", "vmap"])
def test_every_route_makes_the_same_strides(route, gaits, request, tmp_path):
    stepper, x = model_of(WALKER).dynamics.exact, np.vstack([orbit.points for orbit in gaits]).T
    expected, card = stepper.linearise(x), route != "vmap" and request.getfixturevalue("card")
    stepper = stepper.routed(route_of(stepper, x.T) if card else Route(lambda _: "a test"))
    for ours, theirs in zip(stepper.linearise(x), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
    assert route in str(stepper.route) and (
        not card or "upo_kernel" in simulated_gpu.assembled(card.modules[-1], tmp_path)
    )
