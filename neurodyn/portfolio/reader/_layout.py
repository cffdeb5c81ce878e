"""Which columns hold which asset: wide, long, one asset's quotes, or two header rows."""

import re
from typing import NamedTuple

from ._find_table import Body
from ._grid import option
from ._numbers import is_gap, looks_like_number

# Best first. Adjusted prices count dividends and splits.
_PRICES = [
    "adjclose",
    "adjustedclose",
    "closeadj",
    "adjusted",
    "adjprice",
    "adjcloseprice",
    "close",
    "closelast",
    "closeprice",
    "closingprice",
    "closing",
    "price",
    "prices",
    "last",
    "lastprice",
    "pxlast",
    "prc",
    "nav",
    "schlusskurs",
    "schluss",
    "zuletzt",
    "kurs",
    "cierre",
    "dernier",
]
_RETURNS = ["return", "returns", "ret", "rendite"]
_OTHER_FIELDS = [
    "open",
    "high",
    "low",
    "volume",
    "vol",
    "change",
    "chg",
    "changepercent",
    "dividends",
    "dividend",
    "stocksplits",
    "capitalgains",
    "splits",
    "openint",
    "vwap",
    "turnover",
    "adjopen",
    "adjhigh",
    "adjlow",
    "adjvolume",
    "divcash",
    "splitfactor",
    "marketcap",
    "eröffnung",
    "erster",
    "hoch",
    "tief",
    "volumen",
    "stücke",
    "umsatz",
]
_FIELDS = {*_PRICES, *_RETURNS, *_OTHER_FIELDS}
_NAMES = [
    "ticker",
    "symbol",
    "asset",
    "tic",
    "isin",
    "permno",
    "code",
    "id",
    "stock",
    "security",
    "name",
]


class Layout(NamedTuple):
    """`columns` maps a position to its asset. In a long table, `names` is the assets' column."""

    columns: dict[int, str]
    names: int | None
    field: str
    description: str
    titles: list[str]


def _key(name: str) -> str:
    return re.sub(r"[\W_\d]", "", re.sub(r"\(.*\)$", "", name.lower()))


def says(field: str) -> str | None:
    return "prices" if _key(field) in _PRICES else "returns" if _key(field) in _RETURNS else None


def _best(fields: list[str], chosen: str | None) -> str | None:
    if chosen is not None:
        found = next((field for field in fields if field.lower() == chosen.lower()), None)
        if found is None:
            raise ValueError(f"it has no column {chosen!r}; it has {list(dict.fromkeys(fields))}.")
        return found
    return next((f for name in _PRICES + _RETURNS for f in fields if _key(f) == name), None)


def _headers(body: Body) -> tuple[list[list[str]], list[str]]:
    """Up to two header rows, the lower last, and the text over them."""
    filled = lambda cells: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)
    width = max(filled(row.cells) for row in body.rows)
    above = [row.cells for row in body.above]
    beside = lambda cells: [cell for i, cell in enumerate(cells) if cell and i != (body.dates or 0)]
    if width > 1 and len(above) > 1 and not beside(above[-1]) and beside(above[-2]):
        above.pop()  # pandas puts the index's name on a row of its own.
    if not above or (width > 1 and not beside(above[-1]) and (width > 2 or len(above[-1]) > 1)):
        return [], [" ".join(cells) for cells in above]
    header = above[-1]
    if body.dates == 0 and all(
        len(row.cells) == len(header) + 1 and row.cells[-1] for row in body.rows
    ):
        header = ["", *header]  # R writes no name over its row names.
    for row in body.rows:
        if filled(row.cells) > len(header):
            raise ValueError(
                f"line {row.line} has more cells than the header. Is a separator inside a number?"
            )
        if len(row.cells) < filled(header) and any(row.cells[1:]) and row is not body.rows[-1]:
            raise ValueError(
                f"line {row.line} has fewer cells than the header, so its columns are unclear."
            )
    levels = [header]
    upper = above[-2] if len(above) > 1 else []
    repeats = len(set(beside(header))) < len(beside(header))
    all_fields = lambda cells: all(_key(cell) in _FIELDS for cell in beside(cells))
    if beside(upper) and (
        repeats
        or all_fields(upper)
        or (all_fields(header) and len(beside(upper)) == len(beside(header)))
    ):
        levels.insert(0, upper)
    padded = [cells + [""] * (max(width, len(header)) - len(cells)) for cells in levels]
    return padded, [" ".join(cells) for cells in above[: -len(levels)]]


