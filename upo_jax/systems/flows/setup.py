"""Make a surveyed flow ready for searching: choose its two steppers, and find out how far they can be trusted."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upo_jax.backend import series
from upo_jax.backend.executor import Route
from upo_jax.backend.pointwise import values_of
from upo_jax.errors import InputError, UpoWarning
from upo_jax.systems.conditions import claims
from upo_jax.systems.flows import survey as surveys
from upo_jax.systems.flows import tracks
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.methods import Diagonal, Method, Midpoint, Taylor
from upo_jax.systems.flows.stepper import FlowStepper
from upo_jax.systems.flows.survey import Setting, Survey
from upo_jax.systems.model import Model
from upo_jax.systems.stepper import SMALL_DIM

MOST_STEPS = 2**17

# A lane waits for its return this many times the longest wait that was seen, and this many times the most steps.
_PATIENCE = (2.5, 8)
# A piece of a return may separate two directions by e to this power, and a return has at most so many.
_PIECE_RANGE = 8.0
_MOST_PIECES = 512
# A segment of a seed usually stretches by e to this power, and a return has a number of them within this range.
_SEGMENT_RANGE = 0.75
_SEGMENTS = (4, 8)
# Explicit steps are given up where a return lasts this many of the fastest decay times: for diagonal ones in the
# search, and for any stiff method.
_DECAY_TIMES = (300, 3000)
# The share of returns that must meet the error that a method allows a search.
_MOST_RETURNS = 0.8
# Its usual tolerance is tried times these factors, and the smaller ones with shorter steps too. A stiff one
# is at its limit already.
_FACTORS = (10, 5, 2.5, 1, 0.1, 0.01, 0.001)
_CHEAP_NOISE = 1e-10
# In many dimensions tangents are nearly all of the work, and those that only steer Newton's method get this tolerance.
_SLOPE_TOLERANCE = 1e-7
# So do those of the multipliers, if an exact return's would take more multiply-adds than this.
_COSTLIEST_TANGENTS = 2e9
# Such a flow is expensive if it has over this many coordinates. Its orbits get the loosest tolerance, and few pieces.
_EXPENSIVE_DIM = 24
_EXPENSIVE_PIECES = 12
# The tangents that close its orbits get this tolerance.
_LOOP_TOLERANCE = 1e-5
# A search follows no tangents of the coordinates that together carry less than this share from one return to the next.
_FORGOTTEN = 1e-3
# A tolerance that rounding defeats is loosened, as far as this.
_LOOSEST = 1e-9
# A return has at least this many steps. To show what they would jump over, the survey takes the second number, and
# each orbit is checked with the third.
_STEPS = (3, 1024, 256)
# Where a return takes more multiply-adds than this with its tangents, a Taylor series repays its compilation. It is
# kept if it needs this share of the steps.
_SERIES = (5e7, 1 / 3)
# Steps stay this factor below the longest at which nothing was jumped over.
_MARGIN = 4
# Impacts within this share of a return are one event. A search's steps resolve that at this share of their tolerance.
_AT_ONCE, _GUARDED = 1e-4, 0.1
# A symmetry or a conserved quantity holds across impacts if it does to this share of the extents, for this share of
# some trajectories. The others may pass too near a grazing.
_HOLDS = (1e-6, 0.9)


class Solving(NamedTuple):
    """What the user asked of the integration."""

    method: Method | None
    tolerance: float | None
    max_step: float
    segments: int | None


def _with(stepper: FlowStepper, method: Method, tolerance: float, exact: bool) -> FlowStepper:
    scheme = method.scheme(tolerance, exact, stepper.args.timing.scheme.decay)
    stepper = replace(stepper, rule=replace(stepper.rule, method=method), noise=tolerance, error=10 * tolerance)
    return stepper.retimed(scheme=scheme).routed(Route(lambda _: method.obstacle) if method.obstacle else stepper.route)


def _shorter(stepper: FlowStepper, longest: float) -> FlowStepper:
    return stepper.retimed(longest=min(longest, stepper.args.timing.longest))


def _exact(flow: Model, base: FlowStepper, method: Method, wanted: float | None, x: np.ndarray) -> FlowStepper:
    """Return the tightest stepper that makes returns from points (dim, n), if there are any."""
    tolerance = wanted or method.tightest
    while True:
        stepper = _with(base, method, tolerance, exact=True)
        if not x.size or np.isfinite(stepper.advance(x)[1]).any():
            return stepper
        if wanted or (tolerance := 10 * tolerance) > 2 * _LOOSEST:
            raise InputError(
                f"{flow.name} cannot be followed over one return in {MOST_STEPS:,} steps at tolerance "
                f"{stepper.noise:g}. Loosen rtol and atol, lengthen any max_step, or check x0 and bounds."
            )


def _misses(survey: Survey, stepper: FlowStepper, x: np.ndarray, truth: np.ndarray, share: float) -> float:
    """Return the error that a share of the returns from points (dim, n) stays within."""
    stayed = survey.space.distance(truth.T, survey.box.mean(axis=1)) < surveys.FAR
    errors = survey.space.distance(stepper.advance(x)[0].T, truth.T)[stayed]
    return float(np.quantile(np.nan_to_num(errors, nan=np.inf), share, method="lower")) if len(errors) else 0.0


def _longest_step(survey: Survey, exact: FlowStepper, x: np.ndarray, wait: float) -> float:
    """Return a step short enough to feel every pulse that far shorter ones do."""
    truth = _shorter(exact, wait / _STEPS[1]).advance(x)[0]
    longest = first = float(exact.args.timing.longest)
    while longest > wait / _STEPS[1] and _misses(survey, _shorter(exact, longest), x, truth, 0.9) > 1e4 * exact.noise:
        longest /= 2
    return longest if longest == first else longest / _MARGIN


def _cheap(survey: Survey, base: FlowStepper, method: Method, x: np.ndarray, truth: np.ndarray) -> FlowStepper:
    """Return the stepper of the search, with its cost and its error."""
    tolerance, allowed = method.searching
    loosest = _GUARDED if base.rule.guards is not None else 1 if method.stiff else np.inf
    for factor in (factor for factor in _FACTORS if factor <= loosest):
        stepper = _with(
            _shorter(base, base.args.timing.longest * min(factor, 1) ** 0.3), method, factor * tolerance, False
        )
        if (error := _misses(survey, stepper, x, truth, _MOST_RETURNS)) < allowed:
            break
    stepper, attempts = _costed(stepper, x)
    stepper = stepper.retimed(most=_PATIENCE[1] * attempts.max() + 64)
    return replace(stepper, noise=_CHEAP_NOISE, error=float(np.clip(error, 1e-7, 10 * allowed)))


def _costed(stepper: FlowStepper, x: np.ndarray) -> tuple[FlowStepper, np.ndarray]:
    rule, timing = stepper.rule, stepper.args.timing
    flight = stepper.flown(x, 0, timing.horizon, 0, 0)
    attempts, step = flight.control.attempts, np.median(flight.place.t / np.maximum(flight.control.attempts, 1))
    cost = float(attempts.mean() * rule.method.cost(timing.scheme, rule.cost, rule.dim))
    return replace(stepper.retimed(step=np.clip(step, timing.step / 4, timing.step)), cost=cost), attempts


def _by_series(stepper: FlowStepper, x: np.ndarray) -> FlowStepper:
    """Return an exact stepper by Taylor series, if that makes the same returns from points (dim, n) in far fewer steps.

    A step costs up to a few times as much, and far more under vmap.
    """
    try:
        other = _with(stepper, Taylor(), stepper.noise, exact=True)
        if other.obstacle():
            return stepper
    except series.NoSeries:
        return stepper
    other, (images, others) = _costed(other, x)[0], (one.advance(x)[0].T for one in (stepper, other))
    alike = (stepper.space.distance(images, others) < np.sqrt(stepper.noise)) | np.isnan(images[:, 0])
    better = alike.all() and other.usual_steps < _SERIES[1] * stepper.usual_steps
    return other if better and other.columns_in_lane else stepper


def felt_of(first: np.ndarray, second: np.ndarray) -> np.ndarray | None:
    """Return the coordinates that one Jacobian (dim, dim, n) hands on to the next, if they are at most half."""
    given, taken = np.linalg.norm(first, axis=1), np.linalg.norm(second, axis=0)
    shares = given * taken / (given * taken).sum(axis=0)
    if not (shares := shares[:, np.isfinite(shares).all(axis=0)]).size:
        return None
    order = np.argsort(share := shares.mean(axis=1))
    felt = np.sort(order[np.cumsum(share[order]) > _FORGOTTEN])
    return felt if 2 * len(felt) <= len(first) else None


def _pieces(flow: Model, segments: int | None, most: int, eigenvalues: np.ndarray, wait: float) -> tuple[int, bool]:
    """Return how many pieces a return needs for its multipliers, and whether it gets as many."""
    rates = np.sort(eigenvalues.real, axis=1)
    needed = np.quantile(np.maximum(rates[:, -1:], 0) - rates, 0.95, axis=0) * wait / _PIECE_RANGE
    pieces = segments or int(np.clip(np.ceil(needed[0]), 1, most))
    # Twice the range still leaves a few digits. One direction beyond it follows from the volume.
    lost = int((needed > 2 * pieces).sum())
    inferred = not flow.given  # a reset's change of volumes is not followed
    if lost > inferred and flow.dim - (flow.kind == "flow") > 1 + inferred:
        warnings.warn(
            f"{flow.name} contracts so fast that the last {lost} exponents of its orbits are not resolved; the others "
            f"{'and their sum ' * inferred}are. It would take segments={int(needed[0]) + 1}.",
            UpoWarning,
            stacklevel=2,
        )
    return pieces, lost == 0


def _samples(flow: Model, survey: Survey, period: float) -> tuple[np.ndarray, np.ndarray]:
    """Return points (64, dim) that returns begin at, and how long returns take."""
    if survey.section is None:
        waits, points = np.array([period]), [surveys.starts_of(flow)[0]]
        for track in survey.tracks:
            times = period * np.unique(np.floor(track.late().times / period))
            points.append(track.points[np.searchsorted(track.times, times)])
    else:
        waits, points = tracks.waits(survey.crossed), [track.late().points for track in survey.crossed]
    every = np.concatenate(points)
    return survey.space.reduced(every[np.linspace(0, len(every) - 1, 64).astype(int)]), waits


def refuse_broken_conditions(flow: Model, dynamics: FlowDynamics) -> None:
    """Refuse a symmetry or a level that impacts do not keep. Only trajectories show where a reset has to."""
    stepper, space, (group, level) = dynamics.exact, dynamics.space, (flow.conditions.group, flow.conditions.level)
    points = dynamics.samples[np.linspace(0, len(dynamics.samples) // 2 - 1, 64).astype(int)]
    angles, gaps = np.linspace(1, 2, len(points)), {}

    def later(x: np.ndarray) -> np.ndarray:
        return stepper.carried(x.T, 0, np.sqrt(2) * dynamics.wait).place.x.T  # type: ignore[no-any-return]

    ends, params = later(points), stepper.args.params
    for label, move in ({} if group is None else claims.moves_of(group)).items():
        gaps[label] = space.distance(values_of(move, ends, angles), later(values_of(move, points, angles)))
    if level is not None:
        before, after, beside = (values_of(level.excess, x, 0, params) for x in (points, ends, dynamics.samples))
        gaps["conserved"] = (np.abs(after - before) / np.nanmax(np.abs(beside), axis=0)).max(axis=1)
    for label, gap in gaps.items():
        if np.isfinite(gap).any() and (miss := np.nanquantile(gap, _HOLDS[1])) > _HOLDS[0]:
            raise InputError(
                f"The impacts of {flow.name} break {label}, by {miss:.2g} of its size. Give guards and resets that "
                "keep it, or leave it out."
            )


def prepared(flow: Model, setting: Setting, solving: Solving, survey: Survey) -> FlowDynamics:
    """Return a flow's dynamics."""
    (points, waits), local, stiff = _samples(flow, survey, setting.period), survey.local, survey.stepper.rule.method
    wait, trajectory = float(np.median(waits)), np.concatenate([track.late().points for track in survey.tracks])
    base = survey.stepper.retimed(
        horizon=wait if survey.section is None else max(_PATIENCE[0] * waits.max(), setting.patience),
        step=min(survey.stepper.args.timing.step, wait / 8),
        longest=min(solving.max_step, wait / _STEPS[0]),
        backward=1 / max(np.quantile(local.fastest, 0.95), 1 / wait),
        scales=surveys.scales_of(trajectory, survey.space.extent),
        most=MOST_STEPS,
        at_once=_AT_ONCE * wait,
    )
    if wait / solving.max_step > MOST_STEPS / _MARGIN:
        raise InputError(
            f"max_step={solving.max_step:g} cuts a return of {flow.name} into {wait / solving.max_step:.3g} steps, "
            f"and the limit is {MOST_STEPS // _MARGIN:,}. Give a longer one, or write a short pulse with jnp.where, "
            "which needs none."
        )
    decay_times = local.fastest.mean() * wait
    method = stiff if decay_times > _DECAY_TIMES[1] else Midpoint()
    cheap_method = stiff if isinstance(stiff, Diagonal) and decay_times > _DECAY_TIMES[0] else method

    x = points[:: len(points) // base.width].T
    returning = x[:, :0] if survey.guessed else x
    own = _exact(flow, base, method, None if solving.method else solving.tolerance, returning)
    own = _costed(own, x)[0]
    if own.cost * flow.dim > _SERIES[0] and not (method.stiff or survey.guessed or flow.given):
        own = _by_series(own, x)
    loose = own.cost * flow.dim > _COSTLIEST_TANGENTS and solving.tolerance is None
    if expensive := loose and flow.dim > _EXPENSIVE_DIM and solving.method is None:
        own = _costed(_with(own, method, _LOOSEST, exact=True), x)[0]
    longest = _longest_step(survey, own, x, wait)
    base, own = _shorter(base, longest), _shorter(own, longest)
    if flow.dim > SMALL_DIM and not isinstance(own.rule.method, Taylor):
        own = replace(own, for_slopes=_with(own, method, max(_SLOPE_TOLERANCE, own.noise), exact=False))
    exact = own if solving.method is None else _exact(flow, base, solving.method, solving.tolerance, returning[:, :2])
    cheap = _cheap(survey, base, cheap_method, points.T, own.advance(points.T)[0])
    patience = max(1, setting.patience / (_PATIENCE[0] * waits.max()))
    cheap = cheap.retimed(most=patience * cheap.args.timing.most)
    if expensive:
        images, _, first = cheap.linearise(x)
        cheap = replace(cheap, felt=felt_of(first, cheap.linearise(images)[2]))
        steering = replace(_with(own, method, _LOOP_TOLERANCE, exact=False), for_slopes=None, felt=cheap.felt)
        exact = replace(exact, for_closing=steering)

    steps = int(np.clip(1e9 / (cheap.cost * flow.dim * len(points)), 4, 64))
    visited = cheap.follow(points, steps)[:, steps // 2 :].reshape(-1, flow.dim)
    visited, trajectory = visited[np.isfinite(visited).all(axis=1)], survey.space.reduced(trajectory)
    pieces, resolved = _pieces(
        flow, solving.segments, _EXPENSIVE_PIECES if expensive else _MOST_PIECES, local.eigenvalues, wait
    )
    stretching = np.maximum(local.eigenvalues.real.max(axis=1), 0).mean()
    # Such short steps need a lower order, if the exact ones were far longer.
    fine = _with(own, own.rule.method, own.noise, exact=False) if own.usual_steps < _STEPS[2] / 8 else own
    return FlowDynamics(
        survey.space,
        cheap=cheap,
        attractor=visited if flow.x0 is not None else visited[:0],
        box=survey.box,
        section=survey.section,
        pieces=pieces,
        exact=replace(exact, cost=own.cost),
        fine=_shorter(fine, min(longest / 2, wait / _STEPS[2])).retimed(most=_MARGIN * MOST_STEPS),
        trajectory=trajectory[:: 1 + len(trajectory) // 50_000] if flow.x0 is not None else trajectory[:0],
        crossings=[track.times for track in survey.crossed],
        wait=wait,
        segments=int(np.clip(np.ceil(stretching * wait / _SEGMENT_RANGE), *_SEGMENTS)),
        resolved=resolved,
        loose=exact.for_slopes if loose else None,
    )
