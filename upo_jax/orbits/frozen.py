"""JSON data that cannot be changed, and that still compares equal to dicts and lists."""

from typing import Any, NoReturn

import jax


def _refused(*_: Any, **__: Any) -> NoReturn:
    raise TypeError("A result's parameters cannot be changed. Take a copy, as with dict(provenance.params).")


class _Dict(dict[str, Any]):
    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refused  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return _Dict, (dict(self),)


class _List(list[Any]):
    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refused  # type: ignore[assignment]
    append = clear = extend = insert = pop = remove = reverse = sort = _refused  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return _List, (list(self),)


def frozen(value: Any) -> Any:
    """Return a copy of JSON data that cannot be changed."""
    if isinstance(value, _Dict | _List):
        return value
    if isinstance(value, dict):
        return _Dict({key: frozen(item) for key, item in value.items()})
    return _List(map(frozen, value)) if isinstance(value, list) else value


# JAX would take a subclass for a leaf, and `differentiable` may be given a result's parameters.
_register: Any = jax.tree_util.register_pytree_node
_register(_Dict, lambda data: ([*data.values()], (*data,)), lambda keys, items: dict(zip(keys, items)))
_register(_List, lambda items: ([*items], None), lambda _, items: list(items))


def thawed(value: Any) -> Any:
    """Return such data as ordinary dicts and lists."""
    return jax.tree.map(lambda leaf: leaf, value)
