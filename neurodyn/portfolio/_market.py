"""A market: the means and the covariance of returns, labelled by asset."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._text import Tabular, number
from ._grades import asset_grades, moments, pair_grades_of
from ._labels import Grades, PerAsset, PerPair, numbers, per_asset, per_pair
from ._prices import refuse_prices


def _check_semidefinite(cov: np.ndarray, name: str) -> None:
    values = np.linalg.eigvalsh(cov)
    if values[0] < -1e-8 * abs(values[-1]):
        raise ValueError(
            f"{name} is not positive semidefinite: it has the eigenvalue {values[0]:.3g}."
        )


def _interval(
    error: object, parse: Callable[..., np.ndarray], assets: pd.Index, name: str
) -> tuple[np.ndarray, np.ndarray]:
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

    def __init__(
        self,
        mean: PerAsset,
        cov: PerPair,
        mean_error: PerAsset | tuple[PerAsset, PerAsset] | None = None,
        cov_error: PerPair | tuple[PerPair, PerPair] | None = None,
    ) -> None:
        labelled = isinstance(cov, pd.DataFrame)
        if isinstance(mean, Mapping | pd.Series) and not labelled:
            assets = pd.Series(mean).index
        else:
            assets = cov.columns if labelled else pd.RangeIndex(numbers(mean, "mean").size)
        means, matrix = (
            per_asset(mean, assets, "mean"),
            per_pair(cov, assets, "cov") if len(assets) else None,
        )
        if matrix is None or np.ndim(cov) != 2 or not np.isfinite(means).all():
            raise ValueError(
                "A market needs a finite mean for each asset, and a covariance matrix."
            )
        _check_semidefinite(matrix, "cov")
        self.mean, self.cov = pd.Series(means, assets), pd.DataFrame(matrix, assets, assets)
        self._mean_error = _interval(mean_error, per_asset, assets, "mean_error")
        self._cov_error = _interval(cov_error, per_pair, assets, "cov_error")
        for side, error in zip(("lower", "upper"), self._cov_error, strict=True):
            if error.any():
                _check_semidefinite(matrix + error, f"cov plus its {side} error")

    def optimistic(self) -> "Market":
        """The market with the highest admissible means and the lowest covariance."""
        return Market(self.mean + self._mean_error[1], self.cov + self._cov_error[0])

    def pessimistic(self) -> "Market":
        """The market with the lowest admissible means and the highest covariance."""
        return Market(self.mean + self._mean_error[0], self.cov + self._cov_error[1])

    def _records(self) -> tuple:
        rows = list(zip(self.mean.index, self.mean, np.diag(self.cov), strict=True))
        return ["asset", "mean per period", "variance per period"], rows

    def _layout(self) -> tuple:
        header, rows = self._records()
        return [], header, [[asset, *map(number, figures)] for asset, *figures in rows], []


def estimate(
    returns: Any,
    grades: Grades | None = None,
    mean_error: PerAsset | tuple[PerAsset, PerAsset] | None = None,
    cov_error: PerPair | tuple[PerPair, PerPair] | None = None,
    *,
    pair_grades: Grades | None = None,
    kind: str | None = None,
) -> Market:
    """The possibility-weighted means and covariance: each is divided by the sum of its grades.

    Args:
        returns: A table of fractions, one row for each period, oldest first. Prices are refused:
            `read_returns` makes returns of them.
        grades: How much each period counts. Equal by default; a pair `(first, last)` is a linear
            ramp; or one positive number for each period. For each asset's own, give a table of
            periods × assets, or a dictionary by asset. Labels are matched, in any order.
        mean_error: As for `Market`.
        cov_error: As for `Market`.
        pair_grades: The grades of each covariance: periods × assets × assets, or a DataFrame with
            rows of (period, asset). By default, the geometric mean of the two assets' grades.
            Grades that give an indefinite covariance are refused.
        kind: "returns" takes the table as it is, even if it looks like prices.
    """
    if kind not in (None, "returns"):
        raise ValueError(
            f"kind must be 'returns' or None, but it is {kind!r}. read_returns takes other kinds."
        )
    table = pd.DataFrame(returns)
    if kind is None and table.size:
        refuse_prices(table)
    values = numbers(table, "returns")
    if len(table) < 2 or not values.size:
        raise ValueError(f"Estimates need at least two periods, but there are {len(table)}.")
    for row, column in np.argwhere(~np.isfinite(values))[:1].tolist():
        where = f"{table.columns[column]!r} at {table.index[row]}"
        raise ValueError(f"returns has a gap (NaN): {where}. Drop such rows, as with .dropna().")
    own = asset_grades(grades, table)
    pairs = None if pair_grades is None else pair_grades_of(pair_grades, table)
    mean, cov = moments(values, own, pairs)
    if pairs is not None or own.shape[1] > 1:
        # As correlations, so that a fault among calm assets is not lost beside a wild one.
        sizes = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
        if (least := np.linalg.eigvalsh(cov / np.outer(sizes, sizes))[0]) < -1e-10:
            raise ValueError(
                f"These {'grades' if pairs is None else 'pair_grades'} give an indefinite "
                "covariance, which is not positive semidefinite: its correlations have the "
                f"eigenvalue {least:.3g}. Make the grades more alike across the assets."
            )
    assets = table.columns
    return Market(pd.Series(mean, assets), pd.DataFrame(cov, assets, assets), mean_error, cov_error)
