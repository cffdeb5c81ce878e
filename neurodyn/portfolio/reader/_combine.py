"""Tables matched by their dates and turned into returns, with notes on what that dropped."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..._text import counted, plain, some
from ._options import option
from ._sheet import WARNING, Series, Sheet
from ._splits import suspect_jumps

_MOST_WARNINGS = 10


@contextlib.contextmanager
def naming(path: Path, advice: str = "") -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(plain(f"Cannot read {path}: {error} {advice}".strip())) from None


def combine(
    sheets: list[Sheet], order: str, assets: Sequence[str] | None
) -> tuple[pd.DataFrame, list[str]]:
    parts = []
    for sheet in sheets:
        with naming(sheet.path, sheet.grid.caveat):
            parts.append(sheet.series(order))
            if len(sheets) > 1 and sheet.body.dates is None:
                raise ValueError("it has no dates by which to match it with the other files.")
    notes = _file_notes(sheets, parts)
    reading = len(notes)
    names = [name for part in parts for name in part.table.columns]
    if len(set(names)) < len(names):
        holder = "file" if len({sheet.path for sheet in sheets}) > 1 else "table"
        raise ValueError(f"More than one {holder} holds {Counter(names).most_common(1)[0][0]!r}.")
    if unknown := [name for name in assets or () if name not in names]:
        caveat = max(sheet.grid.caveat for sheet in sheets)
        raise ValueError(
            f"There is no asset {unknown[0]!r}. The assets are {names}. {caveat}".strip()
        )
    names = list(dict.fromkeys(assets or names))
    values = pd.concat([part.table for part in parts], axis=1, sort=True)[names]
    closed = values.isna().all(axis=1)
    if closed.any():
        notes.append(f"Dropped rows with no values at all: {_listed(values.index[closed])}.")
        values = values[~closed]
    prices = values.columns.isin([name for part in parts if part.prices for name in part.table])
    returns = values
    if prices.any():
        # In place: `pct_change` makes three copies of the table.
        numbers = values.to_numpy()
        changes = numbers[1:].copy("K")
        np.divide(changes, numbers[:-1], out=changes, where=prices)
        changes -= prices
        returns = pd.DataFrame(changes, values.index[1:], values.columns, copy=False)
    notes += _gap_notes(values, returns)
    returns = returns.dropna().rename_axis(columns=None)
    if len(returns) < 2:
        found = " ".join(notes[reading:])
        raise ValueError(
            f"Only {len(returns)} periods have a return for every "
            f"asset, and two are needed. {found}"
        )
    notes += _jump_notes(returns)
    ends = " to ".join(_listed(returns.index[[i]]) for i in (0, -1))
    return returns, [
        *notes,
        f"{len(returns):,} periods of {counted(len(names), 'asset')}, from {ends}.",
    ]


def _file_notes(sheets: list[Sheet], parts: list[Series]) -> list[str]:
    """A file may hold several tables, and what they share is said once."""
    notes: dict[Path, list[str]] = {}
    roles: dict[Path, dict[str, list[str]]] = {}
    for sheet, part in zip(sheets, parts, strict=True):
        notes.setdefault(sheet.path, []).extend(part.notes)
        for _, name, role in sheet.roles:
            roles.setdefault(sheet.path, {}).setdefault(role, []).append(name)
    for path, own in notes.items():
        if len(dates := roles[path].get("date", ())) > 1 and own.count(own[0]) > 1:
            own.insert(
                1, f"Each of its {len(dates)} columns of dates belongs to the series beside it."
            )
        listed = "; ".join(f"{some(names)} ({role})" for role, names in roles[path].items())
        own.insert(1, f"Columns: {listed}.")
    return [f"{path.name}: {note}" for path, own in notes.items() for note in dict.fromkeys(own)]


def _jump_notes(returns: pd.DataFrame) -> list[str]:
    jumps = suspect_jumps(returns)
    notes = [
        f"{WARNING}Check the return of {returns.iat[i, j]:+.0%} for {returns.columns[j]} at "
        f"{_listed(returns.index[[i]])}: it looks like {like}."
        for i, j, like in jumps[:_MOST_WARNINGS]
    ]
    if rest := list(dict.fromkeys(str(returns.columns[j]) for _, j, _ in jumps[_MOST_WARNINGS:])):
        notes.append(f"{WARNING}There are more such jumps, in {some(rest)}.")
    if any("split" in like for _, _, like in jumps):
        notes.append("A split is no gain or loss, but was left in. Use adjusted prices.")
    return notes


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
                f"{values.columns[j]} ({_listed(index[[int(first[j])]])})"
                for j in np.argsort(-first).tolist()
                if first[j]
            ]
            notes.append(
                f"{what}: {some(named, 10)}. To keep more periods, "
                f"choose {option('assets', '[...]')}."
            )
    if (gaps := returns.isna().any(axis=1)).any():
        notes.append(
            f"Dropped {gaps.sum():,} periods in which some asset has no "
            f"return: {_listed(returns.index[gaps])}."
        )
    return notes
