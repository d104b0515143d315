"""A stage is the function of one lane with the kinds of its arguments: all that a kernel depends on."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from upo_jax.backend import devices, lanes
from upo_jax.backend.fused.lowering import EACH, LANE, LEADER, SHARED, WORDS, Signature
from upo_jax.backend.lanes import Axis, Each, Length, Table, Tile

_LENGTH, _TILE = "length", "tile"
_INT32 = np.dtype(np.int32)
_WIDE = {"f": np.float64, "c": np.complex128}

# With one scope, what JAX has traced for one stage serves the next.
_scope = jax.export.SymbolicScope()


class Leaf(NamedTuple):
    """How one argument is passed. An axis is a number or a name."""

    passing: str
    shape: tuple[int | str, ...]
    dtype: np.dtype


@dataclass(frozen=True, eq=False)
class Stage:
    """Equal stages are one object."""

    function: Callable[..., Any]
    static: Hashable
    tree: Any
    leaves: tuple[Leaf, ...]

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """Those of the axes whose lengths are given at the launch."""
        return tuple(dict.fromkeys(size for leaf in self.leaves for size in leaf.shape if isinstance(size, str)))

    @functools.cached_property
    def counted(self) -> set[int | str]:
        """The axes of a lane's own rows, which it goes through whole."""
        return {size for leaf in self.leaves if leaf.passing == EACH for size in leaf.shape}

    @functools.cached_property
    def single(self) -> bool:
        """Whether it is given no float64."""
        return not any(leaf.dtype == np.float64 for leaf in self.leaves)

    @property
    def signature(self) -> Signature:
        passing = (leaf.passing if leaf.passing in (EACH, SHARED) else WORDS for leaf in self.leaves)
        return Signature(self.names, (LANE, LEADER, WORDS, *passing))

    def lane(self, sizes: dict[Any, Any], number: Any, leader: Any, first: Any, *values: jax.Array) -> Any:
        """Call the function for the lane that comes `number` after the `first` of a launch."""

        def given(x: jax.Array, leaf: Leaf) -> Any:
            if leaf.passing == _TILE:
                return jax.lax.div(first + leader, x)
            return Axis(x, sizes[leaf.shape[0]]) if leaf.passing == _LENGTH else x

        return self.function(
            self.static, first + number, *jax.tree.unflatten(self.tree, map(given, values, self.leaves))
        )

    @property
    def jaxpr(self) -> ClosedJaxpr:
        """That of a fused lane, for axes of any length."""
        return self._traced[0]

    @functools.cached_property
    def results(self) -> list[tuple[tuple[Any, ...], np.dtype]]:
        """The axes and the type of each of a lane's results."""
        return [(tuple(n if isinstance(n, int) else str(n) for n in x.shape), x.dtype) for x in self._traced[1]]

    @property
    def outline(self) -> Any:
        """The tree of a lane's results."""
        return self._traced[2]

    @functools.cached_property
    def _traced(self) -> tuple[ClosedJaxpr, list[jax.ShapeDtypeStruct], Any]:
        sizes: dict[Any, Any] = {name: jax.export.symbolic_shape(name, scope=_scope)[0] for name in self.names}
        shapes = [
            jax.ShapeDtypeStruct(() if passing == _LENGTH else tuple(sizes.get(size, size) for size in shape), dtype)
            for passing, shape, dtype in self.leaves
        ]
        numbers = [jax.ShapeDtypeStruct((), _INT32)] * 3
        with devices.own_settings(), lanes.fusing():
            jaxpr, results = jax.make_jaxpr(functools.partial(self.lane, sizes), return_shape=True)(*numbers, *shapes)
        return jaxpr, *jax.tree.flatten(results)


_stage = functools.lru_cache(maxsize=512)(Stage)


class Launch(NamedTuple):
    """A stage with the values of its arguments, and the arrays for the results of `count` lanes."""

    stage: Stage
    count: int  # type: ignore[assignment]
    values: list[Any]
    lengths: dict[str, int]
    results: list[Any]

    def fetched(self) -> "Launch":
        """Return it with all its arguments on the host."""
        values = [replace(x, array=np.asarray(x.array)) if is_resident(x) else x for x in self.values]
        return self._replace(values=values)

    def words(self, first: int, end: int) -> list[Any]:
        """Return a fused kernel's arguments for some of the lanes."""
        words: list[Any] = [*(self.lengths[name] for name in self.stage.names), first]
        for x, (passing, _, dtype) in zip(self.values, self.stage.leaves):
            if passing == WORDS:
                words += memoryview(x.astype(_WIDE.get(dtype.kind, np.int64)).tobytes()).cast("q")
            elif passing in (EACH, SHARED) and not isinstance(x.array, np.ndarray):
                words.append(x.array)
            elif passing in (EACH, SHARED):
                words.append(np.ascontiguousarray(x.array[first:end] if passing == EACH else x.array))
            else:
                words.append(int(x.count if passing == _LENGTH else x.lanes))
        return words


def is_resident(argument: Any) -> bool:
    """Return whether an argument has stayed on a GPU."""
    return type(argument) in (Each, Table) and not isinstance(argument.array, np.ndarray)


def number_of(argument: Any) -> np.ndarray:
    """Return what is passed for an argument that is no `Each` and no `Table`."""
    if isinstance(argument, Length | Tile):
        return np.array(argument.count if isinstance(argument, Length) else argument.lanes, _INT32)
    return np.asarray(argument)


@functools.lru_cache(maxsize=4096)
def _planned(
    function: Callable[..., Any], static: Hashable, tree: Any, kinds: tuple[Any, ...]
) -> tuple[Stage, dict[str, int], list[tuple[tuple[int, ...], np.dtype]]]:
    """Return a stage, the lengths of its named axes, and the shapes and types of a lane's results."""
    leaves, lengths = [], dict[str, int]()
    for passing, axes, shape, dtype in kinds:
        leaves.append(Leaf(passing, (*axes, *shape[len(axes) :]), dtype))
        for name, length in zip(axes, shape):
            if lengths.setdefault(name, length) != length or length < 1:
                raise ValueError(f"The axis {name} has the lengths {lengths[name]} and {length}.")
    stage = _stage(function, static, tree, tuple(leaves))
    return stage, lengths, [(tuple(lengths.get(n, n) for n in shape), dtype) for shape, dtype in stage.results]


# How each kind of argument is passed, its named axes, its shape in a lane, and its type.
_KINDS: dict[type, Callable[[Any], tuple[Any, ...]]] = {
    Each: lambda x: (EACH, x.axes, x.array.shape[1:], x.array.dtype),
    Table: lambda x: (SHARED, x.axes, x.array.shape, x.array.dtype),
    Length: lambda x: (_LENGTH, (x.name,), (int(x.count),), _INT32),
    Tile: lambda _: (_TILE, (), (), _INT32),
}


def launch_of(function: Callable[..., Any], static: Hashable, count: int, arguments: Sequence[Any]) -> Launch:
    """Return the launch of a function on `count` lanes."""
    values, tree = jax.tree_util.tree_flatten(arguments)
    kinds = tuple([_KINDS[type(x)](x) if type(x) in _KINDS else (WORDS, (), x.shape, x.dtype) for x in values])
    stage, lengths, results = _planned(function, static, tree, kinds)
    return Launch(stage, count, values, lengths, [np.empty((count, *shape), dtype) for shape, dtype in results])
