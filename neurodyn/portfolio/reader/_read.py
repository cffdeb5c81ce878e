"""From files of prices or returns to one table of returns."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._text import plain
from ._dates import ORDERS
from ._grid import option
from ._prices_or_returns import KINDS
from ._sheet import Options, Sheet


def read_returns(
    *paths: str | os.PathLike,
    kind: str | None = None,
    units: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    column: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    assets: list[str] | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Read prices or returns from CSV, TSV or xlsx files, of up to 50 MB each.

    The result holds simple returns as fractions: a column for each asset, and a row for each period
    in which every asset has one, oldest first. What each file was taken to be, and what was
    dropped, is written to standard error and kept in `.attrs["notes"]`. The options are needed only
    when a
    file is ambiguous, and then the error names the one to give.

    Args:
        paths: Files, or folders of them.
        kind: "prices", "returns" or "log-returns".
        units: For returns, "percent" or "fraction".
        date_order: "dmy", "mdy" or "ymd".
        decimal: "." or ",".
        column: The field to use from a table of quotes; by default the adjusted close, or the
            close.
        sheet: The sheet of a workbook.
        encoding: The text encoding. By default UTF-8 or UTF-16, and failing those Windows-1252.
        assets: Keep only these, so that one listed late does not shorten the rest.
        quiet: Do not write the notes.
    """
    allowed = dict(kind=KINDS, units=("percent", "fraction"), date_order=ORDERS, decimal=(".", ","))
    for (name, choices), value in zip(
        allowed.items(), (kind, units, date_order, decimal), strict=True
    ):
        if value is not None and value not in choices:
            raise ValueError(f"{name} must be one of {choices}, but it is {value!r}.")
    options, sheets = Options(kind, units, date_order, decimal, column, sheet, encoding), []
    for path in _files(paths):
        with _naming(path):
            sheets.append(Sheet(path, options))
    returns, notes = _settle_dates(sheets, assets)
    returns.attrs["notes"] = [plain(note) for note in notes]
    if not quiet:
        print(*returns.attrs["notes"], sep="\n", file=sys.stderr)
    return returns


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


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(plain(f"Cannot read {path}: {error}")) from None


def _settle_dates(sheets: list[Sheet], assets: Any) -> tuple[pd.DataFrame, list[str]]:
    """Read the files in each order that their dates allow. If the returns differ, ask."""
    unsure = [sheet for sheet in sheets if len(sheet.dates) > 1]
    if not unsure:
        return _combine(sheets, "", assets)
    results, errors = [], []
    for order in dict.fromkeys(order for sheet in unsure for order in sheet.dates):
        try:
            results.append(_combine(sheets, order, assets))
        except ValueError as error:
            errors.append(error)
    if not results:
        raise errors[0]
    if errors or any(not np.array_equal(results[0][0], other) for other, _ in results):
        body = unsure[0].body
        example = body.rows[min(1, len(body.rows) - 1)].cells[body.dates or 0]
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


def _combine(sheets: list[Sheet], order: str, assets: Any) -> tuple[pd.DataFrame, list[str]]:
    parts = []
    for sheet in sheets:
        with _naming(sheet.path):
            parts.append(sheet.series(order))
            if len(sheets) > 1 and sheet.body.dates is None:
                raise ValueError("it has no dates by which to match it with the other files.")
    notes = [note for part in parts for note in part.notes]
    names = [name for part in parts for name in part.table.columns]
    if len(set(names)) < len(names):
        raise ValueError(f"More than one file holds {max(names, key=names.count)!r}.")
    if unknown := [name for name in assets or () if name not in names]:
        raise ValueError(f"There is no asset {unknown[0]!r}. The assets are {names}.")
    names = list(dict.fromkeys(assets or names))
    values = pd.concat([part.table for part in parts], axis=1, sort=True)[names]
    closed = values.isna().all(axis=1)
    if closed.any():
        notes.append(f"Dropped rows with no values at all: {_listed(values.index[closed])}.")
    values = values[~closed]
    prices = [name for part in parts if part.prices for name in part.table.columns if name in names]
    returns = values.copy()
    returns[prices] = values[prices] / values[prices].shift() - 1
    returns = returns.iloc[1:] if prices else returns
    notes += _gap_notes(values, returns)
    returns = returns.dropna().rename_axis(columns=None)
    if len(returns) < 2:
        found = " ".join(notes[len(parts) :])
        raise ValueError(
            f"Only {len(returns)} periods have a return for every "
            f"asset, and two are needed. {found}"
        )
    if (wild := (returns.abs() > 5) | (returns < -0.8)).any(axis=None):
        i, j = np.argwhere(wild)[0]
        where = f"{returns.columns[j]} at {_listed(returns.index[[i]])}"
        notes.append(
            f"Check the return of {returns.to_numpy()[i, j]:+.0%} for "
            f"{where}: a split or a typing error?"
        )
    ends = " to ".join(_listed(returns.index[[i]]) for i in (0, -1))
    return returns, [*notes, f"{len(returns):,} periods of {len(names)} assets, from {ends}."]


def _listed(index: pd.Index) -> str:
    labels = [
        f"row {i + 1}" if isinstance(i, int) else str(i).removesuffix(" 00:00:00")
        for i in index[:6].tolist()
    ]
    return ", ".join(labels) + (f" and {len(index) - 6:,} more" if len(index) > 6 else "")


def _gap_notes(values: pd.DataFrame, returns: pd.DataFrame) -> list[str]:
    notes, known = [], values.notna().to_numpy()
    ends = {"Listed late": (known, values.index), "Ended early": (known[::-1], values.index[::-1])}
    for what, (present, index) in ends.items():
        first = present.argmax(0)
        if first.any():
            named = [
                f"{values.columns[j]} ({_listed(index[[first[j]]])})"
                for j in np.argsort(-first)
                if first[j]
            ]
            more = f" and {len(named) - 10} more" if len(named) > 10 else ""
            notes.append(
                f"{what}: {', '.join(named[:10])}{more}. To keep more periods, "
                f"choose {option('assets', '[...]')}."
            )
    if (gaps := returns.isna().any(axis=1)).any():
        notes.append(
            f"Dropped {gaps.sum():,} periods in which some asset has no "
            f"return: {_listed(returns.index[gaps])}."
        )
    return notes
