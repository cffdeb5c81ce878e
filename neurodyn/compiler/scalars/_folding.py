"""Constant folding and algebraic identities. None changes a NaN, or the sign of a zero."""

from collections.abc import Callable, Sequence

import numpy as np

COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
COMMUTATIVE = {"add", "mul", "max", "min", "and", "or", "xor", "eq", "ne"}

_NUMPY = "add:add sub:subtract mul:multiply neg:negative abs:abs and:bitwise_and or:bitwise_or "
_NUMPY += "xor:bitwise_xor not:invert lt:less le:less_equal gt:greater ge:greater_equal eq:equal "
_NUMPY += "ne:not_equal floor:floor ceil:ceil sqrt:sqrt is_finite:isfinite"
_EXACT: dict[str, Callable] = {
    name: getattr(np, function) for name, function in (pair.split(":") for pair in _NUMPY.split())
}
_EXACT["select"] = np.where


def fold(op: str, dtype: np.dtype, values: Sequence[np.ndarray]) -> np.ndarray | None:
    """The result for constant operands, or None if NumPy might not give what XLA does."""
    kind = values[0].dtype.kind
    with np.errstate(all="ignore"):
        if op in _EXACT:
            return _EXACT[op](*values)
        if op in ("max", "min"):
            a, b = values
            ties = np.where(np.signbit(a) == (op == "min"), a, b) if kind == "f" else a
            return np.where(a == b, ties, (np.maximum if op == "max" else np.minimum)(a, b))
        if op == "convert":
            to_integer = kind == "f" and dtype.kind in "iu"
            in_range = not to_integer or np.all(
                (values[0] >= 0) & (values[0] < np.iinfo(dtype).max)
            )
            return values[0].astype(dtype) if in_range else None
        if op == "sign" and kind != "f":
            return np.sign(values[0])
        if op == "div" and kind == "f":
            return values[0] / values[1]
        if op in ("div", "rem") and kind in "iu" and np.all(values[1] > 0):
            rest = np.fmod(*values)
            return rest if op == "rem" else (values[0] - rest) // values[1]
    return None


def neutral(op: str, dtype: np.dtype) -> float | np.ndarray:
    """The identity element of a reduction."""
    if op in ("max", "min") and dtype.kind != "b":
        limits = (-np.inf, np.inf) if dtype.kind == "f" else _limits(dtype)
        return limits[op == "min"]
    return ~np.zeros((), dtype) if op in ("and", "min") else int(op == "mul")


def _limits(dtype: np.dtype) -> tuple[int, int]:
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def identities(op: str, dtype: np.dtype) -> list[tuple[int, float | np.ndarray, int]]:
    """Identities as triples (i, value, j): if operand i is `value`, the result is operand j."""
    is_integer = dtype.kind != "f"
    if op == "select":
        return [(0, True, 1), (0, False, 2)]
    if op in ("sub", "div"):
        return [(1, int(op == "div"), 0)]
    if op not in COMMUTATIVE or op in COMPARISONS:
        return []
    unit = -0.0 if op == "add" and not is_integer else neutral(op, dtype)
    found: list[tuple[int, float | np.ndarray, int]] = [(0, unit, 1), (1, unit, 0)]
    if op in ("and", "or") or (op == "mul" and is_integer):
        absorbing = neutral("and", dtype) if op == "or" else 0
        found += [(0, absorbing, 0), (1, absorbing, 1)]
    return found
