"""The symmetries and conserved quantities that a user claims, put to the test."""

import inspect
import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, function
from upo_jax.backend.function import Traced
from upo_jax.backend.layout import Layout
from upo_jax.backend.pointwise import each, values_of
from upo_jax.errors import InputError, InputTypeError
from upo_jax.systems import checks
from upo_jax.systems.conditions.alignment import Alignment
from upo_jax.systems.conditions.group import Group, Word
from upo_jax.systems.conditions.level import LEVEL, Level
from upo_jax.systems.conditions.linear import Action
from upo_jax.systems.conditions.quotient import Conditions, Numbers
from upo_jax.systems.definition import Source
from upo_jax.systems.space import Space

MAX_ORDER = 256
MAX_SHIFTS = 3

# A claim holds if it misses by no more than this share of the values compared. A small coordinate is judged by at
# least the second share of the largest, whose rounding it may bear.
_HOLDS = 1e-9
_FLOOR = 1e-4
# Points take this many of Newton's steps to a level.
_APPROACH = 60


class Claimed(NamedTuple):
    """The arguments of `Map` and `Flow`, as they were given."""

    symmetries: Any = None
    shift: Any = None
    conserved: Any = None
    level: Any = None


class Subject(NamedTuple):
    """The system that claims are made of."""

    name: str
    f: Traced
    is_map: bool
    params: np.ndarray
    space: Space  # whose extents need only be about right
    points: np.ndarray  # (n, dim), in general position
    matrix_free: bool = False


def traced_symmetries(claimed: Claimed, layout: Layout) -> "Symmetries":
    """Return the generators and the shift, frozen."""
    given, shift = claimed.symmetries, claimed.shift
    listed = [] if given is None else list(given) if np.iterable(given) else [given]
    if not all(map(callable, listed)):
        raise InputTypeError(f"symmetries must be a list of functions, such as [lambda x: -x], but is {given!r:.60}.")
    shifts = [] if shift is None else list(shift) if (several := isinstance(shift, list | tuple)) else [shift]
    if not all(map(callable, shifts)):
        raise InputTypeError(
            f"shift must be a function of the state and an angle, or a list of such, but is {shift!r:.60}."
        )
    if len(shifts) > MAX_SHIFTS:
        raise InputError(f"shift has {len(shifts)} functions, past the limit of {MAX_SHIFTS}. Give fewer.")

    def traced(call: Callable[..., Any], label: str) -> Traced:
        result = function.trace(call, label, layout, 0, layout)
        function.warn_of_single_precision(result, np.zeros(0), label)
        return result

    generators = tuple(traced(lambda x, t, _, g=g: g(x), f"symmetries[{k}]") for k, g in enumerate(listed))
    turns = tuple(
        traced(lambda x, a, _, h=h: h(x, a), f"shift[{k}]" if several else "shift") for k, h in enumerate(shifts)
    )
    return Symmetries(generators, turns, bool(turns) and several)


def _quantities(conserved: Callable[..., Any], x: Any, values: dict[str, Any]) -> Any:
    """Call `conserved` with those of the system's parameters that it names."""
    names: Any = []
    with suppress(TypeError, ValueError):
        arguments = list(inspect.signature(conserved).parameters.values())[1:]
        names = values if any(a.kind == a.VAR_KEYWORD for a in arguments) else [a.name for a in arguments]
    return conserved(x, **{name: values[name] for name in names if name in values and name != LEVEL})


