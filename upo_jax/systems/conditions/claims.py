"""The symmetries and conserved quantities that a user claims, put to the test."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, function
from upo_jax.backend.function import Traced
from upo_jax.backend.pointwise import each, values_of
from upo_jax.errors import InputError, InputTypeError
from upo_jax.systems import checks
from upo_jax.systems.conditions.group import Group, Word
from upo_jax.systems.conditions.level import LEVEL, Level
from upo_jax.systems.conditions.linear import Action
from upo_jax.systems.conditions.quotient import Conditions, Numbers
from upo_jax.systems.definition import Source
from upo_jax.systems.space import Space

MAX_ORDER = 256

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


def traced_symmetries(claimed: Claimed, dim: int) -> "Symmetries":
    """Return the generators and the shift, frozen."""
    given, shift = claimed.symmetries, claimed.shift
    listed = [] if given is None else list(given) if np.iterable(given) else [given]
    if not all(map(callable, listed)):
        raise InputTypeError(f"symmetries must be a list of functions, such as [lambda x: -x], but is {given!r:.60}.")
    if not (shift is None or callable(shift)):
        raise InputTypeError(f"shift must be a function of the state and an angle, but is {shift!r:.60}.")

    def traced(call: Callable[..., Any], label: str) -> Traced:
        result = function.trace(call, label, dim, 0, (dim,))
        function.warn_of_single_precision(result, np.zeros(0), label)
        return result

    generators = tuple(traced(lambda x, t, _, g=g: g(x), f"symmetries[{k}]") for k, g in enumerate(listed))
    return Symmetries(generators, None if shift is None else traced(lambda x, angle, _: shift(x, angle), "shift"))


def _quantities(conserved: Callable[..., Any], x: Any, values: dict[str, Any]) -> Any:
    """Call `conserved` with those of the system's parameters that it names."""
    names: Any = []
    with suppress(TypeError, ValueError):
        arguments = list(inspect.signature(conserved).parameters.values())[1:]
        names = values if any(a.kind == a.VAR_KEYWORD for a in arguments) else [a.name for a in arguments]
    return conserved(x, **{name: values[name] for name in names if name in values and name != LEVEL})


def level_and_source(claimed: Claimed, x0: np.ndarray | None, dim: int, values: dict[str, Any]) -> tuple[Any, Source]:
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
        shape = jax.eval_shape(lambda x: jnp.asarray(_quantities(conserved, x, values)), np.zeros(dim)).shape[:1]
    traced = function.trace(lambda x, t, _: _quantities(conserved, x, values), "conserved", dim, 0, shape)
    function.warn_of_single_precision(traced, np.zeros(0), "conserved")
    if level is None:
        assert x0 is not None
        level = values_of(traced, x0[None])[0]
    level = checks.real_array(level, "level" if claimed.level is not None else "conserved(x0)")
    if level.size != (size := int(np.prod(shape))):
        raise InputError(f"level has {level.size} numbers, but conserved returns {size}. Give one for each.")

    def excess(x: jax.Array, t: jax.Array, keywords: dict[str, Any]) -> Any:
        return jnp.ravel(jnp.asarray(_quantities(conserved, x, keywords))) - jnp.ravel(keywords[LEVEL])

    return level.item() if size == 1 else level.ravel(), Source(excess, "conserved", dim, (size,))


def _slope(f: Traced, _: None, x: jax.Array, way: jax.Array, t: jax.Array) -> Any:
    return jax.jvp(lambda x: (f(x, t, x[:0]),), (x,), (way,))[1]


def _spread(count: int) -> np.ndarray:
    """Return angles, or times, in general position."""
    return np.random.default_rng(1).uniform(-np.pi, np.pi, count)


def _miss(gap: np.ndarray, size: np.ndarray) -> float:
    """Return the largest of some gaps (n, ...) as a share of the sizes in their columns, wherever there is one."""
    gap, size = (np.where(np.isfinite(gap), np.abs(part), 0).max(axis=0) for part in (gap, size))
    return float(np.max(gap / np.maximum(size, max(_FLOOR * size.max(), np.finfo(float).tiny))))


