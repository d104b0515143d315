"""Follow one lane's point of a flow with adaptive steps, to a section or until a time.

A step never feels a switch of the field: its modes are held, and the step is aimed at the first margin that would
reach zero. The section is one more margin. Once there, the derivatives slide along the flow onto it too, which corrects
them for the jump or for the changing time of return. Derivatives are under error control, as the state is.

A guard is a switch too (`impacts.py`). The derivatives that have slid onto it pass through its reset, which is the
saltation.
"""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import devices
from upo_jax.backend.lanes import chosen, size_of
from upo_jax.systems.flows import impacts
from upo_jax.systems.flows.impacts import Guards, Impacts
from upo_jax.systems.flows.jets import Given, Place, lifted, value_of
from upo_jax.systems.flows.methods import Field, Method, Polynomial, Scheme, Stepwise, Taylor
from upo_jax.systems.stepper import Args

NEW, GOING, RETURNED, ELAPSED, FAILED, SLIDING, CHATTERING = map(float, range(7))
# A lane is still rising to the section that it began beside, above it, or below it; or else it pays it no heed.
RISING, ABOVE, BELOW, HEEDLESS = map(float, range(4))

# A step is this share of the longest that its error suggests, and within these factors of the last.
_SAFETY = 0.7
_CHANGE = (0.15, 3.0)
# A series is taken over this many times as long, and is then cut to this share of the error that is allowed. Newton's
# method lands on a margin along it, in at most so many steps.
_BOLDNESS = 1.5
_AIMED_ERROR = 0.5
_LANDING_STEPS = 6
# Derivatives may have this many times the state's error, relative to their size, but to no size below the second.
_LOOSER = 100.0
_LEAST_SLOPE = 1e-6
# Where a shorter step makes their error no less, it is rounding, and may be this many times what is allowed.
_NOISY = 1e4
# A second derivative may be zero but for the rounding of the first ones' product, so its size has this share of that.
_CANCELLED = 1e-3
# A step may pass its margin by this share of itself. One this much shorter than it could be was cut short.
_NEAR = 0.3
# Over a step, a margin may stray from a parabola by this share of its size. Steps this share of the usual are excused,
# since a section may jump.
_WAVY = 0.2
_EXCUSED = 1e-3
# On its way down to the section a lane goes this factor of the way that it seems to be, which jumps over no dip.
_DIP = 1.5
# A lane that switches this often without getting anywhere is sliding along the switch, or chatters on a guard.
_CHATTER = 6


class Timing(NamedTuple):
    """A flow's traced numbers."""

    scheme: Scheme
    step: Any  # the usual length, and the first
    longest: Any  # step
    backward: Any  # the longest step back in time, which amplifies what decays
    scales: Any  # (2, dim): errors are relative to each coordinate's size, within this range
    most: Any  # attempts
    horizon: Any  # the forcing period, or else the longest wait for a return
    section: Any  # the section's parameters
    at_once: Any  # two impacts within this time of each other are one event


class Control(NamedTuple):
    """The rest of a lane's state. All are floats, so that they travel as one array."""

    status: Any
    phase: Any
    after: Any  # the time from which the section counts
    h: Any
    attempts: Any
    chatter: Any
    refusal: Any  # (2,): the length and the error of a step that was refused, until one as long is taken
    bend: Any  # the log of the factor by which switches have changed volumes
    velocity: Any  # (dim,)
    modes: Any  # (switches,)
    section: Any  # (parameters,)
    impacts: Impacts | None


