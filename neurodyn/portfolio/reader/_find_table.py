"""Finding the table among titles, footers and empty rows."""

import re
from typing import NamedTuple

from ._dates import looks_like_date, readings
from ._grid import Row
from ._numbers import is_gap, looks_like_number

_DATE_NAMES = re.compile(
    r"date|datum|time|day$|month|year|jahr|period|fecha|^data$|^dt$|caldt", re.IGNORECASE
)


class Body(NamedTuple):
    """`above` is every row over the data. `dates` is their column, or None if there are none."""

    above: list[Row]
    rows: list[Row]
    dates: int | None
    skipped: list[int]


def _holds_numbers(cells: list[str]) -> bool:
    return any(map(looks_like_number, cells))


def find_body(rows: list[Row]) -> Body:
    rows = [row for row in rows if any(row.cells) and not row.cells[0].startswith("# ")]
    width = max((len(row.cells) for row in rows), default=0)
    if width > 20 * len(rows) + 20_000:
        raise ValueError("it is not a table.")
    rows = _upright(rows, width)
    cell = lambda row, i: row.cells[i] if i < len(row.cells) else ""
    column = _date_column(rows)
    if column is None:
        is_data = lambda row: (
            _holds_numbers(row.cells)
            and all(looks_like_number(c) or is_gap(c) for c in row.cells[1:])
            and len(row.cells) * 2 > width
        )
    else:
        is_data = lambda row: (
            bool(readings(cell(row, column))) or looks_like_date(cell(row, column))
        )
    flags = [is_data(row) for row in rows]
    # A title may be a date too, but it has no values beside it.
    values = lambda row: [c for i, c in enumerate(row.cells) if i != column]
    first = next(
        (i for i, row in enumerate(rows) if flags[i] and _holds_numbers(values(row))), None
    )
    if first is None:
        raise ValueError("it has no rows of numbers.")
    while first and flags[first - 1] and len(rows[first - 1].cells) == len(rows[first].cells):
        first -= 1

    kept, skipped, seen = [], [], set()
    last = max(i for i, flag in enumerate(flags) if flag)
    for i in range(first, len(rows)):
        row = rows[i]
        if flags[i]:
            kept.append(row)
            seen.add(cell(row, column or 0))
        elif i < last and _new_table(
            column is None,
            rows[first - 1],
            row,
            cell(rows[flags.index(True, i)], column or 0),
            seen,
        ):
            skipped += [row.line for row in rows[i:]]
            break
        elif (
            _holds_numbers(values(row))
            and row.cells != rows[first - 1].cells
            and (i < last or re.match(r"\d", cell(row, column or 0)))
        ):
            raise ValueError(
                f"line {row.line} has numbers, but {cell(row, column or 0)!r} is not a date."
            )
        else:
            skipped.append(row.line)
    return Body(rows[:first], kept, column, skipped)


def _new_table(undated: bool, header: Row, row: Row, next_date: str, seen: set[str]) -> bool:
    """A second header begins another table, unless it repeats the first and the dates go on."""
    filled = lambda row: [cell for cell in row.cells if cell]
    if row.cells == header.cells:
        counted = undated or next_date.isdigit() and len(next_date) not in map(len, seen)
        return counted or (
            next_date in seen and not any(re.match("(?i)ticker|symbol", c) for c in row.cells)
        )
    return (
        len(filled(row)) > 1
        and len(filled(row)) >= len(filled(header)) - 1
        and not _holds_numbers(row.cells)
        and not all(map(is_gap, row.cells))
    )


def _upright(rows: list[Row], width: int) -> list[Row]:
    """Turn a table whose dates run across the page."""
    for i, row in enumerate(rows[:20]):
        if sum(map(looks_like_date, row.cells)) >= max(3, width - 2):
            full = [row.cells + [""] * (width - len(row.cells)) for row in rows[i:]]
            return [Row(j + 1, list(cells)) for j, cells in enumerate(zip(*full, strict=True))]
    return rows


def _date_column(rows: list[Row]) -> int | None:
    sample = rows[:300]
    width = max((len(row.cells) for row in sample), default=0)
    columns = [
        [row.cells[i] for row in sample if i < len(row.cells) and row.cells[i]]
        for i in range(width)
    ]
    counts = [sum(map(looks_like_date, cells)) for cells in columns]
    numeric = max((sum(map(looks_like_number, cells)) for cells in columns), default=0)
    if counts and max(counts) >= max(2, numeric / 4):
        return counts.index(max(counts))
    first = next((i for i, cells in enumerate(columns) if cells), 0)
    for i, cells in enumerate(columns):
        numbers = [cell for cell in cells if looks_like_number(cell)]
        words = [cell for cell in cells[:20] if not looks_like_number(cell)]
        named = any(_DATE_NAMES.search(word) and len(word) < 20 for word in words)
        # Without a name, only whole numbers that run one way are dates and not prices.
        run = numbers[:12]
        steady = (
            (i == first or not words)
            and all(map(str.isdigit, run))
            and run in (sorted(set(run)), sorted(set(run))[::-1])
        )
        if (
            len(numbers) > 1
            and (named or steady)
            and sum(bool(readings(cell)) for cell in numbers) >= 0.9 * len(numbers)
        ):
            return i
    return None
