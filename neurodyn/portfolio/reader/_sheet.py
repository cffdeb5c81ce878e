"""One table of a file, as prices or as returns."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._columns import Columns
from ._direction import newest_first
from ._find_table import find_body, upright_rows
from ._grid import CellGrid, read_grid
from ._layout import find_layout
from ._long import check_names
from ._options import Options, option
from ._prices_or_returns import find_kind, find_units
from ._side_by_side import Block, find_blocks
from ._splits import corrections
from ._words import says

WARNING = "Warning: "
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Series(NamedTuple):
    """Prices, or returns as fractions, oldest first."""

    table: pd.DataFrame
    prices: bool
    notes: list[str]


def spans(lines: list[int]) -> str:
    runs = np.split(lines, np.flatnonzero(np.diff(lines) != 1) + 1)
    words = [f"{run[0]}" if len(run) == 1 else f"{run[0]}–{run[-1]}" for run in runs[:11]]
    return ", ".join(words[:10] + ["…"] * (len(words) > 10))


def read_sheets(path: Path, options: Options) -> "list[Sheet]":
    grid = read_grid(path, options.encoding, options.sheet)
    try:
        blocks = find_blocks(upright_rows(grid.rows))
        return [Sheet(path, grid, block, options, len(blocks) == 1) for block in blocks]
    except ValueError as error:
        raise ValueError(f"{error} {grid.caveat}".strip()) from None


class Sheet:
    """A table with its numbers read. `dates` holds each reading of its dates that is still open."""

    def __init__(
        self, path: Path, grid: CellGrid, block: Block, options: Options, alone: bool
    ) -> None:
        self.path, self.grid, self.options = path, grid, options
        self.body = find_body(block.rows, block.dates)
        self.columns = Columns(self.body, options, block.offset)
        self.dates = self.columns.dates
        stem = path.stem.removesuffix(" Historical Data")
        if not alone:
            # A terminal writes each series' name over its block.
            titles = [[cell for cell in cells if cell] for cells in self.columns.header.titles]
            own = [cells[0] for cells in titles if len(cells) == 1]
            stem = own[-1] if own else f"{stem} {block.offset + 1}"
        self.layout = find_layout(self.columns, stem)
        if grid.caveat:
            self.columns.refuse_garbled_numbers()
        self._mended: list[str] = []
        self.factors = self._corrections()
        self.values = self.columns.values.settle(list(self.layout.columns), grid.separator)

    @property
    def roles(self) -> list[tuple[int, str, str]]:
        """Each column's place in the file, its name, and what it was taken for."""
        own = self.columns
        roles = sorted((i, role) for i, role in own.roles.items() if role != "empty")
        return [(own.offset + i + 1, own.label(i), role) for i, role in roles]

    def _corrections(self) -> np.ndarray | None:
        """Factors for the prices' changes, where a column of returns shows a split or dividend."""
        own, factors = self.columns, None
        signed = np.any(own.values.numbers < 0, 0)
        for j, (i, siblings) in enumerate(self.layout.siblings.items()):
            for k in siblings:
                named = says(own.names[k]) == "returns"
                if not (signed[k] or named) or says(self.layout.field) == "returns":
                    continue
                dividends = named or not says(self.layout.field)
                factor = corrections(own.in_time(i), own.in_time(k), dividends)
                if factor is None:
                    continue
                own.roles[k] = "change"
                by_row = own.by_row(factor, 1.0)
                if (rows := np.flatnonzero(by_row != 1)).size:
                    if factors is None:
                        factors = np.ones((len(by_row), len(self.layout.columns)))
                    factors[:, j] = by_row
                    self._mended.append(
                        f"On lines {spans([own.lines[row] for row in rows])} the return is that of "
                        f"{own.label(k)!r}, since {own.label(i)!r} shows a split or a dividend."
                    )
                    break
        return factors

    def series(self, order: str) -> Series:
        order = order if order in self.dates else next(iter(self.dates))
        notes = [WARNING + remark for remark in self.columns.remarks] + self._mended
        table, factors = self._tables(self.dates[order], notes)
        if (empty := table.isna().all()).any():
            notes.append(f"Left out {', '.join(map(str, table.columns[empty]))}: no values.")
            table = table.loc[:, ~empty]
        if table.empty:
            raise ValueError("it has no numbers.")
        table, meaning = self._interpret(table, notes)
        if factors is not None and meaning == "prices":
            table = table * factors[table.columns].fillna(1).cumprod()
        facts = [self.grid.description, self.layout.description]
        facts += ["decimal commas"] * (self.columns.values.decimal == ",")
        facts += [_ORDER_NAMES[order]] if order else []
        if self.dates[order] is None:
            turned, reason = newest_first(self.columns, meaning == "prices")
            table = table[::-1].reset_index(drop=True) if turned else table
            facts.append(reason)
        titles = [row.line for row in self.body.above[: len(self.columns.header.titles)]]
        if skipped := titles + self.body.skipped:
            notes.append(f"Skipped lines {spans(skipped)}: titles, footers or further tables.")
        if live := self.body.live:
            notes.append(f"Skipped lines {spans(live)}: live quotes, with a time and no date.")
        notes += [self.grid.caveat] if self.grid.caveat else []
        notes.insert(0, f"Read as {meaning}: {'; '.join(facts)}.")
        return Series(table, meaning == "prices", notes)

    def _tables(
        self, dates: np.ndarray | None, notes: list[str]
    ) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """The values and their factors, with a row for each date and a column for each asset."""
        assets, owners = list(self.layout.columns.values()), self.columns.owners
        if len(set(assets)) < len(assets):
            raise ValueError(
                f"two columns are named {max(assets, key=assets.count)!r}. Rename one, or leave it "
                f"out by its position with {option('ignore', '[...]')}."
            )
        index = pd.RangeIndex(len(self.values))
        if dates is not None:
            index = pd.DatetimeIndex(dates, name="date")
            days = index.normalize()
            index = days if days.nunique() == index.nunique() else index
        if owners is not None:
            check_names(owners, index, np.array(self.columns.lines), self.options.assets)
            index = pd.MultiIndex.from_arrays([index, owners])
        if (again := index.duplicated()).any():
            self._check_repeats(index, again, dates, notes)

        def arranged(values: np.ndarray) -> pd.DataFrame:
            table = pd.DataFrame(values, index, assets, copy=False)
            table = table.loc[~again] if again.any() else table
            if owners is not None:
                table = table.iloc[:, 0].unstack()[pd.unique(owners)]
            return table.sort_index()

        return arranged(self.values), None if self.factors is None else arranged(self.factors)

    def _check_repeats(self, index: pd.Index, again: np.ndarray, dates: Any, notes: list) -> None:
        """`again` marks the rows whose date and asset an earlier row has too."""
        lines = np.array(self.columns.lines)
        exact = pd.DataFrame(self.values).assign(key=index.factorize()[0]).duplicated().to_numpy()
        for i in np.flatnonzero(again & ~exact):
            advice = ""
            if self.columns.owners is None and 3 * again.sum() > len(again):
                advice = f" If a column names the assets, pass {option('asset_column', 'NAME')}."
            raise ValueError(
                f"line {lines[i]} repeats the date {pd.Timestamp(dates[i]):%Y-%m-%d} with other "
                f"values.{advice}"
            )
        notes.append(f"Dropped lines {spans(lines[again].tolist())}: exact repeats.")

    def _interpret(self, table: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, str]:
        places, header = list(self.layout.columns), self.columns.header
        filled = np.isfinite(self.values) & (self.values != 0)
        signs = self.columns.values.percent[:, places][filled]
        if signs.any() and not signs.all():
            line = self.body.rows[np.argwhere(filled)[(signs != signs[0]).argmax(), 0]].line
            raise ValueError(f"only some of its numbers have a % sign; see line {line}.")
        words = [*(cell for cells in header.titles for cell in cells), self.layout.field]
        for names in (self.layout.columns.values(), header.units):
            words += ["%"] * (bool(names) and all(re.search("(?i)%|per ?cent", n) for n in names))
        text = " ".join(words).lower()
        given = self.options.kind or ("returns" if self.options.units else None)
        quotes = {"high", "close"} <= set(self.columns.roles.values())
        said = says(self.layout.field) or ("prices" if quotes else None)
        kind = given or find_kind(table, said, text, bool(signs.any()))
        if kind == "prices":
            for i, j in np.argwhere(self.values < 0)[:1]:
                row = self.body.rows[i]
                raise ValueError(f"line {row.line} has the negative price {row.cell(places[j])!r}.")
            if (self.values == 0).any():
                notes.append("Prices of zero were taken as gaps.")
                table = table.where(table > 0)
            return table, kind
        units = "percent" if signs.any() else self.options.units or find_units(table, text)
        table = table / (100 if units == "percent" else 1)
        if (
            kind == "returns"
            and not (self.options.units or signs.any())
            and (table < -1).any(axis=None)
        ):
            raise ValueError(
                "even in percent, some of its returns would lose more than everything. If they are "
                f"in basis points, divide them by 100. If not, pass "
                f"{option('units', repr('percent'))}."
            )
        meaning = f"{kind} {'in percent' if units == 'percent' else 'as fractions'}"
        return table.apply(np.expm1) if kind == "log-returns" else table, meaning
