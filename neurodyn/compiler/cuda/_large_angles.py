"""The sine and cosine of a large double, by the reduction of Payne and Hanek (1983).

With x = m·2^e for a whole m, the bits of 2/π above a certain one add only whole turns to x·2/π. So
m is multiplied by the next 192, and the product is a count of quarter turns in fixed point.
"""

import functools

import numpy as np

from ..codegen import COUNT, DOUBLE, Value, as_bits, turned

_WORD = np.dtype(np.uint64)
# The table has one word of zeros before the binary point, and reaches the largest exponent.
_WORDS = 20


@functools.cache
def _table() -> str:
    """The bits of 2/π as an LLVM constant, from Machin's π = 16·atan(1/5) − 4·atan(1/239)."""
    bits = 64 * _WORDS
    atan = lambda n: sum(
        (-1) ** k * (2**bits // n ** (2 * k + 1) // (2 * k + 1)) for k in range(300)
    )
    number = 2 ** (2 * bits - 63) // (16 * atan(5) - 4 * atan(239))
    words = ", ".join(f"i64 {(number >> 64 * i) % 2**64}" for i in reversed(range(_WORDS)))
    return f"@two_over_pi = internal constant [{_WORDS} x i64] [{words}], align 8"


def _high_word(a: Value, b: Value) -> Value:
    """The upper half of a product of 128 bits."""
    code = a.code
    first, second = (code.once(f"zext {factor} to i128") for factor in (a, b))
    high = code.once(f"lshr i128 {code.once(f'mul i128 {first}, {second}')}, 64")
    return code.pure(f"trunc i128 {high} to i64", a)


def sine_and_cosine_of_large(x: Value) -> tuple[Value, Value]:
    """For |x| ≥ 1. The result is NaN if x is infinite."""
    code = x.code
    code.declared.add(_table())
    m = (as_bits(x) & (2**52 - 1)) | 2**52
    # The bit of 2/π with the weight 2^(1 − e) is at this position in the table.
    first = (as_bits(abs(x)) >> 52) + (62 - 1075)
    offset = code.lane((first >> 6) * 8).viewed(COUNT)
    words = [
        code.load(code.address("@two_over_pi", offset, 8 * i), _WORD, fixed=True) for i in range(4)
    ]
    a, b, c = (code.intrinsic("fshl", *words[i : i + 2], first) for i in range(3))
    middle = m * b + _high_word(m, c)
    carry = code.select(middle < m * b, m.like(1), 0)
    top = m * a + _high_word(m, b) + carry
    # The top two bits count quarter turns. The rest, read with a sign, is the way to the nearest.
    high = code.intrinsic("fshl", top, middle, top.like(2)).cast("sitofp", DOUBLE)
    fraction = (high + (middle << 2).cast("uitofp", DOUBLE) * 2.0**-64) * 2.0**-64
    r = code.select(abs(x) < np.inf, fraction * (np.pi / 2), np.nan)
    sine, cosine = turned(r, (top + 2**61) >> 62)
    return code.select(x < 0, -sine, sine), cosine
