"""Lowering rules for JAX's elementwise primitives."""

import functools
import math
from collections.abc import Callable

import numpy as np
from jax import lax

from . import _random
from ._graph import ScalarGraph
from ._ir import BOOL, CannotLower, Nodes

# Primitives that are operations of the graph too, with XLA's semantics.
_OPERATIONS = (
    "add sub mul div rem neg abs sign max min floor ceil sqrt cbrt and or xor not is_finite "
    "lt le gt ge eq ne shift_left shift_right_logical shift_right_arithmetic "
    "exp expm1 log log1p logistic sin cos tan asin acos atan atan2 "
    "sinh cosh tanh asinh acosh atanh erf erfc lgamma"
)
# Up to this exponent, repeated multiplication is accurate to a few roundings.
_MAX_UNROLLED_POWER = 8

RULES: dict[str, Callable[..., Nodes | list[Nodes]]] = {**_random.RULES}
"""Each takes the graph, the type of the first result, the operands and the parameters."""


def _rule(*names: str) -> Callable:
    def register(fn: Callable) -> Callable:
        for name in names:
            RULES[name] = fn
        return fn

    return register


def _plain(op: str, graph: ScalarGraph, dtype: np.dtype, *args: Nodes, **_: object) -> Nodes:
    return graph.apply(op, *args)


RULES.update({op: functools.partial(_plain, op) for op in _OPERATIONS.split()})


@_rule("add", "add_any")
def _add(graph: ScalarGraph, dtype: np.dtype, a: Nodes, b: Nodes, **_: object) -> Nodes:
    # XLA drops a constant zero, and so keeps the sign of −0.
    for zero, other in (a, b), (b, a):
        if zero.ndim == 0 and graph.values(zero) == 0:
            return other
    return graph.apply("add", a, b)


@_rule("div")
def _divide(graph: ScalarGraph, dtype: np.dtype, a: Nodes, b: Nodes, **_: object) -> Nodes:
    # XLA, too, multiplies by the reciprocal of a constant.
    if dtype.kind == "f" and graph.values(b) is not None and graph.values(a) is None:
        return graph.apply("mul", a, graph.apply("div", graph.like(b, 1), b))
    return graph.apply("div", a, b)


@_rule("convert_element_type")
def convert(graph: ScalarGraph, dtype: np.dtype, x: Nodes, **_: object) -> Nodes:
    if graph.dtype(x) == dtype:
        return x
    if dtype == BOOL:
        return graph.apply("ne", x, graph.like(x, 0))
    if graph.dtype(x) == BOOL:
        return graph.apply("select", x, graph.const(1, dtype), graph.const(0, dtype))
    return graph.apply("convert", x, dtype=dtype)


@_rule("bitcast_convert_type")
def _bitcast(graph: ScalarGraph, dtype: np.dtype, x: Nodes, **_: object) -> Nodes:
    if x.size and graph.dtype(x).itemsize != dtype.itemsize:
        raise CannotLower("bitcast_convert_type to another width")
    return graph.apply("bitcast", x, dtype=dtype)


