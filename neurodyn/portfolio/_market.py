"""A market: the means and the covariance of returns, labelled by asset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._text import Tabular, number
from ._prices import refuse_prices


def _numbers(value: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold only numbers: {error}") from None


def _same_labels(given: pd.Index, assets: pd.Index, name: str, partial: bool = False) -> None:
    if given.has_duplicates:
        raise ValueError(f"{name} names {given[given.duplicated()][0]!r} twice.")
    extra, missing = [a for a in given if a not in assets], [a for a in assets if a not in given]
    if extra or (missing and not partial):
        fault = f"names the unknown {extra}" if extra else f"lacks {missing}"
        raise ValueError(f"{name} {fault}. The assets are {list(assets)[:20]}.")


def per_asset(value: Any, assets: pd.Index, name: str, default: float | None = None) -> np.ndarray:
    """A number, a list in the assets' order, or values by label. Infinity is allowed."""
    if isinstance(value, Mapping | pd.Series):
        value = pd.Series(value)
        _same_labels(value.index, assets, name, partial=default is not None)
        value = [value.get(asset, default) for asset in assets]
    if isinstance(value, list | tuple):
        value = [default if item is None else item for item in value]
    array = _numbers(default if value is None else value, name)
    if array.shape not in ((), (1,), (len(assets),)):
        raise ValueError(f"{name} has shape {array.shape}, but there are {len(assets)} assets.")
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN.")
    return np.broadcast_to(array, len(assets)).copy()


def _per_pair(value: Any, assets: pd.Index, name: str) -> np.ndarray:
    if isinstance(value, pd.DataFrame):
        for labels in (value.index, value.columns):
            _same_labels(labels, assets, name)
        value = value.loc[assets, assets]
    array, n = _numbers(value, name), len(assets)
    if array.shape not in ((), (n, n)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a finite {n} × {n} matrix; its shape is {array.shape}.")
    array = np.broadcast_to(array, (n, n))
    if np.abs(array - array.T).max() > 1e-6 * np.abs(array).max():
        raise ValueError(f"{name} is not symmetric.")
    return (array + array.T) / 2


def _check_semidefinite(cov: np.ndarray, name: str) -> None:
    values = np.linalg.eigvalsh(cov)
    if values[0] < -1e-8 * abs(values[-1]):
        raise ValueError(
            f"{name} is not positive semidefinite: it has the eigenvalue {values[0]:.3g}."
        )


def _interval(error: Any, parse: Any, assets: pd.Index, name: str) -> tuple[Any, Any]:
    if type(error) is tuple and len(error) == 2:
        low, high = (parse(side, assets, name) for side in error)
    else:
        high = parse(0.0 if error is None else error, assets, name)
        low = -high
    # A covariance error may be ordered entry by entry, or as matrices are.
    spread = high - low
    ordered = spread.min() >= 0 or (
        spread.ndim == 2 and np.linalg.eigvalsh(spread)[0] >= -1e-12 * spread.max()
    )
    if not (ordered and np.isfinite(spread).all()):
        raise ValueError(
            f"{name} must be a positive size, or a tuple (lower, upper) with lower ≤ upper."
        )
    return low, high


class Market(Tabular):
    """The means and covariance of the assets' returns, per period.

    Labelled inputs are matched by label, in any order.

    Args:
        mean: A list, a dictionary or a pandas Series.
        cov: A positive semidefinite matrix, or a DataFrame.
        mean_error: The admissible error Φ in the means: a tuple `(lower, upper)`, or one size for
            both directions. Each is a number or has one entry for each asset.
        cov_error: The admissible error in the covariance, likewise; each is a number or a matrix.

    Attributes:
        mean: A Series.
        cov: A DataFrame.
    """

    def __init__(self, mean: Any, cov: Any, mean_error: Any = None, cov_error: Any = None) -> None:
        labelled = isinstance(cov, pd.DataFrame)
        if isinstance(mean, Mapping | pd.Series) and not labelled:
            assets = pd.Series(mean).index
        else:
            assets = cov.columns if labelled else pd.RangeIndex(_numbers(mean, "mean").size)
        means, matrix = (
            per_asset(mean, assets, "mean"),
            _per_pair(cov, assets, "cov") if len(assets) else None,
        )
        if matrix is None or np.ndim(cov) != 2 or not np.isfinite(means).all():
            raise ValueError(
                "A market needs a finite mean for each asset, and a covariance matrix."
            )
        _check_semidefinite(matrix, "cov")
        self.mean, self.cov = pd.Series(means, assets), pd.DataFrame(matrix, assets, assets)
        self._mean_error = _interval(mean_error, per_asset, assets, "mean_error")
        self._cov_error = _interval(cov_error, _per_pair, assets, "cov_error")
        for side, error in zip(("lower", "upper"), self._cov_error, strict=True):
            if error.any():
                _check_semidefinite(matrix + error, f"cov plus its {side} error")

    def optimistic(self) -> "Market":
        """The market with the highest admissible means and the lowest covariance."""
        return Market(self.mean + self._mean_error[1], self.cov + self._cov_error[0])

    def pessimistic(self) -> "Market":
        """The market with the lowest admissible means and the highest covariance."""
        return Market(self.mean + self._mean_error[0], self.cov + self._cov_error[1])

    def _layout(self) -> tuple:
        columns = zip(self.mean.index, self.mean, np.diag(self.cov), strict=True)
        rows = [[asset, number(mean), number(variance)] for asset, mean, variance in columns]
        return [], ["asset", "mean per period", "variance per period"], rows, []


def estimate(
    returns: Any,
    grades: Any = None,
    mean_error: Any = None,
    cov_error: Any = None,
    *,
    kind: str | None = None,
) -> Market:
    """The possibility-weighted means and covariance: both are divided by the sum of the grades.

    Args:
        returns: A table of fractions, one row for each period, oldest first. Prices are refused:
            `read_returns` makes returns of them.
        grades: How much each period counts. Equal by default; a pair `(first, last)` is a linear
            ramp; or one positive number for each period.
        mean_error: As for `Market`.
        cov_error: As for `Market`.
        kind: "returns" takes the table as it is, even if it looks like prices.
    """
    if kind not in (None, "returns"):
        raise ValueError(
            f"kind must be 'returns' or None, but it is {kind!r}. read_returns takes other kinds."
        )
    table = pd.DataFrame(returns)
    if kind is None and table.size:
        refuse_prices(table)
    values = _numbers(table, "returns")
    if len(table) < 2 or not values.size:
        raise ValueError(f"Estimates need at least two periods, but there are {len(table)}.")
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        where = f"{table.columns[column]!r} at {table.index[row]}"
        raise ValueError(f"returns has a gap (NaN): {where}. Drop such rows, as with .dropna().")
    if isinstance(grades, pd.Series) and not isinstance(grades.index, pd.RangeIndex):
        grades = grades.reindex(table.index)
    weights = _numbers(np.ones(len(table)) if grades is None else grades, "grades")
    weights = np.linspace(weights[0], weights[1], len(table)) if weights.shape == (2,) else weights
    if weights.shape != (len(table),) or not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError(
            f"grades must be positive: one for each of the {len(table)} periods, or a pair."
        )
    mean = np.average(values, 0, weights)
    cov = np.atleast_2d(np.cov(values.T, aweights=weights, ddof=0))
    assets = table.columns
    return Market(pd.Series(mean, assets), pd.DataFrame(cov, assets, assets), mean_error, cov_error)
