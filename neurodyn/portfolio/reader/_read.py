"""From files of prices or returns to one table of returns."""

import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..._text import plain
from ._combine import combine, naming
from ._options import Options, option
from ._sheet import WARNING, Sheet, read_sheets


def read_returns(
    *paths: str | os.PathLike,
    kind: str | None = None,
    units: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    column: str | int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    assets: list[str] | None = None,
    asset_column: str | int | None = None,
    ignore: Sequence[str | int] | None = None,
    wide: bool = False,
    newest_first: bool | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Read prices or returns from CSV, TSV or xlsx files.

    The result holds simple returns as fractions: a column for each asset, and a row for each period
    in which every asset has one, oldest first. What each file and each column was taken to be, what
    was dropped, and any jump that looks like a split, are written to standard error and kept in
    `.attrs["notes"]`. `.attrs["columns"]` has each column's file, position, name and role. The
    options are needed only when a file is ambiguous, and then the error names the one to give.

    Args:
        paths: Files, or folders of them.
        kind: "prices", "returns" or "log-returns".
        units: For returns, "percent" or "fraction".
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        column: The field to use from a table of quotes, by name or by position from 1. By default
            the adjusted close, or the close.
        sheet: The sheet of a workbook.
        encoding: The text encoding. By default it is detected.
        assets: Keep only these, so that one listed late does not shorten the rest.
        asset_column: In a long table, the column that names the assets.
        ignore: Columns to leave out, by name or position.
        wide: Take each named column of numbers for an asset, whatever it looks like.
        newest_first: The order of a table that has no dates, or none that can be read.
        quiet: Do not write the notes. Those that are warnings go to Python's `warnings`.
    """
    kept, ignored = _listed(assets), _listed(ignore)
    reading = (kind, units, date_order, decimal, column, sheet, encoding)
    options, sheets = Options(*reading, kept, asset_column, ignored, wide, newest_first), []
    for path in _files(paths):
        with naming(path):
            sheets += read_sheets(path, options)
    for name in ignored:
        if not any(name in sheet.columns.ignored for sheet in sheets):
            raise ValueError(f"There is no column {name!r} to ignore.")
    returns, notes = _settle_dates(sheets, kept)
    returns.attrs["notes"] = notes = [plain(note) for note in notes]
    returns.attrs["columns"] = [
        dict(file=sheet.path.name, position=place, name=name, role=role)
        for sheet in sheets
        for place, name, role in sheet.roles
    ]
    if not quiet:
        print(*notes, sep="\n", file=sys.stderr)
    for note in notes if quiet else ():
        if WARNING in note:
            warnings.warn(note.replace(WARNING, "", 1), stacklevel=2)
    return returns


def _listed(names: str | int | Iterable[str | int] | None) -> tuple:
    return () if names is None else (names,) if isinstance(names, str | int) else tuple(names)


def _files(paths: tuple) -> list[Path]:
    files = []
    for item in paths:
        for path in map(Path, item if isinstance(item, list | tuple) else [item]):
            inside = sorted(path.iterdir()) if path.is_dir() else None
            kinds = (".csv", ".tsv", ".xlsx")
            files += [path] if inside is None else [p for p in inside if p.suffix.lower() in kinds]
    if not files:
        raise ValueError("There is no CSV, TSV or xlsx file to read.")
    return files


def _settle_dates(
    sheets: list[Sheet], assets: Sequence[str] | None
) -> tuple[pd.DataFrame, list[str]]:
    """Read the files in each order that their dates allow. If the returns differ, ask."""
    unsure = [sheet for sheet in sheets if len(sheet.dates) > 1]
    if not unsure:
        return combine(sheets, "", assets)
    results, errors = [], []
    for order in dict.fromkeys(order for sheet in unsure for order in sheet.dates):
        try:
            results.append(combine(sheets, order, assets))
        except ValueError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    if errors or any(not np.array_equal(results[0][0], other) for other, _ in results):
        body = unsure[0].body
        example = body.rows[min(1, len(body.rows) - 1)].cell(body.dates or 0)
        raise ValueError(
            f"Cannot read {unsure[0].path}: dates such as {example!r} may be day first or month "
            "first, and that changes the result. Say which with "
            f"{option('date_order', 'dmy, mdy or ymd')}."
        )
    unevenness = lambda gaps: gaps.std() / gaps.mean()
    returns, notes = min(results, key=lambda r: unevenness(np.diff(r[0].index).astype(float)))
    return returns, [
        *notes,
        "The dates could be day or month first; the returns are the same either way.",
    ]