def level_and_source(
    claimed: Claimed, x0: np.ndarray | None, layout: Layout, values: dict[str, Any]
) -> tuple[Any, Source]:
    """Return the level, and the function that is zero on it."""
    conserved, level = claimed.conserved, claimed.level
    if not callable(conserved):
        raise InputTypeError(
            f"conserved must be a function of the state, such as the energy, but is {conserved!r:.60}."
        )
    if level is None and x0 is None:
        raise InputError("Give level, the value of the conserved quantity, or an x0 that has it.")
    shape: tuple[int, ...] = ()
    with suppress(Exception), devices.own_settings():  # tracing it in earnest explains any fault
        state = layout.shaped(np.zeros(layout.dim))
        shape = jax.eval_shape(lambda x: jnp.asarray(_quantities(conserved, x, values)), state).shape[:1]
    traced = function.trace(lambda x, t, _: _quantities(conserved, x, values), "conserved", layout, 0, shape)
    function.warn_of_single_precision(traced, np.zeros(0), "conserved")
    if level is None:
        assert x0 is not None
        level = values_of(traced, x0[None])[0]
    level = checks.real_array(level, "level" if claimed.level is not None else "conserved(x0)")
    if level.size != (size := int(np.prod(shape))):
        raise InputError(f"level has {level.size} numbers, but conserved returns {size}. Give one for each.")

    def excess(x: jax.Array, t: jax.Array, keywords: dict[str, Any]) -> Any:
        return jnp.ravel(jnp.asarray(_quantities(conserved, x, keywords))) - jnp.ravel(keywords[LEVEL])

    return level.item() if size == 1 else level.ravel(), Source(excess, "conserved", layout, (size,))


def _slope(f: Traced, _: None, x: jax.Array, way: jax.Array, t: jax.Array) -> Any:
    return jax.jvp(lambda x: (f(x, t, x[:0]),), (x,), (way,))[1]


def _spread(count: int) -> np.ndarray:
    """Return angles, or times, in general position."""
    return np.random.default_rng(1).uniform(-np.pi, np.pi, count)


def _miss(gap: np.ndarray, size: np.ndarray) -> float:
    """Return the largest of some gaps (n, ...) as a share of the sizes in their columns, wherever there is one."""
    gap, size = (np.where(np.isfinite(gap), np.abs(part), 0).max(axis=0) for part in (gap, size))
    return float(np.max(gap / np.maximum(size, max(_FLOOR * size.max(), np.finfo(float).tiny))))


def _shifts(group: Group) -> dict[str, Traced]:
    return {f"shift[{k}]" if group.listed else "shift": h for k, h in enumerate(group.shifts)}


def moves_of(group: Group) -> dict[str, Traced]:
    """Return the generators and the shifts, by the user's names."""
    return {f"symmetries[{k}]": g for k, g in enumerate(group.generators)} | _shifts(group)


def refuse_change(group: Group, points: np.ndarray, quantity: Callable[[np.ndarray], Any], name: str, fix: str) -> None:
    """Refuse a function of points (n, dim) that a symmetry changes."""
    before = quantity(points)
    for label, move in moves_of(group).items():
        after = quantity(values_of(move, points, _spread(len(points))))
        if (miss := _miss(after - before, np.maximum(np.abs(before), np.abs(after)))) > _HOLDS:
            raise InputError(f"{label} changes {name}, by {miss:.2g} of its size. {fix}")


def _refuse_false_symmetry(subject: Subject, label: str, move: Traced) -> None:
    x, t, space = subject.points, _spread(len(subject.points)), subject.space
    values, theirs = (values_of(subject.f, y, t[::-1], subject.params) for y in (x, values_of(move, x, t)))
    if subject.is_map:
        ours = values_of(move, values, t)
        gap, law = space.difference(ours, theirs) * space.extent, "f(g(x)) differs from g(f(x))"
    else:
        ours = each(_slope, move, None, x.T, values.T, t)[0].T
        gap, law = ours - theirs, "the field at g(x) differs from the image of the field at x"
    if not np.isfinite(gap).any():
        raise InputError(f"{label} cannot be checked: it or {subject.name} is NaN at all points tried. Give bounds.")
    if (miss := _miss(gap, np.maximum(np.abs(ours), np.abs(theirs)))) > _HOLDS:
        raise InputError(
            f"{label} is no symmetry of {subject.name}: {law} by {miss:.2g} of its size. Write its constants in "
            "full precision, give wrap for angles, or leave it out; a reversal of time does not count."
            + " It must hold for rough states too, so a spectral model must be free of aliasing."
            * subject.matrix_free
        )


