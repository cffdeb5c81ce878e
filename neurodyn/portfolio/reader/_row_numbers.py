"""Columns that only count the rows, even after those were filtered or sorted."""

import numpy as np

from ._columns import Columns
from ._evidence import finite, is_whole
from ._options import option
from ._words import is_unnamed, names_rows

# A count, once sorted, goes up by one in this share of its steps.
_BY_ONES = 0.6
_LEAST_ROWS = 8


def mark_row_numbers(table: Columns) -> None:
    free, left = table.free, table.free
    starts = table.values.numbers[:5, free]
    for k in np.flatnonzero((starts == np.round(starts)).all(0)):
        if table.names[i := free[k]] not in table.options.assets and _counts(table, i, left):
            table.roles[i] = "row number"
            left.remove(i)


def _counts(table: Columns, i: int, free: list[int]) -> bool:
    known, name, dates = finite(table.values.numbers[:, i]), table.names[i], table.body.dates
    if len(known) < 3 or not is_whole(known) or known.min() < 0:
        return False
    gaps, sorted_gaps = np.diff(known), np.diff(np.sort(known))
    if known[0] <= 1 and (gaps == 1).all():
        return True
    if len(free) < 2:
        return False
    monotone = bool((gaps > 0).all() or (gaps < 0).all())
    dense = bool(np.mean(sorted_gaps == 1) >= _BY_ONES and sorted_gaps.all())
    # An index stands before all else, where no asset would: the values follow their dates.
    before = i == free[0] and (dates is None or i < dates <= free[-1])
    nameless = is_unnamed(name) and any(table.names)
    if before and nameless:
        return monotone or dense or dates is not None
    if table.options.wide or not (monotone or dense):
        return False
    if before and (dates is not None or names_rows(name) or (dense and not any(table.names))):
        return True
    if dense and (names_rows(name) or nameless):
        return True
    return dense and len(known) >= _LEAST_ROWS and _among_prices(table, i, free, known)


def _among_prices(table: Columns, i: int, free: list[int], known: np.ndarray) -> bool:
    """A named column that stands among the assets, and counts by ones."""
    if known.min() <= 1:
        return True
    if all(is_whole(table.values.numbers[:, j]) for j in free):
        return False
    # A made-up price may rise by one each day. With gaps in it, it is more like a count.
    if (np.abs(np.diff(known)) == 1).all() or table.options.assets or table.options.column:
        table.remarks.append(f"{table.label(i)!r} counts by ones, but was taken for values.")
        return False
    raise ValueError(
        f"column {table.label(i)!r} is whole and mostly counts by ones, so it may be row numbers. "
        f"Leave it out with {option('ignore', '[...]')}, or keep it with {option('wide', 'True')}."
    )
