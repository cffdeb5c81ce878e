"""Jumps that look like share splits: mending them from stated returns, or warning of them."""

import numpy as np
import pandas as pd

from ._evidence import Returns, finite, stated_returns, typical

# New shares for old ones, in the splits that firms make.
_USUAL = [(3, 2), (5, 2), *((n, 1) for n in (*range(2, 11), 12, 15, 20, 25, 30, 40, 50, 100))]
_LEAST = np.log(1.4)
# A split is this many typical moves or more, and is off its ratio by at most the second.
_STANDS_OUT, _OFF = 8, 4


def split_sized(log_change: np.ndarray) -> np.ndarray:
    return np.abs(log_change) > np.log(1.2)


def corrections(prices: np.ndarray, column: np.ndarray, dividends: bool) -> np.ndarray | None:
    """For each row, the factor that turns the price's change into the return that `column` states.

    It is 1 but at a split, and with `dividends` where the stated return is a little higher. None
    means that `column` is not the change in these prices.
    """
    if (fit := stated_returns(prices, column)) is None:
        return None
    stated, apart = fit
    factor = np.where(apart & (stated.values > -1), (1 + stated.values), np.nan)
    factor = np.nan_to_num(factor / (1 + Returns.of(prices).values), nan=1)
    split = split_sized(np.log(factor))
    # A stated return that is ever lower is no dividend: a row may have been left out.
    return factor if dividends and (factor[~split] >= 1).all() else np.where(split, factor, 1)


def suspect_jumps(returns: pd.DataFrame) -> list[tuple[int, int, str]]:
    """The row and column of each jump that is likely a fault in the data, and what it is like."""
    values, found = returns.to_numpy(), []
    large = (values > np.expm1(_LEAST)) | (values < np.expm1(-_LEAST))
    for j in np.flatnonzero(large.any(0)):
        changes = np.log(np.maximum(1 + values[:, j], 1e-300))
        usual = typical(finite(changes)[np.argsort(np.abs(finite(changes)))[:-1]])
        for i in np.flatnonzero(large[:, j]):
            like = _likeness(changes, int(i), usual)
            if like or not -0.8 <= values[i, j] <= 5:
                found.append((int(i), int(j), like or "a split or a typing error"))
    return sorted(found)


def _likeness(changes: np.ndarray, i: int, usual: float) -> str:
    size, slack = abs(changes[i]), max(_OFF * usual, 0.03)
    if not size > _STANDS_OUT * usual:
        return ""
    if any(abs(changes[i] + other) < 2 * slack for other in changes[max(i - 1, 0) : i + 2]):
        return "a typing error, since a jump beside it undoes it"
    new, old = min(_USUAL, key=lambda pair: abs(np.log(pair[0] / pair[1]) - size))
    if abs(np.log(new / old) - size) > slack:
        return ""
    return f"a {new}-for-{old} split" if changes[i] < 0 else f"a {old}-for-{new} reverse split"
