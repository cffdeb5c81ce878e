"""From a file's bytes to rows of text: its format, its encoding and its separator."""

import csv
import io
import itertools
import re
from pathlib import Path
from typing import NamedTuple

import chardet

from ._dates import looks_like_date
from ._numbers import is_plain_number, looks_like_number
from ._options import option
from ._rows import Row, split_rows
from ._workbook import read_sheet

_MOST_BYTES, _MOST_WORKBOOK_BYTES, _MOST_LINES = 500_000_000, 50_000_000, 5_000_000
_TOO_LARGE = (
    f"it is too large: the limits are {_MOST_BYTES // 10**6} MB and {_MOST_LINES:,} lines, or "
    f"{_MOST_WORKBOOK_BYTES // 10**6} MB for a workbook."
)
_NOT_A_TABLE = "it is not a table: the formats are CSV, TSV and xlsx."
# A table has too few words to tell one 8-bit code page from another, and a wrong one turns £ and €
# into letters. So only the Western one is a candidate.
_ENCODINGS = (
    *("ascii", "utf-8", "utf-8-sig"),
    *("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"),
    *("cp1252", "latin-1", "gb18030", "cp932", "cp949"),
)
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
# A header may be <DATE>,<OPEN>, but it closes no tag.
_MARKUP = re.compile(r"\s*(?:\{|<[!?]|<html|<.*(?:</|/>))", re.IGNORECASE | re.DOTALL)
# The separator is told from the first cells of the first lines.
_HEAD, _HEAD_LINES, _LEAST_HEAD_LINES, _HEAD_CELLS = 50_000, 300, 10, 40


class CellGrid(NamedTuple):
    """`caveat` is for text in a code page that was detected, and so may be the wrong one."""

    rows: list[Row]
    separator: str
    description: str
    caveat: str = ""


def read_grid(path: Path, encoding: str | None, sheet: str | None) -> CellGrid:
    if (size := path.stat().st_size) > _MOST_BYTES:
        raise ValueError(_TOO_LARGE)
    with open(path, "rb") as file:
        data = file.read(size if path.is_file() else _MOST_BYTES + 1)  # A pipe has no size.
    workbook = data.startswith(b"PK\x03\x04")
    if len(data) > (_MOST_WORKBOOK_BYTES if workbook else _MOST_BYTES):
        raise ValueError(_TOO_LARGE)
    if workbook:
        rows, name = read_sheet(data, sheet)
        return CellGrid(rows, "", f"sheet {name!r} of a workbook")
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    text, name = _decode(data, encoding)
    del data
    lines = _lines(text)
    del text
    rows, separator = _rows(lines)
    grid = CellGrid(rows, separator, f"{name} text, separated by {_SEPARATORS[separator]}")
    if encoding or name.startswith(("utf", "ascii")):
        return grid
    advice = f"If names or signs are garbled, pass {option('encoding', 'NAME')}."
    return grid._replace(caveat=f"The encoding, {name}, is a guess. {advice}")


def _decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, with every line ended by a line feed, and the name of its encoding."""
    size = len(data.rstrip(b"\0")) or 1  # NUL padding would pass for a binary file.
    name = (
        encoding or chardet.detect(data, max_bytes=size, include_encodings=_ENCODINGS)["encoding"]
    )
    ask = f"pass {option('encoding', 'NAME')}."
    if name is None:
        raise ValueError(f"{_NOT_A_TABLE} If it is text after all, {ask}")
    try:
        return io.TextIOWrapper(io.BytesIO(data), name).read(), name.lower()
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding.") from None
    except UnicodeError:
        raise ValueError(f"it is not {name} text: {ask}") from None


def _lines(text: str) -> list[str]:
    # Files that were joined may each have a byte order mark. Padding at the end is harmless.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if not text or text.isspace():
        raise ValueError("it is empty.")
    if text.count("\n") > _MOST_LINES:
        raise ValueError(_TOO_LARGE)
    if found := [at for code in range(9) if (at := text.find(chr(code))) >= 0]:
        line, control = text.count("\n", 0, min(found)) + 1, text[min(found)]
        what = "a NUL byte" if control == "\0" else f"the control character {control!r}"
        raise ValueError(
            f"line {line} holds {what}, so the file is damaged there. Mend it, or fetch it again."
        )
    return text.split("\n")


def _rows(lines: list[str]) -> tuple[list[Row], str]:
    ends = itertools.accumulate(map(len, lines[:_HEAD_LINES]))
    head = lines[: max(_LEAST_HEAD_LINES, sum(end < _HEAD for end in ends))]
    text = "\n".join(head)
    if _MARKUP.match(text[:_HEAD]):
        raise ValueError(_NOT_A_TABLE)
    # One that is absent scores 0, which may be the best.
    separator = max(_SEPARATORS, key=lambda mark: _score(head, mark) if mark in text else 0)
    try:
        return split_rows(lines, separator), separator
    except csv.Error as error:
        raise ValueError(f"a quotation mark is not closed ({error}).") from None


def _score(lines: list[str], separator: str) -> int:
    """The right separator leaves the most cells that are dates or numbers.

    `csv.Sniffer` only counts characters, so decimal commas and rows of unequal length mislead it.
    """
    try:
        rows = [row.cells[:_HEAD_CELLS] for row in split_rows(lines, separator) if row.size > 1]
    except csv.Error:
        return sum(line.count(separator) for line in lines)
    broken = lambda cell: separator in ", " and bool(re.search("[;\t|]|^,|,$", cell))
    value = lambda cell: looks_like_number(cell) + 2 * looks_like_date(cell) - 3 * broken(cell)
    return sum(is_plain_number(cell) or value(cell) for cells in rows for cell in cells)
