"""Formulas over the reals. Constants are exact fractions, so no simplification changes a value.

Equal formulas are one object. One that may have no value, such as 0·(1/x), keeps that risk.
"""

import functools
import itertools
import math
import operator
import weakref
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

from ._clock import check_clock
from ._interval import Interval

# A longer fraction is slow, and is replaced by the two floats around it.
_MOST_BITS = 3_000
# Within these sizes, a fraction's float is right to one rounding.
_SMALLEST, _LARGEST = Fraction(1, 2**900), Fraction(2**900)
# A factor further from 1 than this is a unit, and stays inside a product that could underflow.
_UNIT = Fraction(2**100)
# A longer sum stays whole within another, or a loop that adds to it would take quadratic time.
_MOST_TERMS = 64
_MOST_SQUARED = 4096
# These have no value somewhere. A branch has none where the side that it takes has none.
_RISKY = {"reciprocal", "log", "power", "decided", "undefined"}
_EXACT_AT = {"exp": (0, 1), "log": (1, 0), "sin": (0, 0), "cos": (0, 1)}
_EXACT_AT |= {"tanh": (0, 0), "atan": (0, 0)}

_serials = itertools.count()
_made: "weakref.WeakValueDictionary[tuple, Formula]" = weakref.WeakValueDictionary()


class Formula:
    """`op` is "mul", "square", "reciprocal", "max", an elementary function, or one of these.

    - "number", "variable": `data` is its fraction, or its place.
    - "between": a fixed number that is known only to lie between the first two floats of `data`.
    - "sum": `data` is a constant, and then a weight for each of `args`.
    - "power": `data` is a float exponent, positive and not whole.
    - "branch": the second, third or fourth of `args`, as the first is under, at or over zero.
    - "decided": zero, where its argument is not. "undefined": no value, and `data` says why.
    - "given": the first of `args`, where all the others have a value.
    - "sealed": its argument, which no simplification looks into.
    """

    __slots__ = ("__weakref__", "_risks", "args", "data", "never_negative", "op", "serial")

    def __init__(self, op: str, args: tuple["Formula", ...], data: Any) -> None:
        self.op, self.args, self.data, self.serial = op, args, data, next(_serials)
        risks = risks_of(args)
        self._risks = None if op in _RISKY or (op == "branch" and risks) else risks
        self.never_negative = _never_negative(op, args, data)

    @property
    def risks(self) -> frozenset["Formula"]:
        """It has a value wherever all of these have."""
        return frozenset([self]) if self._risks is None else self._risks

    def __add__(self, other: Any) -> "Formula":
        return combine([1, 1], [self, other])

    def __sub__(self, other: Any) -> "Formula":
        return combine([1, -1], [self, other])

    def __rsub__(self, other: Any) -> "Formula":
        return combine([-1, 1], [self, other])

    def __neg__(self) -> "Formula":
        return combine([-1], [self])

    def __mul__(self, other: Any) -> "Formula":
        return _product(self, number(other))

    def __truediv__(self, other: Any) -> "Formula":
        return self * reciprocal(number(other))

    def __abs__(self) -> "Formula":
        return maximum(self, -self)

    __radd__, __rmul__ = __add__, __mul__


def node(op: str, args: Sequence[Formula] = (), data: Any = None) -> Formula:
    """The formula just as it is asked for, with nothing simplified."""
    check_clock()
    key = (op, tuple(arg.serial for arg in args), data)
    if (found := _made.get(key)) is None:
        found = _made[key] = Formula(op, tuple(args), data)
    return found


def risks_of(formulas: Iterable[Formula]) -> frozenset[Formula]:
    return frozenset().union(*(formula.risks for formula in formulas))


def _never_negative(op: str, args: tuple[Formula, ...], data: Any) -> bool:
    signs = [arg.never_negative for arg in args]
    match op:
        case "number":
            return data >= 0
        case "sum":
            return all(signs) and min(data) >= 0
        case "mul" | "reciprocal":
            return all(signs)
        case "max":
            return any(signs) or args[0] is -args[1]
        case "branch":
            return all(signs[1:])
        case "given":
            return signs[0]
    return op in ("square", "exp", "power")


def in_order(formulas: Iterable[Formula]) -> list[Formula]:
    """These and all their parts, each after its own."""
    found, waiting = set(), list(formulas)
    while waiting:
        if (formula := waiting.pop()) not in found:
            found.add(formula)
            waiting += formula.args
    return _sorted(found)


def _sorted(formulas: Iterable[Formula]) -> list[Formula]:
    return sorted(formulas, key=operator.attrgetter("serial"))


def _plain(value: Fraction) -> bool:
    bits = value.numerator.bit_length(), value.denominator.bit_length()
    if max(bits) < 900:
        return True
    return max(bits) <= _MOST_BITS and _SMALLEST < abs(value) < _LARGEST


def number(value: Any) -> Formula:
    """A formula stays as it is."""
    if isinstance(value, Formula):
        return value
    if isinstance(value, float) and not math.isfinite(value):
        return undefined("a value is NaN or infinite")
    if _plain(value := Fraction(value)):
        return node("number", data=value)
    try:
        return between(Interval.around(value), value)
    except OverflowError:
        return undefined("a constant overflows")


