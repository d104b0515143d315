"""Make a flow ready for searching: survey it, and set up its two steppers."""

import functools
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, function
from upo_jax.backend.function import Traced
from upo_jax.errors import InputError, UpoWarning
from upo_jax.systems.dynamics import escape_error, range_of
from upo_jax.systems.flows import integrate
from upo_jax.systems.flows import survey as flow_survey
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.exponential import ExponentialRule
from upo_jax.systems.flows.implicit import ImplicitRule
from upo_jax.systems.flows.rules import FlowRule, Timing
from upo_jax.systems.flows.survey import Track
from upo_jax.systems.model import Model
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Args, Stepper

# The survey goes on until trajectories have made about this many returns each.
_RETURNS = 24
_SHAKE = 1e-3
# A trajectory this many extents outside the bounds has left for good.
_FAR = 10
# A lane waits for its return this many times the longest wait that was seen.
_PATIENCE = 2.5
# A piece of a return may separate two directions by e to this power, and a return has at most so many.
_PIECE_RANGE = 8.0
_MOST_PIECES = 512
# The cheap step is cut until most returns are this accurate, in extents. Stiff flows are allowed more,
# as their error lies in the fast modes, which the next step forgets.
_CHEAP_ERROR = 3e-6
_STIFF_ERROR = 3e-4
# Exponential steps are taken where an explicit step spans this many of the fastest decay times, if taking out the
# diagonal slows the fastest rate by this factor.
_STIFF = 1.0
_MILDER = 4.0
# An explicit step is stable over at most this many of them.
_STABLE = 2.8
# Overheads in multiply-adds: of a Runge-Kutta step beyond its stages, and of an adaptive step.
_STEP_OVERHEAD = 40
_ADAPTIVE_OVERHEAD = 20_000


class Returns(NamedTuple):
    """How a flow becomes a return map."""

    integrator: integrate.Integrator
    section: Traced | None  # the user's own
    period: float  # of the forcing
    segments: int | None


class _Local(NamedTuple):
    """The vector field's linearisation at points along the trajectories."""

    jacobians: np.ndarray  # (n, dim, dim)
    eigenvalues: np.ndarray  # (n, dim)


class _Survey(NamedTuple):
    tracks: list[Track]
    space: Space
    box: np.ndarray
    section: Traced | None
    plane: np.ndarray  # the section's parameters; empty for the user's own
    crossed: list[Track]


@functools.cache
def _plane(dim: int, angles: bool) -> Traced:
    def height(x: jax.Array, _: Any, plane: jax.Array) -> jax.Array:
        flat = sum((x[k] * plane[k] for k in range(dim)), -plane[-2])
        if not angles:
            return flat
        return jnp.where(plane[-1] > 0, jnp.sin(2 * np.pi * flat / jnp.where(plane[-1] > 0, plane[-1], 1)), flat)

    return function.trace(height, "section", dim, dim + 2, ())


def _heights(section: Traced, plane: jax.Array, x: jax.Array) -> tuple[jax.Array]:
    return (jax.vmap(lambda x: section(x, 0, plane), in_axes=-1)(x),)


