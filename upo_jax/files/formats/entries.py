"""All the entries of a file's header, and what they add to its arrays."""

from dataclasses import replace
from typing import Any

from upo_jax.files.formats import header, histories, proofs, supports
from upo_jax.files.formats.contents import Contents


def entries_of(contents: Contents) -> dict[str, Any]:
    """Return the header of some contents."""
    scan = {} if contents.scan is None else {"format": header.SCAN_FORMAT, "scan": contents.scan}
    more = proofs.entry(contents) | histories.entry(contents) | supports.entry(contents) | scan
    return header.encode(contents.provenance, contents.reports, contents.words) | more


def completed(contents: Contents, entries: dict[str, Any]) -> Contents:
    """Return contents with their proofs, unless they were rounded, and with what divides those of a scan."""
    contents = contents if contents.rounded else proofs.added(contents, entries)
    contents = supports.added(histories.added(contents, entries), entries)
    is_scan = entries["format"] == header.SCAN_FORMAT
    return replace(contents, scan=header.entry(entries, "scan", dict)) if is_scan else contents
