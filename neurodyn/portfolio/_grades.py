"""Possibility grades: for each period, for each asset in it, or for each pair of assets."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ._labels import Grades, numbers, same_labels


def _in_order(given: Any, periods: pd.Index, name: str) -> Any:
    """Rows by their labels. Rows that are only numbered from 0 go by position."""
    plain = isinstance(given.index, pd.RangeIndex) and given.index.equals(pd.RangeIndex(len(given)))
    if given.index.equals(periods) or (
        plain and len(given) == len(periods) and not periods.isin(given.index).all()
    ):
        return given
    if given.index.has_duplicates:
        raise ValueError(f"{name} has the period {given.index[given.index.duplicated()][0]} twice.")
    if plain and len(given) == 2:
        return given
    rows = given.reindex(periods)
    for period in periods[
        ~periods.isin(given.index) & np.asarray(pd.DataFrame(rows).isna().all(axis=1))
    ][:1]:
        raise ValueError(
            f"{name} must be positive for every period, but lacks {period}. "
            f"Its own labels are like {given.index[0]!r}."
        )
    return rows


def _checked(weights: np.ndarray, shapes: list[tuple], name: str, forms: str) -> np.ndarray:
    if weights.shape not in shapes:
        raise ValueError(f"{name} must be positive: {forms}. Its shape is {weights.shape}.")
    for place in np.argwhere(~(np.isfinite(weights) & (weights > 0)))[:1]:
        raise ValueError(
            f"{name} must be positive, but {place.tolist()} is {weights[tuple(place)]}."
        )
    return weights


def asset_grades(grades: Grades | None, table: pd.DataFrame, name: str = "grades") -> np.ndarray:
    """A row for each period, with one column if all the assets share it."""
    count, n = table.shape
    if isinstance(grades, Mapping):
        same_labels(pd.Index(list(grades)), table.columns, name)
        each = (asset_grades(grades[a], table.iloc[:, :1], f"{name} of {a!r}") for a in table)
        return np.hstack(list(each))
    if isinstance(grades, pd.DataFrame):
        numbered = grades.columns.equals(pd.RangeIndex(grades.shape[1]))
        if not numbered or table.columns.isin(grades.columns).all():
            same_labels(grades.columns, table.columns, name)
            grades = grades[table.columns]
    if isinstance(grades, pd.Series | pd.DataFrame):
        grades = _in_order(grades, table.index, name)
    weights = numbers(np.ones(count) if grades is None else grades, name)
    if weights.shape in ((2,), (2, n)):
        weights = np.linspace(weights[0], weights[1], count)
    forms = f"one for each of the {count} periods, or a pair; or a table of {count} × {n}"
    return _checked(weights, [(count,), (count, n)], name, forms).reshape(count, -1)


def pair_grades_of(grades: Any, table: pd.DataFrame) -> np.ndarray:
    """Periods × assets × assets."""
    (count, n), assets, name = table.shape, table.columns, "pair_grades"
    if isinstance(grades, Mapping):
        grades = pd.concat(grades)
    if isinstance(grades, list | tuple) and all(isinstance(g, pd.DataFrame) for g in grades):
        grades = pd.concat(grades, keys=range(len(grades))).unstack().reset_index(drop=True)
    if isinstance(grades, pd.DataFrame):
        grades = grades.unstack() if grades.index.nlevels == 2 else grades
        if grades.columns.nlevels != 2:
            raise ValueError(
                f"As a table, {name} needs rows of (period, asset) and a column for each asset, "
                "or a row for each period and columns of (asset, asset)."
            )
        for level in range(2):
            same_labels(grades.columns.unique(level), assets, name)
        pairs = grades.reindex(columns=pd.MultiIndex.from_product([assets, assets]))
        grades = numbers(_in_order(pairs, table.index, name), name).reshape(-1, n, n)
        for k, i, j in np.argwhere(np.isnan(grades[:count]))[:1].tolist():
            raise ValueError(f"{name} lacks {assets[i]!r} with {assets[j]!r} at {table.index[k]}.")
    forms = f"{count} periods × {n} assets × {n} assets"
    weights = _checked(numbers(grades, name), [(count, n, n)], name, forms)
    for k, i, j in np.argwhere(np.abs(weights - weights.mT) > 1e-9 * weights)[:1].tolist():
        raise ValueError(
            f"{name} is not symmetric: see {assets[i]!r} and {assets[j]!r} at {table.index[k]}."
        )
    return weights


def moments(
    values: np.ndarray, own: np.ndarray, pairs: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each mean and each covariance is an average under its own grades."""
    own = np.broadcast_to(own / own.max(0), values.shape)
    mean = np.average(values, 0, own)
    apart = values - mean
    if pairs is not None:
        return mean, np.einsum("kij,ki,kj->ij", pairs, apart, apart) / pairs.sum(0)
    root = np.sqrt(own)
    return mean, ((root * apart).T @ (root * apart)) / (root.T @ root)
