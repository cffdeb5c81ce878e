"""Random bits, and the inverse error function, which turns them into normal numbers.

Each is one long chain of dependent instructions, so several elements are computed side by side.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from ._arrays import ArrayRef
from ._code import Code, Index, Value
from ._elementary import horner, plain_log

# The fewest elements that a CPU computes side by side.
_JAMMED = 4
# It takes more if each still has this many registers.
_LIVE = 4
# Threefry's rotation distances, for alternate groups of four rounds.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# The exclusive or of the three words of its key schedule.
_PARITY = 0x1BD11BDA
# The value of w = −log(1 − x²) at which the tails of erf⁻¹ begin.
_TAIL = 6.25
# The degrees of its central polynomial and of the tails', by the size in bytes of the float.
_DEGREES = {8: (22, 27), 4: (9, 7)}


def _threefry(key0: Value, key1: Value, x0: Value, x1: Value) -> list[Value]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    keys = key0, key1, key0 ^ key1 ^ _PARITY
    x0, x1 = x0 + key0, x1 + key1
    for group in range(1, 6):
        for distance in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = x1.code.intrinsic("fshl", x1, x1, x1.like(distance)) ^ x0
        x0, x1 = x0 + keys[group % 3], x1 + (keys[(group + 1) % 3] + group)
    return [x0, x1]


def _ratio(w: np.ndarray) -> np.ndarray:
    """erf⁻¹(x)/x. Near x = 1 it comes from 1 − x, which is known more accurately."""
    x = np.sqrt(-np.expm1(-w))
    return (
        np.where(x < 0.5, scipy.special.erfinv(x), scipy.special.erfcinv(np.exp(-w) / (1 + x))) / x
    )


@functools.cache
def _fit(low: float, high: float, power: int, degree: int) -> list[float]:
    """A least-squares fit, at Chebyshev points, of `_ratio` at u^power for u in this range.

    Its variable is u, mapped to [−1, 1]. A step of iterative refinement removes the fit's rounding.
    """
    z = np.polynomial.chebyshev.chebpts1(20 * degree)
    values = _ratio(((high + low) / 2 + (high - low) / 2 * z) ** power)
    series = np.zeros(degree + 1)
    for _ in range(2):
        residual = values - np.polynomial.polynomial.polyval(z, series)
        correction = np.polynomial.chebyshev.chebfit(z, residual, degree)
        series += np.polynomial.chebyshev.cheb2poly(correction)
    return series.tolist()


def _approximation(u: Value, low: float, high: float, power: int, degree: int) -> Value:
    z = u * (2 / (high - low)) - (high + low) / (high - low)
    return horner(z, _fit(low, high, power, degree))


def _inverse_erf(x: Value) -> list[Value]:
    """As in Giles (2011), erf⁻¹(x)/x is a polynomial in w, or in the tails a polynomial in √w.

    The tails are a thousandth of the interval, so the lanes seldom diverge.
    """
    code, (central, outer) = x.code, _DEGREES[x.dtype.itemsize]
    gap = (1 - x) * (1 + x)
    w = -plain_log(gap)
    in_tail, value = gap < math.exp(-_TAIL), x * _approximation(w, 0, _TAIL, 1, central)

    def with_tails() -> list[Value]:
        last = math.sqrt(-math.log(np.finfo(x.dtype).eps))
        ratio = _approximation(code.intrinsic("sqrt", w), _TAIL**0.5, last, 2, outer)
        ratio = code.select(gap > 0, ratio, code.select(gap < 0, x.like(np.nan), np.inf))
        return [code.select(in_tail, x * ratio, value)]

    return code.if_then(code.any(in_tail), with_tails, value, rare=True)


def _elementwise(
    fn: Callable[..., list[Value]],
    code: Code,
    operands: Sequence[ArrayRef],
    results: Sequence[ArrayRef],
) -> None:
    (size,) = results[0].shape
    count = min(max(_JAMMED, code.registers // _LIVE) if code.lanes > 1 else 1, size)
    count = 1 << count.bit_length() - 1

    def group(i: Index) -> None:
        first = i * count
        if size % count:  # The last group overlaps the one before it.
            first = code.intrinsic("umin", code.count(first), code.count(size - count))
        args = [[operand[first + j] for j in range(count)] for operand in operands]
        for result, values in zip(results, code.side_by_side(fn, *args), strict=True):
            for j, value in enumerate(values):
                result[first + j] = value

    code.for_range(0, -(-size // count), group)


ROUTINES: dict[str, Callable[..., None]] = {
    "threefry": lambda code, _, *refs: _elementwise(_threefry, code, refs[:4], refs[4:]),
    "erf_inv": lambda code, _, x, out: _elementwise(_inverse_erf, code, [x], [out]),
}
