"""A flow's return map as a JAX function: its field, its section and its method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import spelling
from upo_jax.backend.switches import Switches, switches_of
from upo_jax.systems.conditions.quotient import duals_of
from upo_jax.systems.flows import integrate
from upo_jax.systems.flows.impacts import with_guards
from upo_jax.systems.flows.integrate import ELAPSED, RETURNED, Control
from upo_jax.systems.flows.jets import Given, Place, lifted, value_of
from upo_jax.systems.flows.methods import Implicit, Method, Midpoint
from upo_jax.systems.flows.sections import Section
from upo_jax.systems.stepper import Args, Rule

# A point that would move less than this share of the extents in a whole return is an equilibrium.
AT_REST = 1e-5


@dataclass(frozen=True)
class FlowRule(Rule):
    """Adaptive steps up to the next crossing, or over one forcing period."""

    section: Section | None  # None for a forced flow
    method: Method = field(default_factory=Midpoint)

    integrates: ClassVar[bool] = True

    @cached_property
    def width(self) -> int:
        return 2 ** int(np.clip(np.log2(1024 / self.dim**2), 3, 3 if self.method.obstacle else 6))

    @property
    def needs_float64(self) -> bool:
        return isinstance(self.method, Implicit)

    @cached_property
    def cost(self) -> float:
        """The multiply-adds of the field."""
        return spelling.plain(self.f).cost

    @cached_property
    def _switches(self) -> Switches | None:
        f, guards = spelling.plain(self.f), self.attached.guards
        return switches_of(f) if guards is None else with_guards(f, guards)

    @property
    def guards(self) -> slice | None:
        """Which of its switches are guards."""
        return slice(self.switch_count - self.attached.impacts, self.switch_count) if self.attached.impacts else None

    def reset(self, x: jax.Array, t: Any, params: Any, hit: jax.Array) -> jax.Array:
        """Return the state after an impact on one guard, or on none."""
        assert self.attached.resets is not None
        images = self.attached.resets(x, t, params)
        return jnp.where(hit.any(), jnp.where(hit[:, None], images, 0).sum(axis=0), x)

    def halts(self, section: Any) -> Any:
        """Return whether an impact is a return."""
        return self.section is not None and self.section.halts(section)

    @property
    def switch_count(self) -> int:
        return 0 if self._switches is None else self._switches.size

    @property
    def returns(self) -> bool:
        return self.section is not None

    @property
    def section_size(self) -> int:
        return 0 if self.section is None else self.section.size(self.dim)

    def velocity(self, x: jax.Array, t: Any, params: Any) -> jax.Array:
        """Return the vector field."""
        return spelling.plain(self.f)(x, t, params)

    def held(self, x: jax.Array, t: Any, params: Any, modes: Any) -> jax.Array:
        """Return the vector field with its switches held."""
        if self._switches is None:
            return self.velocity(x, t, params)
        return self._switches.held(x, t, params, modes)

    def modes(self, x: jax.Array, t: Any, params: Any) -> jax.Array:
        assert self._switches is not None
        return self._switches.modes(x, t, params)

    def margins(self, x: jax.Array, t: Any, args: Args, modes: Any, section: Any) -> jax.Array:
        """Return the switches' margins, and last the depth below the section."""
        parts = [] if self._switches is None else [self._switches.margins(x, t, args.params, modes)]
        if self.section is not None:
            parts.append(
                -self.section.height(self, x, lambda: self.held(x, t, args.params, modes), section, args)[None]
            )
        return jnp.concatenate(parts)

    def arrived(self, place: Place, control: Control, extent: Any, drift: Any = None) -> Any:
        """Return which lanes have made a return. An equilibrium makes none, nor a wave that only moves by `drift`."""
        if self.section is None:
            return control.status == ELAPSED
        if drift is None:
            return (control.status == RETURNED) & ((1 / extent) @ abs(control.velocity) * place.t > AT_REST)
        velocity, xp = (control.velocity.T / extent).T, np if isinstance(drift, np.ndarray) else jnp
        velocity = velocity - (drift * (duals_of(drift, xp) * velocity).sum(axis=1, keepdims=True)).sum(axis=0)
        return (control.status == RETURNED) & (abs(velocity).sum(axis=0) * place.t > AT_REST)

    def _followed(self, place: Place, args: Args) -> Place:
        """Return a return's end, with any derivatives that its start has."""
        control = integrate.fresh(self, args.timing, value_of(place.x, 1), 0)
        end, control = integrate.solved(self, args, place, Given(args.params, args.timing.horizon), control)
        point = Place(value_of(end.x, 1), value_of(end.t))
        drift = self.conditions.neutral(point.x, args)[: self.conditions.shifts] if self.conditions.shifts else None
        failure = jnp.where(self.arrived(point, control, args.extent, drift), 0, np.nan).astype(end.x.dtype)
        return Place(end.x + failure, point.t + failure)

    def moved(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        return self._followed(Place(x, jnp.zeros((), x.dtype)), args)

    def linearised(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array, jax.Array]:
        def through(condition: Callable[[jax.Array, Args], jax.Array], x: jax.Array) -> Any:
            return lifted(lambda at, _: condition(at.x, args), Place(x, x[0, 0]), Given(args.params, x[0, 0]))

        start = through(self.conditions.started, jnp.vstack([x, np.eye(self.dim, dtype=x.dtype)]))
        end = self._followed(Place(start, jnp.zeros(len(start), x.dtype)), args)
        jets = through(self.conditions.ended, end.x)
        return self.reduced(jets[0], args), end.t, jets[1:].T
