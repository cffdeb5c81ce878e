"""exp, log, sin, cos and related functions as inline arithmetic, to a few units in the last place.

Each uses the argument reduction of Cody and Waite (1980): the constant ln 2 or π/2 is split into
parts that are so short that their products with the integer quotient are exact. A polynomial then
approximates the function on the reduced range. No step needs a fused multiply-add, and none loses
accuracy with one.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from ._code import DOUBLE, Value

_PI = Fraction("3.14159265358979323846264338327950288419716939937510582097494459")
_LN2 = Fraction("0.69314718055994530941723212145817656807550013436025525412068")
# Up to here the quotient by π/2 has 20 bits, so its products with the parts of π/2 are exact.
_MAX_REDUCIBLE = 2.0**20


def _parts(number: Fraction, bits: int, count: int) -> list[float]:
    """`number` as a sum of `count` doubles. All but the last have `bits` significant bits."""
    parts = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(number)[1] - bits)
        parts.append(float(round(number / unit) * unit))
        number -= Fraction(parts[-1])
    return [*parts, float(number)]


_HALF_PI_PARTS = _parts(_PI / 2, 32, 4)
_LN2_PARTS = {8: _parts(_LN2, 40, 2), 4: _parts(_LN2, 15, 2)}


def economised(term: Callable[[int], float], low: float, high: float, count: int) -> list[float]:
    """Chebyshev economisation (Lanczos) of a power series, to `count` terms on [low, high]."""
    whole = np.polynomial.Polynomial([term(k) for k in range(count + 6)])
    tail = (whole - whole.truncate(count)).convert((low, high), np.polynomial.Chebyshev)
    return list((whole.truncate(count) + tail.truncate(count).convert(kind=type(whole))).coef)


# The polynomials for (eʳ − 1 − r)/r² in r, for (2 atanh s − 2s)/s³ in s², and for (sin r − r)/r³
# and (cos r − 1)/r² in r². The keys are the sizes in bytes of float64 and float32.
_EXP = {
    size: economised(lambda k: 1 / math.factorial(k + 2), -0.35, 0.35, count)
    for size, count in ((8, 10), (4, 5))
}
_LOG = {
    size: economised(lambda k: 2 / (2 * k + 3), 0, 0.03, count) for size, count in ((8, 7), (4, 3))
}
_SINE = economised(lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 3), 0, 0.62, 6)
_COSINE = economised(lambda k: (-1) ** (k + 1) / math.factorial(2 * k + 2), 0, 0.62, 7)


def estrin(x: Value, coefficients: list[float]) -> Value:
    """A polynomial, by Estrin's scheme, which has shorter dependence chains than Horner's."""
    terms = list(map(x.like, coefficients))
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [high * x + low for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x
    return terms[0]


def horner(x: Value, coefficients: list[float]) -> Value:
    """The same with the fewest instructions and registers, for code that hides the latency."""
    last, *others = map(x.like, reversed(coefficients))
    return functools.reduce(lambda total, coefficient: total * x + coefficient, others, last)


def as_bits(x: Value) -> Value:
    return x.bitcast(f"u{x.dtype.itemsize}")


def _bits(number: float, dtype: np.dtype) -> int:
    return int(np.array(number, dtype).view(f"u{dtype.itemsize}"))


def _clip(x: Value, low: float, high: float) -> Value:
    x = x.code.select(x.like(low) > x, low, x)
    return x.code.select(x.like(high) < x, high, x)


def _exp_parts(x: Value) -> tuple[Value, Value, Value]:
    """q, a and b, with exp(x) = (1 + q)·a·b.

    a and b are powers of 2. Two are needed, so that their product can overflow and underflow.
    """
    info, size = np.finfo(x.dtype), x.dtype.itemsize
    x = _clip(x, -0.75 * info.maxexp, 0.75 * info.maxexp)
    # Adding this rounds to an integer, and leaves the sum of two biased exponents in the low bits.
    shifter = 1.5 * 2**info.nmant + 2 * (info.maxexp - 1)
    shifted = x * float(1 / _LN2) + shifter
    for part in _LN2_PARTS[size]:
        x = x - (shifted - shifter) * part
    half = as_bits(shifted) >> 1
    a, b = ((e << info.nmant).bitcast(x.dtype) for e in (half, as_bits(shifted) - half))
    return estrin(x, _EXP[size]) * (x * x) + x, a, b


def exp(x: Value) -> Value:
    q, a, b = _exp_parts(x)
    return (q * a + a) * b


def expm1(x: Value) -> Value:
    q, a, b = _exp_parts(x)
    near = q * (a * b) + (a * b - 1)
    return x.code.select(x.equals(0), x, x.code.select(x < 40, near, exp(x)))


def tanh(x: Value) -> Value:
    q, a, b = _exp_parts(_clip(2 * abs(x), 0, 40))
    expm1_value = q * (a * b) + (a * b - 1)
    return x.code.intrinsic("copysign", expm1_value / (expm1_value + 2), x)


def _log_reduced(x: Value) -> tuple[Value, Value]:
    """e and m, with x = 2^e·m and m between √½ and √2."""
    info, dtype = np.finfo(x.dtype), x.dtype
    root, big = _bits(0.5**0.5, dtype), 2.0**info.nmant
    bias = x.like(big + info.maxexp - 1)
    if not x.code.flushes_denormals:
        denormal = x < info.tiny
        x, bias = (
            x.code.select(denormal, *pair) for pair in ((x * big, x), (bias + info.nmant, bias))
        )
    moved = as_bits(x) + (_bits(1, dtype) - root)
    m = ((moved & (2**info.nmant - 1)) + root).bitcast(dtype)
    return ((moved >> info.nmant) | _bits(big, dtype)).bitcast(dtype) - bias, m


def plain_log(x: Value) -> Value:
    """For a positive, finite x. It has no compensated sums, and so one more rounding."""
    e, m = _log_reduced(x)
    s = (m - 1) / (m + 1)
    return s * horner(s * s, [2, *_LOG[x.dtype.itemsize]]) + e * float(_LN2)


def log_parts(x: Value) -> tuple[Value, Value, Value]:
    """a, f and c, of decreasing size, with log x = a + (f − c). a and f are exact."""
    (e, m), dtype = _log_reduced(x), x.dtype
    f = m - 1
    s = f / (f + 2)
    rest = estrin(s * s, _LOG[dtype.itemsize]) * (s * s)
    high, low = _LN2_PARTS[dtype.itemsize]
    return e * high, f, s * (f - rest) - e * low


def log(x: Value) -> Value:
    (a, f, c), select = log_parts(x), x.code.select
    value = a + (f - c)
    return select(x > 0, select(x < np.inf, value, x), select(x.equals(0), x.like(-np.inf), np.nan))


def log1p(x: Value) -> Value:
    """log u for u = 1 + x, with a first-order correction for the rounding of u."""
    u, select = x + 1, x.code.select
    correction = select((u > 0) & (u < np.inf), (x - (u - 1)) / u, 0)
    return select(u.equals(1), x, log(u) + correction)


def sine_and_cosine(x: Value) -> list[Value]:
    """Both, since a gradient needs both. Beyond `_MAX_REDUCIBLE`, `Code.library` computes them."""
    if x.dtype != DOUBLE:
        return [
            value.cast("fptrunc", x.dtype) for value in sine_and_cosine(x.cast("fpext", DOUBLE))
        ]
    code, shifter = x.code, 1.5 * 2**52
    shifted, r = x * float(2 / _PI) + shifter, x
    for part in _HALF_PI_PARTS:
        r = r - (shifted - shifter) * part
    sine, cosine = sincos_in_quadrant(r, as_bits(shifted))
    sine = code.select(x.equals(0), x, sine)
    huge = abs(x) > _MAX_REDUCIBLE
    sides = (("sin", sine), ("cos", cosine))
    by_library = lambda: [code.select(huge, code.library(name, x), own) for name, own in sides]
    return code.if_then(code.any(huge), by_library, sine, cosine, rare=True)


def sincos_in_quadrant(r: Value, quarters: Value) -> tuple[Value, Value]:
    """The sine and cosine of r + quarters·π/2, for |r| ≤ π/4."""
    odd = estrin(r * r, _SINE) * (r * r * r) + r
    even = estrin(r * r, _COSINE) * (r * r) + 1
    swapped, select = (quarters << 63).bitcast("i8") < 0, r.code.select
    signed = lambda value, turn: (as_bits(value) ^ ((turn << 62) & 2**63)).bitcast(DOUBLE)
    sine = signed(select(swapped, even, odd), quarters)
    return sine, signed(select(swapped, odd, even), quarters + 1)


FUNCTIONS: dict[str, Callable[[Value], Value]] = {
    "exp": exp,
    "expm1": expm1,
    "log": log,
    "log1p": log1p,
    "tanh": tanh,
    "logistic": lambda x: 1 / (1 + exp(-x)),
}
