"""Sine and cosine as arithmetic, for batches on a CPU.

XLA calls the C library for these one element at a time, which costs more than the rest of a small
field. They are accurate to rounding for |x| < 1e15, beyond which floats are too sparse to follow a
sine at all.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._arrays import fence

# π in three parts. The first two have 26 and 27 bits, so their products with a count are exact.
_HIGH = math.floor(math.pi * 2**24) / 2**24
_PARTS = (_HIGH, math.pi - _HIGH, math.sin(math.pi))
_LONGEST_COUNT = 2.0**26
_TAYLOR = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def _shifted_sine(x: Any, shift: float) -> Any:
    """sin(x + shift·π)."""
    # The count of half turns is taken in two parts, each short. The first is even.
    many = jnp.floor(x * (1 / (math.pi * _LONGEST_COUNT)) + 0.5) * _LONGEST_COUNT
    x = x - many * _PARTS[0] - many * _PARTS[1]
    turns = jnp.floor(x * (1 / math.pi) + (shift + 0.5))
    count = turns - shift
    x = x - count * _PARTS[0] - count * _PARTS[1] - (many + count) * _PARTS[2]
    x, series = jnp.clip(x, -2, 2), _TAYLOR[-1]
    for coefficient in _TAYLOR[-2::-1]:
        series = series * (x * x) + coefficient
    return x * series * (1 - 2 * (turns - 2 * jnp.floor(turns * 0.5)))


def _pays(x: Any) -> bool:
    return jax.default_backend() == "cpu" and jnp.result_type(x) == np.float64


def sin(x: Any) -> Any:
    return fence(_shifted_sine(x, 0.0)) if _pays(x) else jnp.sin(x)


def cos(x: Any) -> Any:
    return fence(_shifted_sine(x, 0.5)) if _pays(x) else jnp.cos(x)
