"""Substitution in formulas, and their derivatives.

These are the derivatives of the values. JAX's own can differ, after `stop_gradient`, under a custom
rule, and at a jump, so no proof rests on them.
"""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

from ._branches import branch, decided
from ._formula import (
    ONE,
    ZERO,
    Formula,
    bare,
    combine,
    elementary,
    given,
    in_order,
    maximum,
    number,
    power,
    reciprocal,
    risks_of,
    terms,
)

# How many terms of a test are solved for, in showing that a branch's sides meet.
_MOST_SOLVED = 4

_SLOPES: dict[str, Callable[[Formula, Formula], Formula]] = {
    "square": lambda x, value: 2 * x,
    "reciprocal": lambda x, value: -(value * value),
    "power": lambda x, value: power(x, number(value.data) - 1) * value.data,
    "exp": lambda x, value: value,
    "log": lambda x, value: reciprocal(x),
    "sin": lambda x, value: elementary(x, "cos"),
    "cos": lambda x, value: -elementary(x, "sin"),
    "tanh": lambda x, value: 1 - value * value,
    "atan": lambda x, value: reciprocal(1 + x * x),
}


def rebuilt(formula: Formula, args: Sequence[Formula]) -> Formula:
    """The same operation, on other operands."""
    match formula.op:
        case "sum":
            return combine(formula.data, [ONE, *args])
        case "mul" | "square":
            return args[0] * args[-1]
        case "power":
            return power(args[0], number(formula.data))
        case "given":
            return given(args[0], risks_of(args[1:]))
        case "sealed":
            return args[0]
    build = dict(reciprocal=reciprocal, max=maximum, branch=branch, decided=decided).get(formula.op)
    return build(*args) if build else elementary(args[0], formula.op)


def substituted(
    formulas: Sequence[Formula], values: Mapping[Formula, Formula], build: Callable = rebuilt
) -> list[Formula]:
    new = dict(values)
    for formula in in_order(formulas):
        if formula not in new and any(arg in new for arg in formula.args):
            new[formula] = build(formula, [new.get(arg, arg) for arg in formula.args])
    return [new.get(formula, formula) for formula in formulas]


def _roots(test: Formula) -> Iterator[list[dict[Formula, Formula]]]:
    """Ways to say that the test is zero. In each, at least one of the substitutions then holds."""
    for term, weight in list(terms(test)[1].items())[:_MOST_SOLVED]:
        value = bare(term - test / weight)
        yield [{term: value}]
        if term.op == "max":
            each = (next(_roots(bare(part - value)), None) for part in term.args)
            if None not in (found := list(each)):
                yield [way for ways in found for way in ways or ()]


def is_continuous(choice: Formula) -> bool:
    """Whether a branch's sides can be seen to agree wherever its test is zero."""
    agree = lambda way: len({bare(side) for side in substituted(choice.args[1:], way)}) == 1
    return any(all(map(agree, ways)) for ways in _roots(choice.args[0]))


class Calculus:
    """Differentiates formulas. A derivative has no value on a box in which its formula may jump.

    Where a formula has no value, its derivative may still have one: bound both.

    Args:
        frozen: Branches that are taken to stay on one side, though it is not known which.
        every: Ignore all jumps. No proof may rest on that.
    """

    def __init__(self, frozen: Collection[Formula] = (), every: bool = False) -> None:
        self._frozen = set(frozen)
        self._smooth = (lambda _: True) if every else functools.cache(self._is_smooth)

    def _is_smooth(self, choice: Formula) -> bool:
        if choice in self._frozen:
            return True
        # Sides that meet may cease to, once a branch within them is frozen.
        return self._frozen.isdisjoint(in_order([choice])) and is_continuous(choice)

    def along(self, formulas: Sequence[Formula], way: Mapping[Formula, Formula]) -> list[Formula]:
        """Their rates of change, as each variable changes at the rate given."""
        rates = dict(way)
        for formula in in_order(formulas):
            own = [rates.get(arg, ZERO) for arg in formula.args]
            if any(rate is not ZERO for rate in own):
                rates[formula] = self._rule(formula, own)
        return [rates.get(formula, ZERO) for formula in formulas]

    def jacobian(self, formulas: Sequence[Formula], variables: Sequence[Formula]) -> list[Formula]:
        """Row after row."""
        columns = (self.along(formulas, {variable: ONE}) for variable in variables)
        return [entry for row in zip(*columns, strict=True) for entry in row]

    def _rule(self, formula: Formula, rates: list[Formula]) -> Formula:
        args = formula.args
        match formula.op:
            case "sum":
                return combine(formula.data[1:], rates)
            case "mul":
                return rates[0] * args[1] + args[0] * rates[1]
            case "max":
                first = given(rates[0], risks_of(rates))
                return branch(args[0] - args[1], rates[1], first, rates[0])
            case "branch":
                # A test that itself jumps would carry the value across a gap.
                rate = branch(args[0], rates[1], given(rates[2], risks_of(rates)), rates[3])
                steady = rates[0] is ZERO or self._smooth(formula)
                return rate if steady else given(rate, decided(args[0]).risks)
            case "given" | "sealed":
                return rates[0]
            case "decided":
                return ZERO
        return _SLOPES[formula.op](args[0], formula) * rates[0]
