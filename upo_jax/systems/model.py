"""All that the package knows of a system. Users hold a `System`, which shows only a little of it."""

import copy
import pickle
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from upo_jax.backend import devices, function
from upo_jax.backend.pointwise import values_of
from upo_jax.errors import InputError, InputTypeError, UpoWarning
from upo_jax.systems import attached, checks
from upo_jax.systems.angles import Reductions
from upo_jax.systems.conditions import claims
from upo_jax.systems.conditions.claims import Claimed, Subject
from upo_jax.systems.conditions.level import LEVEL, Level
from upo_jax.systems.conditions.quotient import Conditions
from upo_jax.systems.definition import Definition, Source
from upo_jax.systems.dynamics import Dynamics, NoAttractor, size_of
from upo_jax.systems.parameters import Parameters, choices
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Args, Functions, Stepper

Wrap = Sequence[float | None] | float | None

MAX_MULTIPLIERS = 1024

# Claims are tested at this many points and three more for each coordinate, within this share of x0's size.
_SAMPLES = 64
_AROUND = 0.3
# A large system's are tested at about this many numbers, and at least so many points.
_NUMBERS, _FEWEST = 2**15, 4


class Model(ABC):
    """A map or a flow. It does not change once made; `with_params` gives a changed copy."""

    kind: str
    conditions = Conditions()
    conserved: Definition | None = None
    outer: frozenset[str] = frozenset()  # the parameters that f is not given
    given: Sequence[attached.Given] = ()  # a map's time, or a flow's guards and resets
    fit_error: float | None = None  # on held-out data, if it was learnt from some

    def __init__(
        self,
        f: Callable[..., Any],
        x0: ArrayLike | None,
        params: Mapping[str, Any] | None,
        bounds: ArrayLike | None,
        wrap: Wrap,
        name: str | None,
        claimed: Claimed,
        multipliers: int | None = None,
    ) -> None:
        self.multipliers = (
            None if multipliers is None else checks.whole_number(multipliers, "multipliers", MAX_MULTIPLIERS)
        )
        if not callable(f):
            raise InputTypeError(f"f must be a function of the state, but is {f!r:.60}.")
        self.f = f
        self.name = str(name or getattr(getattr(f, "func", f), "__name__", type(f).__name__))
        self.x0, self.bounds, self.layout = checks.start_and_bounds(x0, bounds)
        self.dim, self.wrap = self.layout.dim, checks.moduli(wrap, self.layout)
        if self.given and isinstance(params, Mapping | None):
            self.outer, params = attached.own_parameters(f, self.leading, list(self.given), params or {})
        if leveled := claimed.conserved is not None:
            self.outer |= {LEVEL}
            params, source = self._with_level(params, claimed)
        elif claimed.level is not None:
            raise InputError("level is a value of conserved, which is missing. Give that function too.")
        self.definition = self.source().defined(self._choices(params))
        self.traced = self.definition.traced(self.parameters)
        self._named = set(params or {})
        function.warn_of_single_precision(self.traced, self.parameters.vector(), self.name)
        self._attached = attached.Definitions.of(list(self.given), self.layout, self.parameters)
        self.attached = self.attached_along(self.parameters)
        for one, part in zip(self.given, self._attached.parts):
            function.warn_of_single_precision(part.traced(self.parameters), np.zeros(0), one.label)
        if leveled:
            self.conserved = source.defined(self._conserved_choices())
        listed = list(claimed.symmetries) if np.iterable(claimed.symmetries) else claimed.symmetries
        self._claimed = claimed = claimed._replace(symmetries=listed, level=None)  # that is a parameter now
        self._symmetries = claims.traced_symmetries(claimed, self.layout)
        self._impose()

    def source(self) -> Source:
        """Return how f is called."""
        f, timed, outer = self.f, self.kind == "forced flow", self.outer

        def call(x: jax.Array, t: jax.Array, keywords: dict[str, Any]) -> Any:
            return f(*((x, t) if timed else (x,)), **{name: v for name, v in keywords.items() if name not in outer})

        return Source(call, self.name, self.layout, self.layout)

    @property
    def leading(self) -> int:
        """The number of f's arguments before its parameters."""
        return 1 + (self.kind == "forced flow")

    @property
    def matrix_free(self) -> bool:
        """Whether it is searched with no Jacobian, and so has no `dynamics`."""
        return self.dim > checks.DENSE_DIM

    def refuse_matrix_free(self, task: str = "This") -> None:
        """Refuse a task that needs dense Jacobians, if there are none."""
        if self.matrix_free:
            raise InputError(
                f"{task} needs dense Jacobians, which are for systems with no delay and up to {checks.DENSE_DIM} "
                f"coordinates. {self.name} takes find_all, least_unstable, sweep, refine, follow, curve, integral, "
                "trajectory and floquet_vectors."
            )

    def arguments(self) -> tuple[Any, ...]:
        """Return those that would make this model anew."""
        params = {name: value for name, value in self.parameters.values.items() if name in self._named}
        x0, bounds = None if self.x0 is None else self.layout.shaped(self.x0), self.bounds
        if bounds is not None:
            sides = self.layout.shaped(bounds.T)
            bounds = sides.T if sides.ndim == 2 else sides
        wrap = [m or None for m in self.wrap.tolist()] if self.wrap.any() else None
        return self.f, x0, params, bounds, wrap, self.name, self._claimed, self.multipliers

    def __reduce__(self) -> tuple[Any, ...]:
        """Traced functions do not pickle, so the model is made again from its arguments. Those may be lambdas."""
        import cloudpickle

        for definition in (self.definition, *self._attached.parts):
            definition.refuse_another_function("to be pickled")
        trace = jax.__version__, self.parameters.traced, self.definition.frozen.digest
        return _unpickled, (type(self), cloudpickle.dumps(self.arguments()), trace)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def _with_level(self, params: Mapping[str, Any] | None, claimed: Claimed) -> tuple[dict[str, Any], Source]:
        """Return the parameters with the level among them, and the function that is zero on it."""
        values = self._choices(params)[0].values
        claimed = claimed._replace(level=values.get(LEVEL, claimed.level))
        level, source = claims.level_and_source(claimed, self.x0, self.layout, values)
        return dict(params or {}) | {LEVEL: level}, source

    def _conserved_choices(self) -> list[Parameters]:
        """It may hand the parameters to `math`, and then only the level is traced."""
        return [self.parameters, Parameters(self.parameters.values, (LEVEL,))]

    def level_along(self, layout: Parameters, varied: tuple[str, ...] | None = None) -> Level | None:
        """Return the level as a function of `layout`'s vector."""
        if self.conserved is None:
            return None
        excess = self.conserved.traced(layout, varied)
        return Level(excess, excess.jaxpr.out_avals[0].size)

    def attached_along(self, layout: Parameters, varied: tuple[str, ...] | None = None) -> attached.Attached:
        """Return a map's time, or a flow's impacts, as functions of `layout`'s vector."""
        return self._attached.traced(layout, varied)

    def subject(self) -> Subject:
        """Return the system with points all over its bounds, or else round x0."""
        rng, (space, box) = np.random.default_rng(0), self.geometry()
        if self.bounds is None:
            assert self.x0 is not None
            space, box = self.geometry(self.x0[:, None] + _AROUND * size_of(self.x0)[:, None] * [-1, 1])
            space = replace(space, extent=np.where(space.modulus > 0, space.modulus, np.abs(self.x0).max() or 1.0))
        count = int(np.clip(_NUMBERS // self.dim, _FEWEST, _SAMPLES)) if self.matrix_free else _SAMPLES + 3 * self.dim
        points, params = rng.uniform(box[:, 0], box[:, 1], (count, self.dim)), self.parameters.vector()
        return Subject(self.name, self.traced, self.kind == "map", params, space, points, self.matrix_free)

    def _impose(self) -> None:
        """Test what the user claims of the system, and make it the conditions of every step."""
        self.conditions, level = Conditions(), self.level_along(self.parameters)
        if level is None and not self._symmetries:
            return
        subject = self.subject()
        conditions = Conditions(self._symmetries.group(subject), level)
        claims.refuse_false_level(subject, conditions)
        if (group := conditions.group) is not None and (time := self.attached.time) is not None:
            remedy = "Give a time that every symmetry keeps, or leave that symmetry out."
            claims.refuse_change(group, subject.points, lambda x: values_of(time, x, 0, subject.params), "time", remedy)
        if level is not None:
            claims.on_level(subject, level, subject.points, self.bounds)
        self.conditions = conditions

    def with_params(self, **params: Any) -> Self:
        """Return the same system with some parameters changed. This compiles nothing again."""
        changed = copy.copy(self)
        for derived in ("dynamics", "reductions"):  # a parameter may be a modulus
            changed.__dict__.pop(derived, None)
        changed.change({name: self.parameters.values[name] for name in self._named} | params)
        return changed

    def moved_to(self, **params: Any) -> Self:
        """Return `with_params`, but with this system's units and section, if it can be surveyed."""
        if (changed := self.with_params(**params)).matrix_free:
            return changed
        with suppress(NoAttractor):
            numbers = changed.parameters.vector(), changed.horizon(self.dynamics)
            changed.dynamics = self.dynamics.changed(
                Functions(changed.traced, changed.conditions, changed.attached), *numbers
            )
            changed.reductions = self.reductions
        return changed

    def horizon(self, dynamics: Dynamics) -> float | None:
        """Return how long a flow's return is waited for, given its dynamics at other parameters."""
        return None

    @property
    def parameters(self) -> Parameters:
        return self.definition.parameters

    @property
    def calls_back(self) -> bool:
        return any(f is not None and f.calls_back for f in (self.traced, *self.attached))

    def _choices(self, params: Mapping[str, Any] | None) -> list[Parameters]:
        if not self.outer or not isinstance(params, Mapping | None):
            return list(choices(self.f, self.leading, params, self.name))
        own = dict(params or {})
        outer = {name: checks.real_array(own.pop(name), name)[()] for name in sorted(self.outer) if name in own}
        ways = list(choices(self.f, self.leading, own, self.name))
        if LEVEL in ways[0].values.keys() & self.outer:
            raise InputError(f"{self.name} has a parameter named level, the name that conserved needs. Rename it.")
        return [Parameters(way.values | outer, tuple(sorted({*way.traced, *outer}))) for way in ways]

    def change(self, params: Mapping[str, Any]) -> None:
        """Give a fresh copy its parameters."""
        before = self.definition.frozen
        self.definition, self._named = self.definition.changed(self._choices(params)), set(params)
        if self.definition.frozen is not before:
            self.traced = self.definition.traced(self.parameters)
        self._attached = self._attached.changed(self.parameters)
        self.attached = self.attached_along(self.parameters)
        if self.conserved is not None:
            self.conserved = self.conserved.changed(self._conserved_choices())
        self._impose()

    @cached_property
    def dynamics(self) -> Dynamics:
        """What a survey shows. It is a task of its own, so that a deadline or Ctrl-C ends it."""
        self.refuse_matrix_free()
        checks.refuse_offset(self.bounds)
        dynamics = devices.spread(lambda _: self.survey(), [None], on_host=True)[0]
        if self.conditions:  # they were tested near x0 alone
            rng, (low, high) = np.random.default_rng(0), dynamics.box.T
            subject = self.subject()._replace(points=rng.uniform(low, high, (4 * _SAMPLES, self.dim)))
            claims.refuse_false_group(subject, self.conditions.group)
            claims.refuse_false_level(subject, self.conditions)
        return dynamics

    def near(self, points: np.ndarray, time: float | None) -> Self:
        """Return this model if it can be surveyed, and else one with the scales round guesses (n, dim) at an orbit."""
        try:
            _ = self.dynamics
        except NoAttractor:
            changed = copy.copy(self)
            if (dynamics := devices.spread(lambda _: self.survey_round(points, time), [None], on_host=True)[0]) is None:
                raise
            changed.dynamics = dynamics
            return changed
        return self

    @abstractmethod
    def survey_round(self, points: np.ndarray, time: float | None) -> Dynamics | None:
        """Learn the scales round guesses at an orbit that lasts about some time; None if they show none."""

    @abstractmethod
    def survey(self) -> Dynamics:
        """Follow trajectories to learn the system's scales."""

    def cheap_stepper(self) -> Stepper:
        """Return the stepper of the stabilised iteration."""
        return self.dynamics.cheap

    def along(self, names: tuple[str, ...]) -> Self:
        """Return this system with a geometry that stays valid as the named parameters change."""
        return self

    def keeping(self, section: str | None) -> Self:
        """Return this system with the section that a survey once chose, since another may choose another."""
        return self

    @cached_property
    def reductions(self) -> Reductions:
        """The angles. `wrap` holds only those that were given."""
        return self.given_angles()

    def given_angles(self) -> Reductions:
        return Reductions(self.wrap, np.where(self.wrap > 0, 0.0 if self.bounds is None else self.bounds[:, 0], 0))

    @property
    def modulus(self) -> np.ndarray:
        """Each coordinate's modulus, 0 for one that is no angle."""
        return self.reductions.modulus

    @property
    def angles(self) -> tuple[bool, ...]:
        return tuple(bool(m) for m in self.modulus)

    def geometry(self, box: np.ndarray | None = None, reductions: Reductions | None = None) -> tuple[Space, np.ndarray]:
        """Return the space and the box of starts: the bounds, or else `box` with whole turns for angles."""
        reductions = reductions or self.reductions
        modulus, seam = reductions.modulus, reductions.seam
        turn = np.stack([seam, seam + modulus], axis=1)
        box = np.where(modulus[:, None] > 0, turn, np.array([0.0, 1.0]) if box is None else box)
        box = box if self.bounds is None else self.bounds
        return Space(np.ptp(box, axis=1), modulus, seam, self.bounds), box

    def args(self, space: Space, timing: Any = None) -> Args:
        return Args(self.parameters.vector(), np.stack([space.extent, space.modulus, space.seam]), timing)


def _unpickled(kind: type[Model], arguments: bytes, trace: tuple[Any, ...]) -> Model:
    model = kind(*pickle.loads(arguments))
    if trace[:2] == (jax.__version__, model.parameters.traced) and trace[2] != model.definition.frozen.digest:
        warnings.warn(
            f"{model.name} is not the function that was pickled: its code, or a global variable that it uses, differs "
            "in this process. Pass such values in params.",
            UpoWarning,
            stacklevel=2,
        )
    return model
