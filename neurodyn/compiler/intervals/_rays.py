"""Formulas along rays from a point, with the power of the distance r factored out.

A value is written, exactly and for every r > 0, as Σ rᵏ·cₖ. A coefficient may depend on r too. So a
formula that vanishes at the point keeps a sign that bounds can show, right down to r = 0.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

from ._branches import branch, decided
from ._calculus import Calculus, rebuilt, substituted
from ._formula import (
    ONE,
    ZERO,
    Formula,
    bare,
    between,
    combine,
    elementary,
    given,
    in_order,
    inner,
    maximum,
    node,
    number,
    power,
    risks_of,
    undefined,
)
from ._interval import Interval

Series = dict[Fraction, Formula]

# So many powers are kept apart, so that the lowest can cancel. The last takes in all above it.
_POWERS = 5
_NONE = Fraction(0)
_ARGUMENT = node("variable", data="argument")


class Rays:
    def __init__(self, distance: Formula) -> None:
        self._distance = distance

    def series(self, formulas: Sequence[Formula], known: Mapping[Formula, Series]) -> list[Series]:
        """Given those of the variables."""
        found = {variable: self._tidy(own.items()) for variable, own in known.items()}
        for formula in in_order(formulas):
            if formula not in found:
                found[formula] = self._rule(formula, [found[arg] for arg in formula.args])
        return [found[formula] for formula in formulas]

    def factor(self, series: Series, order: Fraction | None = None) -> Formula:
        """The value over r to this power; by default the lowest that it has."""
        order = min(series) if order is None else order
        return inner((power(self._distance, number(k - order)) for k in series), series.values())

    def total(self, weights: Iterable, parts: Iterable[Series]) -> Series:
        pairs = zip(weights, parts, strict=True)
        return self._tidy((k, c * weight) for weight, part in pairs for k, c in part.items())

    def _tidy(self, terms: Iterable[tuple[Fraction, Formula]]) -> Series:
        """The first coefficient carries the risks of any that are dropped."""
        gathered = defaultdict(list)
        for order, part in terms:
            gathered[order].append(part)
        sums = {k: combine([1] * len(gathered[k]), gathered[k]) for k in sorted(gathered)}
        kept = [(k, c) for k, c in sums.items() if bare(c) is not ZERO] or [(_NONE, ZERO)]
        series = dict(kept[:_POWERS])
        if len(kept) > _POWERS:
            series[max(series)] = self.factor(dict(kept[_POWERS - 1 :]))
        return series | {kept[0][0]: given(series[kept[0][0]], risks_of(sums.values()))}

    def _product(self, a: Series, b: Series) -> Series:
        return self._tidy((j + k, p * q) for j, p in a.items() for k, q in b.items())

    def _guarded(self, series: Series, guards: Iterable[Formula]) -> Series:
        return self._tidy([*series.items(), (_NONE, given(ZERO, risks_of(guards)))])

    def _rule(self, formula: Formula, args: list[Series]) -> Series:
        match formula.op:
            case "number" | "between" | "undefined":
                return {_NONE: formula}
            case "sum":
                return self.total(formula.data, [{_NONE: ONE}, *args])
            case "mul" | "square":
                return self._product(args[0], args[-1])
            case "given":
                return self._guarded(args[0], (c for arg in args[1:] for c in arg.values()))
            case "sealed":
                seal = lambda c: c if bare(c) is ZERO else node("sealed", [c])
                return {k: seal(c) for k, c in args[0].items()}
            case "decided":
                return {_NONE: decided(self.factor(args[0]))}
            case "branch":
                return self._branch(*args)
            case "max":
                return self._maximum(*args)
        (x,) = args
        if formula.op in ("reciprocal", "power") and _value(x) is None:
            exponent = Fraction(formula.data or -1)
            return self._tidy([(min(x) * exponent, rebuilt(formula, [self.factor(x)]))])
        return self._taylor(rebuilt(formula, [_ARGUMENT]), x)

    def _branch(self, test: Series, *sides: Series) -> Series:
        sign = self.factor(test)
        if value := _value(test):
            # It holds as far as the test keeps its sign, which is where that has a logarithm.
            return self._guarded(sides[2 * (value > 0)], [elementary(sign * value, "log")])
        orders = sorted({k for side in sides for k in side})
        return self._tidy((k, branch(sign, *(s.get(k, ZERO) for s in sides))) for k in orders)

    def _maximum(self, a: Series, b: Series) -> Series:
        if _value(gap := self.total([1, -1], [a, b])):
            return self._branch(gap, b, a, a)
        shared = {_NONE: number(_value(a) or 0)}
        a, b = (self.total([1, -1], [side, shared]) for side in (a, b))
        live = [k for side in (a, b) for k, c in side.items() if bare(c) is not ZERO]
        order = min(live, default=_NONE)
        top = maximum(*(self.factor(s, order if _lives(s) else None) for s in (a, b)))
        return self._tidy([*shared.items(), (order, top)])

    def _taylor(self, fn: Formula, x: Series) -> Series:
        """To second order, with Lagrange's remainder."""
        if min(x) < 0:
            return {_NONE: undefined("a function's argument grows without bound")}
        first, step = x.get(_NONE, ZERO), self._tidy((k, c) for k, c in x.items() if k)
        somewhere = first + between(Interval(0, 1)) * self.factor(step, _NONE)
        parts, steps = [], {_NONE: ONE}
        for order, place in enumerate([first, first, first, somewhere], 1):
            parts.append(self._product(steps, {_NONE: substituted([fn], {_ARGUMENT: place})[0]}))
            # The derivative of a logarithm has a value where the logarithm has none.
            fn = given(Calculus().along([fn], {_ARGUMENT: ONE})[0] / order, fn.risks)
            steps = self._product(steps, step)
        return self.total([1] * len(parts), parts)


def _lives(series: Series) -> bool:
    return any(bare(c) is not ZERO for c in series.values())


def _value(series: Series) -> Fraction | None:
    """Its limit at the point, if that is a known number other than zero."""
    first = bare(series[min(series)])
    return first.data if min(series) == 0 and first.op == "number" and first is not ZERO else None
