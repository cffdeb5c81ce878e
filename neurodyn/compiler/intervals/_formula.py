"""Expressions over the reals, with exact rational constants.

Formulas are hash-consed, so equal ones are one object, and they form a directed acyclic graph. They
are simplified as they are built. No simplification changes a value or enlarges a domain: 0·(1/x)
becomes "0, given that 1/x is defined". The partial operations that must be defined for a formula to
be defined are its guards.
"""

import functools
import itertools
import math
import operator
import weakref
from collections.abc import Callable, Hashable, Iterable, Sequence
from fractions import Fraction
from typing import Any

from ._deadline import check_deadline
from ._interval import Interval

# A fraction with more bits is slow, and is replaced by an interval between two floats.
_MAX_BITS = 3_000
# Between this magnitude and its reciprocal, a fraction converts to a float with one rounding.
_LARGEST = Fraction(2**900)
# A factor beyond this or its reciprocal is not moved out of a product, which might then underflow.
_MAX_FACTOR = Fraction(2**100)
# A longer sum is not flattened into another, or a loop that adds to it would take quadratic time.
_MAX_FLATTENED_TERMS = 64
# A larger exponent p is computed as exp(p·log x), and not by repeated squaring.
_MAX_EXPONENT = 4096
# The partial operations. A branch is undefined where the side that it takes is undefined.
_PARTIAL = {"reciprocal", "log", "power", "decided", "undefined"}
# For each function, the one rational point at which its value is rational, and that value.
_EXACT_AT = {"exp": (0, 1), "log": (1, 0), "sin": (0, 0), "cos": (0, 1)}
_EXACT_AT |= {"tanh": (0, 0), "atan": (0, 0)}

_serials = itertools.count()
_interned: "weakref.WeakValueDictionary[tuple, Formula]" = weakref.WeakValueDictionary()


class Formula:
    """A node of an expression.

    `op` is "mul", "square", "reciprocal", "max", an elementary function, or one of these.

    - "number": `data` is a fraction.
    - "variable": `data` is its index.
    - "between": an unknown constant that lies between the first two floats of `data`.
    - "sum": `data` is a constant term, and then a weight for each of `args`.
    - "power": `data` is a float exponent, positive and not an integer.
    - "branch": the second, third or fourth of `args`, as the first is negative, zero or positive.
    - "decided": zero, defined only where its argument is not zero.
    - "undefined": defined nowhere, and `data` says why.
    - "given": the first of `args`, defined only where all the others are.
    - "sealed": its argument, which is opaque to simplification.
    """

    __slots__ = ("__weakref__", "_guards", "args", "data", "never_negative", "op", "serial")

    def __init__(self, op: str, args: tuple["Formula", ...], data: Any) -> None:
        self.op, self.args, self.data, self.serial = op, args, data, next(_serials)
        guards = guards_of(args)
        self._guards = None if op in _PARTIAL or (op == "branch" and guards) else guards
        self.never_negative = _never_negative(op, args, data)

    @property
    def guards(self) -> frozenset["Formula"]:
        """Its guards: it is defined wherever all of these are."""
        return frozenset([self]) if self._guards is None else self._guards

    def __add__(self, other: "FormulaLike") -> "Formula":
        return combine([1, 1], [self, other])

    def __sub__(self, other: "FormulaLike") -> "Formula":
        return combine([1, -1], [self, other])

    def __rsub__(self, other: "FormulaLike") -> "Formula":
        return combine([-1, 1], [self, other])

    def __neg__(self) -> "Formula":
        return combine([-1], [self])

    def __mul__(self, other: "FormulaLike") -> "Formula":
        return _product(self, number(other))

    def __truediv__(self, other: "FormulaLike") -> "Formula":
        return self * reciprocal(number(other))

    def __abs__(self) -> "Formula":
        return maximum(self, -self)

    __radd__, __rmul__ = __add__, __mul__


FormulaLike = Formula | Fraction | float


def node(op: str, args: Sequence[Formula] = (), data: Any = None) -> Formula:
    """The unique formula with these parts, with no simplification."""
    check_deadline()
    key = (op, tuple(arg.serial for arg in args), data)
    if (found := _interned.get(key)) is None:
        found = _interned[key] = Formula(op, tuple(args), data)
    return found


def guards_of(formulas: Iterable[Formula]) -> frozenset[Formula]:
    return frozenset().union(*(formula.guards for formula in formulas))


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
    """These formulas and all their subexpressions, in topological order."""
    found, waiting = set(), list(formulas)
    while waiting:
        if (formula := waiting.pop()) not in found:
            found.add(formula)
            waiting += formula.args
    return _sorted(found)


