"""The remaining functions of doubles from the C library, which a GPU does not have.

They are built on `codegen/_elementary.py`, and have C's results for NaN, infinities and ±0.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy
from numpy.polynomial import chebyshev, polynomial

from ..codegen import (
    DOUBLE,
    Value,
    as_bits,
    economised,
    estrin,
    exp,
    expm1,
    log,
    log1p,
    log_parts,
    sine_and_cosine,
)
from ..scalars import CannotLower
from ._large_angles import sine_and_cosine_of_large

_FRACTION_BITS = 52
_TINY = float(np.finfo(DOUBLE).tiny)
# Beyond this, 1 + x² rounds to x².
_LARGE = 2.0**28
# (atan r − r)/r³ in powers of r², for |r| ≤ tan(π/8), and (erf x)/x in powers of x², for |x| ≤ 1.
_ATAN = economised(lambda k: (-1) ** (k + 1) / (2 * k + 3), 0, 0.172, 13)
_ERF = economised(lambda k: 2 / np.pi**0.5 * (-1) ** k / math.factorial(k) / (2 * k + 1), 0, 1, 13)
# Shepherd and Laframboise (1981) expand (1 + 2x)·exp(x²)·erfc x in t = (x − K)/(x + K).
_ERFC_K = 3.75
# The degree of that expansion.
_ERFC_DEGREE = 24
# Past this, erfc underflows.
_ERFC_END = 28


def _signed(magnitude: Value, sign: Value) -> Value:
    return magnitude.code.intrinsic("copysign", magnitude, sign)


def _negative(x: Value) -> Value:
    """True for −0 too."""
    return x.bitcast("i8") < 0


def _finite_nonzero(x: Value) -> Value:
    """Whether x is finite and nonzero."""
    return (abs(x) > 0) & (abs(x) < np.inf)


def _sqrt(x: Value) -> Value:
    return x.code.intrinsic("sqrt", x)


def _exact_product(a: Value, b: Value) -> tuple[Value, Value]:
    """The rounded product and its exact error, by a fused multiply-add (TwoProduct)."""
    product = a.code.pure(f"fmul {a}, {b.name}", a)  # Unlike `*`, this is never fused with a sum.
    return product, a.code.intrinsic("fma", a, b, -product)


def _pow(x: Value, y: Value) -> Value:
    """exp(y·log|x|), with the exponent carried in two doubles (Dekker, 1971)."""
    code, magnitude = x.code, abs(x)
    a, f, c = log_parts(magnitude)
    partial = a + f
    high = partial - c
    low = ((a - partial) + f) + ((partial - high) - c)
    high = code.select(
        _finite_nonzero(x), high, code.select(magnitude.equals(0), -np.inf, magnitude)
    )
    exponent, error = _exact_product(y, high)
    power = exp(exponent)
    power = code.select(_finite_nonzero(power), power + power * (error + y * low), power)
    is_integer = lambda value: code.intrinsic("floor", value).equals(value)
    odd = is_integer(y) & (is_integer(y * 0.5) ^ True)
    power = code.select(odd, _signed(power, x), power)
    power = code.select((x < 0) & _finite_nonzero(x) & (is_integer(y) ^ True), np.nan, power)
    one = y.equals(0) | x.equals(1) | (magnitude.equals(1) & abs(y).equals(np.inf))
    return code.select(one, 1, power)


def _cbrt(x: Value) -> Value:
    """One step of Newton's method from exp(⅓·log|x|)."""
    root = exp(log(abs(x)) * (1 / 3))
    root = root + (abs(x) / (root * root) - root) * (1 / 3)
    return x.code.select(_finite_nonzero(x), _signed(root, x), x)


def _fmod(x: Value, y: Value) -> Value:
    """Exact, by long division with 50 bits in each digit. A denormal y counts as zero."""
    code, magnitude = x.code, abs(y)

    def digit(rest: Value) -> list[Value]:
        gap = ((as_bits(rest) >> _FRACTION_BITS) - (as_bits(magnitude) >> _FRACTION_BITS)).bitcast(
            "i8"
        )
        shift = as_bits(code.select(gap > 50, gap - 50, 0))
        divisor = (as_bits(magnitude) + (shift << _FRACTION_BITS)).bitcast(DOUBLE)
        rest = code.intrinsic("fma", -code.intrinsic("floor", rest / divisor), divisor, rest)
        rest = code.select(rest < 0, rest + divisor, rest)
        return [rest >= magnitude, rest]

    defined = (abs(x) < np.inf) & (magnitude >= _TINY)
    rest = code.if_then(
        defined & (abs(x) >= magnitude), lambda: code.do_while(digit, abs(x)), abs(x)
    )[0]
    return code.select(defined, _signed(rest, x), np.nan)