def _moves(group: Group) -> dict[str, Traced]:
    return {f"symmetries[{k}]": g for k, g in enumerate(group.generators)} | (
        {} if group.shift is None else {"shift": group.shift}
    )


def refuse_change(group: Group, points: np.ndarray, quantity: Callable[[np.ndarray], Any], name: str, fix: str) -> None:
    """Refuse a function of points (n, dim) that a symmetry changes."""
    before = quantity(points)
    for label, move in _moves(group).items():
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
    for label, move in ({} if group is None else _moves(group)).items():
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
    return (group.applied(x, (), -group.phase(x)),)


def _with_harmonic(subject: Subject, group: Group) -> Group:
    shift: Any = group.shift
    x, t, space = subject.points, _spread(len(subject.points)), subject.space
    laws = {
        "shift(x, 2 pi) differs from x": (values_of(shift, x, 2 * np.pi), x),
        "two shifts differ from one by the sum of their angles": (
            values_of(shift, values_of(shift, x, t), t[::-1]),
            values_of(shift, x, t + t[::-1]),
        ),
    }
    for law, (a, b) in laws.items():
        if (miss := _miss(space.difference(a, b) * space.extent, b)) > _HOLDS:
            raise InputError(f"{law}, by {miss:.2g} of its size. Scale the angle to a period of 2 pi, or give wrap.")
    action = Action.fitted(group, x)
    if action.halvings is None:
        raise InputError("shift must be linear in the state, or add to angles. Change to coordinates in which it is.")
    if (harmonic := action.harmonic()) is None:
        raise InputError("No part of the state turns exactly once as shift's angle goes to 2 pi. Rescale the angle.")
    return replace(group, harmonic=harmonic)


def _words(subject: Subject, group: Group) -> tuple[Word, ...]:
    """Return the elements that the generators make, up to shifts."""

    def sliced(points: np.ndarray) -> np.ndarray:
        return points if group.shift is None else each(_sliced, group, None, points.T)[0].T

    space, start = subject.space, subject.points[:8]
    for k, g in enumerate(group.generators if group.shift is not None else ()):
        a, b = (sliced(values_of(g, x)) for x in (start, sliced(start)))
        if not (miss := space.distance(a, b).max()) <= np.sqrt(_HOLDS):
            raise InputError(
                f"symmetries[{k}] turns shifts into something else, by {miss:.2g} of the extent. Each symmetry must "
                "keep a shift, or reverse it."
            )
    words: list[Word] = [()]
    images, nearest = [sliced(start)], np.inf
    for word, image in zip(words, images):  # both grow
        for k, g in enumerate(group.generators):
            new = sliced(values_of(g, image))
            if (miss := space.distance(np.array(images), new).max(axis=1).min()) <= _HOLDS:
                continue
            nearest = np.fmin(nearest, miss)
            if len(words) == MAX_ORDER:
                raise InputError(
                    f"symmetries generate no finite group of up to {MAX_ORDER} elements: their products miss each "
                    f"other by at least {nearest:.2g} of the extent. Write their constants in full precision, give "
                    "wrap for angles, or give a continuous symmetry as shift."
                )
            words.append((*word, k))
            images.append(new)
    return tuple(words)


@dataclass(frozen=True)
class Symmetries:
    """A user's generators and shift, frozen."""

    generators: tuple[Traced, ...]
    shift: Traced | None

    def __bool__(self) -> bool:
        return bool(self.generators) or self.shift is not None

    def group(self, subject: Subject) -> Group | None:
        """Return their group, if they are symmetries and make one."""
        if not self:
            return None
        space = subject.space
        bounds = None if space.bounds is None else tuple((low, high) for low, high in space.bounds.tolist())
        group = Group(self.generators, ((),), self.shift, (), tuple(space.modulus.tolist()), bounds)
        refuse_false_group(subject, group)
        group = group if self.shift is None else _with_harmonic(subject, group)
        return replace(group, words=_words(subject, group))