class Course(Protocol):
    """What the integrator needs of a flow, at one point."""

    @property
    def method(self) -> Method: ...
    @property
    def switch_count(self) -> int: ...
    @property
    def guards(self) -> slice | None: ...
    @property
    def returns(self) -> bool: ...
    @property
    def section_size(self) -> int: ...
    def held(self, x: jax.Array, t: Any, params: Any, modes: Any) -> jax.Array: ...
    def modes(self, x: jax.Array, t: Any, params: Any) -> jax.Array: ...
    def margins(self, x: jax.Array, t: Any, args: Args, modes: Any, section: Any) -> jax.Array: ...
    def reset(self, x: jax.Array, t: Any, params: Any, hit: jax.Array) -> jax.Array: ...
    def halts(self, section: Any) -> Any: ...


class _Sight(NamedTuple):
    """The velocity at a point, and its margins (switches and section,) with the rates of those."""

    velocity: Any
    margin: Any
    rate: Any


class _Trial(NamedTuple):
    """A step that was tried."""

    length: Any
    target: Any  # the margin that it was aimed at, or their number for the clock; -1 for none
    last: Any  # the length of its last stretch, which was Newton's
    error: Any  # as a share of what is allowed
    sight: _Sight  # at its end


class _State(NamedTuple):
    place: Place
    control: Control
    sight: _Sight
    landed: Any  # the margin that the last step has met, or their number for the clock; -1 for none


@functools.partial(jax.jit, static_argnums=0)
def _velocities(course: Course, place: Place, params: jax.Array, modes: jax.Array) -> Any:
    return lifted(lambda at, given: course.held(*at, given.params, modes), place, Given(params, np.float64(0)))


@functools.partial(jax.jit, static_argnums=0)
def _sight(course: Course, point: Place, args: Args, modes: jax.Array, section: jax.Array) -> _Sight:
    velocity = _velocities(course, point, args.params, modes)
    if course.switch_count + course.returns == 0:
        return _Sight(velocity, velocity[:0], velocity[:0])
    along = velocity, jnp.ones_like(point.t)
    return _Sight(velocity, *jax.jvp(lambda x, t: course.margins(x, t, args, modes, section), (*point,), along))


def _point(place: Place) -> Place:
    return Place(value_of(place.x, 1), value_of(place.t))


@functools.partial(jax.jit, static_argnums=0)
def _aimed(course: Course, timing: Timing, t: Any, until: Any, control: Control, sight: _Sight) -> tuple[Any, Any]:
    """Return the next step's length, and the margin that it is aimed at."""
    room, nudge, count = lax.min(control.h, timing.longest), _nudge(timing), len(sight.margin)
    ways, way, target = -sight.margin / sight.rate, until - t, np.int32(count)
    if course.returns:
        dip = lax.max(_DIP * ways[-1], nudge)
        down = (control.phase == ABOVE) & (sight.rate[-1] > 0) & (sight.margin[-1] <= 0)
        room = lax.select(down & (dip < room), dip, room)
        room = lax.select(control.phase == HEEDLESS, lax.min(room, control.after - t + nudge), room)
    if count:
        # A switch goes before an end that it all but meets, as it counts as passed at a start there.
        late = (np.arange(count) >= course.switch_count) * nudge
        if course.guards is not None:  # and an impact before a switch
            late += 2 * nudge * ~np.isin(np.arange(count), np.arange(count)[course.guards])
        keys = jnp.where((sight.rate < 0) & _heeded(course, control) & (ways == ways), ways + late, np.inf)
        which = lax.argmin(keys, 0, np.int32)
        way, target = chosen(
            keys.min() < way + (1 if course.guards is None else 3) * nudge, (_picked(ways, which), which), (way, target)
        )
    return lax.clamp(-room, way, room), lax.select(lax.abs(way) <= room, target, np.int32(-1))


def _picked(numbers: jax.Array, place: Any) -> jax.Array:
    return jnp.where(np.arange(len(numbers), dtype=np.int32) == place, numbers, 0).sum()


def _tolerance(timing: Timing) -> jax.Array:
    return jnp.maximum(timing.scheme.tolerance, 30 * float(np.finfo(timing.scales.dtype).eps))


