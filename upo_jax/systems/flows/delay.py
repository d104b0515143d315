"""Delay equations: flows whose rate depends on their past."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from upo_jax.backend import devices, function
from upo_jax.backend.layout import Layout
from upo_jax.errors import InputError, InputTypeError
from upo_jax.systems import checks
from upo_jax.systems.base import System
from upo_jax.systems.conditions import claims
from upo_jax.systems.conditions.claims import Claimed, Subject
from upo_jax.systems.definition import Source
from upo_jax.systems.flows.model import FlowModel
from upo_jax.systems.large.history import lifted
from upo_jax.systems.model import Wrap
from upo_jax.systems.space import Space

MAX_DELAYS = 1024

Delays = ArrayLike | Callable[[dict[str, Any]], Any]


class DelayFlow(System):
    """A delay equation x' = f(x, past, **params), where `past[k]` is the state `delays[k]` ago.

    Args:
        f: The rate, a JAX function of the state and of the delayed states (len(delays), ...).
        x0: A constant history in the attractor's basin.
        delays: Positive numbers; or a function of the parameters' dict that gives them, as in `lambda p: [p["tau"]]`.
            It may use parameters that f does not take.
        params, bounds, section, rtol, max_step, symmetries, shift, multipliers, name: As for `Flow`. Their functions
            take the present state.

    Examples:
        >>> import upo_jax as upo
        >>> def mackey_glass(x, past):
        ...     return 2 * past[0] / (1 + past[0] ** 10) - x
        >>> upo.DelayFlow(mackey_glass, [0.5], lambda p: [p["tau"]], params={"tau": 1.7})
        DelayFlow(mackey_glass, dim=1, params={'tau': 1.7})
    """

    def __init__(
        self,
        f: Callable[..., Any],
        x0: ArrayLike,
        delays: Delays,
        *,
        params: Mapping[str, Any] | None = None,
        bounds: ArrayLike | None = None,
        section: Callable[..., Any] | None = None,
        rtol: float | None = None,
        max_step: float | None = None,
        symmetries: Sequence[Callable[..., Any]] | None = None,
        shift: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
        multipliers: int | None = None,
        name: str | None = None,
    ) -> None:
        wrap: Wrap = None
        common = f, x0, params, bounds, wrap, name, Claimed(symmetries, shift), multipliers
        super().__init__(DelayModel(common, delays, section, (None, rtol, None, max_step)))


class _Read(dict[str, Any]):
    """Parameters that note which of them are looked up."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self.names: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.names.add(name)
        return super().__getitem__(name)

    def get(self, name: str, default: Any = None) -> Any:
        self.names.update({name} & self.keys())
        return super().get(name, default)


def _checked(delays: Any) -> np.ndarray:
    array = np.atleast_1d(checks.real_array(delays, "delays"))
    if array.ndim > 1 or not 0 < len(array) <= MAX_DELAYS:
        raise InputError(f"delays must be 1 to {MAX_DELAYS} numbers, but has shape {array.shape}.")
    if (array <= 0).any():
        raise InputError(f"Each delay must be positive, but delays is {array.tolist()}. For the present, use x itself.")
    return array


class DelayModel(FlowModel):
    """Its traced function takes the present and the delayed states, end to end."""

    def __init__(self, common: tuple[Any, ...], delays: Any, section: Any, solving: tuple[Any, ...]) -> None:
        f, _, params = common[:3]
        if not isinstance(params, Mapping | None):
            raise InputTypeError(f"params must be a dict of names and numbers, but is {params!r:.60}.")
        taken: dict[str, inspect.Parameter] = {}
        with suppress(TypeError, ValueError):
            taken = dict(list(inspect.signature(f).parameters.items())[2:])
        read = _Read({name: a.default for name, a in taken.items() if a.default is not a.empty} | dict(params or {}))
        self._given = delays if callable(delays) else _checked(delays)
        self.count = len(self._evaluated(read))
        if not any(a.kind == a.VAR_KEYWORD for a in taken.values()):
            self.outer = frozenset(read.names - taken.keys())
        super().__init__(common, section, None, solving, None)
        given = self._given

        def call(x: jax.Array, t: jax.Array, keywords: dict[str, Any]) -> Any:
            return jnp.ravel(jnp.asarray(given(keywords) if callable(given) else given))

        self.delays = Source(call, "delays", self.layout, (self.count,)).defined(self.timing_choices())

    def _evaluated(self, values: dict[str, Any]) -> np.ndarray:
        try:
            with devices.own_settings():
                delays = self._given(values) if callable(self._given) else self._given
        except Exception as error:
            raise InputError(
                f"delays failed on the dict of parameters {values!r:.200}: {error!r}. Give each one that it uses in "
                "params."
            ) from error
        return _checked(delays)

    def arguments(self) -> tuple[Any, ...]:
        common, section, _, solving, *_ = super().arguments()
        return common, self._given, section, solving

    @property
    def leading(self) -> int:
        return 2

    @property
    def matrix_free(self) -> bool:
        return True

    def source(self) -> Source:
        f, outer, layout = self.f, self.outer, self.layout

        def call(states: jax.Array, t: jax.Array, keywords: dict[str, Any]) -> Any:
            return f(states[0], states[1:], **{name: v for name, v in keywords.items() if name not in outer})

        return Source(call, self.name, Layout((1 + self.count, *layout.shape), layout.is_complex), layout)

    def change(self, params: Mapping[str, Any]) -> None:
        super().change(params)
        self._evaluated(dict(self.parameters.values))
        self.delays = self.delays.changed(self.timing_choices())

    def _subject(self, rows: int) -> Subject:
        """Return the rate at states that are so many rows long, and repeat over the delays."""
        subject, f, total = super().subject(), self.traced, (1 + self.count) * self.dim

        def rate(x: jax.Array, t: jax.Array, params: jax.Array) -> jax.Array:
            return jnp.tile(f(jnp.resize(x, (total,)), t, params), rows)

        points = np.hstack([np.roll(subject.points, k, axis=0) for k in range(rows)])
        traced = function.derived(rate, f"{rows} rates of ", [f], [(rows * self.dim,), (), subject.params.shape])
        space = subject.space if rows == 1 else Space(*np.tile(subject.space.geometry, rows))
        return subject._replace(f=traced, points=points, space=space)

    def subject(self) -> Subject:
        return self._subject(1)

    def _impose(self) -> None:
        super()._impose()
        if (group := self.conditions.group) is not None:
            rows = 1 + self.count
            claims.refuse_false_group(self._subject(rows), lifted(replace(group, words=((),)), rows))
