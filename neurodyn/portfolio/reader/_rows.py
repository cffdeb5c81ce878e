"""A row of cells, and text split into rows."""

import csv
import itertools
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

# A file with this character in it has been refused.
BETWEEN = "\1"
_START = 200
_BARE = re.compile(r"[-+\d.eE\1]*")


class Exact(str):
    """A number that a spreadsheet stored as a number, so its point is a decimal point."""


class Row(NamedTuple):
    """A line of text stays one string, since a string for each cell takes eight times the room."""

    line: int
    packed: str | list[str]
    size: int

    @staticmethod
    def of(line: int, cells: list[str]) -> "Row":
        return Row(line, cells, len(cells))

    @property
    def cells(self) -> list[str]:
        return self.packed.split(BETWEEN) if isinstance(self.packed, str) else self.packed

    @property
    def filled(self) -> int:
        """The number of cells up to the last that holds something."""
        if isinstance(self.packed, list):
            return max((i + 1 for i, cell in enumerate(self.packed) if cell), default=0)
        text = self.packed.rstrip(BETWEEN)
        return self.size - (len(self.packed) - len(text)) if text else 0

    @property
    def is_bare(self) -> bool:
        """Whether it has no character but those of plain numbers."""
        return isinstance(self.packed, str) and _BARE.fullmatch(self.packed) is not None

    def cell(self, i: int) -> str:
        if i >= self.size:
            return ""
        if isinstance(self.packed, list):
            return self.packed[i]
        # The first cells are asked for most, and splitting would copy the rest of a long line.
        cells = self.packed[:_START].split(BETWEEN, i + 1)
        return cells[i] if len(cells) > i + 1 else self.packed.split(BETWEEN, i + 1)[i]


def cells_by_column(rows: list[Row], columns: list[int]) -> list[list[str]]:
    if len(columns) < 3:
        return [[row.cell(i) for row in rows] for i in columns]
    table = [row.cells for row in rows]
    return [[cells[i] if i < len(cells) else "" for cells in table] for i in columns]


def tidy(cell: str) -> str:
    cell = cell.strip()
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b-\u200f\u2060]", "", cell)).strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def split_rows(lines: Iterable[str], separator: str) -> list[Row]:
    rows, number, rest = [], 1, iter(lines)
    blanks = " \t".replace(separator, "")
    for line in rest:
        if '"' not in line and separator != " " and line.isascii():
            packed, used = line.replace(separator, BETWEEN), 1
            if blanks[0] in line or blanks[-1] in line:
                packed = BETWEEN.join(map(str.strip, packed.split(BETWEEN)))
        else:
            # A quoted cell may take further lines.
            ended = (more + "\n" for more in itertools.chain([line], rest))
            reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
            cells, used = next(reader), reader.line_num
            if used > 1 and any(c.count("\n") > 1 and re.search(r"\n\d", c) for c in cells):
                raise csv.Error(f"line {number}")
            simple = used == 1 and line.isascii() and "=" not in line
            packed = BETWEEN.join(map(str.strip if simple else tidy, cells))
        rows.append(Row(number, packed, packed.count(BETWEEN) + 1))
        number += used
    return rows
