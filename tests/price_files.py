"""Invented prices for the reader's tests, with what they truly hold."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

LAYOUTS = Path(__file__).parent / "layouts"
MEANS = (-0.00257601, 0.00264358, -0.00204120)
NAMES = ["ALDER", "BIRCH", "CEDAR"]
PRICES = pd.read_csv(LAYOUTS / "clean.csv", index_col=0, parse_dates=True)
RETURNS = PRICES.pct_change().dropna()
CLEAN = (LAYOUTS / "clean.csv").read_text()


def is_right(table):
    assert list(table.columns) == NAMES and len(table) == 39
    assert_allclose(table.mean(), MEANS, atol=1e-8)
    assert_allclose(table, RETURNS, atol=1e-10)


def dates(count, freq="B"):
    return pd.date_range("1990-01-15", periods=count, freq=freq, name="Date")


def walks(rng, count, assets, size=0.015, start=None, shared=0.0):
    """Prices whose returns have the correlation `shared`."""
    own, market = rng.normal(size=(count, assets)), rng.normal(size=(count, 1))
    moves = size * (shared**0.5 * market + (1 - shared) ** 0.5 * own)
    moves[0] = 0
    start = rng.uniform(10, 500, assets) if start is None else start
    names = [f"{chr(65 + i % 26)}{chr(65 + i // 26)}X" for i in range(assets)]
    return pd.DataFrame(start * np.exp(moves.cumsum(0)), dates(count), names)


def quotes(rng, count, size=0.015, overnight=0.4, start=100.0, decimals=2):
    """Bars cut from a fine random walk. A share `overnight` of a day's move falls between them."""
    ticks = rng.normal(0, size / 50**0.5, (count, 50))
    ticks[:, 0] = rng.normal(0, overnight * size, count)
    path = start * np.exp(ticks.cumsum().reshape(count, 50))
    bars = dict(open=path[:, 0], high=path.max(1), low=path.min(1), close=path[:, -1])
    table = pd.DataFrame(bars | dict(average=path.mean(1)), dates(count)).round(decimals)
    busy = np.convolve(rng.normal(0, 0.12, count + 9), np.ones(10) / 2, "valid")
    table["volume"] = np.round(1e6 * np.exp(busy + rng.normal(0, 0.3, count))).astype(int)
    table["turnover"] = (table.volume * table.average).round(2)
    table["change"] = (100 * table.close.pct_change()).round(2)
    table["previous"] = table.close.shift()
    return table


def unknown(table):
    """The same table under words that no list has."""
    words = [f"Qu{chr(97 + i % 26)}{chr(97 + i // 26)}zo" for i in range(table.shape[1])]
    return table.set_axis(words, axis=1).rename_axis("Wann")
