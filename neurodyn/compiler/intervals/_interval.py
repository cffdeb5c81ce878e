"""Arrays of intervals (Moore, 1966), in NumPy's float64. Every result is rounded outwards.

XLA is not used, since it reorders arithmetic and flushes small numbers. NaN means that no bound is
known, and callers silence NumPy's warnings.
"""

from fractions import Fraction
from typing import Any

import numpy as np

# NumPy's exp, log, power, sin, cos, tanh and arctan are trusted to this share of their value, which
# is 16 units in the last place or more. Their makers claim 4.
ELEMENTARY_ERROR = 2.0**-48
# This covers any underflow.
TINY = 1e-290
# Past this many half turns, a sine's peaks cannot be placed to within `_PEAK_MARGIN`.
_MOST_TURNS, _PEAK_MARGIN = 1e6, 1e-8


class Interval:
    __slots__ = ("hi", "lo")
    # So that an array on the left of an operator leaves the work to this class.
    __array_ufunc__ = None

    def __init__(self, lo: Any, hi: Any = None) -> None:
        self.lo = np.asarray(lo, float)
        self.hi = self.lo if hi is None else np.asarray(hi, float)

    @staticmethod
    def around(value: Fraction) -> "Interval":
        """Raises OverflowError if no float is that large."""
        near = float(value)
        return Interval(near) if near == value else _outwards(near, near)

    @property
    def middle(self) -> np.ndarray:
        return self.lo / 2 + self.hi / 2

    @property
    def size(self) -> np.ndarray:
        return np.maximum(np.abs(self.lo), np.abs(self.hi))

    @property
    def known(self) -> np.ndarray:
        return np.isfinite(self.lo) & np.isfinite(self.hi)

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.lo[index], self.hi[index])

    def reshape(self, *shape: int) -> "Interval":
        return Interval(self.lo.reshape(shape), self.hi.reshape(shape))

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, -self.lo)

    def __add__(self, other: Any) -> "Interval":
        other = _interval(other)
        return _outwards(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other: Any) -> "Interval":
        return self + -_interval(other)

    def __rsub__(self, other: Any) -> "Interval":
        return -self + other

    def __mul__(self, other: Any) -> "Interval":
        return _outwards(*corner_products(self, _interval(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __matmul__(self, other: "Interval") -> "Interval":
        """Over the first two axes. Any more are a batch, and both must have as many."""
        terms = (self[:, k, None] * other[None, k] for k in range(self.lo.shape[1]))
        return sum(terms, next(terms))

    def square(self) -> "Interval":
        least = np.maximum(np.maximum(self.lo, -self.hi), 0)
        return _outwards(least * least, self.size * self.size).not_negative()

    def not_negative(self) -> "Interval":
        """For a value that is known to be so."""
        return Interval(np.maximum(self.lo, 0), self.hi)

    def reciprocal(self) -> "Interval":
        return _outwards(1 / self.hi, 1 / self.lo).only((self.lo > 0) | (self.hi < 0))

    def only(self, defined: np.ndarray) -> "Interval":
        return Interval(np.where(defined, self.lo, np.nan), np.where(defined, self.hi, np.nan))

    def exp(self) -> "Interval":
        return _widened(np.exp(self.lo), np.exp(self.hi)).not_negative()

    def log(self) -> "Interval":
        return _widened(np.log(self.lo), np.log(self.hi)).only(self.lo > 0)

    def power(self, exponent: float) -> "Interval":
        """For an exponent that is positive and not whole."""
        ends = (np.power(end, exponent) for end in (self.lo, self.hi))
        return _widened(*ends).not_negative().only(self.lo >= 0)

    def tanh(self) -> "Interval":
        return _within_one(_widened(np.tanh(self.lo), np.tanh(self.hi)))

    def atan(self) -> "Interval":
        return _widened(np.arctan(self.lo), np.arctan(self.hi))

    def sin(self) -> "Interval":
        return self._wave(np.sin, 0.5)

    def cos(self) -> "Interval":
        return self._wave(np.cos, 0.0)

    def _wave(self, fn: Any, peak: float) -> "Interval":
        """`fn` has a peak at π·`peak`, and a trough π further on."""
        first, last = self.lo / np.pi, self.hi / np.pi
        far = np.maximum(-first, last) > _MOST_TURNS

        def meets(place: float) -> np.ndarray:
            before = np.floor((last + _PEAK_MARGIN - place) / 2)
            return far | (2 * before + place >= first - _PEAK_MARGIN)

        a, b = fn(self.lo), fn(self.hi)
        ends = _within_one(_widened(np.minimum(a, b), np.maximum(a, b)))
        lo, hi = np.where(meets(peak + 1), -1, ends.lo), np.where(meets(peak), 1, ends.hi)
        return Interval(lo, hi).only(self.known)


def corner_products(a: Any, b: Any) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest product of the ends, before any rounding outwards."""
    p, q, r, s = a.lo * b.lo, a.lo * b.hi, a.hi * b.lo, a.hi * b.hi
    least, most = np.minimum, np.maximum
    return least(least(p, q), least(r, s)), most(most(p, q), most(r, s))


def positive_definite(matrix: Interval) -> np.ndarray:
    """Whether every symmetric matrix within these is, by elimination (Alefeld and Mayer, 1993).

    Any axes after the first two are a batch.
    """
    sure = matrix.known.all((0, 1))
    while len(matrix.lo):
        pivot = matrix[0, 0]
        sure = sure & (pivot.lo > 0) & pivot.known
        matrix = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] * pivot.reciprocal())
    return np.asarray(sure)


def _interval(value: Any) -> Interval:
    return value if isinstance(value, Interval) else Interval(value)


def _outwards(lo: Any, hi: Any) -> Interval:
    return Interval(np.nextafter(lo, -np.inf), np.nextafter(hi, np.inf))


def _widened(lo: np.ndarray, hi: np.ndarray) -> Interval:
    room = lambda value: np.abs(value) * ELEMENTARY_ERROR + TINY
    return _outwards(lo - room(lo), hi + room(hi))


def _within_one(value: Interval) -> Interval:
    return Interval(np.maximum(value.lo, -1), np.minimum(value.hi, 1))
