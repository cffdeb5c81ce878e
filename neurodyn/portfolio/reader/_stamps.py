"""A date that is spread over several columns: a day and a time, or a year, a month and a day."""

import re

from ._find_table import Body
from ._words import names_dates

_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm])?")


def joined_stamps(body: Body, at: int, names: list[str]) -> tuple[list[str], dict[int, str]]:
    """Each row's date from column `at` on, and the roles of the further columns that it takes."""
    stamps, roles = [row.cell(at) for row in body.rows], {}
    for i in range(at + 1, min(at + 4, len(names))):
        if not (names_dates(names[i]) or _CLOCK.fullmatch(body.rows[0].cell(i))):
            break
        part = [row.cell(i) for row in body.rows]
        if all(map(str.isdigit, part)):
            digits = max(map(len, part))
            if digits <= 2 and re.fullmatch(r"\d{4}(-\d\d?)?", stamps[0]):
                stamps, roles[i] = [f"{a}-{b}" for a, b in zip(stamps, part, strict=True)], "date"
                continue
            part = [":".join(re.findall("..", c.zfill(6 if digits > 4 else 4))) for c in part]
        if all(map(_CLOCK.fullmatch, part)):
            roles[i] = "time"
            if len(set(stamps)) < len(set(zip(stamps, part, strict=True))):
                stamps = [f"{_spelt(a)} {b}" for a, b in zip(stamps, part, strict=True)]
        break
    return stamps, roles


def _spelt(date: str) -> str:
    return f"{date[:4]}-{date[4:6]}-{date[6:]}" if len(date) == 8 and date.isdigit() else date
