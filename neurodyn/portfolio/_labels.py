"""Values for each asset or pair of assets, matched by their labels."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from .._types import Numbers

PerAsset = ArrayLike | Sequence[Numbers | None] | Mapping | pd.Series
"""A number, a list in the assets' order, or values by label."""
PerPair = Numbers | pd.DataFrame
"""A number, or a symmetric matrix with a row and a column for each asset."""
Grades = Numbers | Sequence[pd.DataFrame] | Mapping | pd.Series | pd.DataFrame
"""Weights for the periods, in any form that `estimate` lists."""
GroupLimits = Iterable[Iterable[object]]
"""Triples (assets, lower, upper)."""


def numbers(value: object, name: str) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold only numbers: {error}") from None


def same_labels(given: pd.Index, assets: pd.Index, name: str, partial: bool = False) -> None:
    if given.has_duplicates:
        raise ValueError(f"{name} names {given[given.duplicated()][0]!r} twice.")
    extra, missing = [a for a in given if a not in assets], [a for a in assets if a not in given]
    if extra or (missing and not partial):
        fault = f"names the unknown {extra}" if extra else f"lacks {missing}"
        raise ValueError(f"{name} {fault}. The assets are {list(assets)[:20]}.")


def per_asset(
    value: PerAsset | None, assets: pd.Index, name: str, default: float | None = None
) -> np.ndarray:
    """A number, a list in the assets' order, or values by label. Infinity is allowed."""
    if isinstance(value, Mapping | pd.Series):
        value = pd.Series(value)
        same_labels(value.index, assets, name, partial=default is not None)
        value = [value.get(asset, default) for asset in assets]
    if isinstance(value, list | tuple):
        value = [default if item is None else item for item in value]
    array = numbers(default if value is None else value, name)
    if array.shape not in ((), (1,), (len(assets),)):
        raise ValueError(f"{name} has shape {array.shape}, but there are {len(assets)} assets.")
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN.")
    return np.broadcast_to(array, len(assets)).copy()


def per_pair(value: PerPair, assets: pd.Index, name: str) -> np.ndarray:
    if isinstance(value, pd.DataFrame):
        for labels in (value.index, value.columns):
            same_labels(labels, assets, name)
        value = value.loc[assets, assets]
    array, n = numbers(value, name), len(assets)
    if array.shape not in ((), (n, n)) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a finite {n} × {n} matrix; its shape is {array.shape}.")
    array = np.broadcast_to(array, (n, n))
    if np.abs(array - array.T).max() > 1e-6 * np.abs(array).max():
        raise ValueError(f"{name} is not symmetric.")
    return (array + array.T) / 2
