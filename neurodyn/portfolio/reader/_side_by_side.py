"""Series pasted side by side, each with its own column of dates."""

import itertools
from typing import NamedTuple

import numpy as np

from ._dates import looks_like_date, readings
from ._find_table import date_column, top_columns
from ._numbers import looks_like_number
from ._rows import Row
from ._words import is_field, names_dates, says


class Block(NamedTuple):
    """`offset` is its first column's place in the file, and `dates` counts from there."""

    rows: list[Row]
    dates: int | None
    offset: int


def find_blocks(rows: list[Row]) -> list[Block]:
    columns = top_columns(rows)
    main = date_column(columns)
    whole = [Block(rows, main, 0)]
    if main is None:
        return whole
    dated = [i for i, cells in enumerate(columns) if i == main or _own_dates(cells, columns[main])]
    numeric = lambda i: i not in dated and any(map(looks_like_number, columns[i]))
    if len(dated) < 2:
        return whole
    # Dates belong to the numbers on their right, unless every run of numbers ends in dates.
    edges = [-1, *dated, len(columns)]
    holds = [any(map(numeric, range(a + 1, b))) for a, b in itertools.pairwise(edges)]
    if all(holds[:-1]) and not holds[-1]:
        cuts = [0, *(i + 1 for i in dated[:-1])]
    else:
        runs = zip(dated, edges[2:], strict=True)
        pairs = [(i, end) for i, end in runs if _series_in(columns[i + 1 : end])]
        # Of date columns that stand together, such as a trade's and its settlement's, the first.
        dated = [next(k for k in dated if not any(map(numeric, range(k, i)))) for i, _ in pairs]
        cuts = [0, *dated[1:]]
    if len(dated) < 2:
        return whole
    table = [row.cells for row in rows]
    own = lambda i: [c[i] for c in table if i < len(c) and c[i][:1].isdigit()]
    if len(set(own(dated[0]))) * 2 <= len(own(dated[0])) and not _long_too(columns, cuts):
        return whole
    blocks = []
    for at, start, end in zip(dated, cuts, [*cuts[1:], len(columns)], strict=True):
        part = [Row.of(row.line, cells[start:end]) for row, cells in zip(rows, table, strict=True)]
        blocks.append(Block([row for row in part if row.filled], at - start, start))
    return blocks


def _long_too(columns: list[list[str]], cuts: list[int]) -> bool:
    """Whether the second block is laid out as the first is."""
    return columns[cuts[0]][:1] == columns[cuts[1]][:1]


def _series_in(columns: list[list[str]]) -> bool:
    """Whether any column has numbers, and is not known to be a dividend or the like."""
    extra = lambda name: is_field(name) and not says(name)
    return any(any(map(looks_like_number, cells)) and not extra(cells[0]) for cells in columns)


def _own_dates(cells: list[str], main: list[str]) -> bool:
    """Whether a column holds distinct dates, written as those of the main column are."""
    written = looks_like_date(main[-1]) or looks_like_date(main[len(main) // 2])
    dated = looks_like_date if written else readings
    if not cells or not (dated(cells[-1]) or dated(cells[len(cells) // 2])):
        return False
    dates = [cell for cell in cells if readings(cell) and looks_like_date(cell) == written]
    if len(dates) < 2 or len(dates) < len(cells) - 10 or len(set(dates)) < 0.9 * len(dates):
        return False
    if written or cells[0] == main[0] and not looks_like_number(cells[0]) or names_dates(cells[0]):
        return True
    # Bare numbers might be prices, so they must run one way and meet the main column's dates.
    if not all(map(str.isdigit, dates)):
        return False
    steps = np.diff(np.array(dates, float))
    return bool((steps > 0).all() or (steps < 0).all()) and len(set(dates) & set(main)) > 1
