"""Interval arithmetic with outward rounding (Moore, 1966), on NumPy arrays of float64.

Each operation is computed with rounding to nearest, and its ends are then moved outwards by one
unit in the last place. XLA is not used, since it reorders arithmetic and flushes subnormal numbers.
NaN means that no bound is known, and callers silence NumPy's warnings.
"""

from collections.abc import Callable
from fractions import Fraction
from types import EllipsisType
from typing import Protocol

import numpy as np
from jax.typing import ArrayLike

from ..._types import Numbers

# The assumed bound on the relative error of NumPy's exp, log, power, sin, cos, tanh and arctan. It
# is at least 16 units in the last place, and their implementations claim 4.
ELEMENTARY_ERROR = 2.0**-48
# An absolute error that covers any underflow.
TINY = 1e-290
# An extremum of sin or cos counts as inside an interval if it is within this multiple of π of it.
_PEAK_MARGIN = 1e-8
# Beyond this multiple of π, x/π is not known to that margin, and the bound is [−1, 1].
_MAX_HALF_PERIODS = 1e6


_Index = int | slice | None | EllipsisType | list[int] | np.ndarray


class Interval:
    """An array of closed intervals [lo, hi]. With no `hi`, they are points."""

    __slots__ = ("hi", "lo")
    # This makes NumPy defer to the reflected operators below.
    __array_ufunc__ = None

    def __init__(self, lo: Numbers, hi: Numbers | None = None) -> None:
        self.lo = np.asarray(lo, float)
        self.hi = self.lo if hi is None else np.asarray(hi, float)

    @staticmethod
    def around(value: Fraction) -> "Interval":
        """An enclosure of a fraction. Raises OverflowError if no float is that large."""
        near = float(value)
        return Interval(near) if near == value else _outwards(near, near)

    @property
    def middle(self) -> np.ndarray:
        return self.lo / 2 + self.hi / 2

    @property
    def size(self) -> np.ndarray:
        """The magnitude, max |x| over the interval."""
        return np.maximum(np.abs(self.lo), np.abs(self.hi))

    @property
    def known(self) -> np.ndarray:
        """Where both ends are finite."""
        return np.isfinite(self.lo) & np.isfinite(self.hi)

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> "Interval":
        return Interval(self.lo[index], self.hi[index])

    def reshape(self, *shape: int) -> "Interval":
        return Interval(self.lo.reshape(shape), self.hi.reshape(shape))

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, -self.lo)

    def __add__(self, other: "Interval | ArrayLike") -> "Interval":
        other = _interval(other)
        return _outwards(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other: "Interval | ArrayLike") -> "Interval":
        return self + -_interval(other)

    def __rsub__(self, other: "Interval | ArrayLike") -> "Interval":
        return -self + other

    def __mul__(self, other: "Interval | ArrayLike") -> "Interval":
        return _outwards(*corner_products(self, _interval(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: "Interval") -> "Interval":
        """The matrix product on the first two axes. Any others are batch axes of both."""
        terms = (self[:, k, None] * other[None, k] for k in range(self.lo.shape[1]))
        return sum(terms, next(terms))

    def square(self) -> "Interval":
        least = np.maximum(np.maximum(self.lo, -self.hi), 0)
        return _outwards(least * least, self.size * self.size).not_negative()

    def not_negative(self) -> "Interval":
        """The intersection with [0, ∞), for a value that is known to be nonnegative."""
        return Interval(np.maximum(self.lo, 0), self.hi)

    def reciprocal(self) -> "Interval":
        return _outwards(1 / self.hi, 1 / self.lo).only((self.lo > 0) | (self.hi < 0))

    def only(self, defined: np.ndarray) -> "Interval":
        """The interval where `defined` is true, and NaN elsewhere."""
        return Interval(np.where(defined, self.lo, np.nan), np.where(defined, self.hi, np.nan))

    def exp(self) -> "Interval":
        return _widened(np.exp(self.lo), np.exp(self.hi)).not_negative()

    def log(self) -> "Interval":
        return _widened(np.log(self.lo), np.log(self.hi)).only(self.lo > 0)

    def power(self, exponent: float) -> "Interval":
        """For an exponent that is positive and not an integer."""
        ends = (np.power(end, exponent) for end in (self.lo, self.hi))
        return _widened(*ends).not_negative().only(self.lo >= 0)

    def tanh(self) -> "Interval":
        return _within_one(_widened(np.tanh(self.lo), np.tanh(self.hi)))

    def atan(self) -> "Interval":
        return _widened(np.arctan(self.lo), np.arctan(self.hi))

    def sin(self) -> "Interval":
        return self._sinusoid(np.sin, 0.5)

    def cos(self) -> "Interval":
        return self._sinusoid(np.cos, 0.0)

    def _sinusoid(self, fn: Callable[[np.ndarray], np.ndarray], peak: float) -> "Interval":
        """The range of `fn`, which is 1 at π(`peak` + 2k) and −1 at π(`peak` + 2k + 1)."""
        first, last = self.lo / np.pi, self.hi / np.pi
        far = np.maximum(-first, last) > _MAX_HALF_PERIODS

        def contains_extremum(phase: float) -> np.ndarray:
            before = np.floor((last + _PEAK_MARGIN - phase) / 2)
            return far | (2 * before + phase >= first - _PEAK_MARGIN)

        a, b = fn(self.lo), fn(self.hi)
        ends = _within_one(_widened(np.minimum(a, b), np.maximum(a, b)))
        lo, hi = (
            np.where(contains_extremum(peak + 1), -1, ends.lo),
            np.where(contains_extremum(peak), 1, ends.hi),
        )
        return Interval(lo, hi).only(self.known)


class HasBounds(Protocol):
    lo: np.ndarray
    hi: np.ndarray


def corner_products(a: HasBounds, b: HasBounds) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest product of the ends, before outward rounding."""
    p, q, r, s = a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi
    least, most = np.minimum, np.maximum
    return least(least(p, q), least(r, s)), most(most(p, q), most(r, s))


def positive_definite(matrix: Interval) -> np.ndarray:
    """Whether every symmetric matrix in this interval matrix is proved positive definite.

    It is if Gaussian elimination in interval arithmetic has only positive pivots, as in the
    interval Cholesky method (Alefeld and Mayer, 1993). Any axes after the first two are batch axes.
    """
    proved = matrix.known.all((0, 1))
    while len(matrix.lo):
        pivot = matrix[0, 0]
        proved = proved & (pivot.lo > 0) & pivot.known
        matrix = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] * pivot.reciprocal())
    return np.asarray(proved)


def _interval(value: Interval | ArrayLike) -> Interval:
    return value if isinstance(value, Interval) else Interval(value)


def _outwards(lo: np.ndarray | float, hi: np.ndarray | float) -> Interval:
    return Interval(np.nextafter(lo, -np.inf), np.nextafter(hi, np.inf))


def _widened(lo: np.ndarray, hi: np.ndarray) -> Interval:
    """An enclosure of the results of an elementary function, given NumPy's values at the ends."""
    error = lambda value: np.abs(value) * ELEMENTARY_ERROR + TINY
    return _outwards(lo - error(lo), hi + error(hi))


def _within_one(value: Interval) -> Interval:
    return Interval(np.maximum(value.lo, -1), np.minimum(value.hi, 1))
