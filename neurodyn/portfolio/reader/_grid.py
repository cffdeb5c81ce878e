"""From a file's bytes to rows of text: its format and its separator."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ._dates import looks_like_date
from ._encoding import encodings
from ._numbers import is_plain_number, looks_like_number
from ._rows import Row, split_rows
from ._workbook import read_sheet

_MOST_BYTES, _MOST_WORKBOOK_BYTES, _MOST_LINES = 500_000_000, 50_000_000, 5_000_000
_TOO_LARGE = (
    f"it is too large: the limits are {_MOST_BYTES // 10**6} MB and {_MOST_LINES:,} lines, or "
    f"{_MOST_WORKBOOK_BYTES // 10**6} MB for a workbook."
)
_NOT_A_TABLE = "it is not a table: the formats are CSV, TSV and xlsx."
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
# A header may be <DATE>,<OPEN>, but it closes no tag.
_MARKUP = re.compile(r"\s*(?:\{|<[!?]|<html|<.*(?:</|/>))", re.IGNORECASE | re.DOTALL)
_CONTROLS = "".join(map(chr, range(9)))
_PIECE = 2**18
# The separator is told from the first cells of the first lines.
_HEAD, _HEAD_LINES, _LEAST_HEAD_LINES, _HEAD_CELLS = 50_000, 300, 10, 40


class Grid(NamedTuple):
    """`guessed` is whether nothing but the names showed the encoding."""

    rows: list[Row]
    separator: str
    description: str
    guessed: bool = False


def read_grid(path: Path, encoding: str | None, sheet: str | None) -> Grid:
    with open(path, "rb") as opened:
        # A pipe has no size and cannot be read twice.
        file = opened if path.is_file() else io.BytesIO(opened.read(_MOST_BYTES + 1))
        size, start = file.seek(0, io.SEEK_END), file.read(file.seek(0) + 8)
        workbook = start.startswith(b"PK\x03\x04")
        if size > (_MOST_WORKBOOK_BYTES if workbook else _MOST_BYTES):
            raise ValueError(_TOO_LARGE)
        if workbook:
            rows, name = read_sheet(start + file.read(), sheet)
            return Grid(rows, "", f"sheet {name!r} of a workbook")
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(
                "it is an old .xls workbook, or has a password. Save it as .xlsx or CSV."
            )
        if start.startswith((b"\x89PNG", b"%PDF", b"\xff\xd8", b"\x1f\x8b", b"PAR1")):
            raise ValueError(_NOT_A_TABLE)
        for name, guessed in encodings(file, encoding):
            with contextlib.suppress(UnicodeError):
                rows, separator = _rows(_lines(file, name))
                description = f"{name} text, separated by {_SEPARATORS[separator]}"
                return Grid(rows, separator, description, guessed)
    raise ValueError(_NOT_A_TABLE)


def _rows(lines: Iterator[str]) -> tuple[list[Row], str]:
    first = list(itertools.islice(lines, _HEAD_LINES))
    ends = itertools.accumulate(map(len, first))
    head = first[: max(_LEAST_HEAD_LINES, sum(end < _HEAD for end in ends))]
    text = "\n".join(head)
    if _MARKUP.match(text[:_HEAD]):
        raise ValueError(_NOT_A_TABLE)
    # One that is absent scores 0, which may be the best.
    separator = max(_SEPARATORS, key=lambda mark: _score(head, mark) if mark in text else 0)
    try:
        rows = split_rows(itertools.chain(first, lines), separator)
    except csv.Error as error:
        raise ValueError(f"a quotation mark is not closed ({error}).") from None
    if not text.strip() and not any(row.filled for row in rows):
        raise ValueError("it is empty.")
    return rows, separator


def _lines(file: BinaryIO, encoding: str) -> Iterator[str]:
    """A piece at a time, so that the file is in memory only once, as rows."""
    file.seek(0)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), True)
    pieces = (decoder.decode(data) for data in iter(lambda: file.read(_PIECE), b""))
    count, unended = 0, [""]
    for piece in pieces:
        piece = piece.replace("\ufeff", "")
        if found := [piece.index(control) for control in _CONTROLS if control in piece]:
            piece, rest = piece[: min(found)], piece[min(found) :]
            # Padding at the end of a file is harmless.
            if any(more.strip("\0\x1a") for more in itertools.chain([rest], pieces)):
                raise ValueError(_damage(piece, rest, count))
        first, *others = piece.split("\n")
        unended.append(first)
        if (count := count + len(others)) > _MOST_LINES:
            raise ValueError(_TOO_LARGE)
        if others:
            yield "".join(unended)
            yield from others[:-1]
            unended = others[-1:]
    yield ("".join(unended) + decoder.decode(b"", True)).rstrip("\n\x1a")


def _damage(before: str, rest: str, lines: int) -> str:
    binary = sum(map(rest[:2_000].count, _CONTROLS[1:])) > 3
    if not lines and (binary or not re.search(r"\d.*\n", before + rest[:2_000])):
        return _NOT_A_TABLE
    what = "a NUL byte" if rest[0] == "\0" else f"the control character {rest[0]!r}"
    line = lines + before.count("\n") + 1
    return f"line {line} holds {what}, so the file is damaged there. Mend it, or fetch it again."


def _score(lines: list[str], separator: str) -> int:
    """The right separator leaves the most cells that are dates or numbers."""
    try:
        rows = [row.cells[:_HEAD_CELLS] for row in split_rows(lines, separator) if row.size > 1]
    except csv.Error:
        return sum(line.count(separator) for line in lines)
    broken = lambda cell: separator in ", " and bool(re.search("[;\t|]|^,|,$", cell))
    value = lambda cell: looks_like_number(cell) + 2 * looks_like_date(cell) - 3 * broken(cell)
    return sum(is_plain_number(cell) or value(cell) for cells in rows for cell in cells)
