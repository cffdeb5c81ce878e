"""`estimate` refuses prices, and takes returns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from neurodyn.examples import _markowitz
from neurodyn.portfolio import estimate, read_returns

CLEAN = Path(__file__).parents[1] / "layouts" / "clean.csv"
prices = pd.read_csv(CLEAN, index_col=0, parse_dates=True)
returns = prices.pct_change().dropna()
yearly = pd.read_csv(_markowitz.DATA, index_col=0)
pennies = prices / prices.iloc[0] * [0.03, 0.08, 0.004]


def walk(rng, level, step, shape):
    return level * np.exp(np.cumsum(rng.normal(0, step, shape), 0))


def dated(values, freq):
    return pd.DataFrame(values, pd.date_range("1950-01-01", periods=len(values), freq=freq))


PRICES = {
    "dates as a column": pd.read_csv(CLEAN),
    "parsed dates as a column": pd.read_csv(CLEAN, parse_dates=[0]),
    "dates as the index": pd.read_csv(CLEAN, index_col=0),
    "parsed dates as the index": prices,
    "an array": prices.to_numpy(),
    "a series": prices["BIRCH"],
    "two rows": prices[:2],
    "gaps": prices.mask(np.eye(*prices.shape, dtype=bool)),
    "zeros for gaps": prices.mask(np.eye(*prices.shape, dtype=bool), 0),
    "rebased to 1": prices / prices.iloc[0],
    "rebased to 100": 100 * prices / prices.iloc[0],
    "gross returns": 1 + returns,
    "yearly gross returns": 1 + yearly,
    "a few yearly gross returns": 1 + yearly[2:6],
    "a pegged currency": returns.assign(peg=1.0),
    "pennies": pennies,
    "pennies with no dates": pennies.to_numpy(),
    "one price among returns": returns.assign(BIRCH=prices["BIRCH"]),
    "one penny stock among returns": returns.assign(BIRCH=pennies["BIRCH"]),
    "one price among percentages": (100 * returns).assign(ALDER=prices["ALDER"]),
}
RETURNS = {
    "daily": returns,
    "yearly": yearly,
    "percentages beside a bill": (100 * yearly).assign(bill=np.linspace(1, 3, len(yearly))),
    "boom years": [[0.77, 0.3], [1.22, 0.1], [1.25, 0.2]],
    "a constant rate": returns.assign(cash=0.01),
    "zeros": returns.assign(cash=0.0),
}


@pytest.mark.parametrize("name", PRICES)
def test_prices_are_refused(name):
    with pytest.raises(ValueError, match=r"looks like prices.*read_returns"):
        estimate(PRICES[name])


@pytest.mark.parametrize("name", RETURNS)
def test_returns_are_taken(name):
    assert_allclose(estimate(RETURNS[name]).mean, np.mean(np.asarray(RETURNS[name]), 0))


def test_random_prices_of_any_size():
    rng = np.random.default_rng(0)
    for level in np.geomspace(0.01, 1e5, 60):
        values = walk(rng, level, rng.uniform(0.003, 0.04), (rng.integers(40, 200), 2))
        for table in dated(values, "B"), dated(values[:, 0], "B"):
            with pytest.raises(ValueError, match="read_returns"):
                estimate(table)


def test_bills_never_lose_and_are_returns():
    rng = np.random.default_rng(0)
    for _ in range(20):
        for freq, periods in ("B", 252), ("MS", 12), ("YS", 1):
            rate = walk(rng, 0.03, 0.2 / periods**0.5, rng.integers(2, 60)).clip(max=0.15) / periods
            for values in rate, np.c_[rate, 1.1 * rate]:
                estimate(values), estimate(dated(values, freq))


def test_short_tables_of_real_returns():
    for rows in 2, 3, 5:
        for table in yearly, returns:
            for first in range(0, len(table) - rows, 2):
                estimate(table.iloc[first : first + rows])


def test_the_advice_works():
    assert_allclose(estimate(read_returns(CLEAN, quiet=True)).mean, returns.mean())
    assert_allclose(estimate(prices, kind="returns").mean, prices.mean())
    with pytest.raises(ValueError, match="read_returns"):
        estimate(prices, kind="prices")


def test_a_code_for_a_gap_does_not_make_prices_returns():
    prices = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, (40, 3)).cumsum(0))
    prices[7] = -99.99
    with pytest.raises(ValueError, match="read_returns"):
        estimate(prices)
