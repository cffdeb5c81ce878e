"""Affine forms (Comba and Stolfi, 1993), each with an interval beside it, for a batch of boxes.

A value lies within `radius` of centre + Σ slopeᵢ·εᵢ, where εᵢ runs from −1 to 1 across side i of
its box. It also lies between `lo` and `hi`. All are NaN if it may have no value in that box.

An operation is done in plain floats. `_rounded` then widens the result by a bound on their errors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ._interval import TINY, Interval, corner_products

_EPS = 2.0**-52
# No entry of a result has passed through more roundings than this, besides those of its sums.
_ROUNDINGS = 16
_LO, _HI, _RADIUS, _SIZE, _CENTRE, _SLOPES = range(6)
# A weight that is a multiple of 1/_GRID is taken from 1 with no rounding.
_GRID = 2.0**20


class Form:
    """`size` bounds the ends and the form's terms together, and `spread` is Σ|slope|."""

    __slots__ = ("centre", "hi", "lo", "radius", "rows", "size", "slopes", "spread")

    def __init__(self, rows: np.ndarray) -> None:
        self.rows, self.slopes = rows, rows[_SLOPES:]
        self.lo, self.hi, self.radius, self.size, self.centre = rows[:_SLOPES]
        self.spread = np.abs(self.slopes).sum(0)

    @property
    def range(self) -> Interval:
        return Interval(self.lo, self.hi)

    def scaled(self, weights: np.ndarray) -> "Form":
        """By a weight for each box, none of them negative."""
        rows = self.rows * weights
        return _rounded(rows, rows[_SIZE])


def _rounded(rows: np.ndarray, scale: Any, terms: int = 0, ends: Interval | None = None) -> Form:
    """No number in the sums that made these rows was over `scale`. `ends` are sure already."""
    form = Form(rows)
    error = (_ROUNDINGS + terms + 2 * len(form.slopes)) * _EPS * scale + TINY
    form.radius += error
    reach = form.spread + form.radius + error
    lo, hi = (form.lo - error, form.hi + error) if ends is None else (ends.lo, ends.hi)
    np.maximum(lo, form.centre - reach, out=form.lo)
    np.minimum(hi, form.centre + reach, out=form.hi)
    np.add(np.abs(form.centre), reach, out=form.size)
    if not (finite := np.isfinite(form.size + form.lo + form.hi)).all():
        rows[:, ~finite] = np.nan
    return form


def flat(value: Interval, shape: tuple[int, int]) -> Form:
    """The form with no slopes. `shape` is the number of sides, and of boxes."""
    rows = np.zeros((_SLOPES + shape[0], shape[1]))
    rows[_CENTRE], rows[_RADIUS] = value.middle, value.hi / 2 - value.lo / 2
    return _rounded(rows, value.size, ends=value)


def side(value: Interval, place: int, shape: tuple[int, int]) -> Form:
    if not shape[0]:
        return flat(value, shape)
    rows = np.zeros((_SLOPES + shape[0], shape[1]))
    rows[_CENTRE], rows[_SLOPES + place] = value.middle, value.hi / 2 - value.lo / 2
    return _rounded(rows, value.size, ends=value)


def _or_flat(form: Form, value: Interval) -> Form:
    """On a wide box the remainder can dwarf the whole range, and then the slopes are dropped."""
    poor = ~(form.radius <= value.hi - value.lo + form.size * _GRID * _EPS)
    if not poor.any():
        return form
    plain = flat(value[poor], (len(form.slopes), int(poor.sum())))
    form.rows[:, poor], form.spread[poor] = plain.rows, 0
    return form


def weighted(constant: float, weights: Sequence[Any], parts: Sequence[Form]) -> Form:
    """The constant and the weights may each be off by one rounding."""
    totals: list[Any] = [None, None]
    for weight, part in zip(weights, parts, strict=True):
        term, sign = part.rows * abs(weight), int(weight < 0)
        totals[sign] = term if totals[sign] is None else np.add(totals[sign], term, out=term)
    rows, minus = totals
    if minus is not None:
        minus[[_LO, _HI]] = -minus[[_HI, _LO]]
        minus[_CENTRE:] *= -1
        rows = minus if rows is None else np.add(rows, minus, out=rows)
    if constant:
        rows[: _HI + 1] += constant
        rows[_CENTRE] += constant
    return _rounded(rows, rows[_SIZE] + abs(constant), len(parts))


