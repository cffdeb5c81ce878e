"""Limits on the total share of a group of assets."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._text import some
from ._labels import GroupLimits

_FORM = "groups is a list of (assets, lower, upper), such as [(['A', 'B'], 0.1, 0.4)]"


class Groups(NamedTuple):
    """One limit a row: `rows @ z ≤ limits`. A lower limit has its signs turned."""

    rows: np.ndarray
    limits: np.ndarray
    names: tuple[str, ...]

    @staticmethod
    def of(groups: GroupLimits | None, assets: pd.Index) -> "Groups":
        if groups is not None and not _is_list(groups):
            raise ValueError(f"{_FORM}, but it is {groups!r}.")
        rows, limits, names = [], [], []
        for number, group in enumerate(() if groups is None else groups, 1):
            if not _is_list(group) or len(group := list(group)) != 3:
                raise ValueError(f"{_FORM}, but group {number} is {group!r}.")
            members = _members(group[0], assets, f"Group {number}")
            name = f"group {number} ({some([str(asset) for asset in assets[members]], 6)})"
            lower, upper = _side(group[1], -np.inf, name), _side(group[2], np.inf, name)
            if lower > upper:
                raise ValueError(f"The lower limit of {name}, {lower:g}, is above its upper limit.")
            for sign, limit, word in ((-1, lower, "least"), (1, upper, "most")):
                if np.isfinite(limit):
                    rows.append(sign * members)
                    limits.append(sign * limit)
                    names.append(f"{name} at {word} {limit:g}")
        matrix = np.array(rows, float).reshape(len(rows), len(assets))
        return Groups(matrix, np.array(limits, float), tuple(names))


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


def _side(value: object, default: float, name: str) -> float:
    if value is None:
        return default
    array = np.asarray(value)
    if array.shape or array.dtype.kind not in "fiu" or np.isnan(array) or array == -default:
        raise ValueError(f"A limit of {name} must be one number or None, but it is {value!r}.")
    return float(array)


def _members(given: Any, assets: pd.Index, name: str) -> np.ndarray:
    """A name comes before a position, since a ticker may be a number."""
    members = np.zeros(len(assets), bool)
    listed = given.tolist() if hasattr(given, "tolist") else given
    for item in listed if _is_list(listed) else [listed]:
        flag = isinstance(item, bool | np.bool_)
        if not flag and not _is_list(item) and item in assets:
            place = assets.get_loc(item)
        elif not flag and isinstance(item, numbers.Integral) and 0 <= int(item) < len(assets):
            place = int(item)
        else:
            raise ValueError(
                f"{name} names the unknown {item!r}. Give names, or positions from 0 to "
                f"{len(assets) - 1}. The assets are {list(assets)[:20]}."
            )
        members[place] = True
    if not members.any():
        raise ValueError(f"{name} has no assets.")
    return members