@_rule("integer_pow", "square")
def _integer_power(graph: ScalarGraph, dtype: np.dtype, x: Nodes, y: int = 2) -> Nodes:
    """Exponentiation by squaring."""
    if y <= 0:
        one = np.full(x.shape, graph.const(1, dtype))
        return graph.apply("div", one, _integer_power(graph, dtype, x, -y)) if y else one
    if y == 1:
        return x
    half = _integer_power(graph, dtype, x, y // 2)
    square = graph.apply("mul", half, half)
    return graph.apply("mul", square, x) if y % 2 else square


@_rule("pow")
def _power(graph: ScalarGraph, dtype: np.dtype, x: Nodes, y: Nodes) -> Nodes:
    """A small constant exponent n or n + ½ is strength-reduced to products and a square root."""
    x, y = np.broadcast_arrays(x, convert(graph, dtype, y))
    fixed = graph.values(y)
    value = float(fixed.flat[0]) if fixed is not None and np.ptp(y) == 0 else math.nan
    if value in range(-2, _MAX_UNROLLED_POWER + 1):
        return _integer_power(graph, dtype, x, int(value))
    if value - 0.5 not in range(_MAX_UNROLLED_POWER):
        return graph.apply("pow", x, y)
    size, negative = graph.apply("abs", x), graph.apply("lt", x, graph.like(x, 0))
    power = _integer_power(graph, dtype, size, int(value))
    undefined = graph.apply("and", negative, graph.apply("is_finite", x))
    power = graph.apply("mul", power, graph.apply("sqrt", size))
    return graph.apply("select", undefined, graph.like(x, np.nan), power)


@_rule("rsqrt")
def _inverse_root(graph: ScalarGraph, dtype: np.dtype, x: Nodes, **_: object) -> Nodes:
    return graph.apply("div", graph.const(1, dtype), graph.apply("sqrt", x))


@_rule("exp2")
def _exp2(graph: ScalarGraph, dtype: np.dtype, x: Nodes, **_: object) -> Nodes:
    return graph.apply("exp", graph.apply("mul", x, graph.const(math.log(2), dtype)))


@_rule("log2")
def _log2(graph: ScalarGraph, dtype: np.dtype, x: Nodes, **_: object) -> Nodes:
    return graph.apply("div", graph.apply("log", x), graph.apply("log", graph.const(2, dtype)))


@_rule("fmuladd")
def _multiply_add(graph: ScalarGraph, dtype: np.dtype, a: Nodes, b: Nodes, c: Nodes) -> Nodes:
    return graph.apply("add", graph.apply("mul", a, b), c)


@_rule("polynomial")
def _polynomial(
    graph: ScalarGraph, dtype: np.dtype, x: Nodes, *coefficients: Nodes, **_: object
) -> Nodes:
    """Horner's rule. The coefficients begin with the constant term."""
    instr = lambda total, coefficient: _multiply_add(graph, dtype, total, x, coefficient)
    return functools.reduce(instr, reversed(coefficients))


@_rule("one_minus_square")
def _one_minus_square(graph: ScalarGraph, dtype: np.dtype, x: Nodes) -> Nodes:
    one = graph.const(1, dtype)
    return graph.apply("mul", graph.apply("sub", one, x), graph.apply("add", one, x))


@_rule("round")
def _round(
    graph: ScalarGraph, dtype: np.dtype, x: Nodes, rounding_method: lax.RoundingMethod
) -> Nodes:
    return graph.apply(
        "rint" if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else "round", x
    )


@_rule("reduce_precision")
def _reduce_precision(
    graph: ScalarGraph, dtype: np.dtype, x: Nodes, exponent_bits: int, mantissa_bits: int
) -> Nodes:
    """Round to a narrower format: to nearest, with ties to even, and with no subnormal numbers."""
    info, unsigned, apply = np.finfo(dtype), np.dtype(f"u{dtype.itemsize}"), graph.apply
    word, y = lambda value: graph.const(value, unsigned), x
    if (dropped := info.nmant - mantissa_bits) > 0:
        bits = apply("bitcast", x, dtype=unsigned)
        odd = apply("and", apply("shift_right_logical", bits, word(dropped)), word(1))
        bits = apply("add", apply("add", bits, odd), word(2 ** (dropped - 1) - 1))
        y = apply("bitcast", apply("and", bits, word(2**info.bits - 2**dropped)), dtype=dtype)
    if exponent_bits < info.nexp:
        size, bias = apply("abs", y), 2 ** (exponent_bits - 1) - 1
        for test, exponent, factor in ("ge", bias + 1, np.inf), ("lt", 1 - bias, 0):
            outside = apply(test, size, graph.like(x, 2.0**exponent))
            y = apply("select", outside, apply("mul", y, graph.like(x, factor)), y)
    return apply("select", apply("ne", x, x), x, y)


@_rule("clamp")
def _clamp(graph: ScalarGraph, dtype: np.dtype, low: Nodes, x: Nodes, high: Nodes) -> Nodes:
    return graph.apply("min", graph.apply("max", x, low), high)


@_rule("select_n")
def choose(graph: ScalarGraph, dtype: np.dtype, which: Nodes, *cases: Nodes) -> Nodes:
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        is_boolean = graph.dtype(which) == BOOL
        chosen = which if is_boolean else graph.apply("ge", which, graph.like(which, number))
        result = graph.apply("select", chosen, case, result)
    return result


@_rule("iota")
def _iota(graph: ScalarGraph, dtype: np.dtype, shape: tuple, dimension: int, **_: object) -> Nodes:
    count = graph.const(np.arange(shape[dimension]), dtype)
    return np.broadcast_to(count.reshape(-1, *[1] * (len(shape) - dimension - 1)), shape)


def ordered(graph: ScalarGraph, x: Nodes) -> Nodes:
    """Integer keys for IEEE 754's total order of x, in which −0 < 0 and ∞ < NaN."""
    if graph.real or graph.dtype(x).kind != "f":
        return x
    integer = np.dtype(f"i{graph.dtype(x).itemsize}")
    bits = graph.apply("bitcast", x, dtype=integer)
    flipped = graph.apply("xor", bits, graph.const(np.iinfo(integer).max, integer))
    return graph.apply("select", graph.apply("lt", bits, graph.const(0, integer)), flipped, bits)


def _in_total_order(op: str, graph: ScalarGraph, dtype: np.dtype, a: Nodes, b: Nodes) -> Nodes:
    return graph.apply(op, ordered(graph, a), ordered(graph, b))


RULES.update({f"{op}_to": functools.partial(_in_total_order, op) for op in ("eq", "le", "lt")})
