"""Text as people, spreadsheets and Fortran save it: bytes to lines, lines to cells, cells to numbers."""

import codecs
import csv
import re

from upo_jax.files.reading import Unreadable

# The separator that stands for any run of spaces and tabs.
SPACES = " "

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# What word processors and web pages put for a minus sign, a quote, or nothing.
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2212\ufe63", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # the full-width forms of ASCII
)
QUOTED = r'"[^"]*(?:""[^"]*)*"'
_SPACED_CELL = re.compile(rf"{QUOTED}(?!\S)|\S+")
# A line that is no comment and leaves a cell's quotes open, and one whose quotes all close at the ends of cells.
_OPEN_CELL = re.compile(rf'(?!\s*[#%!])(?:(?:{QUOTED}|[^"])*[,;\t|])?"[^"]*(?:""[^"]*)*$')
_CLOSED_CELL = re.compile(rf'(?:{QUOTED}(?![^,;\t|])|[^"])*$')
_CELL_LINES = 20
# Fortran writes D or Q for E, and leaves the letter out before an exponent of three digits.
_NUMBER = re.compile(
    r"(?P<mantissa>[-+]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+))(?:[edq](?P<exponent>[-+]?\d+))?"
    r"|(?P<fortran>[-+]?\d?[.,]\d+)(?P<bare>[-+]\d{3})"
    r"|(?P<special>[-+]?(?:inf|infinity|nan))",
    re.IGNORECASE | re.ASCII,
)


def decode(data: bytes) -> str:
    """Return the text in UTF-8, -16 or -32, with or without a byte-order mark, or in a code page."""
    if data.startswith(_ARCHIVES):
        raise Unreadable("it is a workbook or an archive, not text", "Export it as CSV, or unpack it.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    encoding = encoding or _unmarked_encoding(data[:4096])
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise Unreadable(f"it is cut short, or not {encoding} text", "Save it again as UTF-8.") from None
        # Code pages agree on digits and separators, so the choice can garble only titles and comments.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    if "\0" in text:
        raise Unreadable("it holds binary data, not text", "Check that it is the right file, and intact.")
    return text


def _unmarked_encoding(start: bytes) -> str:
    """Tell the wide encodings by where their zero bytes fall, as most characters are ASCII."""
    zeros = tuple(2 * start[k::4].count(0) > len(start[k::4]) for k in range(4))
    wide: dict[tuple[bool, ...], str] = {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }
    return wide.get(zeros, "utf-8")


def lines(data: bytes) -> list[str]:
    """Return the lines, numbered as an editor does, with plain signs, quotes and spaces.

    A quoted cell that runs over several is joined to its first, and the others become comments.
    """
    text = decode(data).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    found = [line if line.isascii() else line.translate(_TYPOGRAPHY) for line in text.split("\n")]
    for k in (k for k, line in enumerate(found) if '"' in line and line.count('"') % 2 and _OPEN_CELL.match(line)):
        rest = found[k + 1 : k + _CELL_LINES]
        if last := next(
            (j for j, line in enumerate(rest, 1) if _CLOSED_CELL.match(" ".join([found[k], *rest[:j]]))), 0
        ):
            found[k : k + last + 1] = [" ".join(found[k : k + last + 1]), *"#" * last]
    return found


def without_text(line: str) -> str:
    """Return a line with one letter in place of each quoted cell that has any."""
    return re.sub(QUOTED, lambda cell: '"q"' if re.search(r"[^-+\d.,:/ eET\"]", cell[0]) else cell[0], line)


def split(line: str, separator: str) -> list[str]:
    """Return a line's cells, without their double quotes. They may have spaces round them."""
    if '"' not in line:
        return line.split() if separator == SPACES else line.split(separator)
    if separator == SPACES:
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell beyond the module's size limit, which is no number either
        return [line]


def bare(cell: str) -> str:
    """Return a cell without spaces round it, or the apostrophes that mark text in a spreadsheet."""
    return cell.strip().strip("'").strip()


def number(cell: str) -> float | None:
    """Return a cell's number, whether it has a decimal point or a decimal comma, or else None."""
    if cell.isascii() and "_" not in cell and "," not in cell:  # then Python reads no more than the pattern, and sooner
        try:
            return float(cell)
        except ValueError:
            pass
    match = _NUMBER.fullmatch(bare(cell))
    if match is None:
        return None
    if match["special"]:
        return float(match["special"])
    mantissa = (match["mantissa"] or match["fortran"]).replace(",", ".")
    return float(f"{mantissa}e{match['exponent'] or match['bare'] or 0}")
