"""The sine and cosine of a large double, by the argument reduction of Payne and Hanek (1983).

Write x = m·2ᵉ for an integer m. The leading bits of 2/π contribute only multiples of 4 to x·2/π,
which are whole periods. So m is multiplied by the next 192 bits, and the product is x·2/π modulo 4,
in fixed point.
"""

import functools

import numpy as np

from ..codegen import COUNT, DOUBLE, Value, as_bits, sincos_in_quadrant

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
    offset = code.lane((first >> 6) * 8).bitcast(COUNT)
    words = [
        code.load(code.address("@two_over_pi", offset, 8 * i), _WORD, invariant=True)
        for i in range(4)
    ]
    a, b, c = (code.intrinsic("fshl", *words[i : i + 2], first) for i in range(3))
    middle = m * b + _high_word(m, c)
    carry = code.select(middle < m * b, m.like(1), 0)
    top = m * a + _high_word(m, b) + carry
    # The top two bits are the quadrant. The rest, as a signed fraction, is the reduced argument.
    high = code.intrinsic("fshl", top, middle, top.like(2)).cast("sitofp", DOUBLE)
    fraction = (high + (middle << 2).cast("uitofp", DOUBLE) * 2.0**-64) * 2.0**-64
    r = code.select(abs(x) < np.inf, fraction * (np.pi / 2), np.nan)
    sine, cosine = sincos_in_quadrant(r, (top + 2**61) >> 62)
    return code.select(x < 0, -sine, sine), cosine
