"""A high, a low, and prices that move about between them."""

import itertools
from typing import NamedTuple

import numpy as np

from ._evidence import finite, follows, logs, nearer, steps, typical, typical_of_each

# A bar is a few moves wide. Assets that are merely in order lie much further apart.
_WIDEST = 12
# An open or a close lands anywhere in its bar, so it often swings by this share of it. A share
# class that lies between two others keeps its place.
_SWING, _SWINGING = 0.25, 0.2
# How many columns apart a high and its low may be.
REACH = 6


class Bar(NamedTuple):
    """`swings` counts the large moves of the columns `inside`, each a chance to have left it.

    `steady` are the columns that keep their place in it, as an average does.
    """

    high: int
    low: int
    inside: list[int]
    swings: int
    steady: list[int]


def find_bars(values: np.ndarray, prices: list[int], strays: float) -> list[Bar]:
    """The best bar first, and no column in two. A share `strays` of rows may break the order."""
    scaled = logs(values[:, prices])
    moves = typical_of_each(steps(values[:, prices]))
    found = []
    for apart in range(1, min(REACH, len(prices) - 1) + 1):
        gap = scaled[:, apart:] - scaled[:, :-apart]
        rows = np.isfinite(gap).sum(0)
        narrow = np.nansum(np.abs(gap), 0) < _WIDEST * moves[apart:] * rows
        for sign in (1, -1):
            for k in np.flatnonzero(narrow & ((sign * gap < 0).sum(0) <= strays * rows)):
                high, low = (prices[k + apart], prices[k])[::sign]
                others = prices[max(0, k - REACH) : k + apart + REACH]
                found.append(_bar(values, high, low, others, strays))
    bars: list[Bar] = []
    members = lambda bar: {bar.high, bar.low, *bar.inside}
    for bar in sorted(found, key=lambda bar: -bar.swings):
        if bar.inside and not any(members(bar) & members(other) for other in bars):
            bars.append(bar)
    return bars


def _bar(values: np.ndarray, high: int, low: int, others: list[int], strays: float) -> Bar:
    top, bottom = values[:, high], values[:, low]
    width, inside, steady, total = np.where(top > bottom, top - bottom, np.nan), [], [], 0
    for j in others:
        own = np.where(values[:, j] > 0, values[:, j], np.nan)
        changes = np.abs(finite(np.diff((own - bottom) / width)))
        swings = int((changes > _SWING).sum())
        outside = ((own > top) & (top > 0) | (own < bottom)).sum()
        if j in (high, low) or not len(changes) or outside > strays * len(changes):
            continue
        if swings >= _SWINGING * len(changes):
            inside, total = [*inside, j], total + swings
        else:
            steady.append(j)
    return Bar(high, low, inside, total, steady)


def open_and_close(values: np.ndarray, bar: Bar, among: list[int]) -> tuple[int | None, int | None]:
    """The close is the price from which the next period opens. None where that does not show."""
    if len(among) == 1:
        own, middle = values[:, among[0]], (values[:, bar.high] + values[:, bar.low]) / 2
        return None, among[0] if nearer(follows(middle, own), follows(own, middle), 0.8) else None
    gaps = {
        (first, last): follows(values[:, first], values[:, last])
        for first, last in itertools.permutations(among, 2)
    }
    best = min(gaps, key=lambda pair: np.nan_to_num(typical(gaps[pair]), nan=np.inf))
    rivals = [(best[0], last) for last in among if last not in best]
    clear = nearer(gaps[best], gaps[best[1], best[0]], 0.75)
    clear = clear and all(nearer(gaps[best], gaps[rival], 0.9) for rival in rivals)
    return best if clear else (None, None)
