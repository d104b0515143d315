"""A scan's values: checked, and divided into blocks."""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.scan import Scan
from upo_jax.scan.neighbours import coordinates
from upo_jax.systems import checks, values
from upo_jax.systems.base import System, model_of
from upo_jax.systems.parameters import refuse_unknown

MAX_VALUES = 1_000_000


def params_of(system: System, params: Any) -> dict[str, np.ndarray]:
    """Return the arrays of values, which have one length."""
    if not (isinstance(params, Mapping) or hasattr(params, "columns")) or not len(params.keys()):
        raise InputTypeError(f'params must map names to arrays, such as {{"a": [1.3, 1.4]}}, but is {params!r:.60}.')
    own, arrays = model_of(system).parameters.values, {}
    refuse_unknown(params.keys(), list(own), system.name)
    for name, given in params.items():
        if values.is_tree(own[name]):
            raise InputError(f"The parameter {name} is a pytree. Scan a number or an array that f builds it from.")
        if (count := operator.length_hint(given) if np.iterable(given) else 0) > MAX_VALUES:
            raise InputError(f"{name} has {count:,} values, past the limit of {MAX_VALUES:,}. Scan fewer.")
        array = checks.real_array(given, f"The parameter {name}")
        if array.shape[1:] != np.shape(own[name]) or not array.ndim or not len(array):
            shape = ", ".join(["values", *map(str, np.shape(own[name]))])
            raise InputError(f"{name} must have shape ({shape}), but has {array.shape}. Set one value by with_params.")
        # A size or a switch stays whole.
        whole = not values.holds_floats(own[name]) and np.asarray(given).dtype.kind != "f"
        arrays[name] = np.array(given) if whole else array
    if len({len(array) for array in arrays.values()}) > 1:
        lengths = " and ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise InputError(f"The arrays must have one length, but {lengths}. For a grid, flatten np.meshgrid's.")
    return arrays


@dataclass(frozen=True, eq=False)
class Layout:
    """The rows in rising order of their values, in blocks of about equal size."""

    params: dict[str, np.ndarray]
    most: int  # rows in a block

    def __len__(self) -> int:
        return len(next(iter(self.params.values())))

    @cached_property
    def blocks(self) -> list[np.ndarray]:
        return np.array_split(np.lexsort(coordinates(self.params).T[::-1]), -(-len(self) // self.most))

    def params_of(self, block: int) -> dict[str, np.ndarray]:
        return {name: array[self.blocks[block]] for name, array in self.params.items()}

    def joined(self, scans: Iterable[Scan]) -> Scan:
        """Return the blocks' results in the order in which the values were given."""
        rows: list[tuple[Orbits, str | None]] = [row for scan in scans for row in zip(scan, scan.errors)]
        return Scan(self.params, *zip(*(rows[k] for k in np.argsort(np.concatenate(self.blocks)))))