def between(bounds: Interval, name: Any = None) -> Formula:
    """Two of these are the same number only if they have the same name."""
    name = object() if name is None else name
    return node("between", data=(float(bounds.lo), float(bounds.hi), name))


def variables(count: int) -> list[Formula]:
    return [node("variable", data=place) for place in range(count)]


def undefined(why: str) -> Formula:
    return node("undefined", data=why)


ZERO, ONE = number(0), number(1)


def bare(formula: Formula) -> Formula:
    return formula.args[0] if formula.op == "given" else formula


def given(value: Formula, risks: frozenset[Formula]) -> Formula:
    if not risks:
        return value
    risks, value = risks | value.risks, bare(value)
    others = risks - value.risks
    return node("given", [value, *_sorted(others)]) if others else value


def strict(build: Callable[..., Formula]) -> Callable[..., Formula]:
    """For an operation that needs all its operands, so that it may simplify them away."""

    @functools.wraps(build)
    def guarded(*args: Any) -> Formula:
        risks = risks_of(arg for arg in args if isinstance(arg, Formula))
        return given(build(*(bare(a) if isinstance(a, Formula) else a for a in args)), risks)

    return guarded


def terms(formula: Formula) -> tuple[Fraction, dict[Formula, Fraction]]:
    """The constant, and the weight of each term."""
    if formula.op == "sum":
        return formula.data[0], dict(zip(formula.args, formula.data[1:], strict=True))
    return (formula.data, {}) if formula.op == "number" else (Fraction(0), {formula: Fraction(1)})


def combine(weights: Iterable[Any], parts: Iterable[Any]) -> Formula:
    """Σ weight·part, for weights that are finite Python numbers."""
    parts, constant, total = [number(part) for part in parts], Fraction(0), {}
    for weight, part in zip(map(Fraction, weights), parts, strict=True):
        long = len(bare(part).args) > _MOST_TERMS
        own, inner = (0, {bare(part): Fraction(1)}) if long else terms(bare(part))
        if own:
            constant += weight * own
        for term, scale in inner.items():
            scale = scale if weight == 1 else weight * scale
            total[term] = total[term] + scale if term in total else scale
    return given(_sum(constant, total), risks_of(parts))


def _sum(constant: Fraction, total: dict[Formula, Fraction]) -> Formula:
    kept = [term for term in _sorted(total) if total[term]]
    if not kept:
        return number(constant)
    data = (constant, *(total[term] for term in kept))
    if not all(map(_plain, data)):
        parts = [number(weight) * term for weight, term in zip(data, [ONE, *kept], strict=True)]
        return combine([1] * len(parts), parts)
    return kept[0] if data == (0, 1) else node("sum", kept, data)


def inner(first: Iterable[Any], second: Iterable[Any]) -> Formula:
    products = [number(a) * b for a, b in zip(first, second, strict=True)]
    return combine([1] * len(products), products)


def _scaled(formula: Formula) -> tuple[Fraction, Formula]:
    alone = formula.op == "sum" and len(formula.args) == 1 and not formula.data[0]
    if alone and 1 / _UNIT < abs(formula.data[1]) < _UNIT:
        return formula.data[1], formula.args[0]
    return (formula.data, ONE) if formula.op == "number" else (Fraction(1), formula)


@strict
def _product(a: Formula, b: Formula) -> Formula:
    (p, a), (q, b) = _scaled(a), _scaled(b)
    if ONE in (a, b):
        return combine([p * q], [b if a is ONE else a])
    return combine([p * q], [node("square", [a]) if a is b else node("mul", _sorted([a, b]))])


@strict
def reciprocal(x: Formula) -> Formula:
    if x is ZERO:
        return undefined("a divisor is zero")
    scale, x = _scaled(x)
    return combine([1 / scale], [ONE if x is ONE else node("reciprocal", [x])])


@strict
def elementary(x: Formula, name: str) -> Formula:
    place, value = _EXACT_AT[name]
    return number(value) if x.op == "number" and x.data == place else node(name, [x])


@strict
def power(x: Formula, exponent: Formula) -> Formula:
    p = exponent.data if exponent.op == "number" else None
    if p is None or abs(p) > _MOST_SQUARED or float(p) != p:
        return elementary(exponent * elementary(x, "log"), "exp")
    if p < 0:
        return reciprocal(power(x, -exponent))
    if p.denominator > 1:
        return x if x in (ZERO, ONE) else node("power", [x], float(p))
    if p <= 1:
        return x if p else ONE
    half = power(x, number(p // 2))
    return half * half * (x if p % 2 else ONE)


@strict
def maximum(a: Formula, b: Formula) -> Formula:
    gap = bare(a - b)
    if gap.never_negative or (-gap).never_negative:
        return a if gap.never_negative else b
    return node("max", _sorted([a, b]))


def minimum(a: Formula, b: Formula) -> Formula:
    return -maximum(-a, -b)
