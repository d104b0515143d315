"""What every table of numbers needs, whatever saved it: its lines of content, its separator, its decimal mark."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from upo_jax.files import text_table
from upo_jax.files.reading import Unreadable, shown
from upo_jax.files.text_table import SPACES

# Enough rows to outvote a mistyped one on what the separator is.
VOTERS = 50
# A # is no comment in a spreadsheet's #N/A or #REF!, or in the 1.#INF of Microsoft's C.
_ERROR_VALUE = r"#(?:N/A|NV\b|[A-Z/0]+[?!](?![^\s,;\"])|INF|IND|QNAN)"
_SIGN = r"(?:[#%!]|//)"
# Nor is a sign in a cell of text: a quoted one, or one before a further number. A spreadsheet may quote a last comment.
_TEXT = (
    rf'(?<![^\s,;|])(?!"\s*{_SIGN}[^"]*(?:""[^"]*)*"?[\s,;"]*$){text_table.QUOTED}'
    rf"|(?:(?<![^,;\t]) ?[^\W\d_]|(?<=[,;]){_SIGN})[^,;\t\"]*(?=(?:[,;\t][^,;\t#]*)*?[,;\t] ?[-+]?\.?\d)"
)
_COMMENT = re.compile(rf"{_ERROR_VALUE}|{_TEXT}|(?P<percent>\d ?%(?=[\W\d]*$))|(?P<comment>\"?\s*{_SIGN})")
NO_VALUE = re.compile(rf"[-+]?(?:nan|inf|infinity|n/?a|null|none|\?+|\*+)|{_ERROR_VALUE}", re.IGNORECASE)
# A cell that begins as a number does, allowing for a letter typed in place of a digit, and is no date.
_NUMBER_LIKE = re.compile(r"(?!\d+([-/.:])\d+\1\d+|\d+:\d\d)\W*(?:[OoIl][.,]|[A-Za-z]\d+[.,])?\d")
_TOKEN = re.compile(r'(?:[^\s,;"]|(?<=\d),(?=\d+(?![\d.])))+')
_SPACED = re.compile(r"[^\s,]\s+[^\s,]")
FRACTION = re.compile(r"[.,]\d")
_RULE = re.compile(r"\s*(?:[-=_]{3}[-=_\s]*|```\w*)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class Line(NamedTuple):
    number: int
    text: str


def content(lines: list[str]) -> Iterator[Line]:
    """Yield the lines that hold more than comments, separators and rules, without their comments."""
    for number, text in enumerate(lines, 1):
        if "#" in text or "%" in text or "!" in text or "//" in text:
            text = text[: next((m.start() for m in _COMMENT.finditer(text) if m["comment"]), None)]
        text = text.rstrip(" \t,;")
        if text.strip(" \t\f,;\"'") and not _RULE.fullmatch(text):
            yield Line(number, text)


def cells_of(line: Line, separator: str) -> list[str]:
    """Return a line's cells, without any empty ones at its end."""
    cells = [text_table.bare(cell) for cell in text_table.split(line.text, separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number_like(cell: str) -> bool:
    return bool(_NUMBER_LIKE.match(cell) or NO_VALUE.fullmatch(cell))


def is_mostly_numbers(line: Line) -> bool:
    tokens = [text_table.bare(token) for token in _TOKEN.findall(line.text)]
    numbers = list(filter(is_number_like, tokens))
    if numbers and 2 * len(numbers) == len(tokens):  # "Period 7" is a title, and "about 0.7" is not
        return numbers[0] == tokens[0] or any(map(FRACTION.search, numbers))
    return 2 * len(numbers) > len(tokens)


def separator_of(lines: list[Line], dim: int) -> str:
    """Return the separator of most of the first rows of numbers."""
    voters = list(islice(filter(is_mostly_numbers, lines), VOTERS)) or lines[-VOTERS:]
    # In one dimension 1,5 is a number, unless a header of two cells stands over it.
    above = [line.text for line in lines[:VOTERS] if line.number < voters[0].number]
    lone_number = dim == 1 and not (above and re.fullmatch(r"[^,\s]*,\s?[^,\s]+", above[-1]))
    votes: Counter[str] = Counter()
    for line in voters:
        text = re.sub(r'"[^"]*"', "q", line.text).strip()
        if ";" in text:
            votes[";"] += 1
        elif _SPACED.search(text) and not re.search(r",\s|,[^\d]|\.\d*,", text):
            votes[SPACES] += 1
        elif "," in text:
            votes[SPACES if lone_number and text_table.number(text) is not None else ","] += 1
    return votes.most_common(1)[0][0] if votes else SPACES


def check_decimal_mark(cells: list[str], rows: list[Line], separator: str, dim: int) -> None:
    """Refuse a number such as 1,234 unless the rest of the file shows what its mark means."""
    commas = [i for i, cell in enumerate(cells) if "," in cell]
    if not commas:
        return
    if any("." in cell for cell in cells):
        unclear = [i for i, cell in enumerate(cells) if _THOUSANDS.fullmatch(cell)]
    else:
        settled = separator == ";" or not all(_THOUSANDS.fullmatch(cells[i]) for i in commas)
        unclear = [] if settled else commas
    for i in unclear[:1]:
        fraction, whole = cells[i].replace(",", "."), re.sub("[.,]", "", cells[i])
        raise Unreadable(
            f"line {rows[i // dim].number} has {shown(cells[i])}, which may mean {fraction} or {whole}",
            "Write every number with a decimal point and no thousands separator.",
        )
