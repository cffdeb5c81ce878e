"""The cells of a table as a matrix of numbers, and which mark is the decimal one."""

import csv
import functools
import io

import numpy as np
import pandas as pd

from ._numbers import GAP_CODES, decimal_evidence, parse_number
from ._options import option
from ._rows import BETWEEN, Exact, Row, cells_by_column

# A block at a time, so that the parser's own memory does not grow with the file.
_BLOCK_CELLS, _SAMPLE_CELLS = 1_500_000, 1_000
_COMMON_GAPS = ["", "NA", "N/A", "NaN", "nan", "null", "#N/A", "-"]
# A quoted cell may hold a line break, but never this.
_ROW_END = "\2"


class Values:
    """`numbers` has NaN for a gap, and infinity for a cell that is not a number.

    The decimal mark is at first the one that most of a sample shows. `settle` checks it against
    the columns that are used.
    """

    def __init__(self, rows: list[Row], width: int, skip: set[int], decimal: str | None) -> None:
        self.rows, self.width, self.given = rows, width, decimal
        columns = [i for i in range(width) if i not in skip]
        self.numbers = np.full((len(rows), width), np.nan, order="F")
        self.percent = np.zeros((len(rows), width), bool, order="F")
        shown = [mark for cell in self._sample(columns) for mark in decimal_evidence([cell])]
        self._parse(columns, decimal or max(".,", key=shown.count))

    def _sample(self, columns: list[int]) -> list[str]:
        stride = max(1, len(self.rows) * len(columns) // _SAMPLE_CELLS)
        return self._cells(self.rows[::stride], columns)

    def _cells(self, rows: list[Row], columns: list[int]) -> list[str]:
        every = (row.cells for row in rows)
        cells = (row[i] if i < len(row) else "" for row in every for i in columns)
        return list(dict.fromkeys(cell for cell in cells if not isinstance(cell, Exact)))

    def _parse(self, columns: list[int], decimal: str) -> None:
        self.decimal, self._unusual = decimal, {i: {} for i in columns}
        slowly = functools.lru_cache(4096, typed=True)(functools.partial(_number, decimal=decimal))
        size = max(1, _BLOCK_CELLS // self.width)
        for first in range(0, len(self.rows) if columns else 0, size):
            rows, span = self.rows[first : first + size], slice(first, first + size)
            rest = []
            for i, column in zip(
                columns, _by_pandas(rows, self.width, columns, decimal), strict=True
            ):
                # Before 3.1, pandas counts leading zeros among the 17 digits that it keeps.
                if column.dtype.kind in "fi" and not 0 < abs(column[-1]) < 1e-6:
                    self.numbers[span, i] = column
                else:
                    rest.append(i)
            for i, cells in zip(rest, cells_by_column(rows, rest), strict=True):
                self.numbers[span, i] = list(map(slowly, cells))
                self.percent[span, i] = ["%" in cell for cell in cells]
                odd = (c for c in cells if "," in c or c.count(".") > (decimal == "."))
                self._unusual[i] |= dict.fromkeys(c for c in odd if not isinstance(c, Exact))
        if (low := self.numbers <= max(GAP_CODES)).any():
            own = self.numbers[low]
            self.numbers[low] = np.where(np.isin(own, GAP_CODES), np.nan, own)

    def settle(self, columns: list[int], separator: str) -> np.ndarray:
        """The numbers in these columns. It raises if any cell of them is in doubt."""
        if self.given is None and (decimal := self._decimal(columns, separator)) != self.decimal:
            self._parse(sorted(columns), decimal)
        numbers = self.numbers[:, columns]
        if (bad := np.isinf(numbers)).any():
            i, j = np.argwhere(bad)[0]
            line, cell = self.rows[i].line, self.rows[i].cell(columns[j])
            raise ValueError(f"line {line} has {cell!r}, which is not a number.")
        return numbers

    def _decimal(self, columns: list[int], separator: str) -> str:
        # A cell that was read quickly cannot contradict the mark that it was read with.
        unusual = [cell for i in columns for cell in self._unusual[i]]
        found = decimal_evidence([*self._sample(columns), *unusual])
        pointed = separator == "," and self.decimal == "." and not unusual
        if self.decimal not in found and not pointed:
            found = decimal_evidence(self._cells(self.rows, columns))
        ask = f"Say which is the decimal mark with {option('decimal', 'MARK')}."
        if "." in found and "," in found:
            raise ValueError(f"it has numbers like both {found['.']!r} and {found[',']!r}. {ask}")
        if "," in found or "." in found or "?" not in found:
            return "," if "," in found else "."
        mark = "," if "," in found["?"] else "."
        if separator == "," and mark == ".":
            return mark
        # If every number is like 1.234, either reading gives prices in the same proportions.
        exact = not separator and any(
            isinstance(row.cell(i), Exact) for row in self.rows for i in columns
        )
        other = "," if mark == "." else "."
        if not ("none" in found or exact or other in "".join(self._cells(self.rows, columns))):
            return mark
        raise ValueError(f"{found['?']!r} may have three decimals or be in thousands. {ask}")


def _by_pandas(
    rows: list[Row], width: int, columns: list[int], decimal: str
) -> np.ndarray | list[np.ndarray]:
    """An array for each column: of numbers, if it has only plain ones and gaps."""
    lines = (
        row.packed if isinstance(row.packed, str) else BETWEEN.join(row.packed) for row in rows
    )
    data = _ROW_END.join([BETWEEN.join(map(str, range(width))), *lines, ""]).encode(
        errors="replace"
    )
    table = pd.read_csv(
        io.BytesIO(data),
        sep=BETWEEN,
        lineterminator=_ROW_END,
        quoting=csv.QUOTE_NONE,
        usecols=columns,
        index_col=False,
        decimal=decimal,
        na_values=_COMMON_GAPS,
        keep_default_na=False,
        skip_blank_lines=False,
        low_memory=False,
    )
    if all(dtype.kind in "fi" for dtype in set(table.dtypes)):
        return table.to_numpy(float).T
    return [column.to_numpy() for _, column in table.items()]


def _number(cell: str, decimal: str) -> float:
    value = parse_number(cell, "." if isinstance(cell, Exact) else decimal)
    return np.inf if value is None else value