@jax.jit
def _nudge(timing: Timing) -> jax.Array:
    """A step this short is tiny. Modes are those that hold this much later, so a point on a switch is past it."""
    return lax.sqrt(_tolerance(timing)) * timing.step


def _is_tiny(timing: Timing, control: Control, length: jax.Array) -> jax.Array:
    return lax.abs(length) <= _nudge(timing) * jnp.minimum(control.h / timing.step, 1)


def _heeded(course: Course, control: Control) -> jax.Array:
    return (np.arange(course.switch_count + course.returns) < course.switch_count) | (control.phase == BELOW)


def _errors(args: Args, old: jax.Array, new: jax.Array, error: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the largest errors of a step's state and of its derivatives, as shares of what is allowed."""
    tolerance, eps = _tolerance(args.timing), float(np.finfo(old.dtype).eps)
    size = lax.max(lax.abs(value_of(old, 1)), lax.abs(value_of(new, 1)))
    own = slopes = size_of(value_of(error, 1) / (tolerance * jnp.clip(size, *args.timing.scales) + eps * size))
    if old.ndim > 1:
        sizes, misses = (size_of(x * (1 / args.extent), -1) for x in (lax.abs(old) + lax.abs(new), error))
        if old.ndim > 2:
            sizes = sizes.at[1:, 1:].add(_CANCELLED * sizes[0, 1:].max() * sizes[1:, 0].max())
        slopes = size_of((misses / (sizes + _LEAST_SLOPE)).ravel()[1:]) / (_LOOSER * tolerance)
    return jnp.where(own == own, own, np.inf), jnp.where(slopes == slopes, slopes, np.inf)


def _excused(timing: Timing, control: Control, length: jax.Array, error: jax.Array) -> tuple[jax.Array, Control]:
    """Return the error of a step's derivatives as far as it counts, and the control with a note of it.

    Beside a point where a formula is 0 / 0, its derivative is mostly rounding, and ever shorter steps would never pass.
    """
    longer, before = control.refusal
    noisy = (2 * length <= longer) & (error >= before) & (error <= _NOISY)
    counted = jnp.where(noisy, 0, error * jnp.minimum(length / (_EXCUSED * timing.step), 1) ** 6)
    refusal = jnp.where(
        length < longer, control.refusal, (counted > 1) * jnp.stack([length, jnp.minimum(error, _NOISY)])
    )
    return jnp.where(counted == counted, counted, np.inf), control._replace(refusal=refusal * ~noisy)


def _retry(course: Course, timing: Timing, h: Any, start: _Sight, end: _Sight, control: Control) -> jax.Array:
    """Return the length to try again with, where a step went too far for its margins; else infinity."""
    length, heeded = lax.abs(h), _heeded(course, control)
    back = jnp.where(end.rate < 0, end.margin / end.rate, np.inf)
    allowed = lax.min(lax.max(_NEAR * length, 2 * _nudge(timing)), timing.backward)
    beyond = heeded & (end.margin < jnp.minimum(start.margin, 0)) & (back > allowed) & (h > 0)
    stray = lax.abs(end.margin - start.margin - h / 2 * (start.rate + end.rate))
    wavy = (stray > _WAVY * (lax.abs(start.margin) + lax.abs(end.margin))) & (length > _EXCUSED * timing.step)
    wavy &= heeded | (control.phase != HEEDLESS)
    if course.guards is not None:  # a margin that has turned may have dipped below zero
        dipped = (start.rate < 0) & (end.margin < h * end.rate) & (start.margin > 0) & (h > 2 * _nudge(timing))
        wavy |= dipped & (end.rate > 0) & np.isin(np.arange(len(heeded)), np.arange(len(heeded))[course.guards])
    shorter = jnp.where(beyond, jnp.maximum(length - 2 * back, length / 4), jnp.where(wavy, length / 2, np.inf))
    return shorter.min(initial=np.inf)


def _ahead(course: Course, end: _Sight, lead: Any) -> Any:
    """Return whether a lane lies short of all its switches by the time `lead`."""
    margin, rate = end.margin[: course.switch_count], end.rate[: course.switch_count]
    return ~((rate < 0) & (margin + lead * rate < 0)).any() if course.switch_count else True


@functools.partial(jax.jit, static_argnums=0)
def _judged(
    course: Course, timing: Timing, t: Any, trial: _Trial, old: Control, start: _Sight
) -> tuple[jax.Array, Control, jax.Array]:
    """Return whether a step that ends at the time t stands, the control after it, and where it has landed."""
    _, target, _, error, end = trial
    retry, nudge = _retry(course, timing, trial.length, start, end, old), _nudge(timing)
    length, taken = lax.abs(trial.length), (error <= 1) & (retry == np.inf)
    elapsed = (target == len(end.margin)) & _ahead(course, end, nudge)
    tiny = _is_tiny(timing, old, trial.last) & (target < len(end.margin))
    landed = lax.select(taken & (elapsed | tiny), target, np.int32(-1))
    status, phase = jnp.where(taken & elapsed, ELAPSED, old.status), old.phase
    if course.returns:
        # A lane that has turned back has had its first crossing, if only within this step.
        rising = (phase == RISING) & (end.rate[-1] < 0)
        turned = jnp.where(end.margin[-1] <= 0, ABOVE, jnp.where(rising, RISING, BELOW))
        phase = jnp.where(taken & (phase != BELOW) & (t >= old.after) & _ahead(course, end, -nudge), turned, phase)
        status = jnp.where(landed == course.switch_count, RETURNED, status)

    safety = jnp.where(taken, _BOLDNESS, _SAFETY) if isinstance(course.method, Taylor) else _SAFETY
    factor = safety * lax.exp(lax.log(error) * (-1 / timing.scheme.order))
    h = lax.min(length * jnp.clip(factor, *_CHANGE), retry)
    # A step that was cut short says little about the next.
    h = lax.select(taken, lax.max(h, lax.select(length < _NEAR * old.h, old.h, lax.min(old.h, length * factor))), h)
    spent = ~(h > float(np.finfo(h.dtype).eps) * (lax.abs(t) + _EXCUSED * nudge)) | (old.attempts >= timing.most)
    status = jnp.where((status == GOING) & spent, FAILED, status)
    chatter = jnp.where(taken & (length > 4 * nudge), 0, old.chatter)
    return taken, old._replace(status=status, phase=phase, h=h, attempts=old.attempts + 1, chatter=chatter), landed


class _Stepping:
    """The turns of the loop, for one flow and its numbers."""

    def __init__(self, course: Course, args: Args, given: Given) -> None:
        self.course, self.args, self.given = course, args._replace(params=value_of(given.params, 1)), given
        self.timing: Timing = args.timing

    def _sight(self, point: Place, control: Control) -> _Sight:
        return _sight(self.course, point, self.args, control.modes, control.section)  # type: ignore[no-any-return]

    def _modes_after(self, point: Place, velocity: jax.Array) -> jax.Array:
        nudge = _nudge(self.timing)
        return self.course.modes(point.x + nudge * velocity, point.t + nudge, self.args.params)

    def _turned(self, control: Control, sight: _Sight, guards: jax.Array) -> tuple[Control, _Sight]:
        """Change the modes of some guards."""
        rows = self.course.guards
        assert rows is not None
        turned = jnp.pad(guards, (rows.start, len(sight.margin) - rows.stop))
        modes = jnp.where(turned[: rows.stop], 1 - control.modes, control.modes)
        return control._replace(modes=modes), _Sight(sight.velocity, *(jnp.where(turned, -x, x) for x in sight[1:]))

    def begun(self, place: Place, control: Control) -> _State:
        """Give a new lane its modes and its phase."""
        point, new = _point(place), control.status == NEW
        if self.course.switch_count:
            velocity = _velocities(self.course, point, self.args.params, self.course.modes(*point, self.args.params))
            control = control._replace(modes=chosen(new, self._modes_after(point, velocity), control.modes))
        sight, phase = self._sight(point, control), control.phase
        if (rows := self.course.guards) is not None:
            # A return that begins just after an impact may lie a little short of a curved guard.
            guards, begins = Guards.of(control.modes, *sight[1:], rows), new & (control.after <= point.t)
            passed = guards.armed & guards.near(self.timing.at_once) & begins & self.course.halts(control.section)
            control, sight = self._turned(control, sight, passed)
        if self.course.returns:
            phase = jnp.where(sight.margin[-1] <= 0, ABOVE, jnp.where(sight.rate[-1] < 0, RISING, BELOW))
            phase = jnp.where(new, jnp.where(control.after > point.t, HEEDLESS, phase), control.phase)
        sound = jnp.isfinite(point.x.sum() + point.t) & ~jnp.isnan(value_of(self.given.until))
        status = jnp.where(new, jnp.where(sound, GOING, FAILED), control.status)
        return _State(place, control._replace(status=status, phase=phase), sight, np.int32(-1))

    def turn(self, state: _State) -> _State:
        """Try one step."""
        (x, t), control, point = *state[:2], _point(state.place)
        length, target = _aimed(self.course, self.timing, point.t, value_of(self.given.until), control, state.sight)
        # Until it lands, a smooth flow's time has no derivative, and its field need have none by the time.
        clock = t if self.course.switch_count or self.given.until.ndim else point.t

        def later(t: jax.Array, delay: jax.Array) -> jax.Array:
            return t + delay * (np.arange(t.size).reshape(t.shape) == 0) if t.ndim else t + delay

        field = Field(
            lambda x, delay: _velocities(self.course, Place(x, later(clock, delay)), self.given.params, control.modes),
            lambda: jax.jacfwd(self.course.held)(*point, self.args.params, control.modes),
            self.course.returns,
            self.args.extent,
        )
        if isinstance(method := self.course.method, Taylor):
            polynomial = method.expanded(field, x, length, self.timing.scheme)
            share, trial = self._along(polynomial, state, length, target)
            moved = Place(x + polynomial.way(share), later(t, trial.length))
        else:
            assert isinstance(method, Stepwise)
            way, error = method.attempt(field, x, length, self.timing.scheme)
            moved = Place(x + way, later(t, length))
            own, slopes = _errors(self.args, x, moved.x, error)
            if x.ndim > 1 and not method.stiff:
                slopes, control = _excused(self.timing, control, lax.abs(length), slopes)
            trial = _Trial(length, target, length, lax.max(own, slopes), self._sight(_point(moved), control))
        taken, control, landed = _judged(self.course, self.timing, value_of(moved.t), trial, control, state.sight)
        place, sight = chosen(taken, (moved, trial.sight), (state.place, state.sight))
        return _State(place, control, sight, landed)

    def _along(
        self, polynomial: Polynomial, state: _State, h: jax.Array, target: jax.Array
    ) -> tuple[jax.Array, _Trial]:
        """Return the share of a series that is accurate, or that leads onto a margin, and that step."""
        timing, control, point, x = self.timing, state.control, _point(state.place), state.place.x
        error = lax.max(*_errors(self.args, x, x + polynomial.term(np.int32(1)), polynomial.error))
        most = jnp.maximum(lax.exp(lax.log(error / _AIMED_ERROR) * (-1 / timing.scheme.order)), _EXCUSED)
        until, longest = value_of(self.given.until), lax.min(most, lax.min(control.h, timing.longest) / lax.abs(h))

        def tried(now: tuple[Any, ...]) -> tuple[Any, ...]:
            steps, (share, target, last), *_ = now
            way, rate = polynomial.moved(share)
            sight = self._sight(Place(point.x + way, point.t + share * h), control)
            more, aim = _aimed(self.course, timing, point.t + share * h, until, control, sight)
            further = share + more / h
            going = (aim >= 0) & (aim < len(sight.margin)) & (further > 0) & (further <= longest)
            going &= (steps < _LANDING_STEPS) & ~(_is_tiny(timing, control, last) & (aim == target))
            return (steps + 1) * going, (further, aim, more), (share, target, last), sight, rate

        first = jnp.minimum(most, 1), lax.select(most < 1, np.int32(-1), target), h
        start = np.int32(1), first, first, state.sight, point.x
        _, _, (share, target, last), sight, rate = lax.while_loop(lambda now: now[0] > 0, tried, start)
        # The series knows nothing of a pulse that lies ahead, but then it misses the velocity at its end.
        defect = (h * sight.velocity - rate) * (share / timing.scheme.order)
        error *= lax.exp(lax.log(share) * timing.scheme.order)
        error = lax.max(error, _errors(self.args, point.x, point.x + share * rate, defect)[0] * _AIMED_ERROR)
        return share, _Trial(share * h, target, last, error, sight)

    def slid(self, state: _State) -> Place:
        """Move the derivatives along the flow, so that neighbours too lie on what a lane has landed on."""
        place, control, sight, landed = state
        orders, count = place.t.ndim, len(sight.margin)

        def onto(place: Place, given: Given) -> Place:
            way = jnp.where(landed == count, given.until - place.t, 0)
            if count:
                args = self.args._replace(params=given.params)
                way -= _picked(self.course.margins(*place, args, control.modes, control.section) / sight.rate, landed)
            way, velocity = way - lax.stop_gradient(way), sight.velocity
            if orders > 1:
                half = place.x + way / 2 * velocity, place.t + way / 2
                velocity = self.course.held(*half, given.params, control.modes)
            return Place(place.x + way * velocity, place.t + way)

        for _ in range(orders):  # each makes one more order right
            place = lifted(onto, place, self.given)
        return place

    def switched(self, state: _State) -> _State:
        """Return the state just past what a lane has landed on."""
        (_, old, end, landed), place, nudge = state, self.slid(state), _nudge(self.timing)
        point, velocity, rows = _point(state.place), end.velocity, self.course.guards
        if rows is not None:
            before, on = (
                Guards.of(old.modes, *end[1:], rows),
                np.arange(rows.start, rows.stop, dtype=np.int32) == landed,
            )
            hit, params = on & before.armed & (before.rate > 0), self.args.params
            x = lifted(lambda at, given: self.course.reset(*at, given.params, hit), place, self.given)
            point = _point(place := Place(x, place.t))
            anew = _velocities(self.course, point, params, self.course.modes(*point, params))
            velocity = chosen(hit.any(), anew, velocity)
        new = old._replace(modes=self._modes_after(point, velocity), chatter=old.chatter + 1)
        sight = self._sight(point, new)
        bend = lax.log(lax.abs(_picked(sight.rate / end.rate, landed)))
        # Where margins change places, as those of a sort do, the field has no jump.
        bend = jnp.where(size_of(sight.velocity - end.velocity) > 0, bend, 0)
        status, phase = jnp.where(old.chatter >= _CHATTER, SLIDING, old.status), old.phase
        if self.course.returns:  # a section that depends on the field may be crossed by its jump
            jumped = (phase == BELOW) & (sight.margin[-1] < -4 * nudge * lax.abs(sight.rate[-1]))
            jumped &= sight.margin[-1] != end.margin[-1]
            status = jnp.where(jumped & (point.t > _NEAR * self.timing.step), RETURNED, status)
            phase = jnp.where(jumped, ABOVE, phase)
        new = new._replace(status=status, phase=phase, bend=old.bend + bend)
        if rows is not None:
            after = Guards.of(new.modes, *sight[1:], rows)
            passed = impacts.passed_after(before, after, on, hit, nudge)
            new, sight = self._turned(new, sight, passed == after.armed)
            struck = self._struck(old, end, _State(point, new, sight, hit), before, after._replace(armed=~passed))
            new = chosen(hit.any(), struck, new)
            new = new._replace(status=jnp.where(on.any() & (old.chatter >= _CHATTER), CHATTERING, new.status))
        new, sight = chosen(landed < self.course.switch_count, (new, sight), (old, end))
        return _State(place, new, sight, np.int32(-1))

    def _struck(self, old: Control, end: _Sight, state: _State, before: Guards, after: Guards) -> Control:
        """Return the control after an impact. That is a return if the section says so, or was about to be crossed."""
        (point, new, sight, hit), timing, nudge = state, self.timing, _nudge(self.timing)
        pending = (after.armed & after.near(timing.at_once)).any()
        doubtful = pending | (before.armed & before.near(timing.at_once) & ~hit).any()
        assert old.impacts is not None
        new = new._replace(status=old.status, impacts=impacts.noted(old.impacts, hit, point.t, doubtful))
        if not self.course.returns:
            return new
        heeded = point.t >= old.after
        due = (lax.abs(end.margin[-1]) < -4 * nudge * end.rate[-1]) & (point.t > 4 * nudge)
        returned = heeded & (due | (self.course.halts(old.section) & ~pending))
        phase = jnp.where(sight.margin[-1] + nudge * sight.rate[-1] <= 0, ABOVE, BELOW)
        return new._replace(status=jnp.where(returned, RETURNED, old.status), phase=jnp.where(heeded, phase, old.phase))


def fresh(course: Course, timing: Timing, x: jax.Array, after: Any, section: Any = None) -> Control:
    """Return the state of a lane that begins at x (dim,), with the flow's section or with its own."""
    zero, modes = jnp.zeros((), x.dtype), jnp.zeros(course.switch_count, x.dtype)
    section = timing.section[: course.section_size] if section is None else section
    return Control(
        zero + NEW,
        zero,
        zero + after,
        zero + timing.step,
        zero,
        zero,
        jnp.zeros(2, x.dtype),
        zero,
        0 * x,
        modes,
        section,
        None if course.guards is None else Impacts(zero, zero, zero),
    )


def advanced(
    course: Course, args: Args, place: Place, given: Given, control: Control, turns: Any = np.inf
) -> tuple[Place, Control]:
    """Step until a lane has ended, for at most some `turns`."""
    stepping, last = _Stepping(course, args, given), control.attempts + turns

    def turn(state: _State) -> _State:
        state = stepping.turn(state)
        return lax.while_loop(lambda s: s.landed >= 0, stepping.switched, state) if course.switch_count else state

    def going(state: _State) -> jax.Array:
        return (state.control.status == GOING) & (state.control.attempts < last)  # type: ignore[no-any-return]

    state = lax.while_loop(going, turn, stepping.begun(place, control))
    place = state.place if course.switch_count else stepping.slid(state)
    return place, state.control._replace(velocity=state.sight.velocity)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solved(course: Course, args: Args, place: Place, given: Given, control: Control) -> tuple[Place, Control]:
    """Do what `advanced` does, as a function that JAX can differentiate by the place and by what is given."""
    return advanced(course, args, place, given, control)


@solved.defjvp
@devices.own_settings()  # JAX traces a rule later, under the user's
def _solved_jvp(course: Course, primals: Any, tangents: Any) -> Any:
    """JAX would differentiate steps that were chosen without regard to the derivative."""
    place, given = jax.tree.map(lambda *pair: jnp.stack(pair), primals[1:3], tangents[1:3])
    (x, t), control = solved(course, primals[0], place, given, primals[3])
    return (Place(x[0], t[0]), control), (Place(x[1], t[1]), jax.tree.map(jnp.zeros_like, control))
