"""Maps: systems in discrete time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from upo_jax.systems.base import System, Wrap
from upo_jax.systems.dynamics import Dynamics, escape_error, range_of
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Args, Rule, Stepper

_SURVEY_LANES = 64
_SURVEY_STEPS = 400
# All lanes but x0's own are shaken, by far less than any feature of an attractor. Otherwise a map
# with a slope of exactly 2 would shift every digit out and stop at zero.
_FIRST_SHAKE = 1e-7
_SHAKE = 1e-13
# A trajectory that ends this many times larger than it was in its first half is escaping.
_RUNAWAY = 1e6


@dataclass(frozen=True)
class MapRule(Rule):
    """One application of the user's function."""

    @property
    def width(self) -> int:
        return 2 ** int(np.clip(np.log2(2**20 / (self.dim * (self.f.cost + self.dim))), 4, 12))

    def step(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        return self.reduced(self.f(x, 0, args.params, self.for_cpu), args), jnp.ones((), x.dtype)


class Map(System):
    """A map x -> f(x, **params).

    Args:
        f: A JAX function from shape (dim,) to (dim,).
        x0: Any point in the attractor's basin. Starts come from its trajectory and around it.
        params: Values for f's keyword arguments. They are traced, so a change compiles nothing.
        bounds: One (low, high) per coordinate: starts are drawn from this box, and reported points lie
            in it. It serves repellers and conservative maps. Give x0, bounds or both.
        wrap: Each coordinate's modulus, or None for one that is no angle.
        name: The name that results record; by default, f's.

    Example:
        >>> import upo_jax as upo
        >>> upo.Map(lambda x, r=4.0: r * x * (1 - x), x0=[0.3], name="logistic")
        Map(logistic, dim=1, params={'r': 4.0})
    """

    _kind = "map"

    def __init__(
        self,
        f: Callable[..., Any],
        x0: ArrayLike | None = None,
        *,
        params: Mapping[str, Any] | None = None,
        bounds: ArrayLike | None = None,
        wrap: Wrap = None,
        name: str | None = None,
    ) -> None:
        super().__init__(f, x0, params, bounds, wrap, name)

    def _stepper(self, space: Space) -> Stepper:
        return Stepper(MapRule(self._traced, self._angles, False), self._args(space), self._traced.cost)

    def _cheap_stepper(self) -> Stepper:
        return self._stepper(self._geometry()[0])  # needs no survey, so x0 may even escape

    def _survey(self) -> Dynamics:
        attractor, box = np.empty((0, self._dim)), None
        if self._x0 is not None:
            trajectories, chaotic = self._trajectories(self._x0)
            attractor = trajectories[_SURVEY_STEPS // 2 :].reshape(-1, self._dim)
            box = range_of(trajectories, chaotic)
        space, box = self._geometry(box)
        stepper = self._stepper(space)
        return Dynamics(space, stepper, stepper, attractor, box)

    def _trajectories(self, x0: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return bounded trajectories (steps, lanes, dim) from x0 and beside it, and whether they part."""
        space = self._geometry()[0]
        stepper, rng = self._stepper(space), np.random.default_rng(0)
        shaken = np.arange(_SURVEY_LANES) > 0
        x = space.reduced(x0)[:, None] + np.zeros(_SURVEY_LANES)
        x += _FIRST_SHAKE * np.where(x == 0, np.abs(x0).max() or 1, x) * shaken * rng.normal(size=x.shape)
        path, tangent, growth = [x], rng.normal(size=x.shape), []
        for _ in range(_SURVEY_STEPS):
            x, _, jacobian = stepper.linearise(x)
            x *= 1 + _SHAKE * shaken * rng.normal(size=x.shape)
            tangent = np.einsum("ijn,jn->in", jacobian, tangent)
            growth.append(np.linalg.norm(tangent, axis=0))
            tangent /= growth[-1]
            path.append(x)
        trajectories = np.transpose(path, (0, 2, 1))
        own = np.abs(trajectories[:, 0]).max(axis=1)
        if not np.isfinite(own).all() or own[-1] > _RUNAWAY * own[: _SURVEY_STEPS // 2].max():
            raise escape_error(x0, self._name)
        size = np.abs(trajectories).max(axis=(0, 2))
        bounded = size <= 10 * np.median(size[np.isfinite(size)])
        exponents = np.log(growth[_SURVEY_STEPS // 2 :])[:, bounded].mean(axis=0)
        return trajectories[:, bounded], bool(np.mean(exponents > 0) > 0.9)
