"""One file as a table of prices or of returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._dates import column_readings, readings
from ._find_table import Body, find_body
from ._grid import Exact, Grid, option, read_grid
from ._layout import Layout, find_layout, says
from ._numbers import decimal_evidence, parse_number
from ._prices_or_returns import find_kind, find_units


@dataclass(frozen=True)
class Options:
    kind: str | None
    units: str | None
    date_order: str | None
    decimal: str | None
    column: str | None
    sheet: str | None
    encoding: str | None


class Series(NamedTuple):
    """Prices, or returns as fractions, oldest first."""

    table: pd.DataFrame
    prices: bool
    notes: list[str]


def spans(lines: list[int]) -> str:
    runs = np.split(lines, np.flatnonzero(np.diff(lines) != 1) + 1)
    words = [f"{run[0]}" if len(run) == 1 else f"{run[0]}–{run[-1]}" for run in runs]
    return ", ".join(words[:10] + ["…"] * (len(words) > 10))


class Sheet:
    """A file with its numbers read. `dates` holds each reading of its dates that is still open."""

    def __init__(self, path: Path, options: Options) -> None:
        self.path, self.options = path, options
        self.grid: Grid = read_grid(path, options.encoding, options.sheet)
        self.body: Body = find_body(self.grid.rows)
        stem = path.stem.removesuffix(" Historical Data")
        self.layout: Layout = find_layout(self.body, stem, options.column)
        self.cells = [
            [self._cell(row.cells, i) for i in self.layout.columns] for row in self.body.rows
        ]
        self.decimal = options.decimal or self._decimal()
        self.values = np.array(
            [[self._number(i, cell) for cell in row] for i, row in enumerate(self.cells)]
        )
        self.dates = self._dates()

    @staticmethod
    def _cell(cells: list[str], i: int) -> str:
        return cells[i] if i < len(cells) else ""

    def _decimal(self) -> str:
        cells = [cell for row in self.cells for cell in row if not isinstance(cell, Exact)]
        found = decimal_evidence(dict.fromkeys(cells))
        ask = f"Say which is the decimal mark with {option('decimal', 'MARK')}."
        if "." in found and "," in found:
            raise ValueError(f"it has numbers like both {found['.']!r} and {found[',']!r}. {ask}")
        if "," in found or "." in found or "?" not in found:
            return "," if "," in found else "."
        mark = "," if "," in found["?"] else "."
        # If every number is like 1.234, either reading gives prices in the same proportions.
        alike = (
            "none" not in found
            and len(cells) == sum(map(len, self.cells))
            and not any(("," if mark == "." else ".") in c for c in cells)
        )
        if alike or (self.grid.separator == "," and mark == "."):
            return mark
        raise ValueError(f"{found['?']!r} may have three decimals or be in thousands. {ask}")

    def _number(self, i: int, cell: str) -> float:
        value = parse_number(cell, "." if isinstance(cell, Exact) else self.decimal)
        if value is None:
            raise ValueError(f"line {self.body.rows[i].line} has {cell!r}, which is not a number.")
        return value

    def _dates(self) -> dict[str, Any]:
        if self.body.dates is None:
            return {"": None}
        cells = [row.cells[self.body.dates] for row in self.body.rows]
        found, order = column_readings(cells), self.options.date_order
        if order is not None and "" not in found:
            found = {order: found[order]} if order in found else {}
        if not found:
            usual = order or max(("dmy", "mdy"), key=lambda o: sum(o in readings(c) for c in cells))
            i = next(i for i, cell in enumerate(cells) if not {usual, ""} & set(readings(cell)))
            raise ValueError(
                f"line {self.body.rows[i].line} has {cells[i]!r}, "
                "which is not a date like the others."
            )
        if "ymd" in found and len(found) > 1:
            # 02/01/24 is hardly ever year first. Keep that reading only if it packs the dates
            # closer.
            span = {name: max(dates) - min(dates) for name, dates in found.items()}
            if span["ymd"] > min(span.values()):
                del found["ymd"]
            elif 10 * span.pop("ymd") < min(span.values()) and len(set(cells)) > 20:
                found = {"ymd": found["ymd"]}
        return found

    def series(self, order: str) -> Series:
        order = order if order in self.dates else next(iter(self.dates))
        notes: list[str] = []
        table = self._table(self.dates[order], notes)
        if empty := [name for name, column in table.items() if column.isna().all()]:
            notes.append(f"Left out {', '.join(map(str, empty))}: no values.")
            table = table.drop(columns=empty)
        if table.empty:
            raise ValueError("it has no numbers.")
        table, meaning = self._interpret(table, notes)
        facts = [self.grid.description, self.layout.description]
        facts += ["decimal commas"] * (self.decimal == ",")
        facts += (
            [{"dmy": "day first", "mdy": "month first", "ymd": "year first"}[order]]
            if order
            else []
        )
        facts += ["no dates, so taken as oldest first"] * (self.dates[order] is None)
        titles = [row.line for row in self.body.above[: len(self.layout.titles)]]
        if skipped := titles + self.body.skipped:
            notes.append(f"Skipped lines {spans(skipped)}: titles, footers or further tables.")
        notes.insert(0, f"Read as {meaning}: {'; '.join(facts)}.")
        return Series(table, meaning == "prices", [f"{self.path.name}: {note}" for note in notes])

    def _table(self, dates: Any, notes: list[str]) -> pd.DataFrame:
        names, assets = self.layout.names, list(self.layout.columns.values())
        if len(set(assets)) < len(assets):
            raise ValueError(f"two columns are named {max(assets, key=assets.count)!r}.")
        if dates is None:
            return pd.DataFrame(self.values, columns=assets)
        index = pd.DatetimeIndex(dates, name="date")
        index = index.normalize() if index.normalize().nunique() == index.nunique() else index
        lines = np.array([row.line for row in self.body.rows])
        owners = (
            [""] * len(index)
            if names is None
            else [self._cell(row.cells, names) for row in self.body.rows]
        )
        if names is not None and "" in owners:
            raise ValueError(f"line {lines[owners.index('')]} names no asset.")
        table = pd.DataFrame(
            self.values, pd.MultiIndex.from_arrays([index, owners]), range(len(assets))
        )
        copies = table.reset_index().duplicated().to_numpy()
        if copies.any():
            notes.append(f"Dropped lines {spans(lines[copies].tolist())}: exact repeats.")
        table, lines = table[~copies], lines[~copies]
        if table.index.has_duplicates:
            i = table.index.duplicated().argmax()
            raise ValueError(
                f"line {lines[i]} repeats the date {table.index[i][0]:%Y-%m-%d} with other values."
            )
        if names is None:
            return table.droplevel(1).set_axis(assets, axis=1).sort_index()
        return table[0].unstack()[list(dict.fromkeys(owners))].sort_index()

    def _interpret(self, table: pd.DataFrame, notes: list[str]) -> tuple[pd.DataFrame, str]:
        filled = np.isfinite(self.values) & (self.values != 0)
        signs = np.array([["%" in cell for cell in row] for row in self.cells])[filled]
        if signs.any() and not signs.all():
            line = self.body.rows[np.argwhere(filled)[(signs != signs[0]).argmax(), 0]].line
            raise ValueError(f"only some of its numbers have a % sign; see line {line}.")
        words = " ".join([*self.layout.titles, self.layout.field]).lower()
        if all("%" in name for name in self.layout.columns.values()):
            words += " %"
        given = self.options.kind or ("returns" if self.options.units else None)
        kind = given or find_kind(table, says(self.layout.field), words, bool(signs.any()))
        if kind == "prices":
            for i, j in np.argwhere(self.values < 0)[:1]:
                raise ValueError(
                    f"line {self.body.rows[i].line} has the negative price {self.cells[i][j]!r}."
                )
            if (table == 0).any(axis=None):
                notes.append("Prices of zero were taken as gaps.")
            return table.where(table > 0), kind
        units = "percent" if signs.any() else self.options.units or find_units(table, words)
        table = table / (100 if units == "percent" else 1)
        meaning = f"{kind} {'in percent' if units == 'percent' else 'as fractions'}"
        return table.apply(np.expm1) if kind == "log-returns" else table, meaning
