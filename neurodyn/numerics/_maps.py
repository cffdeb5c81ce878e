"""The chaotic maps."""

import functools
from typing import Any

import numpy as np

DEFAULT_R = 1.99


def square_map(c: Any, r: Any) -> Any:
    return (1 - r * c) ** 2


def logistic_map(c: Any) -> Any:
    return 4 * c * (1 - c)


def orbit(r: Any, skip: int, length: int) -> np.ndarray:
    """The square map's orbit from a generic start, after its transient."""
    c, points = 0.3141592653589793 + 0 * np.asarray(r), []
    for _ in range(skip + length):
        points.append(c := square_map(c, r))
    return np.array(points[skip:])


@functools.cache
def check_chaotic(r: float) -> None:
    """Refuse an r whose orbit is periodic, or keeps to separate bands."""
    if not 1.5 < r < 2:
        raise ValueError(f"r must be between 1.5 and 2, but it is {r}.")
    points = orbit(r, 1000, 4000)
    exponent = np.mean(np.log(np.abs(2 * r * (1 - r * points)) + 1e-300))
    if exponent < 0.05 or np.diff(np.sort(points)).max() > 0.05:
        raise ValueError(
            f"With r = {r} the orbit is periodic, or misses part of the box. Try {DEFAULT_R}."
        )
