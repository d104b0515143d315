"""A CSV's header, as comment lines `# name: value` that a spreadsheet leaves alone.

A value is JSON in ASCII with ' for " and | for the comma. So a line has no separator or quote, and stays
one cell in every locale; and as it begins with #, no user's text in it can be taken for a formula.
"""

import json
import re
from collections import defaultdict
from typing import Any

from upo_jax.files.formats import header
from upo_jax.files.reading import Unreadable

# A spreadsheet cuts a cell off at 32,767 characters, so a longer value is written in pieces.
_PIECE = 30_000
_STRING = re.compile(r'"((?:[^"\\]|\\.)*)"')
_ESCAPE_OR_RESERVED = re.compile(r"\\.|[,;'|]")
_NOTE = re.compile(r"""[\s,;"']*#\s*(\w+)(?: \((\d{1,9})/(\d{1,9})\))?:([^,;"\t]*)""")


def to_lines(entries: dict[str, Any]) -> list[str]:
    """Return the lines that hold these entries."""
    lines = []
    for name, value in entries.items():
        text = _STRING.sub(_requoted, json.dumps(value, separators=(" | ", ": ")))
        pieces = [text[start : start + _PIECE] for start in range(0, len(text), _PIECE)]
        if len(pieces) == 1:
            lines.append(f"# {name}: {text}")
        else:  # the brackets keep a space at either end from being trimmed
            lines += [f"# {name} ({k}/{len(pieces)}): <{piece}>" for k, piece in enumerate(pieces, 1)]
    return lines


def from_lines(lines: list[str], names: tuple[str, ...]) -> dict[str, Any]:
    """Return those of the named entries that are among the lines, wherever a sort has moved them."""
    found: dict[str, dict[int, tuple[int, int, str]]] = defaultdict(dict)
    for number, line in enumerate(lines, 1):
        if "#" in line and (match := _NOTE.match(line)) and match[1] in names:
            name, piece, count, text = match[1], int(match[2] or 1), int(match[3] or 1), match[4].strip()
            if piece in found[name]:
                raise Unreadable(
                    f"line {number} is a second '# {name}' line",
                    "Keep each result in its own file, and join them with load(a) | load(b).",
                )
            found[name][piece] = number, count, text[1:-1] if match[2] else text
    return {name: _value(name, pieces) for name, pieces in found.items()}


def _requoted(string: re.Match[str]) -> str:
    def escaped(match: re.Match[str]) -> str:
        character = match[0][-1]
        return f"\\u{ord(character):04x}" if character in "\",;'|" else match[0]

    return f"'{_ESCAPE_OR_RESERVED.sub(escaped, string[1])}'"


def _value(name: str, pieces: dict[int, tuple[int, int, str]]) -> Any:
    number, count, _ = pieces[min(pieces)]
    if len(pieces) != count:
        raise Unreadable(f"'# {name}' on line {number} has {len(pieces)} of its {count} lines")
    text = "".join(pieces[k][2] for k in sorted(pieces))
    try:
        return header.parse(text.replace("'", '"').replace("|", ","))
    except Unreadable:
        raise Unreadable(f"line {number}, '# {name}', is cut short or was edited") from None
