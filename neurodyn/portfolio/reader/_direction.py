"""Which way time runs in a table whose dates cannot be read."""

import re

import numpy as np

from ._columns import Columns
from ._options import option
from ._words import names_dates

# The share of a field's changes that must go one way. A month falls back once in twelve.
_ONE_WAY = 0.75


def mark_unread_dates(table: Columns) -> None:
    """A column that is named as dates holds no prices, even if it is bare numbers."""
    for i in table.free if table.body.dates is None else ():
        exact = re.fullmatch(r"(?i)\W*(?:date|datum|fecha|day|month|year|time)\W*", table.names[i])
        if exact and all(map(str.isdigit, table.cells(i))):
            table.roles[i] = "unread date"


def newest_first(table: Columns, prices: bool) -> tuple[bool, str]:
    """Whether the rows must be turned, and the reason. The order of prices must be known."""
    if (given := table.options.newest_first) is not None:
        return given, f"no dates, and {'newest' if given else 'oldest'} first as given"
    for i, role in table.roles.items():
        cells = table.cells(i) if role in ("text", "unread date", "row number") else []
        numbered = sum(bool(re.search(r"\d", cell)) for cell in cells) > len(cells) / 2
        if len(set(cells)) <= len(cells) / 2 or not (numbered or names_dates(table.names[i])):
            continue
        way = _way(cells, role == "unread date")
        if role == "row number" and way > 0:
            continue
        if way and role != "row number":
            table.roles[i] = "unread date"
            return way < 0, (
                f"the dates were not read, but the numbers in {table.label(i)!r} show that the "
                f"{'newest' if way < 0 else 'oldest'} is first"
            )
        if prices:
            raise ValueError(
                f"{table.label(i)!r} has labels such as {cells[0]!r}, which are not dates in a "
                "known form, and leave it unclear which way time runs. Say with "
                f"{option('newest_first', 'True or False')}; there is --no-newest-first too."
            )
    return False, "no dates, so taken as oldest first"


def _way(cells: list[str], packed: bool) -> int:
    """1 or −1, by the field that changes least often, as a year does; 0 if it shows neither."""
    width = max(map(len, cells))
    if packed and width > 4:
        fields = [re.findall("..", cell.zfill(width + width % 2)) for cell in cells]
    else:
        fields = [re.findall(r"\d{1,9}", cell) for cell in cells]
    if len({len(own) for own in fields}) > 1:
        return 0
    steps = np.sign(np.diff([[int(field) for field in own] for own in fields], axis=0)).T
    votes = [own[own != 0] for own in steps if own.any()]
    if not votes:
        return 0
    slowest, fastest = min(votes, key=len), max(votes, key=len)
    # Over New Year alone the month and the year both change once, and the days decide.
    tied = [own for own in votes if len(own) == len(slowest)]
    own = slowest if len({int(np.sign(own.sum())) for own in tied}) == 1 else fastest
    return int(np.sign(own.sum())) if abs(own.mean()) >= 2 * _ONE_WAY - 1 else 0
