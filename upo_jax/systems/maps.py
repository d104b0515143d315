"""Maps: systems in discrete time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from upo_jax.systems.base import System
from upo_jax.systems.conditions.claims import Claimed
from upo_jax.systems.map_model import MapModel
from upo_jax.systems.model import Wrap


class Map(System):
    """A map x -> f(x, **params).

    Args:
        f: A JAX function from a state to the next.
        x0: Any state in the attractor's basin, of any shape, real or complex. Starts come from its trajectory and
            around it.
        params: Values for f's keyword arguments: numbers, arrays or pytrees. They are traced, so a change compiles
            nothing.
        bounds: One (low, high) per coordinate, or two states (low, high): starts are drawn from this box, and reported
            points lie in it. It serves repellers and conservative maps. Give x0, bounds or both.
        wrap: Each coordinate's modulus, or None for one that is no angle. An angle that f itself
            reduces, as with `%`, is recognised without it.
        symmetries: Functions g(x) that commute with f, and generate a finite group. An orbit then ends where it
            first meets an image of its start, and each class of symmetric orbits appears once.
        shift: A continuous symmetry h(x, angle), of period 2 pi; or a list of such that commute. Orbits are then
            periodic up to a shift.
        name: The name that results record; by default, f's.
        multipliers: For a large system, how many of the leading multipliers to report. By default all that expand,
            and a few more.
        time: How long the step from x lasts, as a billiard's flight does: a positive function of x, and of those
            parameters that it names. Exponents and rates are then per unit of time.

    Examples:
        >>> import upo_jax as upo
        >>> upo.Map(lambda x, r=4.0: r * x * (1 - x), x0=[0.3], name="logistic")
        Map(logistic, dim=1, params={'r': 4.0})
    """

    def __init__(
        self,
        f: Callable[..., Any],
        x0: ArrayLike | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        bounds: ArrayLike | None = None,
        wrap: Wrap = None,
        symmetries: Sequence[Callable[..., Any]] | None = None,
        shift: Callable[..., Any] | Sequence[Callable[..., Any]] | None = None,
        name: str | None = None,
        multipliers: int | None = None,
        time: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(MapModel((f, x0, params, bounds, wrap, name, Claimed(symmetries, shift), multipliers), time))
