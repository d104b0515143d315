"""The header's entry for how the data follow a fitted map's orbits."""

from dataclasses import replace
from typing import Any

from upo_jax.files.formats import header
from upo_jax.files.formats.contents import Contents
from upo_jax.files.reading import Unreadable
from upo_jax.orbits.support import Support


def entry(contents: Contents) -> dict[str, Any]:
    """Return the entry; none if no orbit has a support."""
    supports = [support and header.plain(vars(support)) for support in contents.supports]
    return {"supports": supports} if any(supports) else {}


def added(contents: Contents, entries: dict[str, Any]) -> Contents:
    """Return the contents with the supports of a header."""
    if "supports" not in entries:
        return contents
    if len(stored := header.entry(entries, "supports", list)) != len(contents.period):
        raise Unreadable("it does not have a support for each orbit")
    return replace(contents, supports=[None if data is None else header.record(Support, data) for data in stored])