def _tan(x: Value) -> Value:
    sine, cosine = sine_and_cosine(x)
    return sine / cosine


def _atan2(y: Value, x: Value) -> Value:
    """Reduced to an angle within π/8 of 0, by symmetry and the formula for a difference."""
    select, steep = x.code.select, abs(y) > abs(x)
    shorter, longer = select(steep, abs(x), abs(y)), select(steep, abs(y), abs(x))
    slope = select(longer.equals(0), shorter, select(shorter.equals(longer), 1, shorter / longer))
    past = slope > math.tan(np.pi / 8)
    r = select(past, (slope - 1) / (slope + 1), slope)
    angle = estrin(r * r, _ATAN) * (r * r * r) + r
    angle = select(past, angle + np.pi / 4, angle)
    angle = select(steep, np.pi / 2 - angle, angle)
    return _signed(select(_negative(x), np.pi - angle, angle), y)


def _half_exp(magnitude: Value) -> Value:
    """exp(x)/2, which is finite a little beyond where exp(x) is."""
    root = exp(magnitude * 0.5)
    return root * 0.5 * root


def _sinh(x: Value) -> Value:
    e = expm1(abs(x))
    near = (e + e / (e + 1)) * 0.5
    return _signed(x.code.select(e < _LARGE, near, _half_exp(abs(x))), x)


def _cosh(x: Value) -> Value:
    e = exp(abs(x))
    return x.code.select(e < _LARGE, (e + 1 / e) * 0.5, _half_exp(abs(x)))


def _asinh(x: Value) -> Value:
    near = log1p(abs(x) + x * x / (1 + _sqrt(1 + x * x)))
    return _signed(x.code.select(abs(x) < _LARGE, near, log(abs(x)) + math.log(2)), x)


def _acosh(x: Value) -> Value:
    near = log1p((x - 1) + _sqrt(x - 1) * _sqrt(x + 1))
    return x.code.select(x < _LARGE, near, log(x) + math.log(2))


def _atanh(x: Value) -> Value:
    return _signed(log1p(2 * abs(x) / (1 - abs(x))) * 0.5, x)


@functools.cache
def _erfc_coefficients() -> list[float]:
    def scaled(t: np.ndarray) -> np.ndarray:
        x = _ERFC_K * (1 + t) / (1 - t)
        return (1 + 2 * x) * scipy.special.erfcx(x)

    # A fit on many points averages their rounding errors. Iterative refinement removes its own.
    t, coefficients = chebyshev.chebpts1(100 * _ERFC_DEGREE), np.zeros(1)
    for _ in range(2):
        residual = scaled(t) - polynomial.polyval(t, coefficients)
        correction = chebyshev.cheb2poly(chebyshev.chebfit(t, residual, _ERFC_DEGREE))
        coefficients = coefficients + correction
    return list(coefficients)


def _erfc(x: Value) -> Value:
    magnitude = x.code.select(abs(x) > _ERFC_END, _ERFC_END, abs(x))
    square, error = _exact_product(magnitude, magnitude)
    scaled = estrin((magnitude - _ERFC_K) / (magnitude + _ERFC_K), _erfc_coefficients()) / (
        1 + 2 * magnitude
    )
    tail = (scaled - scaled * error) * exp(-square)
    return x.code.select(x < 0, 2 - tail, tail)


def _erf(x: Value) -> Value:
    return x.code.select(abs(x) < 1, x * estrin(x * x, _ERF), _signed(1 - _erfc(abs(x)), x))


_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "pow": _pow,
    "cbrt": _cbrt,
    "fmod": _fmod,
    "sin": lambda x: sine_and_cosine_of_large(x)[0],
    "cos": lambda x: sine_and_cosine_of_large(x)[1],
    "tan": _tan,
    "atan2": _atan2,
    "atan": lambda x: _atan2(x, x.like(1)),
    "asin": lambda x: _atan2(x, _sqrt((1 - x) * (1 + x))),
    "acos": lambda x: _atan2(_sqrt((1 - x) * (1 + x)), x),
    "sinh": _sinh,
    "cosh": _cosh,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": _atanh,
    "erf": _erf,
    "erfc": _erfc,
}


def function(name: str) -> Callable[..., Value]:
    if name not in _FUNCTIONS:
        raise CannotLower(name)
    return _FUNCTIONS[name]
