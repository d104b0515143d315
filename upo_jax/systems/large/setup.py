"""Fit a large system's units, its step and a history's elements to a stretch of trajectory."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from upo_jax.backend.layout import Layout
from upo_jax.backend.pointwise import values_of
from upo_jax.errors import InputError
from upo_jax.systems import values as trees
from upo_jax.systems.attached import blended
from upo_jax.systems.checks import DENSE_DIM
from upo_jax.systems.flows.delay import DelayModel
from upo_jax.systems.flows.model import FlowModel
from upo_jax.systems.jumps import may_jump
from upo_jax.systems.large import history
from upo_jax.systems.large.history import History
from upo_jax.systems.large.propagator import Functions, Propagator
from upo_jax.systems.large.steps import ORDER, Numbers, Rule
from upo_jax.systems.model import Model
from upo_jax.systems.parameters import Parameters

MAX_ELEMENTS = 512
# A search's steps err by this share of the way, and its history's last terms are this share of the scale.
SEARCHING, ROUGH_TAIL = 1e-4, 3e-3

# A step is at most this many of the field's fastest times; Runge-Kutta steps are stable up to 2.8.
_STABLE = 2.2
# Those times come from so many steps of the power iteration, and a diagonal from so many random probes.
_POWERS, _PROBES = 16, 32
# A diagonal is solved exactly if that allows steps this many times as long.
_WORTH = 3
# A pilot trajectory compares blocks of so many steps with twice as many, and keeps at most so many states.
_BLOCK, _KEPT = 4, 32
# It goes on for its turns for at most the first number of blocks, and gives up after the second.
_BLOCKS = (4000, 50_000)
# A constant history has left no kink after so many delays.
_SMOOTHING = 4
# A scale is at least this share of the states' size, for a flow and for a map; and this share of the largest scale.
_LEAST_SCALE, _FLOOR = (1e-2, 0.3), 1e-6
# A block's usual way is remembered by this factor. One that goes this share of the whole way is at rest.
_FORGETTING, _RESTING = 0.98, 1e-9
# A field that may jump does so if that takes steps this many times shorter than usual.
_JUMPING = 100
_ROUNDING, _ESCAPED = 1e-13, 1e100


class Stretch(NamedTuple):
    """Some states of a trajectory."""

    times: np.ndarray
    states: np.ndarray
    steps: np.ndarray  # the longest that was accurate on the way to each
    lost: bool = False  # whether it escaped, or turned NaN
    rests: bool = False

    def late(self) -> "Stretch":
        kept = self.times >= self.times[-1] / 2
        kept[-2:] = True
        return self._replace(times=self.times[kept], states=self.states[kept], steps=self.steps[kept])


def parameters_along(model: Model, name: str | None) -> Parameters:
    """Return the parameters, with one of them traced for certain."""
    given = model.parameters
    if name is None:
        return given
    return Parameters(
        given.values | {name: trees.mapped(np.asarray, given.values[name])}, tuple(sorted({*given.traced, name}))
    )


def probed(model: Model, points: np.ndarray, times: np.ndarray, whole: bool = False) -> np.ndarray:
    """Return a system's function at points (n, dim), the others as the past of each; or a `whole` blend of them all."""
    rows = 1 + (model.count if isinstance(model, DelayModel) else 0)
    states = np.hstack([np.roll(points, k, axis=0) for k in range(rows)])
    return values_of(
        blended(model.traced, model.attached) if whole else model.traced, states, times, model.parameters.vector()
    )


