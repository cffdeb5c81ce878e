"""One sheet of an xlsx workbook, as rows of text."""

import datetime
import io
import zipfile

import pandas as pd

from ._numbers import looks_like_number
from ._options import option
from ._rows import Exact, Row, tidy

_MOST_UNPACKED = 200_000_000


def read_sheet(data: bytes, sheet: str | None) -> tuple[list[Row], str]:
    """The rows, and the sheet's name."""
    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        sheets = (
            {}
            if size > _MOST_UNPACKED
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
        raise ValueError(f"it is too large: the limit is {_MOST_UNPACKED // 10**6} MB unpacked.")
    grids = {
        str(name): [
            Row.of(i + 1, [_text(cell) for cell in cells])
            for i, cells in enumerate(table.to_numpy())
        ]
        for name, table in sheets.items()
    }
    numeric = lambda rows: sum(any(map(looks_like_number, row.cells)) for row in rows[:100]) >= 3
    fitting = [name for name in grids if name == sheet or (sheet is None and numeric(grids[name]))]
    if len(fitting) != 1:
        raise ValueError(
            f"its sheets are {list(grids)}. Choose one with {option('sheet', 'NAME')}."
        )
    return grids[fitting[0]], fitting[0]


def _text(cell: object) -> str:
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return Exact(cell)
    return tidy(str(cell))
