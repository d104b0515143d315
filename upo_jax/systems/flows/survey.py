"""Learn a flow from its trajectories: whether they stay, their range, a section, and how stiff they are."""

import functools
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from upo_jax.errors import InputError, UpoWarning
from upo_jax.systems.checks import shown
from upo_jax.systems.conditions import claims, unstated
from upo_jax.systems.conditions.linear import Action
from upo_jax.systems.dynamics import (
    SLOWING,
    UNSLOWED,
    NoAttractor,
    drifting,
    escape_error,
    range_of,
    refuse_drift,
    size_of,
)
from upo_jax.systems.flows import sections
from upo_jax.systems.flows.integrate import CHATTERING, FAILED, GOING, SLIDING, Timing
from upo_jax.systems.flows.methods import Diagonal, Implicit, Method, Midpoint
from upo_jax.systems.flows.routes import field_jacobians, field_values, route_of
from upo_jax.systems.flows.rules import AT_REST, FlowRule
from upo_jax.systems.flows.stepper import FlowStepper
from upo_jax.systems.flows.tracks import DENSITY, Track, Tracker, approaches, waits
from upo_jax.systems.model import Model
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import SMALL_DIM

_LANES = 16
_SHAKE = 1e-3
# Trajectories are doubled in length, from and to these numbers of steps, until they have made enough returns. While
# their range still changes by this factor they go on, to the second number of returns.
_STEPS = (32, 2**14)
_RETURNS = (24, 300)
_STEADY = 1.25
# A guess stands for a trajectory that goes this often round its first turn.
_LAPS = 8
_FOREVER = 1e30
# A trajectory this many extents outside the bounds has left for good, and so has one this many times as large as x0.
FAR = 10
_ESCAPED = 1e35
# Peaks that symmetries keep give an orbit's images one period, and are worth this much more unevenness.
_KEPT = 0.25
# The field is linearised at this many points.
_SAMPLES = 128
# A flow is stiff if a usual step spans this many of its fastest decay times, and it takes this many to cross its range.
_STIFF = (2.0, 40)
# The diagonal alone is taken implicitly if the rest is slower by this factor.
_MILDER = 4.0


class Local(NamedTuple):
    """The vector field's linearisation at even times along the trajectories."""

    jacobians: np.ndarray  # (n, dim, dim)
    eigenvalues: np.ndarray  # (n, dim)

    @property
    def fastest(self) -> np.ndarray:
        """The fastest rate of decay at each point."""
        return np.maximum(-self.eigenvalues.real.min(axis=1), 0)

    @property
    def decay(self) -> np.ndarray:
        return np.minimum(np.einsum("nii->ni", self.jacobians).mean(axis=0), 0)

    @property
    def rest(self) -> float:
        """The fastest rate but for the decay on the diagonal."""
        return np.quantile(np.abs(np.linalg.eigvals(self.jacobians - np.diag(self.decay))).max(axis=1), 0.95)

    def stiff_method(self) -> Method:
        mild = _MILDER * self.rest < np.median(self.fastest)
        return Diagonal() if mild and self.jacobians.shape[1] > SMALL_DIM else Implicit()


class Setting(NamedTuple):
    """What is fixed about a flow before its survey."""

    section: sections.Section | None
    period: float  # of the forcing
    patience: float  # the least time that a return is waited for
    chosen: str | None  # a section that an earlier survey chose
    action: Action | None = None  # the symmetries that a section must be chosen for


@dataclass(frozen=True)
class Survey:
    """What trajectories have shown."""

    stepper: FlowStepper  # that followed them
    tracks: list[Track]
    local: Local
    space: Space
    box: np.ndarray
    section: str | None  # in words
    crossed: list[Track]
    guessed: bool = False  # whether the tracks are turns of guesses, which trajectories need not stay near