def _refuse_no_conservation(subject: Subject, level: Level) -> None:
    x, numbers = subject.points, Numbers(subject.params, np.ones(subject.points.shape[1]))
    terms = each(_gradients, level, numbers, x.T)[0] * values_of(subject.f, x, _spread(len(x)), subject.params).T
    rates, sizes = terms.sum(axis=1), np.abs(terms).sum(axis=1)
    if (miss := max(map(_miss, rates, sizes))) > _HOLDS:
        raise InputError(
            f"{subject.name} does not keep conserved constant: it changes at a rate of up to "
            f"{np.nanmax(np.abs(rates)):.2g}, which is {miss:.2g} of its terms. Check it against the field. It is "
            "given those of the field's parameters that it names."
        )


def _gradients(level: Level, numbers: Numbers, x: jax.Array) -> Any:
    return (level.gradients(x, *numbers),)


def refuse_false_group(subject: Subject, group: Group | None) -> None:
    """Refuse symmetries that do not hold at the subject's points."""
    for label, move in ({} if group is None else moves_of(group)).items():
        _refuse_false_symmetry(subject, label, move)


def refuse_false_level(subject: Subject, conditions: Conditions) -> None:
    """Refuse a level that the flow, or a symmetry, does not keep at the subject's points."""
    group, level = conditions.group, conditions.level
    if level is not None:
        _refuse_no_conservation(subject, level)
    if group is not None and level is not None:
        remedy = "Leave out that symmetry, which carries orbits off the level."
        refuse_change(
            group, subject.points, lambda x: values_of(level.excess, x, 0, subject.params), "conserved", remedy
        )


def _nearer(level: Level, numbers: Numbers, x: jax.Array) -> Any:
    return level.nearer(x, *numbers)


def on_level(subject: Subject, level: Level, points: np.ndarray, bounds: np.ndarray | None) -> np.ndarray:
    """Return the points of the level that points (n, dim) lead to, within any bounds. Refuse if there is none."""
    x, numbers, least = points.T, Numbers(subject.params, subject.space.extent), np.inf
    for _ in range(_APPROACH):
        x, length = each(_nearer, level, numbers, x)
        x = x if bounds is None else np.clip(x, *bounds.T[..., None])
        misses = np.abs(values_of(level.excess, x.T, 0, subject.params)).max(axis=1)
        least = np.fmin.reduce(misses, initial=least)
        if not (length > _HOLDS).any():
            break
    if not (length <= _HOLDS).any():
        where, remedy = ("near x0", "x0") if bounds is None else ("within the bounds", "the bounds")
        raise InputError(
            f"{subject.name} does not reach this level {where}: conserved comes no nearer to it than {least:.3g}. "
            f"Change level or {remedy}."
        )
    return x.T[length <= _HOLDS]


def _sliced(group: Group, _: None, x: jax.Array) -> Any:
    return (group.applied(x, (), group.angles_to(x)),)


def _require_equal(space: Space, a: np.ndarray, b: np.ndarray, fault: str, remedy: str) -> None:
    if (miss := _miss(space.difference(a, b) * space.extent, b)) > _HOLDS:
        raise InputError(f"{fault}, by {miss:.2g} of its size. {remedy}")


def _refuse_no_circles(subject: Subject, group: Group) -> None:
    x, t, space = subject.points, _spread(len(subject.points)), subject.space
    for name, h in _shifts(group).items():
        remedy = "Scale the angle to a period of 2 pi, or give wrap."
        remedy += " On an even grid, leave the highest wave number unturned." * subject.matrix_free
        _require_equal(space, values_of(h, x, 2 * np.pi), x, f"{name}(x, 2 pi) differs from x", remedy)
        twice, once = values_of(h, values_of(h, x, t), t[::-1]), values_of(h, x, t + t[::-1])
        _require_equal(space, twice, once, "two shifts differ from one by the sum of their angles", remedy)


