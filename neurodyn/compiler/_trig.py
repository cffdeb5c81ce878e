"""Sine and cosine as arithmetic, for batches on a CPU.

XLA calls the C library for these one element at a time, which costs more than the rest of a small
field. They are accurate to rounding for |x| < 1e6, and beyond that to the rounding of x itself.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics._arrays import fence

# π in three parts. The first two are short, so that their products with a count are exact.
_HIGH = math.floor(math.pi * 2**28) / 2**28
_PARTS = (_HIGH, math.pi - _HIGH, math.sin(math.pi))
_TAYLOR = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def _shifted_sine(x: Any, shift: float) -> Any:
    """sin(x + shift·π)."""
    turns = jnp.floor(x * (1 / math.pi) + (shift + 0.5))
    for part in _PARTS:
        x = x - (turns - shift) * part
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
