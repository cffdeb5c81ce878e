"""The scalar operations of a graph as LLVM IR, with XLA's results for NaN, overflow and ±0."""

import numpy as np

from ..scalars import BOOL, COMPARISONS
from . import _elementary
from ._code import DOUBLE, Code, Value

_INTRINSICS = ("floor", "ceil", "round", "rint", "sqrt")
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}


def operate(code: Code, op: str, dtype: np.dtype, args: list[Value]) -> Value:
    x = args[0]
    if op == "select":
        return code.select(*args)
    if op in COMPARISONS:
        return code.compare(op, *args)
    if op == "copy":
        return x
    if op == "bitcast":
        return x.bitcast(dtype)
    if op == "convert":
        return _convert(code, x, dtype)
    return (_on_floats if x.dtype.kind == "f" else _on_integers)(code, op, *args)


def _on_floats(code: Code, op: str, x: Value, *rest: Value) -> Value:
    if op in ("add", "sub", "mul", "div"):
        return code.binary(op, x, *rest)
    if op in ("max", "min"):
        return _extreme(code, op, x, *rest)
    if op in ("neg", "abs"):
        return -x if op == "neg" else abs(x)
    if op == "is_finite":
        return abs(x) < np.inf
    if op == "sign":
        return code.select(abs(x) > 0, code.intrinsic("copysign", x.like(1), x), x)
    if op in _INTRINSICS:
        return code.intrinsic(op, x)
    if op in ("sin", "cos"):
        both = lambda: _elementary.sine_and_cosine(x)
        return code.once_for_group(f"sine {x}", both)[op == "cos"]
    if op in _elementary.FUNCTIONS:
        return _elementary.FUNCTIONS[op](x)
    return _by_library(code, "fmod" if op == "rem" else op, x, *rest)


def _extreme(code: Code, op: str, a: Value, b: Value) -> Value:
    """max or min, with NaN propagated and −0 < 0. LLVM's intrinsic takes twice as long on x86."""
    first = lambda a, b: code.select(code.compare("gt" if op == "max" else "lt", a, b), a, b)
    for bound, other in (a, b), (b, a):
        if bound.constant is not None and abs(bound.constant) > 0:
            return first(bound, other)
    # The two orders differ only for NaN and for ±0, where their bits are combined.
    one, two = (first(*pair).bitcast(f"i{a.dtype.itemsize}") for pair in ((a, b), (b, a)))
    if op == "min":
        return (one | two).bitcast(a.dtype)
    return ((one | two) ^ ((one ^ two) & np.iinfo(one.dtype).min)).bitcast(a.dtype)


def _by_library(code: Code, name: str, *args: Value) -> Value:
    result = code.library(name, *(_convert(code, arg, DOUBLE) for arg in args))
    return _convert(code, result, args[0].dtype)


def _on_integers(code: Code, op: str, x: Value, *rest: Value) -> Value:
    signed = x.dtype.kind == "i"
    if op in ("max", "min"):
        return code.select(code.compare("gt" if op == "max" else "lt", x, *rest), x, *rest)
    if op in ("not", "neg"):
        return -x if op == "neg" else x ^ (True if x.dtype == BOOL else -1)
    if op == "abs":
        return code.select(x < 0, -x, x)
    if op == "sign":
        return code.select(x > 0, 1, code.select(x < 0, -1, x))
    y = rest[0]
    if op in _SHIFTS:
        bits = 8 * x.dtype.itemsize
        fits = y.bitcast(f"u{x.dtype.itemsize}") < bits
        shifted = code.binary(_SHIFTS[op], x, code.select(fits, y, bits - 1))
        return shifted if _SHIFTS[op] == "ashr" else code.select(fits, shifted, 0)
    if op not in ("div", "rem"):
        return code.binary(op, x, y)
    instruction = ("s" if signed else "u") + op
    if y.constant is not None and y.constant > 0:
        return code.binary(instruction, x, y)
    # Division by zero, and of the least integer by −1, would trap.
    bad = y.equals(0) | (x.equals(np.iinfo(x.dtype).min) & y.equals(-1)) if signed else y.equals(0)
    result = code.binary(instruction, x, code.select(bad, 1, y))
    return code.select(y.equals(0), -1 if op == "div" else x, result)


def _convert(code: Code, x: Value, dtype: np.dtype) -> Value:
    sign, longer = "s" if x.dtype.kind == "i" else "u", dtype.itemsize > x.dtype.itemsize
    if x.dtype.kind == "f" and dtype.kind != "f":
        # It saturates. LLVM's intrinsic for that takes one lane at a time on x86.
        info = np.iinfo(dtype)
        above, inside = x >= float(info.max + 1), x > float(info.min)
        y = code.select(inside ^ above, x, 0).cast(f"fpto{'s' if info.min else 'u'}i", dtype)
        return code.select(above, info.max, code.select(x <= float(info.min), info.min, y))
    if x.dtype.kind != "f" and dtype.kind == "f":
        return x.cast(f"{sign}itofp", dtype)
    if dtype.itemsize == x.dtype.itemsize:
        return x.bitcast(dtype)
    if dtype.kind == "f":
        return x.cast("fpext" if longer else "fptrunc", dtype)
    return x.cast(("sext" if sign == "s" else "zext") if longer else "trunc", dtype)


def combine(code: Code, op: str, total: Value, *factors: Value) -> Value:
    """One more term of a reduction."""
    term = factors[0] if len(factors) == 1 else factors[0] * factors[1]
    return operate(code, op, total.dtype, [total, term])