def product(a: Form, b: Form) -> Form:
    rows = np.empty_like(a.rows)
    rows[_LO], rows[_HI] = corner_products(a, b)
    # Each εᵢ² lies within ½ of ½.
    squares = a.slopes * b.slopes
    rows[_CENTRE] = a.centre * b.centre + squares.sum(0) / 2
    rows[_SLOPES:] = a.centre * b.slopes + b.centre * a.slopes
    rest = (a.spread + a.radius) * (b.spread + b.radius) - np.abs(squares).sum(0) / 2
    rows[_RADIUS] = np.abs(a.centre) * b.radius + np.abs(b.centre) * a.radius + rest
    return _rounded(rows, a.size * b.size)


def square(x: Form) -> Form:
    rows = np.empty_like(x.rows)
    least, most = np.maximum(np.maximum(x.lo, -x.hi), 0), np.maximum(x.hi, -x.lo)
    half = (x.spread + x.radius) ** 2 / 2
    rows[_LO], rows[_HI], rows[_CENTRE] = least * least, most * most, x.centre * x.centre + half
    rows[_SLOPES:], rows[_RADIUS] = 2 * x.centre * x.slopes, 2 * np.abs(x.centre) * x.radius + half
    return _rounded(rows, x.size * x.size)


def _blend(share: np.ndarray, a: Form, b: Form, offset: Interval, ends: Interval) -> Form:
    """share·a + (1 − share)·b + offset."""
    rows = share * a.rows + (1 - share) * b.rows
    rows[_CENTRE] += offset.middle
    rows[_RADIUS] += offset.hi / 2 - offset.lo / 2
    return _rounded(rows, rows[_SIZE] + offset.size, ends=ends)


def maximum(a: Form, b: Form) -> Form:
    gap = weighted(0, (1, -1), (a, b))
    over, under = np.maximum(gap.hi, 0), np.maximum(-gap.lo, 0)
    share = np.rint(over / np.maximum(over + under, TINY) * _GRID) / _GRID
    excess = np.maximum((1 - share) * over, share * under)
    ends = Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi))
    return _blend(share, a, b, Interval(0 * excess, excess), ends)


def _either(a: Form, b: Form) -> Form:
    gap = weighted(0, (0.5, -0.5), (a, b)).range.size
    ends = Interval(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi))
    return _blend(np.array(0.5), a, b, Interval(-gap, gap), ends)


def branch(test: Form, under: Form, at: Form, over: Form) -> Form:
    """A side is ruled out only if the test keeps clear of zero, on the faces of the box too."""
    rows = np.where(test.hi < 0, under.rows, over.rows)
    if (open_ := ~((test.hi < 0) | (test.lo > 0))).any():
        sides = [Form(form.rows[:, open_]) for form in (under, at, over)]
        every = _either(sides[0], sides[2])
        if at is not under and at is not over:
            every = _either(every, sides[1])
        rows[:, open_] = every.rows + 0 * test.size[open_]
    return Form(rows)


def given(value: Form, *others: Form) -> Form:
    lost = np.isnan(sum(other.size for other in others))
    return Form(np.where(lost, np.nan, value.rows)) if lost.any() else value


def smooth(x: Form, fn: Callable[[Interval], Interval], slope: Callable, bend: Callable) -> Form:
    """By Taylor's theorem. The first and second derivatives take x and fn(x), as intervals."""
    value, point = fn(x.range), Interval(np.clip(x.centre, x.lo, x.hi))
    if not len(x.slopes):
        return flat(value, x.slopes.shape)
    there, away = fn(point), x.range - point
    exact = slope(point, there)
    tilt = exact.middle
    offset = there + (exact - tilt) * away + bend(x.range, value) * away.square() * 0.5
    offset += (x.centre - point) * tilt
    rows = x.rows * tilt
    rows[_CENTRE] = offset.middle
    rows[_RADIUS] = np.abs(rows[_RADIUS]) + (offset.hi / 2 - offset.lo / 2)
    scale = offset.size + np.abs(tilt) * (x.spread + x.radius)
    return _or_flat(_rounded(rows, scale, ends=value), value)
