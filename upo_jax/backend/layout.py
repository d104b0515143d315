"""States as users have them, of any shape and real or complex, and as the flat real vectors that the package takes."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax


@dataclass(frozen=True)
class Layout:
    """A state's shape and type. Its coordinates go in C order, each real part before its imaginary part."""

    shape: tuple[int, ...]
    is_complex: bool = False

    @classmethod
    def of(cls, states: Any) -> "Layout":
        """Return the layout of states (n, ...)."""
        return cls(tuple(np.shape(states)[1:]), bool(np.iscomplexobj(states)))

    @property
    def dim(self) -> int:
        """The number of real coordinates."""
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def plain(self) -> bool:
        """Whether a state is its coordinates."""
        return len(self.shape) == 1 and not self.is_complex

    def shaped(self, x: Any) -> Any:
        """Return coordinates (..., dim) as states (..., *shape), in NumPy or in JAX."""
        if self.plain:
            return x
        if self.is_complex and isinstance(x, np.ndarray):
            x = np.ascontiguousarray(x, np.float64).view(np.complex128)
        elif self.is_complex:
            pairs = x.reshape(*x.shape[:-1], self.dim // 2, 2)
            x = lax.complex(pairs[..., 0], pairs[..., 1])
        return x.reshape(*x.shape[:-1], *self.shape)

    def flat(self, states: Any) -> Any:
        """Undo `shaped`."""
        if self.plain:
            return states
        leading = states.shape[: states.ndim - len(self.shape)]
        if self.is_complex:
            xp: Any = np if isinstance(states, np.ndarray) else jnp
            states = xp.stack([states.real, states.imag], axis=-1)
        return states.reshape(*leading, self.dim)