def _two_parts(name: str) -> tuple[str, str] | None:
    """(asset, field) from a name such as AAPL.Close, Close_AAPL or ('Close', 'AAPL')."""
    cuts = [(name[: m.start()], name[m.end() :]) for m in re.finditer(r"[ _.,:-]+", name)]
    pairs = [(a.strip("('\" )"), b.strip("('\" )")) for cut in cuts for a, b in (cut, cut[::-1])]
    pairs = [(a, b) for a, b in pairs if a and _key(b) in _FIELDS and not re.search(r"\d", b)]
    return max(pairs, key=lambda pair: len(pair[1]), default=None)


def find_layout(body: Body, stem: str, chosen: str | None) -> Layout:
    levels, titles = _headers(body)
    width = len(levels[-1]) if levels else max(len(row.cells) for row in body.rows)
    header = levels[-1] if levels else [""] * width
    cells = lambda i: [
        row.cells[i] for row in body.rows if i < len(row.cells) and not is_gap(row.cells[i])
    ]
    samples = {i: cells(i)[:200] for i in range(width) if i != body.dates}
    text = [
        i
        for i, sample in samples.items()
        if sample and 2 * sum(map(looks_like_number, sample)) < len(sample)
    ]
    counter = lambda i: (
        len(samples[i]) > 2
        and samples[i] in ([str(k + n) for k in range(len(samples[i]))] for n in (0, 1))
    )
    values = [i for i in samples if i not in text and (samples[i] or header[i]) and not counter(i)]
    ignored = "".join(f"; column {header[i] or i + 1!r} is text, and was left out" for i in text)

    dates = [row.cells[body.dates] for row in body.rows] if body.dates is not None else []
    named: list[int] = [
        i
        for name in _NAMES
        for i in samples
        if _key(header[i]) == name and (i in text or len(set(dates)) < len(dates))
    ]
    if dates and (names := named or (text if 2 * len(set(dates)) <= len(dates) + 1 else [])):
        values = [i for i in values if i not in named]
        fields = [header[i] for i in values]
        field = _best(fields, chosen) or (fields[0] if len(fields) == 1 else None)
        if field is None:
            raise ValueError(
                f"it is a long table, with the values {fields}. Choose "
                f"with {option('column', 'NAME')}."
            )
        return Layout(
            {values[fields.index(field)]: field},
            int(names[0]),
            field,
            f"a long table, column {field!r}",
            titles,
        )
    if not values:
        raise ValueError("it has no column of numbers.")

    pairs = _pairs(levels, values, stem)
    if pairs is not None:
        field = _best([field for _, field in pairs.values()], chosen)
        if field is None:
            raise ValueError(
                f"it has quotes, but no closing price. Choose with {option('column', 'NAME')}."
            )
        columns = {i: asset for i, (asset, own) in pairs.items() if own == field}
        return Layout(columns, None, field, f"quotes, column {field!r}{ignored}", titles)
    if chosen is not None:
        return Layout(
            {header.index(str(_best(header, chosen))): stem},
            None,
            chosen,
            f"column {chosen!r}",
            titles,
        )
    header = levels[0] if levels else header
    columns = {i: header[i] or (stem if len(values) == 1 else f"column {i + 1}") for i in values}
    return Layout(columns, None, "", f"a column for each asset{ignored}", titles)


def _pairs(
    levels: list[list[str]], values: list[int], stem: str
) -> dict[int, tuple[str, str]] | None:
    """Each column's asset and field, if the columns are quotes."""
    share = lambda cells: sum(_key(cells[i]) in _FIELDS for i in values) / len(values)
    if len(levels) == 2:
        upper, lower = list(levels[0]), levels[1]
        for i in values[1:]:
            upper[i] = upper[i] or upper[i - 1]  # A merged cell holds its text only once.
        assets, fields = (upper, lower) if share(lower) > share(upper) else (lower, upper)
        return {i: (assets[i], fields[i]) for i in values} if share(fields) > 0.5 else None
    if not levels:
        return None
    (header,) = levels
    # LOW and OPEN are tickers too, so one such name does not make a table of quotes.
    if share(header) > 0.5 or (
        share(header) * len(values) > 1 and any(says(header[i]) for i in values)
    ):
        return {i: (stem, header[i]) for i in values}
    split = {i: _two_parts(header[i]) for i in values}
    found = {i: pair for i, pair in split.items() if pair is not None}
    return (
        found
        if len(found) == len(values) and any(says(field) for _, field in found.values())
        else None
    )