def unfitted(model: Model, parameter: str | None = None) -> Propagator:
    """Return a system's propagator, with no units yet. It can be moved along one of its parameters."""
    layout, varied = parameters_along(model, parameter), None if parameter is None else (parameter,)
    rule = Rule(model.definition.traced(layout, varied) if varied else model.traced, model.kind == "map")
    functions = Functions(level=model.level_along(layout, varied) if varied else model.conditions.level)
    functions = functions._replace(time=model.attached_along(layout, varied).time)
    if isinstance(model, DelayModel):
        rule = replace(rule, history=History(model.dim, model.delays.traced(layout, varied)))
    elif isinstance(model, FlowModel) and model.kind == "forced flow":
        functions = functions._replace(forcing=model.forcing.traced(layout, varied) if model.forcing else model.period)
    propagator = Propagator(
        model, rule, Numbers(layout.vector()), functions, np.ones(1), elements=int(bool(rule.history))
    )
    propagator.refuse_excess()
    points = model.subject().points
    frozen = (probed(model, points, np.arange(len(points)) / np.e) == rule.is_map * points).all(axis=0)
    return replace(propagator, frozen=frozen if frozen.any() else None)


def scaled(propagator: Propagator, states: np.ndarray) -> Propagator:
    """Return a propagator with the units of some states (n, size)."""
    dim, extent = propagator.model.dim, propagator.space.extent
    gaps = (propagator.alignment.gap(states, states[-1]) * extent).reshape(-1, dim)
    gaps = gaps if not propagator.elements else states.reshape(-1, dim)
    squares = np.maximum(gaps.var(axis=0), _LEAST_SCALE[propagator.rule.is_map] ** 2 * states[-1, :dim] ** 2)
    scale = np.sqrt(squares if dim <= DENSE_DIM else squares.mean(keepdims=True))
    return replace(propagator, scale=np.maximum(scale, _FLOOR * scale.max()) if scale.any() else np.ones(1))


