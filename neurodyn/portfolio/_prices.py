"""Noticing prices in a table that should hold returns.

Read as returns, prices never lose. Only interest does that for long, and interest is small. So a
column is prices if it never loses, is not a short run of luck, and is not a believable interest.
"""

import numpy as np
import pandas as pd

from .reader import option


def refuse_prices(table: pd.DataFrame) -> None:
    numeric = table.apply(_numbers_or_gaps).dropna(axis=1, how="all")
    values = numeric.to_numpy(float)
    # A rare negative price is a code for a gap, or a freak, and does not make the rest returns.
    high = (values >= 0.5).mean(0) >= 0.95
    values = np.where((values < 0) & high, np.nan, values)
    # No fraction loses more than everything, so such a table is in percent.
    values = values / (100 if (values < -1).any() else 1)
    columns = [column[np.isfinite(column)] for column in values.T]
    periods = _periods_a_year(table)
    found = [i for i, column in enumerate(columns) if _is_prices(column, periods)]
    if found or _all_prices(values[np.isfinite(values).all(1)]):
        first = found[0] if found else 0
        column = numeric.iloc[:, first]
        raise ValueError(
            f"estimate needs returns, as fractions, but column {numeric.columns[first]!r} looks "
            f"like prices: it all but never loses, and runs from {column.min():g} to "
            f"{column.max():g}. Call read_returns on the file, or .pct_change().dropna() on a "
            "table of prices with its dates as the index. From gross returns, subtract 1. If "
            f"these are returns after all, say so with {option('kind', repr('returns'))}."
        )


def _numbers_or_gaps(column: pd.Series) -> pd.Series:
    dated = column.dtype.kind in "mM"
    return pd.Series(np.nan, column.index) if dated else pd.to_numeric(column, errors="coerce")


def _periods_a_year(table: pd.DataFrame) -> float | None:
    """From the dates in the index or in the first column, if there are any."""
    for labels in (table.index, *(column for _, column in table.iloc[:, :1].items())):
        if pd.api.types.is_numeric_dtype(labels):
            continue
        text = pd.Index(labels).astype(str)
        dates = pd.to_datetime(text, errors="coerce", format="ISO8601", utc=True)
        if not dates.isna().any() and dates.max() > dates.min():
            return (len(dates) - 1) * (pd.Timedelta(days=365.25) / (dates.max() - dates.min()))
    return None


def _is_prices(column: np.ndarray, periods: float | None) -> bool:
    positive = column[column > 0]  # A price of 0 is a gap.
    if (column < 0).any() or len(positive) < max(2, len(column) / 2):
        return False
    level = np.median(positive)
    if level >= 0.5:
        # A few boom years can gain this much, but not for long, nor by the same amount each time.
        return bool(len(positive) >= 8 or level >= 5 or _steps(positive).max() < 0.15)
    # Interest that doubles money every year, or adds a fifth in any period, is not believable.
    too_high = level > 0.2 if periods is None else periods * np.log1p(level) > np.log(2)
    return bool(too_high) and _wanders(positive)


def _all_prices(values: np.ndarray) -> bool:
    """Evidence that no one column gives, in a table of several with no loss anywhere."""
    if values.shape[1] < 2 or values.size < 6 or (values <= 0).any():
        return False
    levels = np.median(values, 0)
    if levels.min() >= 0.5 and (values.size >= 12 or values.max() / values.min() < 3):
        return True
    if levels.max() < 0.015 or not all(_wanders(column) for column in values.T):
        return False
    # Interest this high is yearly. It moves by far more than a price does in a day, and all as one.
    together = np.corrcoef(np.diff(np.log(values), axis=0).T)[np.triu_indices(len(levels), 1)]
    return bool(np.median(_steps(values)) < 0.1 and np.median(together) < 0.8)


def _steps(values: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(np.log(values), axis=0))


def _wanders(column: np.ndarray) -> bool:
    """Whether each value stays near the last. Independent draws would make the ratio 2."""
    if len(column) < 10 or np.ptp(column) == 0:
        return False
    logs = np.log(column)
    return bool(np.mean(np.diff(logs) ** 2) < np.var(logs) and np.median(_steps(column)) < 0.25)
