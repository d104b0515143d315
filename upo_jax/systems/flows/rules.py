"""A flow's return map as a JAX function: its field, its section and its method."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import spelling, tuning
from upo_jax.backend.switches import Switches, switches_of
from upo_jax.systems.flows import integrate
from upo_jax.systems.flows.integrate import ELAPSED, RETURNED, Control, Given, Place
from upo_jax.systems.flows.methods import Implicit, Method, Midpoint
from upo_jax.systems.flows.sections import Section, Stepping
from upo_jax.systems.stepper import SMALL_DIM, Args

# A point that would move less than this share of the extents in a whole return is an equilibrium.
AT_REST = 1e-5


@dataclass(frozen=True)
class FlowRule(Stepping):
    """Adaptive steps up to the next crossing, or over one forcing period."""

    section: Section | None  # None for a forced flow
    method: Method = field(default_factory=Midpoint)

    integrates: ClassVar[bool] = True

    @property
    def native(self) -> bool:
        """Whether its integration can be compiled to one native function."""
        parts = [] if self._switches is None else self._switches[1:]
        plain = self.method.plain and (self.section is None or self.section.native)
        plain = plain and self.vector_sines and self.dim <= SMALL_DIM and tuning.has_native_loops()
        return plain and all(part.native for part in (spelling.plain(self.f), *parts))

    @property
    def width(self) -> int:
        return 2 ** int(np.clip(np.log2(1024 / self.dim**2), 3, 6 if self.method.plain else 3))

    @property
    def needs_float64(self) -> bool:
        return isinstance(self.method, Implicit)

    @property
    def cost(self) -> float:
        """The multiply-adds of the field."""
        return spelling.plain(self.f).cost

    @property
    def _switches(self) -> Switches | None:
        return switches_of(spelling.plain(self.f))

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
        return spelling.plain(self.f)(x, t, params, self.vector_sines)

    def held(self, x: jax.Array, t: Any, params: Any, modes: Any) -> jax.Array:
        """Return the vector field with its switches held."""
        if self._switches is None:
            return self.velocity(x, t, params)
        return self._switches.held(x, t, params, self.vector_sines, modes)

    def modes(self, x: jax.Array, t: Any, params: Any) -> jax.Array:
        assert self._switches is not None
        return self._switches.modes(x, t, params, self.vector_sines)

    def margins(self, x: jax.Array, t: Any, args: Args, modes: Any, section: Any) -> jax.Array:
        """Return the switches' margins, and last the depth below the section."""
        parts = [] if self._switches is None else [self._switches.margins(x, t, args.params, self.vector_sines, modes)]
        if self.section is not None:
            parts.append(
                -self.section.height(self, x, lambda: self.held(x, t, args.params, modes), section, args)[None]
            )
        return jnp.concatenate(parts)

    def arrived(self, place: Place, control: Control, extent: Any, drift: Any = None) -> Any:
        """Return which lanes have made a return. An equilibrium makes none, nor a wave that only moves by `drift`."""
        if self.section is None:
            return control.status == ELAPSED
        velocity = control.velocity / extent[:, None]
        if drift is not None:
            velocity = velocity - drift * (drift * velocity).sum(axis=0) / (drift * drift).sum(axis=0)
        return (control.status == RETURNED) & (abs(velocity).sum(axis=0) * place.t > AT_REST)

    def moved(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        start, given = Place(x[:, None], jnp.zeros(1, x.dtype)), Given(args.params, args.timing.horizon[None])
        place, control = integrate.advanced(self, args, start, given, integrate.fresh(self, args.timing, start.x, 0))
        drift = self.conditions.neutral(place.x[:, 0], args)[0, :, None] if self.conditions.shifts else None
        failure = jnp.where(self.arrived(place, control, args.extent, drift)[0], 0, np.nan).astype(x.dtype)
        return place.x[:, 0] + failure, place.t[0] + failure
