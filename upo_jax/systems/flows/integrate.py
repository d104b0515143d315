"""Follow many points of a flow with adaptive steps, to a section or until a time. Lanes are the last axis.

A step never feels a switch of the field: its modes are held, and the step is aimed at the first margin that would
reach zero. The section is one more margin. The last steps onto either are Newton's, and their lengths are
differentiated, which gives every derivative its correction for the jump or for the changing time of return.
Derivatives are under error control, as the state is. A lane that fails says so, and ends no other.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import lanes, tiles
from upo_jax.backend.tiles import folded
from upo_jax.systems.flows.methods import Field, Method, Scheme
from upo_jax.systems.stepper import Args, join, split

NEW, GOING, RETURNED, ELAPSED, FAILED, SLIDING = range(6)
# A lane is still rising to the section that it began beside, above it, or below it; or else it pays it no heed.
RISING, ABOVE, BELOW, HEEDLESS = range(4)

# A step is this share of the longest that its error suggests, and within these factors of the last.
_SAFETY = 0.7
_CHANGE = (0.15, 3.0)
# Derivatives may have this many times the state's error, relative to their size, but to no size below the second.
_LOOSER = 100.0
_LEAST_SLOPE = 1e-6
# A second derivative may be zero but for the rounding of the first ones' product, so its size has this share of that.
_CANCELLED = 1e-3
# A step may pass its margin by this share of itself, and steps this much shorter than they could be are Newton's.
_NEAR = 0.3
# Over a step, a margin may stray from a parabola by this share of its size. Steps this share of the usual are excused,
# since a section may jump.
_WAVY = 0.2
_EXCUSED = 1e-3
# On its way down to the section a lane goes this factor of the way that it seems to be, which jumps over no dip.
_DIP = 1.5
# A lane that switches this often without getting anywhere is sliding along the switch.
_CHATTER = 6


class Timing(NamedTuple):
    """A flow's traced numbers."""

    scheme: Scheme
    step: Any  # the usual length, and the first
    longest: Any  # step
    backward: Any  # the longest step back in time, which amplifies what decays
    scales: Any  # (2, dim): errors are relative to each coordinate's size, within this range
    landings: Any  # how many of Newton's steps must be tiny; two make second derivatives right
    most: Any  # attempts
    horizon: Any  # the forcing period, or else the longest wait for a return
    section: Any  # the section's parameters


class Dual(NamedTuple):
    """A tree of arrays, and its derivatives along a first axis. The tree may itself be a `Dual`."""

    value: Any
    slopes: Any


class Place(NamedTuple):
    """What moves, and has derivatives."""

    x: Any  # (dim, lanes)
    t: Any


class Given(NamedTuple):
    """What stays, and may have derivatives."""

    params: Any
    until: Any  # (lanes,), the time to stop at


class Control(NamedTuple):
    """The rest of a lane's state. All are floats, so that they travel as one array."""

    status: Any
    phase: Any
    after: Any  # the time from which the section counts
    h: Any
    attempts: Any
    tiny: Any  # Newton's steps in a row that were
    chatter: Any
    bend: Any  # the log of the factor by which switches have changed volumes
    velocity: Any  # (dim, lanes)
    modes: Any  # (switches, lanes)
    section: Any  # (parameters, lanes)


class Course(Protocol):
    """What the integrator needs of a flow, at one point."""

    @property
    def method(self) -> Method: ...
    @property
    def switch_count(self) -> int: ...
    @property
    def returns(self) -> bool: ...
    @property
    def section_size(self) -> int: ...
    def held(self, x: jax.Array, t: Any, params: Any, modes: Any) -> jax.Array: ...
    def modes(self, x: jax.Array, t: Any, params: Any) -> jax.Array: ...
    def margins(self, x: jax.Array, t: Any, args: Args, modes: Any, section: Any) -> jax.Array: ...


class _Sight(NamedTuple):
    """The velocity at some points, and their margins (switches and section, lanes) with the rates of those."""

    velocity: Any
    margin: Any
    rate: Any


class _Aim(NamedTuple):
    """A step that was tried."""

    sight: _Sight  # at its start
    length: Any
    target: Any  # the margin that it was aimed at, or their number for the clock; -1 for none


def value_of(jet: Any) -> Any:
    """Return a tree without its derivatives."""
    return value_of(jet.value) if isinstance(jet, Dual) else jet