def _refuse_no_commuting(subject: Subject, group: Group) -> None:
    x, t, space, shifts = subject.points, _spread(len(subject.points)), subject.space, _shifts(group)
    for (first, g), (second, h) in itertools.combinations(shifts.items(), 2):
        a, b = values_of(g, values_of(h, x, t), t[::-1]), values_of(h, values_of(g, x, t[::-1]), t)
        fault = f"{first} and {second} do not commute: their order changes the state"
        _require_equal(space, a, b, fault, "Give shifts that commute, such as those along two axes; or only one.")
    if len(shifts) > 1:
        ways = Alignment(group, space).directions(x[0])
        if np.linalg.matrix_rank(ways, rtol=np.sqrt(_HOLDS)) < len(shifts):
            raise InputError("The shifts are not independent: one moves the state as the others can. Leave it out.")


def _with_harmonics(subject: Subject, group: Group) -> Group:
    action, harmonics = Action.fitted(group, subject.points), []
    if action.halvings is None:
        raise InputError("shift must be linear in the state, or add to angles. Change to coordinates in which it is.")
    for k, name in enumerate(_shifts(group)):
        if (harmonic := action.harmonic(k)) is None:
            alone = ", and is kept by the other shifts" * (len(group.shifts) > 1)
            raise InputError(
                f"No part of the state turns exactly once as {name}'s angle goes to 2 pi{alone}. Rescale the angle."
            )
        harmonics.append(harmonic)
    return replace(group, harmonics=tuple(harmonics))


def _words(subject: Subject, group: Group) -> tuple[Word, ...]:
    """Return the elements that the generators make, up to shifts."""

    def sliced(points: np.ndarray) -> np.ndarray:
        if group.shifts and subject.matrix_free:
            return np.array([alignment.highest(x).point for x in points])
        return each(_sliced, group, None, points.T)[0].T if group.shifts else points

    space, start, alignment = subject.space, subject.points[:8], Alignment(group, subject.space)
    if subject.matrix_free:
        start = alignment.smoothed(start[:1])
    for k, g in enumerate(group.generators if group.shifts else ()):
        a, b = (sliced(values_of(g, x)) for x in (start, sliced(start)))
        if not (miss := np.abs(space.difference(a, b)).max()) <= np.sqrt(_HOLDS):
            raise InputError(
                f"symmetries[{k}] turns shifts into something else, by {miss:.2g} of its range. Each symmetry must "
                "keep a shift, or reverse it."
            )
    words: list[Word] = [()]
    images, nearest = [sliced(start)], np.inf
    for word, image in zip(words, images):  # both grow
        for k, g in enumerate(group.generators):
            new = sliced(values_of(g, image))
            if (miss := np.abs(space.difference(np.array(images), new)).max(axis=(1, 2)).min()) <= _HOLDS:
                continue
            nearest = np.fmin(nearest, miss)
            if len(words) == MAX_ORDER:
                raise InputError(
                    f"symmetries generate no finite group of up to {MAX_ORDER} elements: their products miss each "
                    f"other by at least {nearest:.2g} of its range. Write their constants in full precision, give "
                    "wrap for angles, or give a continuous symmetry as shift."
                )
            words.append((*word, k))
            images.append(new)
    return tuple(words)


@dataclass(frozen=True)
class Symmetries:
    """A user's generators and shifts, frozen."""

    generators: tuple[Traced, ...]
    shifts: tuple[Traced, ...]
    listed: bool

    def __bool__(self) -> bool:
        return bool(self.generators or self.shifts)

    def group(self, subject: Subject) -> Group | None:
        """Return their group, if they are symmetries and make one."""
        if not self:
            return None
        group, space = Group(self.generators, ((),), self.shifts, (), (), None, self.listed), subject.space
        _refuse_no_commuting(subject, group)
        refuse_false_group(subject, group)
        _refuse_no_circles(subject, group)
        if not subject.matrix_free:
            bounds = None if space.bounds is None else tuple((low, high) for low, high in space.bounds.tolist())
            group = replace(group, modulus=tuple(space.modulus.tolist()), bounds=bounds)
            group = _with_harmonics(subject, group) if self.shifts else group
        return replace(group, words=_words(subject, group)) if self.generators else group
