"""A table's columns: their names, dates and numbers, and the role that each has been given."""

import functools
import re
from typing import Any

import numpy as np
import pandas as pd

from ._dates import read_dates
from ._find_table import Body
from ._header import find_header
from ._options import Options
from ._stamps import joined_stamps
from ._values import Values

_ROUNDED_VOLUME = re.compile(r"\d[\d.,]* ?(?:[KkMB]|Mio\.?|Mrd\.?|万|亿)")
_GARBLED_NUMBER = re.compile(r"[-\d.,]*([\x80-\u2122]\d[\d.,]*)+|[-\d.,]+ ?[a-z]?[\x80-\u2122]")


class Columns:
    """`roles` says what each column is, as far as is known. `free` are numbers with no role yet.

    `dates` has each reading that is still open. In a long table, `owners` has each row's asset.
    """

    def __init__(self, body: Body, options: Options, offset: int) -> None:
        self.body, self.options, self.offset = body, options, offset
        self.header = find_header(body)
        self.names = self.header.levels[-1] if self.header.levels else [""] * self.header.width
        self.lines = [row.line for row in body.rows]
        self.roles: dict[int, str] = {} if body.dates is None else {body.dates: "date"}
        self.remarks: list[str] = []
        self.dates: dict[str, Any] = {"": None}
        if body.dates is not None:
            stamps, parts = joined_stamps(body, body.dates, self.names)
            self.dates = read_dates(stamps, self.lines, options.date_order)
            self.roles |= parts
        self.ignored = {name: i for name in options.ignore if (i := self.find(name)) is not None}
        self.roles = dict.fromkeys(self.ignored.values(), "ignored") | self.roles
        self.values = Values(body.rows, self.header.width, set(self.roles), options.decimal)
        self._set_aside()
        self.owners: np.ndarray | None = None

    @property
    def free(self) -> list[int]:
        return [i for i in range(self.header.width) if i not in self.roles]

    @property
    def days(self) -> float | None:
        """The usual time from one date to the next."""
        return self._timeline[1]

    def label(self, i: int) -> str:
        own = " ".join(level[i] for level in self.header.levels if level[i])
        return own or f"column {self.offset + i + 1}"

    def find(self, name: str | int) -> int | None:
        """A column by its name, or by its place in the file, counted from 1."""
        every = range(self.header.width)
        for spelling in (str, str.lower) if isinstance(name, str) else ():
            for i in every:
                if spelling(name) in map(spelling, (self.names[i], self.label(i))):  # pyright: ignore
                    return i
        place = re.fullmatch(r"(?:column )?(\d+)", str(name))
        return i if place and (i := int(place[1]) - 1 - self.offset) in every else None

    def cells(self, i: int) -> list[str]:
        return [row.cell(i) for row in self.body.rows]

    def in_time(self, columns: int | list[int] | np.ndarray) -> np.ndarray:
        """These columns' numbers, oldest first, with a row of NaN after each asset."""
        order = self._timeline[0]
        numbers = self.values.numbers.T[columns][..., order].T
        numbers[order < 0] = numbers[np.isinf(numbers)] = np.nan
        return numbers

    def by_row(self, in_time: np.ndarray, other: float) -> np.ndarray:
        """The inverse of `in_time`. A row that repeats an earlier one gets `other`."""
        values = np.full(len(self.lines) + 1, other)
        values[self._timeline[0]] = in_time
        return values[:-1]

    def refuse_garbled_numbers(self) -> None:
        """A wrong code page turns a currency sign, or a mark between thousands, into a letter."""
        for i in (i for i, role in self.roles.items() if role == "text"):
            if odd := next(filter(_GARBLED_NUMBER.fullmatch, self.cells(i)), None):
                raise ValueError(f"column {self.label(i)!r} has {odd!r}, which is not a number.")

    def _set_aside(self) -> None:
        numbers = self.values.numbers
        words, counts = np.isinf(numbers).sum(0), np.isfinite(numbers).sum(0)
        last = self.body.rows[-1].cells
        for i in self.free:
            if words[i] > counts[i]:
                large = i < len(last) and _ROUNDED_VOLUME.fullmatch(last[i])
                self.roles[i] = "volume" if large and len(set(self.cells(i))) > 12 else "text"
            elif not counts[i] and not self.names[i]:
                self.roles[i] = "empty"

    @functools.cached_property
    def _timeline(self) -> tuple[np.ndarray, float | None]:
        """The rows in the order of time, with −1 after each asset, and the days between rows."""
        if self.body.dates is None:
            return np.arange(len(self.lines)), None
        # Of two readings, the one in which the file runs most nearly one way.
        readings = [(d - d[0]) / np.timedelta64(1, "D") for d in self.dates.values()]
        time: Any = max(readings, key=lambda days: abs(np.sign(np.diff(days)).sum()))
        owner = np.zeros(len(time), int) if self.owners is None else pd.factorize(self.owners)[0]
        order = np.lexsort((time, owner))
        order = order[np.r_[True, (np.diff(time[order]) != 0) | (np.diff(owner[order]) != 0)]]
        days = float(np.median(np.diff(np.unique(time)).astype(float))) if time.any() else None
        return np.insert(order, np.flatnonzero(np.diff(owner[order])) + 1, -1), days
