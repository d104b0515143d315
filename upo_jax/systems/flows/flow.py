"""Flows: systems in continuous time, seen through their return map."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from upo_jax.systems.base import System
from upo_jax.systems.conditions.claims import Claimed
from upo_jax.systems.flows.model import FlowModel
from upo_jax.systems.model import Wrap


class Flow(System):
    """A flow x' = f(x, **params), or with `forcing_period`, x' = f(x, t, **params).

    Args:
        f: The vector field, a JAX function from a state to its rate.
        x0, params, bounds, wrap, symmetries, shift, name, multipliers: As for `Map`. The bounds confine the section
            crossings.
        conserved: A function of x that the flow keeps constant, such as the energy; or an array of several. It is
            given those of f's parameters that it names.
        level: The value of `conserved` that the search keeps to; by default, x0's. It becomes a parameter, "level".
        section: The Poincare section, as a scalar function of x that a return takes from negative to positive. By
            default a plane is chosen from the trajectory, and recorded in the result.
        forcing_period: The period T of f in t; the flow then returns at t = 0, T, 2T, ... If T depends on
            the parameters, give a function of their dict.
        solver: An adaptive diffrax solver that closes the orbits. By default a method is chosen that
            suits the flow, stiff or not.
        rtol, atol: The tolerance is the larger, relative to each coordinate's range. By default
            1e-13; 1e-11 for a very stiff flow, and 1e-10 with a solver of your own.
        max_step: The longest step in time, for a field with smooth pulses so short that they could be missed.
        segments: Into how many pieces each return is cut for the multipliers. By default, enough for
            the strongest contraction.
        impacts: Pairs (guard, reset). When the scalar guard(x) rises through zero, the state becomes reset(x). A forced
            flow's take (x, t), and both are given the parameters that they name. With no section, an autonomous flow
            returns just after each impact.

    Examples:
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
        max_step: float | None = None,
        segments: int | None = None,
        symmetries: Sequence[Callable[..., Any]] | None = None,
        shift: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
        conserved: Callable[..., Any] | None = None,
        level: ArrayLike | None = None,
        name: str | None = None,
        multipliers: int | None = None,
        impacts: Sequence[tuple[Callable[..., Any], Callable[..., Any]]] | None = None,
    ) -> None:
        common = f, x0, params, bounds, wrap, name, Claimed(symmetries, shift, conserved, level), multipliers
        super().__init__(FlowModel(common, section, forcing_period, (solver, rtol, atol, max_step), segments, impacts))