def _fastest(propagator: Propagator, x: np.ndarray, t: float) -> float:
    """Return about the largest eigenvalue of the field's Jacobian, less the diagonal that is solved exactly."""
    diagonal, v = propagator.numbers.diagonal, propagator.free(np.random.default_rng(0).normal(size=len(x)))
    v[propagator.model.dim :], growth = 0, []
    for _ in range(_POWERS):
        image = propagator.slope(x, v := v / np.linalg.norm(v), t)
        if diagonal is not None:
            layout = Layout(diagonal.shape, np.iscomplexobj(diagonal))
            image -= propagator.tick * layout.flat(diagonal * layout.shaped(v))
        image[propagator.model.dim :] = 0  # a history has a limit of its own
        if not 0 < (size := float(np.linalg.norm(v := image))) < np.inf:
            return 0.0
        growth.append(size)
    return float(np.exp(np.log(growth[_POWERS // 2 :]).mean()))


def _diagonal(propagator: Propagator, x: np.ndarray, probes: int) -> np.ndarray:
    """Return (2, ...) two estimates of the diagonal of the field's Jacobian."""
    rng, layout = np.random.default_rng(0), propagator.model.layout
    layout, total = Layout((layout.dim // (1 + layout.is_complex),), layout.is_complex), list[Any]([0, 0])
    for k in range(probes):
        v = rng.choice([1, 1j, -1, -1j] if layout.is_complex else [1.0, -1.0], layout.shape)
        total[k % 2] += v.conj() * layout.shaped(propagator.slope(x, layout.flat(v)))
    return np.array(total) * (2 / probes / propagator.tick)  # type: ignore[no-any-return]


def _with_diagonal(propagator: Propagator, x: np.ndarray) -> Propagator:
    """Return a propagator that solves the diagonal exactly, if the field's stiffness lies there."""
    if propagator.elements:
        return propagator
    propagator = replace(propagator, numbers=propagator.numbers._replace(diagonal=None))
    explicit = _fastest(propagator, x, 0)
    for state, probes in ((0 * x, 2), (x, _PROBES)):  # at rest, a spectral model's Jacobian is its linear part
        halves = _diagonal(propagator, state, probes)
        if np.isfinite(halves).all() and np.abs(halves[0] - halves[1]).max() < np.abs(halves).max() / _WORTH:
            diagonal = halves.mean(axis=0)
            other = replace(propagator, numbers=propagator.numbers._replace(diagonal=diagonal - diagonal.real.clip(0)))
            if _WORTH * _fastest(other, x, 0) < explicit:
                return other
    return propagator


def _limit(propagator: Propagator) -> float:
    """Return the longest step that the user and a history allow."""
    model: Any = propagator.model
    return replace(propagator, step=model.solving.max_step / propagator.tick).longest


def _pilot(propagator: Propagator, x: np.ndarray, start: float, duration: float, turns: float = 0) -> Stretch:
    """Follow a flow with steps that adapt, for some time, and until it has made about so many turns or rests."""
    t, way, usual, limit, gap = 0.0, 0.0, 0.0, _limit(propagator), propagator.alignment.gap
    h = min(limit, 1 / max(_fastest(propagator, x, start), np.finfo(float).tiny), (duration or 1) / _BLOCK)
    kept, stride, least, accepted, first = [(0.0, x, np.inf)], 1, np.inf, 0, h
    for _ in range(_BLOCKS[1]):
        rough, fine = (propagator.advanced(x, start + t, _BLOCK * h, _BLOCK * k) for k in (1, 2))
        moved = float(np.linalg.norm(gap(fine, x)))
        allowed = SEARCHING * max(moved, usual) + _ROUNDING * np.linalg.norm(gap(x, 0 * x)) + np.finfo(float).tiny
        error = np.nan_to_num(np.linalg.norm(gap(rough, fine)) / allowed, nan=np.inf)
        factor = 0.9 * error ** (-1 / ORDER)
        if error <= 1:
            t, x, way, least, accepted = t + _BLOCK * h, fine, way + moved, min(least, h * factor), accepted + 1
            usual = max(_FORGETTING * usual, moved / _BLOCK)  # a kink's error is judged by the way round it
            kept.append((t, x, least))
            if t >= duration and (rests := moved <= _RESTING * way):
                return _stretch(kept)._replace(rests=rests)
            if t >= duration and (accepted > _BLOCKS[0] or way >= 2 * np.pi * turns * _spread(propagator, kept, turns)):
                return _stretch(kept)
            least = kept.pop()[2] if accepted % stride else np.inf
            if len(kept) > _KEPT:
                kept = kept[:1] + [(*b[:2], min(a[2], b[2])) for a, b in zip(kept[1::2], kept[2::2])]
                stride *= 2
        h = min(limit, h * float(np.clip(factor, 0.2, 2)))
        if h < _RESTING * first or not np.abs(x).max() < _ESCAPED:
            return _stretch(kept)._replace(lost=True)
    raise _too_many_steps(propagator, duration)


def _too_many_steps(propagator: Propagator, duration: float) -> InputError:
    return InputError(
        f"{propagator.model.name} takes over {_BLOCK * _BLOCKS[1]:,} equal steps for a time of "
        f"{duration * propagator.tick:g}: it has sharp spikes, or is stiff and not by its Jacobian's diagonal. Write "
        "it in the modes of its stiff part, give your own time-stepper as a Map, or ask for a shorter time."
    )


def _stretch(kept: list[Any]) -> Stretch:
    times, states, steps = map(np.array, zip(*kept))
    return Stretch(times, states, steps)


def _spread(propagator: Propagator, kept: list[Any], turns: float) -> float:
    """Return how far some states lie from their mean."""
    if not turns:
        return 0.0
    gaps = propagator.alignment.gap(np.array([state for _, state, _ in kept]), kept[-1][1])
    return float(np.sqrt(gaps.var(axis=0).sum()))


def _iterated(propagator: Propagator, x: np.ndarray, duration: float) -> Stretch:
    stride = max(1, int(duration) // _KEPT)
    states = [x]
    while len(states) <= duration // stride and np.abs(x := propagator.advanced(x, 0, stride)).max() < _ESCAPED:
        states.append(x)
    return Stretch(
        stride * np.arange(len(states)), np.array(states), np.ones(len(states)), not np.abs(x).max() < _ESCAPED
    )


def enriched(propagator: Propagator, states: np.ndarray, tail: float) -> Propagator:
    """Return a propagator with so many elements that the last terms of smooth histories would be within a tail."""
    if not propagator.elements:
        return propagator
    excess = (history.tail_of(states.reshape(len(states), -1, propagator.model.dim)) / propagator.scale).max() / tail
    doublings = int(np.ceil(np.log2(max(np.nan_to_num(excess), 1)) / history.DEGREE))
    return replace(propagator, elements=min(propagator.elements << doublings, MAX_ELEMENTS))


def _stepped(propagator: Propagator, stretch: Stretch) -> Propagator:
    """Return a propagator whose step is accurate and stable along a stretch."""
    rows = np.unique([0, stretch.steps.argmin(), len(stretch.times) - 1])
    fastest = max(_fastest(propagator, stretch.states[k], stretch.times[k]) for k in rows)
    stable = _STABLE / max(fastest, np.finfo(float).tiny)
    model: Any = propagator.model
    bounds = stable, stretch.steps.min(), model.solving.max_step / propagator.tick, stretch.times[-1] / _BLOCK or np.inf
    return replace(propagator, step=float(min(bounds)))


def _affordable(propagator: Propagator, stretch: Stretch) -> Propagator:
    """Refuse steps that are far too short. No steps would give the derivative across a jump."""
    if stretch.lost:
        return propagator
    usual = np.quantile(stretch.steps[np.isfinite(stretch.steps)], 0.9) if np.isfinite(stretch.steps).any() else 0
    if _JUMPING * stretch.steps.min() < min(usual, _limit(propagator)) and may_jump(propagator.rule.f.jaxpr.jaxpr):
        raise InputError(
            f"The field of {propagator.model.name} jumps, which only a flow of up to {DENSE_DIM} coordinates with no "
            "delay may. Smooth the jump, as with tanh."
        )
    if (duration := np.ptp(stretch.times)) > _BLOCK * _BLOCKS[1] * propagator.longest:
        raise _too_many_steps(propagator, duration)
    return propagator


def fitted(
    propagator: Propagator, x: np.ndarray, duration: float, turns: float = 0, transient: bool = False
) -> tuple[Propagator, Stretch]:
    """Return a propagator that suits the trajectory from a state, or its later half; and that stretch."""
    if propagator.rule.is_map:
        stretch = _iterated(propagator, x, max(duration, turns))
        stretch = stretch.late() if transient else stretch
        return scaled(propagator, stretch.states), stretch
    if propagator.elements:
        duration = max(duration, 2 * _SMOOTHING * propagator.delay * transient)
        propagator = replace(propagator, elements=max(1, len(x) // propagator.model.dim // history.DEGREE))
    while True:
        propagator = _with_diagonal(propagator, start := propagator.lifted(x))
        stretch = _pilot(propagator, start, 0, duration, turns)
        stretch = stretch.late() if transient else stretch
        propagator = scaled(propagator, stretch.states)
        if stretch.lost or (richer := enriched(propagator, stretch.states, ROUGH_TAIL)).elements == propagator.elements:
            return _affordable(_stepped(propagator, stretch), stretch), stretch
        propagator = replace(richer, elements=2 * propagator.elements)


def refitted(propagator: Propagator, states: np.ndarray, times: np.ndarray) -> Propagator:
    """Return a propagator that also suits states (n, size) of another trajectory, close together."""
    other = scaled(propagator, states)
    propagator = replace(propagator, scale=np.maximum(propagator.scale, other.scale))
    if propagator.rule.is_map:
        return propagator
    k = max(0, np.linalg.norm(propagator.alignment.gap(states[1:], states[:-1]), axis=1).argmax() - 1)
    duration = times[min(k + 3, len(times) - 1)] - times[k]
    step = _stepped(
        propagator, _pilot(propagator, states[k], times[k], max(duration, 2 * _BLOCK * propagator.step))
    ).step
    propagator = replace(propagator, step=float(np.clip(step, propagator.step / 2, propagator.step)))
    return enriched(propagator, states, _WORTH * ROUGH_TAIL)
