"""One parameter's value: a number, an array, or a pytree such as a network's weights.

A pytree's floats are traced. Its other leaves, such as a size or an activation function, are constants.
"""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from upo_jax.errors import InputError, InputTypeError
from upo_jax.systems.checks import real_array

_NUMBERS = (int, float, complex, np.ndarray, np.generic, jax.Array)


def is_tree(value: Any) -> bool:
    """Return whether a checked value is a pytree, and no number or array."""
    return not isinstance(value, _NUMBERS)


def checked(name: str, value: Any, named_tuples: bool) -> Any:
    """Return a private copy. Whatever NumPy takes for an array is one, but for `named_tuples` if those are kept."""

    def copied(leaf: Any) -> Any:
        real_array(leaf, f"The parameter {name}")
        return np.array(leaf).item() if np.ndim(leaf) == 0 else np.array(leaf)

    def is_number(leaf: Any) -> bool:
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        return (isinstance(leaf, _NUMBERS) and not is_key) or _is_listed(leaf)

    try:
        if not (named_tuples and hasattr(value, "_fields")):
            return copied(value)
    except InputTypeError:
        if not any(map(is_number, jax.tree.leaves(value))) or jax.tree_util.all_leaves([value]):
            raise
    return jax.tree.map(lambda leaf: copied(leaf) if is_number(leaf) else leaf, value, is_leaf=_is_listed)


def _is_listed(value: Any) -> bool:
    """Return whether a value is an array written as lists of Python's numbers."""
    if not isinstance(value, list) or not value:
        return False
    rows = all(map(_is_listed, value)) and len(set(map(np.shape, value))) == 1
    return rows or all(type(item) in (int, float) for item in value)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind == "f")


def holds_floats(value: Any) -> bool:
    return any(map(_is_float, jax.tree.leaves(value)))


def traced_leaves(own: Any, value: Any) -> list[Any]:
    """Return the leaves of a value like `own`, at the places where that is traced."""
    if not is_tree(own):
        return [value]
    return [leaf for like, leaf in _paired(own, value) if _is_float(like)]


def _paired(own: Any, value: Any) -> list[tuple[Any, Any]]:
    """Return each leaf of `own` with what another value holds in its place."""
    pairs: list[tuple[Any, Any]] = []
    jax.tree.map(lambda *pair: pairs.append(pair), own, value)
    return pairs


def filled(own: Any, traced: Iterable[Any]) -> Any:
    """Return a value with its traced leaves replaced, each by the next of some."""
    traced = iter(traced)
    return jax.tree.map(lambda leaf: next(traced) if _is_float(leaf) else leaf, own) if is_tree(own) else next(traced)


def mapped(function: Any, value: Any) -> Any:
    """Return a value with a function applied to its traced leaves, as arrays of float64."""
    return filled(value, (function(np.asarray(leaf, float)) for leaf in traced_leaves(value, value)))


def fits(old: Any, new: Any, traced: bool) -> bool:
    """Return whether a trace with one value serves another."""

    def leaf_fits(a: Any, b: Any) -> bool:
        if is_tree(a) or is_tree(b) or isinstance(a, jax.Array):
            return a is b
        free, a, b = traced and (not is_tree(old) or (_is_float(a) and _is_float(b))), np.asarray(a), np.asarray(b)
        if free:
            return a.shape == b.shape and (a.dtype == bool) == (b.dtype == bool)
        return a.dtype == b.dtype and np.array_equal(a, b)

    (ours, tree), (theirs, other) = jax.tree.flatten(old), jax.tree.flatten(new)
    return bool(tree == other) and all(map(leaf_fits, ours, theirs))  # type: ignore[operator]


def refuse_other_constants(name: str, own: Any, given: Any) -> None:
    """Refuse a pytree that differs from `own` in more than its traced leaves."""
    try:
        pairs = _paired(own, given)
    except (ValueError, TypeError):
        raise InputError(f"The parameter {name} must have the structure {jax.tree.structure(own)!s:.200}.") from None
    for ours, leaf in pairs:
        whole = not (_is_float(ours) or is_tree(ours) or isinstance(ours, jax.Array))
        if whole and (isinstance(leaf, jax.core.Tracer) or not np.array_equal(ours, leaf)):
            raise InputError(
                f"The parameter {name} holds {ours!r:.40}, which is no float, and so cannot be varied. Make the "
                "system with a float there."
            )


def plain(value: Any) -> Any:
    """Return a value as JSON data. Any node but a dict, a list or a tuple becomes a dict of its numbers, by path."""
    if not is_tree(value):
        return np.asarray(jax.random.key_data(value) if isinstance(value, jax.Array) else value).tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if value is None or jax.tree_util.all_leaves([value]):
        return value if isinstance(value, str | None) else getattr(value, "__name__", type(value).__name__)
    return {jax.tree_util.keystr(path).lstrip("."): plain(leaf) for path, leaf in jax.tree.leaves_with_path(value)}


def shown(value: Any) -> Any:
    """Return a value as users get it back: an array as lists, and a pytree as a copy of itself."""
    if not is_tree(value):
        return plain(value)
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, value)
