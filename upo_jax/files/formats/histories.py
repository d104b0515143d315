"""The header's entry for the histories of a delay equation's orbits, which differ in length."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.files.formats import header
from upo_jax.files.formats.contents import Contents
from upo_jax.files.reading import Unreadable


def entry(contents: Contents) -> dict[str, Any]:
    """Return the entry; none if no orbit has a history."""
    histories = [None if history is None else history.tolist() for history in contents.histories]
    return {"histories": histories} if any(histories) else {}


def added(contents: Contents, entries: dict[str, Any]) -> Contents:
    """Return the contents with the histories of a header."""
    if "histories" not in entries:
        return contents
    if len(stored := header.entry(entries, "histories", list)) != len(contents.period):
        raise Unreadable("it does not have a history for each orbit")
    return replace(contents, histories=[None if data is None else _history(data) for data in stored])


def _history(data: Any) -> np.ndarray:
    with suppress(TypeError, ValueError, OverflowError):
        if np.isfinite(history := np.array(data, float)).all():
            return history
    raise Unreadable("a history is no array of finite numbers")
