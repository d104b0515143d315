"""Flows: systems in continuous time, seen through their return map."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from numpy.typing import ArrayLike

from upo_jax.errors import InputError, InputTypeError
from upo_jax.systems import checks, devices, function
from upo_jax.systems.base import System, Wrap
from upo_jax.systems.definition import Definition, Source
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.parameters import Parameters

MAX_SEGMENTS = 4096


def _field_at(f: function.Traced, x: jax.Array, times: jax.Array, params: jax.Array) -> jax.Array:
    return jax.vmap(f, (None, 0, None))(x, times, params)


class Flow(System):
    """A flow x' = f(x, **params), or with `forcing_period`, x' = f(x, t, **params).

    Args:
        f: The vector field, a JAX function from shape (dim,) to (dim,).
        x0, params, bounds, wrap, name: As for `Map`. The bounds confine the section crossings.
        section: A scalar function of x; a return is a crossing from negative to positive. By default a
            plane is chosen from the trajectory, and recorded in the result.
        forcing_period: The period T of f in t; the flow then returns at t = 0, T, 2T, ... If T depends on
            the parameters, give a function of their dict.
        solver: An adaptive diffrax solver that closes the orbits; by default Dopri8. An implicit one
            does the searching too, if the flow is too stiff for cheap steps.
        rtol, atol: Its tolerances, relative to the extent of each coordinate. By default 1e-13, or
            1e-10 with a solver of your own.
        segments: Into how many pieces each return is cut for the multipliers. By default, enough for
            the strongest contraction.

    Example:
        >>> import jax.numpy as jnp, upo_jax as upo
        >>> def van_der_pol(r, mu=1.0):
        ...     return jnp.array([r[1], mu * (1 - r[0] ** 2) * r[1] - r[0]])
        >>> upo.Flow(van_der_pol, x0=[1, 0], section=lambda r: r[0])
        Flow(van_der_pol, dim=2, params={'mu': 1.0})
    """

    def __init__(
        self,
        f: Callable[..., Any],
        x0: ArrayLike | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        bounds: ArrayLike | None = None,
        wrap: Wrap = None,
        section: Callable[..., Any] | None = None,
        forcing_period: float | Callable[[dict[str, Any]], Any] | None = None,
        solver: Any = None,
        rtol: float | None = None,
        atol: float | None = None,
        segments: int | None = None,
        name: str | None = None,
    ) -> None:
        from upo_jax.systems.integrate import Integrator  # diffrax takes a second to import; maps skip that

        if section is not None and forcing_period is not None:
            raise InputError("A forced flow returns once each forcing period. Leave out section or forcing_period.")
        if not (section is None or callable(section)):
            raise InputTypeError(f"section must be a function, such as lambda x: x[2] - 27, but is {section!r:.60}.")
        self._kind = "flow" if forcing_period is None else "forced flow"
        self._integrator = Integrator.of(solver, rtol, atol)
        self._segments = None if segments is None else checks.whole_number(segments, "segments", MAX_SEGMENTS)
        super().__init__(f, x0, params, bounds, wrap, name)
        if self._kind == "flow" and self._dim < 2:
            raise InputError("An autonomous flow needs two coordinates or more. For f(x, t), give forcing_period.")
        self._forcing = self._defined_forcing(forcing_period) if callable(forcing_period) else None
        if forcing_period is not None:
            self._set_period(self._forcing_value() if callable(forcing_period) else forcing_period)
        self._section = None
        if section is not None:
            self._section = function.trace(lambda x, t, _: section(x), "section", self._dim, 0, ())
            function.warn_of_single_precision(self._section, np.zeros(0), "section")

    @property
    def _calls_back(self) -> bool:
        return super()._calls_back or (self._section is not None and self._section.calls_back)

    def _defined_forcing(self, period: Callable[[dict[str, Any]], Any]) -> Definition:
        def call(x: jax.Array, t: jax.Array, keywords: dict[str, Any]) -> Any:
            return period(keywords)

        try:
            with devices.own_settings():
                value = period(dict(self._parameters.values))
        except Exception as error:
            raise InputError(f"forcing_period failed on the dict of parameters {self.params}: {error!r}.") from error
        checks.positive_number(value, "forcing_period")
        return Source(call, "forcing_period", self._dim, ()).defined(self._forcing_choices())

    def _forcing_choices(self) -> list[Parameters]:
        """A forcing period may hand the parameters to `math`, and then none is traced."""
        return [self._parameters, Parameters(self._parameters.values, ())]

    def _forcing_value(self) -> np.ndarray:
        assert self._forcing is not None
        given = self._forcing.parameters
        values = (np.asarray(given.values[name], float) for name in given.traced)
        with devices.on_host():
            return np.asarray(jaxpr_as_fun(self._forcing.frozen.jaxpr)(np.zeros(self._dim), 0.0, *values)[0])

    def _change(self, params: Mapping[str, Any]) -> None:
        super()._change(params)
        if self._forcing is not None:
            self._forcing = self._forcing.changed(self._forcing_choices())
        if self._kind == "forced flow":
            self._set_period(self._period if self._forcing is None else self._forcing_value())

    def _set_period(self, period: Any) -> None:
        self._period: float = checks.positive_number(period, "forcing_period")
        self._refuse_other_period()

    def _refuse_other_period(self) -> None:
        """With the wrong period, closed loops would be no orbits at all."""
        rng, box = np.random.default_rng(0), self._geometry()[1]
        middle = box.mean(axis=1) if self._x0 is None else self._x0
        x = middle + 0.1 * rng.uniform(-1, 1, self._dim) * np.where(middle == 0, np.ptp(box, axis=1), middle)
        times = self._period * (rng.random(8) + np.arange(2)[:, None])
        with devices.on_host():
            field = devices.compiled(_field_at, False)(self._traced, x, times.ravel(), self._parameters.vector())
            now, later = np.asarray(field).reshape(2, -1, self._dim)
        if (np.abs(later - now) > 1e-6 * np.ptp(now, axis=0) + 1e-12 * np.abs(now)).any():
            raise InputError(
                f"{self._name} does not repeat after forcing_period={self._period!r}. Give the period in full "
                "precision, such as 2 * math.pi / omega, or as a function of the dict of parameters."
            )

    def _survey(self) -> Dynamics:
        from upo_jax.systems.flow_setup import prepared

        return prepared(self)