def _starts(flow: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the survey's starts, x0 first, and a first guess at the extents."""
    rng, shape = np.random.default_rng(0), (flow_survey.LANES, flow.dim)
    if flow.x0 is None:
        assert flow.bounds is not None
        return rng.uniform(flow.bounds[:, 0], flow.bounds[:, 1], shape), np.ptp(flow.bounds, axis=1)
    size = np.where(flow.x0 == 0, np.abs(flow.x0).max() or 1.0, np.abs(flow.x0))
    return flow.x0 + _SHAKE * size * rng.normal(size=shape) * (np.arange(shape[0]) > 0)[:, None], size


def _bounded(flow: Model, tracks: list[Track]) -> list[Track]:
    """Return the trajectories, without what escaped. Raise if x0's own did."""
    if flow.x0 is not None:
        sizes = np.array([np.abs(track.points).max() for track in tracks])
        first = np.abs(tracks[0].points[: len(tracks[0].times) // 8 + 1]).max()
        stuck = tracks[0].late().times[0] > (1 - 1e-6) * tracks[0].times[-1]  # as at a blow-up
        if stuck or sizes[0] > 1e9 * first or sizes[0] > 1e100:
            raise escape_error(flow.x0, flow.name)
        return [track for track, size in zip(tracks, sizes) if size <= 10 * sizes[0] or sizes[0] == 0]
    space, box = flow.geometry()
    near = [space.distance(track.points, box.mean(axis=1)) < _FAR for track in tracks]
    return [track.part(np.logical_and.accumulate(rows)) for track, rows in zip(tracks, near)]


def _examined(flow: Model, returns: Returns, tracks: list[Track]) -> _Survey:
    steps = min(len(track.times) for track in tracks)
    even = [track.points[np.linspace(0, len(track.times) - 1, steps).astype(int)] for track in tracks]
    space, box = flow.geometry(range_of(np.stack(even, axis=1), chaotic=True))
    if flow.kind != "flow":
        return _Survey(tracks, space, box, None, np.zeros(0), [])
    section, kernel = returns.section or _plane(flow.dim, any(flow.angles)), devices.compiled(_heights, False)

    def heights(track: Track, plane: np.ndarray) -> np.ndarray:
        return devices.in_chunks(lambda x: kernel(section, plane, x), 4096, space.reduced(track.points).T)[0]

    plane = np.zeros(0) if returns.section else flow_survey.best_plane(tracks, space, heights)
    crossed = [flow_survey.crossings(track, heights(track, plane), space.extent) for track in tracks]
    return _Survey(tracks, space, box, section, plane, crossed)


def _surveyed(flow: Model, returns: Returns) -> _Survey:
    starts, size = _starts(flow)
    args = flow.args(replace(flow.geometry()[0], extent=size))
    for tracks in flow_survey.ever_longer(
        FlowRule(flow.traced, flow.angles, False, None), returns.integrator, args, starts
    ):
        survey = _examined(flow, returns, _bounded(flow, tracks))
        duration = max(track.times[-1] for track in survey.tracks)
        turns = max(len(c.times) for c in survey.crossed) if survey.crossed else duration / returns.period
        if turns >= _RETURNS:
            break
    if survey.section is not None and len(flow_survey.waits(survey.crossed)) == 0:
        which, crossed = "The section" if returns.section else "Any section", "only once" if turns else "never"
        raise InputError(
            f"{which} of {flow.name} is {crossed} crossed from negative to positive, by trajectories followed to "
            f"t = {min(duration, 1e30):.3g}. Give a section that cuts the attractor, or none, and an x0 that does "
            "not come to rest. If the flow is stiff, pass solver=diffrax.Kvaerno5()."
        )
    return survey


def _field_jacobians(rule: FlowRule, args: Args, x: jax.Array, t: jax.Array) -> jax.Array:
    return jax.vmap(jax.jacfwd(lambda x, t: rule.velocity(x, t, args)))(x, t)


def _sampled(flow: Model, survey: _Survey) -> _Local:
    """Linearise the vector field at even times along the trajectories."""
    late = [track.late() for track in survey.tracks]
    times, points = (np.concatenate(part) for part in zip(*late))
    clock = np.cumsum(np.concatenate([np.diff(track.times, append=track.times[-1]) for track in late]))
    rows = np.searchsorted(clock, np.linspace(0, clock[-1], 128, endpoint=False))
    kernel, rule = devices.compiled(_field_jacobians, False), FlowRule(flow.traced, flow.angles, False, None)
    jacobians = np.nan_to_num(kernel(rule, flow.args(survey.space), points[rows], times[rows]))
    return _Local(jacobians, np.linalg.eigvals(jacobians))


def _cheap(
    flow: Model, returns: Returns, survey: _Survey, points: np.ndarray, waits: np.ndarray, local: _Local
) -> Stepper:
    """Return the cheapest stepper that follows the flow: explicit, exponential or else implicit."""
    wait = float(np.median(waits))
    horizon = np.float64(wait if survey.section is None else _PATIENCE * waits.max())
    adaptive = np.concatenate([np.diff(track.late().times) for track in survey.tracks] + [[wait]])
    fields = flow.traced, flow.angles, False, survey.section
    decay = np.minimum(np.einsum("nii->ni", local.jacobians).mean(axis=0), 0)
    fastest, rest = (
        _spectral_radius(local.eigenvalues),
        _spectral_radius(np.linalg.eigvals(local.jacobians - np.diag(decay))),
    )
    step = np.clip(np.median(adaptive), wait / 2**13, wait / 16)
    if fastest > max(_STIFF / step, _MILDER * rest):
        kind: type[FlowRule] = ExponentialRule
        tolerance = _STIFF_ERROR
        timing = Timing(np.minimum(wait / 16, _STABLE / rest), horizon, survey.plane, decay)
    else:
        kind, tolerance = FlowRule, _STIFF_ERROR if returns.integrator.stiff else _CHEAP_ERROR
        timing = Timing(np.minimum(step, _STABLE / fastest), horizon, survey.plane)
    cost = 4 * flow.traced.cost + 10 * flow.dim + _STEP_OVERHEAD
    stepper = Stepper(kind(*fields), flow.args(survey.space, timing), cost * wait / min(step, timing.step))
    if found := flow_survey.calibrated(stepper, survey.space, points, wait, tolerance):
        stepper, steps = found[0], wait / found[0].args.timing.step
        return replace(stepper, cost=float(steps * cost), noise=stepper.noise * steps, error=max(found[1], 1e-7))
    if not returns.integrator.stiff:
        raise InputError(
            f"{flow.name} cannot be followed over one return in {flow_survey.MOST_CHEAP_STEPS:,} even steps: it is "
            "stiff or not smooth, or its trajectories blow up. Pass a stiff solver, such as "
            "solver=diffrax.Kvaerno5(), or check x0 and bounds."
        )
    args = flow.args(survey.space, Timing(np.float64(1e-3 * wait), horizon, survey.plane))
    cost = max(wait / adaptive.mean(), 20) * (10 * _ADAPTIVE_OVERHEAD + 30 * flow.traced.cost + flow.dim**3)
    rule = ImplicitRule(*fields, returns.integrator.loose())
    return Stepper(rule, args, cost, noise=integrate.LOOSE / 10, error=10 * integrate.LOOSE)


def _spectral_radius(eigenvalues: np.ndarray) -> np.float64:
    return np.quantile(np.abs(eigenvalues).max(axis=1), 0.95)


def _pieces(flow: Model, returns: Returns, eigenvalues: np.ndarray, wait: float) -> tuple[int, bool]:
    """Return how many pieces a return needs for its multipliers, and whether it gets as many."""
    rates = np.sort(eigenvalues.real, axis=1)
    needed = np.quantile(np.maximum(rates[:, -1:], 0) - rates, 0.95, axis=0) * wait / _PIECE_RANGE
    pieces = returns.segments or int(np.clip(np.ceil(needed[0]), 1, _MOST_PIECES))
    # Twice the range still leaves a few digits. One direction beyond it follows from the volume.
    lost = int((needed > 2 * pieces).sum())
    if lost > 1 and flow.dim > 2:
        warnings.warn(
            f"{flow.name} contracts so fast that the last {lost} exponents of its orbits are not resolved; the others "
            f"and their sum are. It would take segments={int(needed[0]) + 1}.",
            UpoWarning,
            stacklevel=2,
        )
    return pieces, lost == 0


def prepared(flow: Model, returns: Returns) -> FlowDynamics:
    """Return a flow's dynamics."""
    survey = _surveyed(flow, returns)
    if survey.section is None:
        waits = np.array([returns.period])
        points = np.concatenate([_starts(flow)[0]] + [track.late().points[::64] for track in survey.tracks])
    else:
        waits, points = flow_survey.waits(survey.crossed), np.concatenate([c.late().points for c in survey.crossed])
    points = survey.space.reduced(points[np.linspace(0, len(points) - 1, 64).astype(int)])
    local, wait = _sampled(flow, survey), float(np.median(waits))
    cheap = _cheap(flow, returns, survey, points, waits, local)
    integrator, noise = returns.integrator, max(returns.integrator.rtol, returns.integrator.atol)
    cost = 20 * (cheap.cost + _ADAPTIVE_OVERHEAD)
    assert isinstance(cheap.rule, FlowRule)
    margin = float(cheap.args.timing.step * (_spectral_radius(local.eigenvalues) * cheap.args.timing.step > _STIFF))
    margin = 20 * cheap.error * wait if isinstance(cheap.rule, ImplicitRule) else margin
    exact = integrate.ExactStepper(
        cheap.rule, cheap.args, cost, noise, 10 * noise, integrator=integrator, margin=margin
    )

    steps = int(np.clip(1e9 / (cheap.cost * flow.dim * len(points)), 4, 64))
    visited = cheap.follow(points, steps)[:, steps // 2 :].reshape(-1, flow.dim)
    visited = visited[np.isfinite(visited).all(axis=1)]
    probes = np.concatenate([visited[:2], points])
    probes = probes[np.isfinite(cheap.advance(probes.T)[0]).all(axis=0)][:2]
    if not np.isfinite(exact.linearise(probes.T)[0]).all(axis=0).any():
        raise InputError(
            f"{type(integrator.solver).__name__} cannot follow {flow.name} over one return in {integrate.MOST_STEPS:,} "
            f"steps at tolerance {noise:g}. Loosen rtol and atol, or pass another solver."
        )
    trajectory = survey.space.reduced(np.concatenate([track.late().points for track in survey.tracks]))
    if flow.x0 is None:
        visited, trajectory = visited[:0], trajectory[:0]
    section = None if survey.section is None else "given" if returns.section else flow_survey.describe(survey.plane)
    pieces, resolved = _pieces(flow, returns, local.eigenvalues, wait)
    return FlowDynamics(
        survey.space,
        cheap,
        attractor=visited,
        box=survey.box,
        section=section,
        pieces=pieces,
        exact=exact,
        trajectory=trajectory[:: 1 + len(trajectory) // 50_000],
        resolved=resolved,
    )
