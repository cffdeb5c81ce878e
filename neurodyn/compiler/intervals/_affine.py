"""Affine arithmetic (Comba and Stolfi, 1993; de Figueiredo and Stolfi, 2004), on a batch of boxes.

On one box, a quantity is enclosed by the reduced affine form

    centre + Σᵢ slopeᵢ·εᵢ ± radius,

where the noise symbol εᵢ ∈ [−1, 1] is the normalised i-th coordinate of the box. All errors of
linearisation and rounding are collected in the radius. Each form also carries an interval [lo, hi],
which is intersected with its range, as in mixed interval and affine arithmetic. Every entry is NaN
if the quantity may be undefined somewhere in the box.

Each operation is computed in ordinary floating point. `_rounded` then adds an a priori bound on the
rounding errors to the radius.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ._interval import TINY, Interval, corner_products

_EPS = 2.0**-52
# The most roundings that any entry of a result has, apart from those in its sums.
_ROUNDINGS = 16
# The rows of a form's array. Its columns are the boxes.
_LO = 0
_HI = 1
_RADIUS = 2
_SIZE = 3
_CENTRE = 4
_SLOPES = 5
# For a weight w in [0, 1] that is a multiple of 1/_GRID, 1 − w is exact.
_GRID = 2.0**20


class AffineForm:
    """An affine form and an interval, for each box.

    `spread` is Σ|slopeᵢ|. `size` bounds |centre| + spread + radius, and so the magnitude too.
    """

    __slots__ = ("centre", "hi", "lo", "radius", "rows", "size", "slopes", "spread")

    def __init__(self, rows: np.ndarray) -> None:
        self.rows, self.slopes = rows, rows[_SLOPES:]
        self.lo, self.hi, self.radius, self.size, self.centre = rows[:_SLOPES]
        self.spread = np.abs(self.slopes).sum(0)

    @property
    def range(self) -> Interval:
        return Interval(self.lo, self.hi)

    def scaled(self, weights: np.ndarray) -> "AffineForm":
        """The product with a nonnegative weight for each box."""
        rows = self.rows * weights
        return _rounded(rows, rows[_SIZE])


def _rounded(
    rows: np.ndarray, scale: np.ndarray | float, terms: int = 0, ends: Interval | None = None
) -> AffineForm:
    """The form with these rows, widened by a bound on their rounding errors.

    `scale` bounds every intermediate result, and `terms` is the length of any sum. `ends`, if
    given, is an enclosure that is already rigorous.
    """
    form = AffineForm(rows)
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


def flat(value: Interval, shape: tuple[int, int]) -> AffineForm:
    """An interval as a form with no slopes. `shape` is the dimension and the number of boxes."""
    rows = np.zeros((_SLOPES + shape[0], shape[1]))
    rows[_CENTRE], rows[_RADIUS] = value.middle, value.hi / 2 - value.lo / 2
    return _rounded(rows, value.size, ends=value)


def side(value: Interval, place: int, shape: tuple[int, int]) -> AffineForm:
    """The form of the coordinate number `place`, which ranges over `value`."""
    if not shape[0]:
        return flat(value, shape)
    rows = np.zeros((_SLOPES + shape[0], shape[1]))
    rows[_CENTRE], rows[_SLOPES + place] = value.middle, value.hi / 2 - value.lo / 2
    return _rounded(rows, value.size, ends=value)


def _or_flat(form: AffineForm, value: Interval) -> AffineForm:
    """On boxes where the radius exceeds the width of the interval `value`, use that instead."""
    too_wide = ~(form.radius <= value.hi - value.lo + form.size * _GRID * _EPS)
    if not too_wide.any():
        return form
    plain = flat(value[too_wide], (len(form.slopes), int(too_wide.sum())))
    form.rows[:, too_wide], form.spread[too_wide] = plain.rows, 0
    return form


def weighted(constant: float, weights: Sequence[float], parts: Sequence[AffineForm]) -> AffineForm:
    """constant + Σ weight·part. The constant and the weights may each have one rounding error."""
    totals: list[np.ndarray | None] = [None, None]
    for weight, part in zip(weights, parts, strict=True):
        term, sign = part.rows * abs(weight), int(weight < 0)
        total = totals[sign]
        totals[sign] = term if total is None else np.add(total, term, out=term)
    rows, minus = totals
    if minus is not None:
        minus[[_LO, _HI]] = -minus[[_HI, _LO]]
        minus[_CENTRE:] *= -1
        rows = minus if rows is None else np.add(rows, minus, out=rows)
    assert rows is not None
    if constant:
        rows[: _HI + 1] += constant
        rows[_CENTRE] += constant
    return _rounded(rows, rows[_SIZE] + abs(constant), len(parts))


def product(a: AffineForm, b: AffineForm) -> AffineForm:
    rows = np.empty_like(a.rows)
    rows[_LO], rows[_HI] = corner_products(a, b)
    # Each εᵢ² lies in ½ ± ½.
    squares = a.slopes * b.slopes
    rows[_CENTRE] = a.centre * b.centre + squares.sum(0) / 2
    rows[_SLOPES:] = a.centre * b.slopes + b.centre * a.slopes
    rest = (a.spread + a.radius) * (b.spread + b.radius) - np.abs(squares).sum(0) / 2
    rows[_RADIUS] = np.abs(a.centre) * b.radius + np.abs(b.centre) * a.radius + rest
    return _rounded(rows, a.size * b.size)


def square(x: AffineForm) -> AffineForm:
    rows = np.empty_like(x.rows)
    least, most = np.maximum(np.maximum(x.lo, -x.hi), 0), np.maximum(x.hi, -x.lo)
    half = (x.spread + x.radius) ** 2 / 2
    rows[_LO], rows[_HI], rows[_CENTRE] = least * least, most * most, x.centre * x.centre + half
    rows[_SLOPES:], rows[_RADIUS] = 2 * x.centre * x.slopes, 2 * np.abs(x.centre) * x.radius + half
    return _rounded(rows, x.size * x.size)


def _blend(
    weight: np.ndarray, a: AffineForm, b: AffineForm, offset: Interval, ends: Interval
) -> AffineForm:
    """weight·a + (1 − weight)·b + offset."""
    rows = weight * a.rows + (1 - weight) * b.rows
    rows[_CENTRE] += offset.middle
    rows[_RADIUS] += offset.hi / 2 - offset.lo / 2
    return _rounded(rows, rows[_SIZE] + offset.size, ends=ends)


def maximum(a: AffineForm, b: AffineForm) -> AffineForm:
    """The Chebyshev approximation of max(a, b) = b + max(d, 0), where d = a − b.

    With w the secant slope of max(d, 0) on the range of d, it is w·a + (1 − w)·b plus a nonnegative
    remainder.
    """
    gap = weighted(0, (1, -1), (a, b))
    over, under = np.maximum(gap.hi, 0), np.maximum(-gap.lo, 0)
    weight = np.rint(over / np.maximum(over + under, TINY) * _GRID) / _GRID
    excess = np.maximum((1 - weight) * over, weight * under)
    ends = Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi))
    return _blend(weight, a, b, Interval(0 * excess, excess), ends)


def _hull(a: AffineForm, b: AffineForm) -> AffineForm:
    """A form that encloses both a and b."""
    gap = weighted(0, (0.5, -0.5), (a, b)).range.size
    ends = Interval(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi))
    return _blend(np.array(0.5), a, b, Interval(-gap, gap), ends)


def branch(test: AffineForm, under: AffineForm, at: AffineForm, over: AffineForm) -> AffineForm:
    """A choice by the sign of `test`. Where its enclosure contains 0, all three are enclosed."""
    rows = np.where(test.hi < 0, under.rows, over.rows)
    if (undecided := ~((test.hi < 0) | (test.lo > 0))).any():
        sides = [AffineForm(form.rows[:, undecided]) for form in (under, at, over)]
        hull = _hull(sides[0], sides[2])
        if at is not under and at is not over:
            hull = _hull(hull, sides[1])
        rows[:, undecided] = hull.rows + 0 * test.size[undecided]
    return AffineForm(rows)


def given(value: AffineForm, *others: AffineForm) -> AffineForm:
    """`value`, on the boxes where all the others are defined."""
    undefined = np.isnan(sum(other.size for other in others))
    return AffineForm(np.where(undefined, np.nan, value.rows)) if undefined.any() else value


def smooth(
    x: AffineForm,
    fn: Callable[[Interval], Interval],
    first_derivative: Callable,
    second_derivative: Callable,
) -> AffineForm:
    """fn(x), by linearisation at the centre c of x, with Lagrange's remainder.

        fn(x) ∈ fn(c) + fn′(c)·(x − c) + ½·fn″(X)·(X − c)², where X is the range of x.

    The two derivatives are given as functions of the intervals x and fn(x).
    """
    value, point = fn(x.range), Interval(np.clip(x.centre, x.lo, x.hi))
    if not len(x.slopes):
        return flat(value, x.slopes.shape)
    at_point, displacement = fn(point), x.range - point
    derivative = first_derivative(point, at_point)
    slope = derivative.middle
    offset = (
        at_point
        + (derivative - slope) * displacement
        + second_derivative(x.range, value) * displacement.square() * 0.5
    )
    offset += (x.centre - point) * slope
    rows = x.rows * slope
    rows[_CENTRE] = offset.middle
    rows[_RADIUS] = np.abs(rows[_RADIUS]) + (offset.hi / 2 - offset.lo / 2)
    scale = offset.size + np.abs(slope) * (x.spread + x.radius)
    return _or_flat(_rounded(rows, scale, ends=value), value)