def starts_of(flow: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return the survey's starts, x0 first, and a first guess at the extents."""
    rng, shape = np.random.default_rng(0), (_LANES, flow.dim)
    if flow.x0 is None:
        assert flow.bounds is not None
        starts, size = rng.uniform(flow.bounds[:, 0], flow.bounds[:, 1], shape), np.ptp(flow.bounds, axis=1)
    else:
        size = size_of(flow.x0)
        starts = flow.x0 + _SHAKE * size * rng.normal(size=shape) * (np.arange(_LANES) > 0)[:, None]
    if (level := flow.conditions.level) is not None:
        subject = flow.subject()
        points, bounds = (subject.points, flow.bounds) if flow.x0 is None else (starts, None)
        starts = np.resize(claims.on_level(subject, level, points, bounds), shape)
    return starts, size


def scales_of(points: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Return `Timing.scales`. A coordinate that keeps its sign, as a concentration does, matters where it is small."""
    low, high = points.min(axis=0), points.max(axis=0)
    nearest = np.where((low > 0) | (high < 0), np.minimum(np.abs(low), np.abs(high)), extent)
    return np.stack([np.clip(nearest, 1e-5 * extent, extent), extent])


def _linearised(stepper: FlowStepper, tracks: list[Track]) -> Local:
    times, points = (np.concatenate(part) for part in zip(*tracks))
    shares = [np.diff(t.times, append=t.times[-1]) / (np.ptp(t.times) or 1) + 1e-12 for t in tracks]
    clock = np.cumsum(np.concatenate(shares))
    rows = np.searchsorted(clock, np.linspace(0, clock[-1], _SAMPLES, endpoint=False))
    jacobians = field_jacobians(stepper, points[rows], times[rows])
    jacobians = np.where(np.abs(jacobians) < _ESCAPED**3, jacobians, 0)
    return Local(jacobians, np.linalg.eigvals(jacobians))


def first_stepper(flow: Model, setting: Setting) -> FlowStepper:
    """Return the stepper that a survey begins with. It compiles nothing."""
    size, rule = starts_of(flow)[1], FlowRule(flow.traced, flow.angles, setting.section)
    rule = replace(rule, conditions=flow.conditions, attached=flow.attached)
    section = np.zeros(0) if setting.section is None else setting.section.blank(flow.angles)
    scheme, longest = (
        Midpoint().scheme(Midpoint.searching[0], False, np.zeros(flow.dim)),
        setting.period / 8,
    )
    timing = Timing(scheme, 1, longest, np.inf, np.stack([_SHAKE * size] * 2), np.inf, setting.period, section, 0)
    stepper = FlowStepper(rule, flow.args(replace(flow.geometry()[0], extent=size), timing), 1)
    return stepper.retimed(**timing._asdict()).routed(route_of(stepper, starts_of(flow)[0]))


def _chatter_error(flow: Model, time: float, point: np.ndarray) -> NoAttractor:
    whose = "Every trajectory" if flow.x0 is None else f"The trajectory from x0={shown(flow.x0)}"
    return NoAttractor(
        f"{flow.name} chatters. {whose} makes ever quicker impacts, or sticks to a guard, by t = {time:.4g} at "
        f"{shown(point.round(6))}. Sticking is not supported. Give another x0 or other parameters, or close a guess "
        "with refine."
    )


def _refuse_chatter(flow: Model, stepper: FlowStepper, own: Track) -> None:
    """Impacts that come ever sooner may take thousands to pile up, so x0's trajectory is followed on."""
    gaps = np.diff(own.impacts().late().times)
    if flow.x0 is not None and len(gaps) > 2 and (np.diff(gaps) < 0).all():
        stepper = stepper.retimed(most=_STEPS[1] * _LAPS**2, step=gaps[0] / _LAPS)
        place, _, _, control = stepper.flown(flow.x0[:, None], 0, _STEPS[1] * gaps[0], np.inf, 0)
        if control.status[0] == CHATTERING:
            raise _chatter_error(flow, place.t[0], place.x[:, 0])


def _bounded(flow: Model, tracker: Tracker) -> list[Track]:
    """Return the trajectories, without what escaped. Raise if x0's own did, or if they slide."""
    tracks, sliding = tracker.tracks, tracker.status == SLIDING
    if sliding.all() or (flow.x0 is not None and sliding.mean() > 0.5):
        where = np.array2string(tracks[np.argmax(sliding)].points[-1], precision=6, threshold=8)
        raise InputError(
            f"{flow.name} slides along a switch at {where}: the field points at it from both sides. Sliding is not "
            "supported. Smooth the switch, as jnp.tanh(x / 1e-4) does jnp.sign(x)."
        )
    chattering = tracker.status == CHATTERING
    if chattering[0] if flow.x0 is not None else chattering.all():
        raise _chatter_error(flow, tracks[0].times[-1], tracks[0].points[-1])
    if flow.x0 is not None and flow.conditions.level is None:
        sizes = np.array([np.abs(track.points).max() for track in tracks])
        if tracker.status[0] == FAILED or not sizes[0] < _ESCAPED * starts_of(flow)[1].max():
            raise escape_error(flow.x0, flow.name)
        return [track for track, size in zip(tracks, sizes) if size <= 10 * sizes[0] or sizes[0] == 0]
    space, box = flow.geometry()
    if flow.bounds is None:  # a level has no attractor, and trajectories may well leave from beside any orbit
        first = tracks[0].points[0]
        space, box = flow.geometry(first[:, None] + np.abs(first).max() * np.array([-0.5, 0.5]))
    near = [space.distance(track.points, box.mean(axis=1)) < FAR for track in tracks]
    return [track.part(np.logical_and.accumulate(rows)) for track, rows in zip(tracks, near)]


def _evened(tracks: list[Track]) -> np.ndarray:
    """Return (steps, lanes, dim)."""
    steps = max(len(track.times) for track in tracks)
    return np.stack([track.points[np.linspace(0, len(track.times) - 1, steps).astype(int)] for track in tracks], 1)


def _resting(tracks: list[Track], stepper: FlowStepper) -> np.ndarray:
    """Return which trajectories have come to rest, or travel as a wave."""
    whole, angles = np.ptp(np.concatenate([track.points for track in tracks]), axis=0), stepper.space.modulus
    whole = np.where(angles > 0, angles, whole)
    ends = (stepper.quotient.folded(track.quarters()[-1]) for track in tracks)
    return np.array([(np.ptp(points, axis=0) <= 10 * AT_REST * whole).all() for points in ends])


def _adapted(flow: Model, stepper: FlowStepper, tracks: list[Track]) -> tuple[FlowStepper, Local]:
    """Return a stepper with the scales of the trajectories so far, and with a stiff method if they need one."""
    late, points = [track.late() for track in tracks], np.concatenate([track.points for track in tracks])
    extent = np.fmax(np.ptp(points, axis=0), stepper.args.timing.scales[1])
    extent = np.where(flow.modulus > 0, flow.modulus, extent) if flow.bounds is None else np.ptp(flow.bounds, axis=1)
    local, method = _linearised(stepper, late), stepper.rule.method
    density = 1 if method.stiff else DENSITY
    if not len(lengths := density * np.concatenate([np.diff(track.times) for track in late])):
        return stepper, local
    travel = sum(np.abs(np.diff(track.points, axis=0) / extent).max(axis=1, initial=0).sum() for track in late)
    step = float(np.quantile(lengths, 0.9 if flow.given else 0.5))  # most steps near a guard are cut short
    limited = step * np.median(local.fastest) > _STIFF[0] and len(lengths) / density > _STIFF[1] * travel
    if limited and not isinstance(method, Implicit):
        method = local.stiff_method()
    scheme = method.scheme(method.searching[0], False, local.decay)
    stepper = replace(stepper, rule=replace(stepper.rule, method=method))
    return stepper.retimed(scheme=scheme, step=step, scales=scales_of(points, extent)), local


def _examined(flow: Model, setting: Setting, stepper: FlowStepper, tracks: list[Track], local: Local) -> Survey:
    points = _evened(tracks)
    if flow.conditions.group is not None:  # the box holds both the trajectories and what represents them
        points = np.concatenate([points, stepper.quotient.folded(points)], axis=1)
    space, box = flow.geometry(range_of(points, chaotic=True))
    # A mode that decays at once is slaved. It may be so small that the field's rounding fills its last digits, and
    # its velocity is mostly the integration's error, which no section should feel.
    slaved = np.ones(flow.dim)
    if isinstance(stepper.rule.method, Diagonal):
        slaved = np.maximum(1, -local.decay / max(local.rest, 1 / tracks[0].times[-1])) ** 2
        reach = np.ptp(np.concatenate([track.late().points for track in tracks]), axis=0) * (space.modulus == 0)
        space = space if flow.bounds is not None else replace(space, extent=np.maximum(space.extent, slaved * reach))
    stepper = replace(stepper, args=flow.args(space, stepper.args.timing))
    if setting.section is None:
        return Survey(stepper, tracks, local, space, box, None, [])

    def crossed(tracks: list[Track], numbers: np.ndarray) -> list[Track]:
        if isinstance(setting.section, sections.AfterImpacts):
            return [track.impacts() for track in tracks]
        heights = stepper.retimed(section=numbers).heights(np.concatenate([track.points for track in tracks]))
        parts = np.split(heights, np.cumsum([len(track.times) for track in tracks])[:-1])
        return [track.crossings(part, space.extent, bool(flow.given)) for track, part in zip(tracks, parts)]

    # A section that misses some turns, or cuts others twice, shows in uneven return times. And the phase that fixes a
    # shift turns wildly where its harmonic is faint.
    def unevenness(name: str) -> float:
        if not len(gaps := waits(cuts := crossed(moving, choices[name]))):
            return np.inf
        there, anywhere = (stepper.quotient.amplitudes(np.concatenate([t.points for t in c])) for c in (cuts, moving))
        faintness = 1 - min(1, np.quantile(there, 0.1) / np.median(anywhere))
        return round(gaps.std() / gaps.mean() + 1 / np.sqrt(len(gaps)) + faintness, 2)

    moving = [track.late() for track, rests in zip(tracks, _resting(tracks, stepper)) if not rests] or tracks
    middle = np.quantile(np.concatenate([track.points for track in moving]), [0.02, 0.98], axis=0).mean(axis=0)
    middle = np.where(space.modulus > 0, space.seam + space.modulus / 2, middle)
    felt = space if isinstance(setting.section, sections.Plane) else replace(space, extent=space.extent * slaved)
    choices = setting.section.choices(felt, middle) if setting.action is None else setting.action.invariants(felt)
    kept: dict[str, np.ndarray] = {}
    if isinstance(setting.section, sections.Peaks) and not space.modulus.any():
        symmetries = unstated.symmetries_of(functools.partial(field_values, stepper), space, moving[0].points)
        choices |= (kept := setting.section.of_sums(felt, unstated.kept_sums(symmetries)) if symmetries else {})
    if setting.chosen in choices:
        choices = {setting.chosen: choices[setting.chosen]}
    elif isinstance(setting.section, sections.Plane):
        choices = setting.section.named(setting.chosen, space) or choices
    name = (
        min(choices, key=lambda name: unevenness(name) - _KEPT * (name in kept))
        if len(choices) > 1
        else next(iter(choices))
    )
    return Survey(
        stepper.retimed(section=choices[name]), tracks, local, space, box, name, crossed(tracks, choices[name])
    )


def _steady(survey: Survey) -> bool:
    """Return whether the trajectories' range has stopped changing, in each coordinate that has one."""
    quarters = [track.quarters() for track in survey.tracks]
    before, after = (np.ptp(np.concatenate([parts[k] for parts in quarters]), axis=0) for k in (1, 3))
    changing = np.maximum(before, after) > _STEADY * np.minimum(before, after) + 10 * AT_REST * survey.space.extent
    return not ((changing | drifting(quarters[0])) & (survey.space.modulus == 0)).any()


def _turns(survey: Survey, period: float) -> float:
    if survey.section is None:
        return max(track.times[-1] for track in survey.tracks) / period
    return max(len(track.times) for track in survey.crossed)


def _paced(stepper: FlowStepper, starts: np.ndarray) -> FlowStepper:
    rate = np.abs(_linearised(stepper, [Track(np.zeros(1), start[None]) for start in starts]).eigenvalues).max()
    return stepper.retimed(step=min(1e-2 / (rate or 1), stepper.args.timing.longest))


def _repeated(track: Track, space: Space, time: float | None, backwards: bool) -> Track | None:
    """Return a track's first turn, or else its first `time`, gone round again and again; None if it has none."""
    gaps = space.distance(track.points, track.points[0])
    ends = [*approaches(gaps), *np.flatnonzero(track.times >= (time or np.inf))[:1]]
    if not ends or not gaps[: (end := min(ends))].max() < FAR:
        return None
    times, points = track.part(slice(end + 1))
    times, points = (times[-1] - times[::-1], points[::-1]) if backwards else (times, points)
    laps = times[-1] * np.arange(_LAPS)[:, None]
    return Track((times[:-1] + laps).ravel(), np.tile(points[:-1], (_LAPS, 1)))


def round_guesses(flow: Model, setting: Setting, points: np.ndarray, time: float | None) -> Survey | None:
    """Survey a flow along the turns that guesses (n, dim) make, forwards or backwards in time; None if none does."""
    points, time = points[:_LANES], setting.period if setting.section is None else time
    stepper, size = _paced(first_stepper(flow, setting), points), np.abs(points[0]).max() or 1
    space, tracks = flow.geometry(size * np.array([[-1.0, 1.0]]))[0], list[Track]()
    for sign in (1,) if flow.given else (1, -1):  # a reset cannot be undone
        tracker = Tracker(stepper, points, sign * _FOREVER)
        tracker.extend(stepper, _STEPS[1] // 8)
        tracks += filter(None, (_repeated(track, space, time, sign < 0) for track in tracker.tracks))
    if not tracks:
        return None
    stepper, local = _adapted(flow, stepper, tracks)
    survey = _examined(flow, setting, stepper, tracks, local)
    return replace(survey, guessed=True) if survey.section is None or len(waits(survey.crossed)) else None


def surveyed(flow: Model, setting: Setting, stepper: FlowStepper) -> Survey:
    """Follow a flow's trajectories for long enough, and refuse one that has no returns."""
    stepper = _paced(stepper, starts := starts_of(flow)[0])
    tracker, steps = Tracker(stepper, starts, _FOREVER), 0
    while True:
        tracker.extend(stepper, more := max(steps, _STEPS[0]))
        steps, tracks = steps + more, _bounded(flow, tracker)
        stepper, local = _adapted(flow, stepper, tracks)
        over = steps >= _STEPS[1] or not (tracker.status == GOING).any()
        if not over and steps < 8 * _STEPS[0]:
            continue
        survey = _examined(flow, setting, stepper, tracks, local)
        turns, resting = _turns(survey, setting.period), bool(_resting(tracks, stepper).all())
        # What seems to rest under explicit steps may be the slow part of a stiff motion.
        over |= resting and steps >= 32 * _STEPS[0] and setting.section is not None
        over |= turns == 0 and steps >= _STEPS[1] // 8 and not stepper.rule.method.stiff and _steady(survey)
        if over or turns >= _RETURNS[1] or (turns >= _RETURNS[0] and (flow.x0 is None or _steady(survey))):
            if flow.given:
                _refuse_chatter(flow, stepper, tracks[0])
            _check(flow, setting, survey, resting, SLIDING in tracker.status)
            return _confined(survey)


def _confined(survey: Survey) -> Survey:
    """Return a survey without the crossings of trajectories that have left the bounds for good, if enough remain."""
    inside = (survey.space.contains(track.points[:, None]) for track in survey.crossed)
    crossed = [track.part(np.logical_or.accumulate(rows[::-1])[::-1]) for track, rows in zip(survey.crossed, inside)]
    return replace(survey, crossed=crossed) if len(waits(crossed)) >= _LANES / 2 else survey


def _check(flow: Model, setting: Setting, survey: Survey, resting: bool, sliding: bool) -> None:
    """Say what stands in the way of a search."""
    own, returns = survey.tracks[0], len(waits(survey.crossed)) > 0 or survey.section is None
    if flow.x0 is not None and ((flow.bounds is None and flow.conditions.level is None) or not returns):
        refuse_drift(flow.x0, flow.name, own.quarters(), flow.modulus, UNSLOWED if returns else SLOWING)
    if resting and survey.section is not None and (flow.bounds is None or not returns):
        place = np.array2string(own.points[-1], precision=6, suppress_small=True, threshold=8)
        rest = "an equilibrium" + " or a travelling wave" * bool(flow.conditions.shifts)
        fate = f"The trajectories of {flow.name} settle on {rest}, near {place}"
        remedy = "Change x0 or the parameters, or give bounds round the orbits that you seek."
        if not returns:
            raise NoAttractor(f"{fate}, and make no returns. {remedy}")
        warnings.warn(f"{fate}, so only the region of their way there is searched. {remedy}", UpoWarning, stacklevel=2)
    if not returns and survey.section == sections.AFTER_IMPACTS:
        raise NoAttractor(
            f"The trajectories of {flow.name} make {'only one' if _turns(survey, 1) else 'no'} impact by t = "
            f"{max(t.times[-1] for t in survey.tracks):.3g}. A guard must rise through zero: check its sign. Else give "
            "another x0, or a section."
        )
    if not returns:
        which = "The section" if survey.section == sections.GIVEN else "Any section"
        raise NoAttractor(
            f"{which} of {flow.name} is {'only once' if _turns(survey, 1) else 'never'} crossed from negative to "
            f"positive, by trajectories followed to t = {max(t.times[-1] for t in survey.tracks):.3g}. Give a section "
            "that cuts the attractor, or none, and an x0 or bounds where trajectories stay."
        )
    if sliding:
        message = f"Some trajectories of {flow.name} slide along a switch. Orbits that slide are not found."
        warnings.warn(message, UpoWarning, stacklevel=2)