def _lifted(function: Callable[..., Any], place: Any, given: Any) -> tuple[Any, Any, Any]:
    """Return `function(place, given)`, the first two results with the derivatives that `place` has."""
    if not isinstance(place, Dual):
        return function(place, given)

    def split_off(*operands: Any) -> Any:
        *results, rest = _lifted(function, *operands)
        return results, rest

    def along(*slopes: Any) -> Any:
        if isinstance(given, Dual):
            return jax.jvp(split_off, (place.value, given.value), slopes, has_aux=True)
        return jax.jvp(lambda place: split_off(place, given), (place.value,), slopes, has_aux=True)

    duals = [jet for jet in (place, given) if isinstance(jet, Dual)]
    results, slopes, rest = jax.vmap(along, out_axes=(None, 0, None))(*(jet.slopes for jet in duals))
    return Dual(results[0], slopes[0]), Dual(results[1], slopes[1]), rest


class _Stepping:
    """The turns of the loop, for one flow and its numbers."""

    def __init__(self, course: Course, args: Args, given: Any) -> None:
        self.course, self.args, self.given = course, args, given
        self.timing: Timing = args.timing
        self.eps = float(np.finfo(args.extent.dtype).eps)
        self.tolerance = jnp.maximum(self.timing.scheme.tolerance, 30 * self.eps)
        # A step this short is tiny. Modes are those that hold this much later, so a point on a switch is past it.
        self.nudge = jnp.sqrt(self.tolerance) * self.timing.step
        self.switches, self.count = course.switch_count, course.switch_count + course.returns

    def _field(self, params: Any, modes: Any) -> Field:
        return Field(self.course.held, params, modes, self.args.extent)

    def _velocity(self, place: Place, params: Any, modes: Any) -> jax.Array:
        return join(self._field(params, modes)(split(place.x), place.t), len(place.x))

    def _sight(self, place: Place, params: Any, control: Control) -> _Sight:
        velocity = self._velocity(place, params, control.modes)
        if self.count == 0:
            return _Sight(velocity, velocity[:0], velocity[:0])
        margins: Any = jax.vmap(self.course.margins, (-1, -1, None, -1, -1), -1)
        rest = self.args._replace(params=params), control.modes, control.section
        return _Sight(
            velocity, *jax.jvp(lambda *at: margins(*at, *rest), (*place,), (velocity, jnp.ones_like(place.t)))
        )

    def _modes(self, x: jax.Array, t: jax.Array) -> jax.Array:
        return jax.vmap(self.course.modes, (-1, -1, None), -1)(x, t, value_of(self.given).params)

    def _heeded(self, control: Control) -> jax.Array:
        return (np.arange(self.count, dtype=np.int32)[:, None] < self.switches) | (control.phase == BELOW)

    def begun(self, place: Place, control: Control) -> Control:
        """Give new lanes their modes and their phase."""
        new, params = control, value_of(self.given).params
        if self.switches:
            velocity = self._velocity(place, params, self._modes(*place))
            new = new._replace(modes=self._modes(place.x + self.nudge * velocity, place.t + self.nudge))
        if self.course.returns:
            _, margin, rate = self._sight(place, params, new)
            phase = jnp.where(margin[-1] <= 0, ABOVE, jnp.where(rate[-1] < 0, RISING, BELOW))
            new = new._replace(phase=jnp.where(control.after > place.t, HEEDLESS, phase).astype(margin.dtype))
        sound = jnp.isfinite(folded(jnp.add, place.x) + place.t) & ~jnp.isnan(value_of(self.given).until)
        new = new._replace(status=jnp.where(sound, GOING, FAILED).astype(place.t.dtype))
        return lanes.chosen(control.status == NEW, new, control)

    def _aimed(self, place: Place, given: Given, control: Control) -> _Aim:
        sight = self._sight(place, given.params, control)
        room = jnp.minimum(control.h, self.timing.longest)
        falling = sight.rate < 0
        ways = sight.margin / jnp.where(falling, -sight.rate, 1)
        if self.course.returns:
            down = (control.phase == ABOVE) & (sight.rate[-1] > 0)
            dip = jnp.maximum(_DIP * sight.margin[-1] / -sight.rate[-1], self.nudge)
            room = jnp.where(down & (dip < room), dip, room)
            room = jnp.where(control.phase == HEEDLESS, jnp.minimum(room, control.after - place.t + self.nudge), room)
        way, target = given.until - place.t, jnp.full(room.shape, self.count, np.int32)
        if self.count:
            # A switch goes before an end that it all but meets, as it counts as passed at a start there.
            late = (np.arange(self.count, dtype=np.int32)[:, None] >= self.switches) * self.nudge
            keys = jnp.where(falling & self._heeded(control) & ~jnp.isnan(ways), ways + late, np.inf)
            first, which = tiles.least(lax.stop_gradient(keys)) if self.count > 1 else (keys[0], 0 * target)
            chosen = folded(jnp.add, jnp.where(np.arange(self.count, dtype=np.int32)[:, None] == which, ways, 0))
            way, target = lanes.chosen(first < way + self.nudge, (chosen, which), (way, target))
        within = jnp.abs(way) <= room
        newton = within & ((target == self.count) | (jnp.abs(way) <= _NEAR * control.h))
        length = jnp.where(newton, way, lax.stop_gradient(jnp.clip(way, -room, room)))
        return _Aim(sight, length, jnp.where(within, target, -1))

    def _error(self, old: Any, new: Any, error: Any) -> jax.Array:
        """Return the largest error of a step, as a share of what is allowed."""
        (x, *slopes), (y, *new_slopes) = (jax.tree.leaves(jet)[::2] for jet in (old, new))
        (first, *others), extent = jax.tree.leaves(error), self.args.extent[:, None]
        size = jnp.maximum(jnp.abs(x), jnp.abs(y))
        allowed = self.tolerance * jnp.clip(size, *self.timing.scales[..., None]) + self.eps * size
        worst = folded(jnp.maximum, jnp.abs(first) / allowed)
        firsts: list[jax.Array] = []
        for before, after, miss in zip(slopes, new_slopes, others):
            size, miss = (
                folded(jnp.maximum, (part / extent).reshape(-1, *x.shape).swapaxes(0, 1))
                for part in (jnp.abs(before) + jnp.abs(after), jnp.abs(miss))
            )
            if len(firsts) < 2:
                firsts.append(size)
            else:
                size = size + _CANCELLED * folded(jnp.maximum, firsts[0]) * folded(jnp.maximum, firsts[1])
            worst = jnp.maximum(worst, folded(jnp.maximum, miss / (size + _LEAST_SLOPE)) / (_LOOSER * self.tolerance))
        return jnp.where(jnp.isnan(worst), np.inf, worst)

    def _retry(self, aim: _Aim, end: _Sight, control: Control) -> jax.Array:
        """Return the length to try again with, where a step went too far for its margins; else infinity."""
        start, length = aim.sight, jnp.abs(aim.length)
        if self.count == 0:
            return jnp.full_like(length, np.inf)
        back = jnp.where(end.rate < 0, end.margin / end.rate, np.inf)
        allowed = jnp.minimum(jnp.maximum(_NEAR * length, 2 * self.nudge), self.timing.backward)
        beyond = self._heeded(control) & (end.margin < jnp.minimum(start.margin, 0)) & (back > allowed)
        beyond &= aim.length > 0
        stray = jnp.abs(end.margin - start.margin - aim.length * (start.rate + end.rate) / 2)
        wavy = (stray > _WAVY * (jnp.abs(start.margin) + jnp.abs(end.margin))) & (length > _EXCUSED * self.timing.step)
        wavy &= self._heeded(control) | (control.phase != HEEDLESS)
        shorter = jnp.where(beyond, jnp.maximum(length - 2 * back, length / 4), jnp.where(wavy, length / 2, np.inf))
        return folded(jnp.minimum, shorter)

    def _switched(self, place: Place, control: Control, end: _Sight, target: jax.Array) -> Control:
        """Return the state just past a switch."""
        new = control._replace(modes=self._modes(place.x + self.nudge * end.velocity, place.t + self.nudge))
        sight = self._sight(place, value_of(self.given).params, new)
        mine = np.arange(self.count, dtype=np.int32)[:, None] == target
        bend = jnp.log(jnp.abs(folded(jnp.add, jnp.where(mine, sight.rate / end.rate, 0))))
        # Where margins change places, as those of a sort do, the field has no jump.
        bend = jnp.where(folded(jnp.maximum, jnp.abs(sight.velocity - end.velocity)) > 0, bend, 0)
        status, phase = jnp.where(control.chatter >= _CHATTER, SLIDING, control.status), control.phase
        if self.course.returns:  # a section that depends on the field may be crossed by its jump
            jumped = (phase == BELOW) & (sight.margin[-1] < -4 * self.nudge * jnp.abs(sight.rate[-1]))
            jumped &= sight.margin[-1] != end.margin[-1]
            status = jnp.where(jumped & (place.t > _NEAR * self.timing.step), RETURNED, status)
            phase = jnp.where(jumped, ABOVE, phase)
        counts = {"tiny": 0 * control.tiny, "chatter": control.chatter + 1, "bend": control.bend + bend}
        return new._replace(status=status, phase=phase, velocity=sight.velocity, **counts)

    def _ahead(self, end: _Sight, control: Control, lead: Any) -> jax.Array:
        """Return which lanes lie short of all their switches by the time `lead`."""
        if self.switches == 0:
            return jnp.ones_like(control.h, bool)
        margin, rate = end.margin[: self.switches], end.rate[: self.switches]
        return folded(jnp.minimum, jnp.where((rate < 0) & (margin + lead * rate < 0), 0.0, 1.0)) > 0

    def _arrived(self, place: Place, control: Control, aim: _Aim, end: _Sight) -> Control:
        """Return the state after a step that stands."""
        length = jnp.abs(aim.length)
        tiny = (length <= self.nudge * jnp.minimum(control.h / self.timing.step, 1)) & (aim.target >= 0)
        tiny = jnp.where(tiny, control.tiny + 1, 0)
        landed, phase = tiny >= self.timing.landings, control.phase
        status = jnp.where((aim.target == self.count) & self._ahead(end, control, self.nudge), ELAPSED, control.status)
        if self.course.returns:
            # A lane that has turned back has had its first crossing, if only within this step.
            rising = (phase == RISING) & (end.rate[-1] < 0)
            turned = jnp.where(end.margin[-1] <= 0, ABOVE, jnp.where(rising, RISING, BELOW))
            counts = (phase != BELOW) & (place.t >= control.after) & self._ahead(end, control, -self.nudge)
            phase = jnp.where(counts, turned.astype(phase.dtype), phase)
            status = jnp.where(landed & (aim.target == self.switches), RETURNED, status)
        chatter = jnp.where(length > 4 * self.nudge, 0, control.chatter)
        new = control._replace(status=status, phase=phase, tiny=tiny, chatter=chatter, velocity=end.velocity)
        if self.switches == 0:
            return new
        return lanes.chosen(landed & (aim.target < self.switches), self._switched(place, new, end, aim.target), new)

    def turn(self, state: tuple[Any, Control]) -> tuple[Any, Control]:
        """Try one step in each lane that is going."""
        (jet, control), scheme = state, self.timing.scheme
        # Until its last step a smooth flow's time has no derivative, and its field need have none by the time.
        timed = self.switches or isinstance(self.given, Dual)

        def attempt(place: Place, given: Given) -> Any:
            t = place.t if timed else lax.stop_gradient(place.t)
            aim = self._aimed(Place(place.x, t), given, control)
            field = self._field(given.params, control.modes)
            way, error = self.course.method.attempt(field, place.x, t, aim.length, aim.sight.velocity, scheme)
            return Place(place.x + way, place.t + aim.length), error, aim

        trial, error, aim = _lifted(attempt, jet, self.given)
        place, aim, error = lax.stop_gradient((value_of(trial), aim, self._error(jet, trial, error)))
        end, length = self._sight(place, value_of(self.given).params, control), jnp.abs(aim.length)
        retry, going = self._retry(aim, end, control), control.status == GOING
        taken = (error <= 1) & (retry == np.inf) & going
        jet, new = lanes.chosen(taken, (trial, self._arrived(place, control, aim, end)), state)

        factor = _SAFETY * jnp.exp(-jnp.log(error) / scheme.order)
        h = jnp.minimum(length * jnp.clip(factor, *_CHANGE), retry)
        # A step that was cut short says little about the next.
        kept = jnp.where(length < _NEAR * control.h, control.h, jnp.minimum(control.h, length * factor))
        h = jnp.where(taken, jnp.maximum(h, kept), h)
        spent = ~(h > self.eps * (jnp.abs(place.t) + _EXCUSED * self.nudge)) | (control.attempts >= self.timing.most)
        status = jnp.where((new.status == GOING) & spent, FAILED, new.status)
        return jet, new._replace(status=status, h=jnp.where(going, h, control.h), attempts=control.attempts + going)


def fresh(course: Course, timing: Timing, x: Any, after: Any, section: Any = None) -> Control:
    """Return the state of lanes that begin at x (dim, lanes), with the flow's section or each with its own."""
    zero = jnp.zeros(x.shape[1:], x.dtype)
    section = timing.section[: course.section_size, None] + zero if section is None else section
    modes = jnp.zeros((course.switch_count, len(zero)), x.dtype)
    return Control(zero + NEW, zero, zero + after, zero + timing.step, zero, zero, zero, zero, 0 * x, modes, section)


def advanced(
    course: Course, args: Args, place: Any, given: Any, control: Control, turns: Any = 2**31 - 1, few: Any = 0
) -> tuple[Any, Control]:
    """Step until no more than a `few` lanes are going, for at most some `turns`."""
    stepping = _Stepping(course, args, given)

    def going(state: Any) -> jax.Array:
        return (jnp.sum(state[0][1].status == GOING, dtype=np.int32) > few) & (state[1] < turns)

    control = stepping.begun(*lax.stop_gradient((value_of(place), control)))
    start = (place, control), np.int32(0)
    return lax.while_loop(going, lambda s: (stepping.turn(s[0]), s[1] + 1), start)[0]
