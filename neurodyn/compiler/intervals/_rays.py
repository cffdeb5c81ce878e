"""Formulas along rays x = x₀ + r·u, as finite series in the distance r.

A value is written, exactly and for every r > 0, as Σₖ rᵏ·cₖ with rational exponents k. A
coefficient cₖ is a formula that may depend on r too, as the remainder of a Taylor model does.
Dividing by the lowest power removes the zero of a formula that vanishes at x₀. An enclosure of the
quotient can then prove its sign for all r down to 0.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

from ._branches import branch, decided
from ._calculus import Differentiator, rebuilt, substituted
from ._formula import (
    ONE,
    ZERO,
    Formula,
    bare,
    between,
    combine,
    elementary,
    given,
    guards_of,
    in_order,
    inner,
    maximum,
    node,
    number,
    power,
    undefined,
)
from ._interval import Interval

Series = dict[Fraction, Formula]
"""The coefficient of each power of r."""

_ORDER_ZERO = Fraction(0)
_ARGUMENT = node("variable", data="argument")


class RadialSeries:
    """Arithmetic on series in the formula `distance`."""

    max_terms = 5
    """Terms are kept apart so that the lowest can cancel. The last absorbs all higher ones."""

    def __init__(self, distance: Formula) -> None:
        self._distance = distance

    def series(self, formulas: Sequence[Formula], known: Mapping[Formula, Series]) -> list[Series]:
        """The series of each formula, given those of the variables."""
        found = {variable: self._collect(own.items()) for variable, own in known.items()}
        for formula in in_order(formulas):
            if formula not in found:
                found[formula] = self._rule(formula, [found[arg] for arg in formula.args])
        return [found[formula] for formula in formulas]

    def factor(self, series: Series, order: Fraction | None = None) -> Formula:
        """The value divided by r to this power, which by default is its lowest."""
        order = min(series) if order is None else order
        return inner((power(self._distance, number(k - order)) for k in series), series.values())

    def total(self, weights: Iterable, parts: Iterable[Series]) -> Series:
        pairs = zip(weights, parts, strict=True)
        return self._collect((k, c * weight) for weight, part in pairs for k, c in part.items())

    def _collect(self, terms: Iterable[tuple[Fraction, Formula]]) -> Series:
        """Collect like terms, and truncate. The first coefficient keeps the guards of them all."""
        gathered = defaultdict(list)
        for order, part in terms:
            gathered[order].append(part)
        sums = {k: combine([1] * len(gathered[k]), gathered[k]) for k in sorted(gathered)}
        kept = [(k, c) for k, c in sums.items() if bare(c) is not ZERO] or [(_ORDER_ZERO, ZERO)]
        series = dict(kept[: self.max_terms])
        if len(kept) > self.max_terms:
            series[max(series)] = self.factor(dict(kept[self.max_terms - 1 :]))
        return series | {kept[0][0]: given(series[kept[0][0]], guards_of(sums.values()))}

    def _product(self, a: Series, b: Series) -> Series:
        return self._collect((j + k, p * q) for j, p in a.items() for k, q in b.items())

    def _guarded(self, series: Series, guards: Iterable[Formula]) -> Series:
        return self._collect([*series.items(), (_ORDER_ZERO, given(ZERO, guards_of(guards)))])

    def _rule(self, formula: Formula, args: list[Series]) -> Series:
        match formula.op:
            case "number" | "between" | "undefined":
                return {_ORDER_ZERO: formula}
            case "sum":
                return self.total(formula.data, [{_ORDER_ZERO: ONE}, *args])
            case "mul" | "square":
                return self._product(args[0], args[-1])
            case "given":
                return self._guarded(args[0], (c for arg in args[1:] for c in arg.values()))
            case "sealed":
                seal = lambda c: c if bare(c) is ZERO else node("sealed", [c])
                return {k: seal(c) for k, c in args[0].items()}
            case "decided":
                return {_ORDER_ZERO: decided(self.factor(args[0]))}
            case "branch":
                return self._branch(*args)
            case "max":
                return self._maximum(*args)
        (x,) = args
        if formula.op in ("reciprocal", "power") and _limit(x) is None:
            exponent = Fraction(formula.data or -1)
            return self._collect([(min(x) * exponent, rebuilt(formula, [self.factor(x)]))])
        return self._taylor(rebuilt(formula, [_ARGUMENT]), x)

    def _branch(self, test: Series, *sides: Series) -> Series:
        sign = self.factor(test)
        if value := _limit(test):
            # This side is taken while the test keeps its sign, which is where its logarithm exists.
            return self._guarded(sides[2 * (value > 0)], [elementary(sign * value, "log")])
        orders = sorted({k for side in sides for k in side})
        return self._collect((k, branch(sign, *(s.get(k, ZERO) for s in sides))) for k in orders)

    def _maximum(self, a: Series, b: Series) -> Series:
        if _limit(gap := self.total([1, -1], [a, b])):
            return self._branch(gap, b, a, a)
        shared = {_ORDER_ZERO: number(_limit(a) or 0)}
        a, b = (self.total([1, -1], [side, shared]) for side in (a, b))
        orders = [k for side in (a, b) for k, c in side.items() if bare(c) is not ZERO]
        order = min(orders, default=_ORDER_ZERO)
        top = maximum(*(self.factor(s, order if _is_nonzero(s) else None) for s in (a, b)))
        return self._collect([*shared.items(), (order, top)])

    def _taylor(self, fn: Formula, x: Series) -> Series:
        """The Taylor expansion of `fn` to second order, with Lagrange's remainder."""
        if min(x) < 0:
            return {_ORDER_ZERO: undefined("a function's argument grows without bound")}
        first, step = x.get(_ORDER_ZERO, ZERO), self._collect((k, c) for k, c in x.items() if k)
        somewhere = first + between(Interval(0, 1)) * self.factor(step, _ORDER_ZERO)
        parts, steps = [], {_ORDER_ZERO: ONE}
        for order, point in enumerate([first, first, first, somewhere], 1):
            parts.append(
                self._product(steps, {_ORDER_ZERO: substituted([fn], {_ARGUMENT: point})[0]})
            )
            # The derivative of a logarithm is defined where the logarithm is not, so keep its
            # guards.
            fn = given(Differentiator().along([fn], {_ARGUMENT: ONE})[0] / order, fn.guards)
            steps = self._product(steps, step)
        return self.total([1] * len(parts), parts)


def _is_nonzero(series: Series) -> bool:
    return any(bare(c) is not ZERO for c in series.values())


def _limit(series: Series) -> Fraction | None:
    """Its limit as r → 0, if that is a known number other than zero."""
    first = bare(series[min(series)])
    return first.data if min(series) == 0 and first.op == "number" and first is not ZERO else None
