"""From a file's bytes to rows of text: encodings, separators and spreadsheets."""

import codecs
import csv
import datetime
import io
import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ._dates import looks_like_date
from ._numbers import looks_like_number

MAX_BYTES = 50_000_000
_NOT_A_TABLE = "it is not a table: the formats are CSV, TSV and xlsx."
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    rows: list[Row]
    separator: str
    description: str


class Exact(str):
    """A number that a spreadsheet stored as a number, so its point is a decimal point."""


def option(name: str, value: str) -> str:
    """How to pass a reader's option, from Python and from the command."""
    return f"{name}={value} (--{name.replace('_', '-')} on the command line)"


def read_grid(path: Path, encoding: str | None, sheet: str | None) -> Grid:
    with open(path, "rb") as file:
        data = b"" if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
    if max(len(data), path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"it is too large: the limit is {MAX_BYTES // 10**6} MB.")
    if data.startswith(b"PK\x03\x04"):
        return _spreadsheet(data, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    if data.startswith((b"\x89PNG", b"%PDF", b"\xff\xd8", b"\x1f\x8b", b"PAR1")):
        raise ValueError(_NOT_A_TABLE)
    text, name = _decode(data, encoding)
    if not text.strip():
        raise ValueError("it is empty.")
    if re.search(r"[\x00-\x08]", text) or text.lstrip()[:1] in "<{":
        raise ValueError(_NOT_A_TABLE)
    head = text[:50_000]
    separator = max(_SEPARATORS, key=lambda mark: _score(head, mark))
    try:
        return Grid(
            _split(text, separator), separator, f"{name} text split at {_SEPARATORS[separator]}"
        )
    except csv.Error as error:
        raise ValueError(f"a quotation mark is not closed ({error}).") from None


def _decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if marked is None and data[:200].count(0) > len(data[:200]) / 4:
        marked = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    # A code page changes only the names, so the commonest is assumed, and the notes say so.
    names = [encoding or marked] if encoding or marked else ["utf-8", "cp1252", "latin-1"]
    for name in map(str, names):
        try:
            return data.decode(name).replace("\ufeff", "").rstrip("\x00\x1a"), name
        except UnicodeDecodeError:
            continue
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding.") from None
    raise ValueError(f"it is not {names[0]} text. Pass {option('encoding', 'NAME')}.")


def _tidy(cell: str) -> str:
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b-\u200f\u2060]", "", cell)).strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _split(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows, line = [], 1
    for cells in reader:
        if any(cell.count("\n") > 1 and re.search(r"\n\d", cell) for cell in cells):
            raise csv.Error(f"line {line}")
        rows.append(Row(line, [_tidy(cell) for cell in cells]))
        line = reader.line_num + 1
    return rows


def _score(text: str, separator: str) -> int:
    """The right separator leaves the most cells that are dates or numbers."""
    try:
        rows = [row.cells for row in _split(text, separator) if len(row.cells) > 1]
    except csv.Error:
        return text.count(separator)
    broken = lambda cell: separator in ", " and bool(re.search("[;\t|]|^,|,$", cell))
    value = lambda cell: looks_like_number(cell) + 2 * looks_like_date(cell) - 3 * broken(cell)
    return sum(value(cell) for cells in rows for cell in cells)


def _spreadsheet(data: bytes, sheet: str | None) -> Grid:
    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        sheets = (
            {}
            if size > 4 * MAX_BYTES
            else pd.read_excel(
                io.BytesIO(data),
                None,
                header=None,
                dtype=object,
                engine="openpyxl",
                na_filter=False,
            )
        )
    except Exception as error:  # openpyxl raises many kinds for a damaged file.
        raise ValueError(f"it is not a readable xlsx workbook ({error}).") from None
    if not sheets:
        raise ValueError(f"it is too large: the limit is {4 * MAX_BYTES // 10**6} MB unpacked.")
    grids = {
        str(name): [
            Row(i + 1, [_text(cell) for cell in cells]) for i, cells in enumerate(table.to_numpy())
        ]
        for name, table in sheets.items()
    }
    numeric = lambda rows: sum(any(map(looks_like_number, row.cells)) for row in rows[:100]) >= 3
    fitting = [name for name in grids if name == sheet or (sheet is None and numeric(grids[name]))]
    if len(fitting) != 1:
        raise ValueError(
            f"its sheets are {list(grids)}. Choose one with {option('sheet', 'NAME')}."
        )
    return Grid(grids[fitting[0]], "", f"sheet {fitting[0]!r} of a workbook")


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Exact(cell)
    return _tidy(str(cell))