def _sorted(formulas: Iterable[Formula]) -> list[Formula]:
    return sorted(formulas, key=operator.attrgetter("serial"))


def _is_moderate(value: Fraction) -> bool:
    """Whether a fraction is short and moderate enough to be kept exactly."""
    bits = value.numerator.bit_length(), value.denominator.bit_length()
    if max(bits) < 900:
        return True
    return max(bits) <= _MAX_BITS and 1 / _LARGEST < abs(value) < _LARGEST


def number(value: FormulaLike) -> Formula:
    """A constant as a formula. A formula is returned as it is."""
    if isinstance(value, Formula):
        return value
    if isinstance(value, float) and not math.isfinite(value):
        return undefined("a value is NaN or infinite")
    if _is_moderate(value := Fraction(value)):
        return node("number", data=value)
    try:
        return between(Interval.around(value), value)
    except OverflowError:
        return undefined("a constant overflows")


def between(bounds: Interval, name: Hashable = None) -> Formula:
    """An unknown constant in this interval. Two are equal only if they have the same name."""
    name = object() if name is None else name
    return node("between", data=(float(bounds.lo), float(bounds.hi), name))


def variables(count: int) -> list[Formula]:
    return [node("variable", data=index) for index in range(count)]


def undefined(why: str) -> Formula:
    return node("undefined", data=why)


ZERO = number(0)
ONE = number(1)


def bare(formula: Formula) -> Formula:
    """The formula without the guards that `given` has added."""
    return formula.args[0] if formula.op == "given" else formula


def given(value: Formula, guards: frozenset[Formula]) -> Formula:
    """`value`, defined only where all these guards are."""
    if not guards:
        return value
    guards, value = guards | value.guards, bare(value)
    others = guards - value.guards
    return node("given", [value, *_sorted(others)]) if others else value


def strict(build: Callable[..., Formula]) -> Callable[..., Formula]:
    """Decorates an operation that needs all its operands to be defined, to keep their guards."""

    @functools.wraps(build)
    def guarded(*args: Formula | str) -> Formula:
        guards = guards_of(arg for arg in args if isinstance(arg, Formula))
        return given(build(*(bare(a) if isinstance(a, Formula) else a for a in args)), guards)

    return guarded


def terms(formula: Formula) -> tuple[Fraction, dict[Formula, Fraction]]:
    """The constant, and the weight of each term."""
    if formula.op == "sum":
        return formula.data[0], dict(zip(formula.args, formula.data[1:], strict=True))
    return (formula.data, {}) if formula.op == "number" else (Fraction(0), {formula: Fraction(1)})


def combine(weights: Iterable[Fraction | float], parts: Iterable[FormulaLike]) -> Formula:
    """Σ weight·part, for weights that are finite Python numbers."""
    formulas, constant, total = [number(part) for part in parts], Fraction(0), {}
    for weight, part in zip((Fraction(w) for w in weights), formulas, strict=True):
        long = len(bare(part).args) > _MAX_FLATTENED_TERMS
        own, inner = (0, {bare(part): Fraction(1)}) if long else terms(bare(part))
        if own:
            constant += weight * own
        for term, scale in inner.items():
            scale = scale if weight == 1 else weight * scale
            total[term] = total[term] + scale if term in total else scale
    return given(_sum(constant, total), guards_of(formulas))


def _sum(constant: Fraction, total: dict[Formula, Fraction]) -> Formula:
    kept = [term for term in _sorted(total) if total[term]]
    if not kept:
        return number(constant)
    data = (constant, *(total[term] for term in kept))
    if not all(map(_is_moderate, data)):
        parts = [number(weight) * term for weight, term in zip(data, [ONE, *kept], strict=True)]
        return combine([1] * len(parts), parts)
    return kept[0] if data == (0, 1) else node("sum", kept, data)


def inner(first: Iterable[FormulaLike], second: Iterable[FormulaLike]) -> Formula:
    """The inner product of two vectors."""
    products = [number(a) * b for a, b in zip(first, second, strict=True)]
    return combine([1] * len(products), products)


def _scaled(formula: Formula) -> tuple[Fraction, Formula]:
    """The formula as a constant factor times another formula."""
    alone = formula.op == "sum" and len(formula.args) == 1 and not formula.data[0]
    if alone and 1 / _MAX_FACTOR < abs(formula.data[1]) < _MAX_FACTOR:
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
    index, value = _EXACT_AT[name]
    return number(value) if x.op == "number" and x.data == index else node(name, [x])


@strict
def power(x: Formula, exponent: Formula) -> Formula:
    p = exponent.data if exponent.op == "number" else None
    if p is None or abs(p) > _MAX_EXPONENT or float(p) != p:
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
