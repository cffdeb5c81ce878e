"""Chaotic maps of the unit interval, from which the global searches draw their points."""

import functools
from typing import TypeVar

import numpy as np
from jaxtyping import Array

from .._types import Real

Points = TypeVar("Points", np.ndarray, Array)

# The square map's parameter. Near 2 its orbit is chaotic, and covers most of the interval.
DEFAULT_R = 1.99


def square_map(c: Points, r: Real) -> Points:
    return (-c * r + 1) ** 2


def logistic_map(c: Points) -> Points:
    return 4 * c * (1 - c)


def orbit(r: np.ndarray | float, skip: int, length: int) -> np.ndarray:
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
    # The Lyapunov exponent must be clearly positive, and the orbit must leave no wide gap.
    exponent = np.mean(np.log(np.abs(2 * r * (1 - r * points)) + 1e-300))
    if exponent < 0.05 or np.diff(np.sort(points)).max() > 0.05:
        raise ValueError(
            f"With r = {r} the orbit is periodic, or misses part of the box. Try {DEFAULT_R}."
        )
