"""Dates as people write them. A column may have several readings, and all are returned."""

import datetime
import re
import unicodedata
from collections.abc import Sequence

ORDERS = ("dmy", "mdy", "ymd")
# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = [
    "jan ene gen",
    "feb fev",
    "mar mrz maa mrt mae",
    "apr avr abr",
    "may mai mag mei",
    "jun juin giu",
    "jul juil lug",
    "aug aou ago",
    "sep set",
    "oct okt ott out",
    "nov",
    "dec dez dic",
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +")
_TIME = re.compile(
    r"[t ,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? *([ap]m)? "
    r"*(?:z|[a-z]{3,4})? *(?:[-+]\d\d:?\d*)?$"
)
_Date = tuple[int, int, int]


def _month(word: str) -> int | None:
    return next(
        (i + 1 for i, names in enumerate(_MONTHS) if word.startswith(tuple(names.split()))), None
    )


def _year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    # Prices are of the past, so a short year is the latest that is not far in the future.
    return int(digits) + (2000 if int(digits) <= datetime.date.today().year % 100 + 5 else 1900)


def _written(text: str) -> dict[str, _Date]:
    """The readings of a date with separators or words. One that needs no choice is under ""."""
    if match := re.fullmatch(r"(\d{4})[- ]?q([1-4])|q([1-4])[-/ ]?(\d{4})", text):
        return {"": (int(match[1] or match[4]), 3 * int(match[2] or match[3]) - 2, 1)}
    if match := re.fullmatch(r"(\d{4})(?:[-/m]|年)(\d\d?)月?|(\d\d?)[-/](\d{4})", text):
        return {"": (int(match[1] or match[4]), int(match[2] or match[3]), 1)}
    if match := re.fullmatch(r"(\d{4})[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?", text):
        return {"": (int(match[1]), int(match[2]), int(match[3]))}
    if match := re.fullmatch(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d\d|\d{4})\.?", text):
        a, b, c = match[1], int(match[3]), match[4]
        found = {"dmy": (_year(c), b, int(a)), "mdy": (_year(c), int(a), b)}
        return found | ({"ymd": (_year(a), b, int(c))} if len(a) == len(c) == 2 else {})
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of)\b", "", text)
    words, numbers = re.findall("[a-z]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or (month := _month(words[0])) is None or re.search(r"[^\w ,./'-]", text):
        return {}
    sizes = tuple(map(len, numbers))
    if sizes in ((2,), (4,)):
        return {"": (_year(numbers[0]), month, 1)}
    if sizes in ((4, 1), (4, 2), (1, 2), (2, 2), (1, 4), (2, 4)):
        day, year = numbers[::-1] if sizes[0] == 4 else numbers
        return {"": (_year(year), month, int(day))}
    return {}


def _counted(text: str) -> datetime.datetime | None:
    """A date that is one number: 1937, 202401, 20240102, a spreadsheet's serial or a Unix time."""
    if not (match := re.fullmatch(r"(\d+)(?:[.,](\d+))?", text)):
        return None
    digits, value = match[1], float(text.replace(",", "."))
    if len(digits) == 5 and 10_000 < value < 80_000:
        return datetime.datetime(1899, 12, 30) + datetime.timedelta(seconds=round(86_400 * value))
    if len(digits) in (9, 10, 12, 13):
        return datetime.datetime(1970, 1, 1) + datetime.timedelta(
            seconds=value / (1000 if len(digits) > 10 else 1)
        )
    if len(digits) in (4, 6, 8) and value.is_integer() and 1600 < int(digits[:4]) < 2200:
        return _valid((int(digits[:4]), int(digits[4:6] or 1), int(digits[6:] or 1)), (0, 0, 0))
    return None


def _valid(date: _Date, time: _Date) -> datetime.datetime | None:
    try:
        return datetime.datetime(*date, *time) if 1000 < date[0] < 2200 else None
    except ValueError:
        return None


def _split_time(cell: str) -> tuple[str, _Date]:
    """The time zone is dropped, since a trading day is a local one."""
    text = cell.lower().lstrip("'")
    if not text.isascii():
        text = "".join(
            c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)
        )
    text = _WEEKDAY.sub("", text)
    if (match := _TIME.search(text)) is None:
        return text, (0, 0, 0)
    hour = int(match[1]) % 12 + 12 * (match[4] == "pm") if match[4] else int(match[1])
    return text[: match.start()], (hour, int(match[2]), int(match[3] or 0))


def looks_like_date(cell: str) -> bool:
    """Bare numbers are left out: only their place in the table can make them dates."""
    return 5 < len(cell) < 50 and bool(_written(_split_time(cell)[0]))


def readings(cell: str) -> dict[str, datetime.datetime]:
    """Every valid reading of one cell, by its order."""
    text, time = _split_time(cell)
    found = {order: _valid(date, time) for order, date in _written(text).items()} or {
        "": _counted(text)
    }
    return {order: date for order, date in found.items() if date is not None}


def column_readings(cells: Sequence[str]) -> dict[str, list[datetime.datetime]]:
    """The readings that fit every cell. There are none if the cells contradict each other."""
    known = {cell: readings(cell) for cell in set(cells)}
    found = [known[cell] for cell in cells]
    if all("" in one for one in found):
        return {"": [one[""] for one in found]}
    fitting = [order for order in ORDERS if all(order in one or "" in one for one in found)]
    return {order: [one.get(order) or one[""] for one in found] for order in fitting}
