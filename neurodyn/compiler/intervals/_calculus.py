"""Substitution in formulas, and their symbolic derivatives in forward mode.

These are the derivatives of the values. JAX's own can differ, after `stop_gradient`, under a custom
rule, and at a jump, so no proof relies on them.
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
    guards_of,
    in_order,
    maximum,
    number,
    power,
    reciprocal,
    terms,
)

# For how many terms of a test the equation test = 0 is solved, to show continuity.
_MAX_SOLVED_TERMS = 4

_DERIVATIVES: dict[str, Callable[[Formula, Formula], Formula]] = {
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
            return given(args[0], guards_of(args[1:]))
        case "sealed":
            return args[0]
    build = dict(reciprocal=reciprocal, max=maximum, branch=branch, decided=decided).get(formula.op)
    return build(*args) if build else elementary(args[0], formula.op)


def substituted(
    formulas: Sequence[Formula], values: Mapping[Formula, Formula], build: Callable = rebuilt
) -> list[Formula]:
    """The formulas, with each key of `values` replaced by its value."""
    new = dict(values)
    for formula in in_order(formulas):
        if formula not in new and any(arg in new for arg in formula.args):
            new[formula] = build(formula, [new.get(arg, arg) for arg in formula.args])
    return [new.get(formula, formula) for formula in formulas]


def _roots(test: Formula) -> Iterator[list[dict[Formula, Formula]]]:
    """Lists of substitutions. Where the test is zero, at least one in each list is an identity."""
    for term, weight in list(terms(test)[1].items())[:_MAX_SOLVED_TERMS]:
        value = bare(term - test / weight)
        yield [{term: value}]
        if term.op == "max":
            each = (next(_roots(bare(part - value)), None) for part in term.args)
            if None not in (found := list(each)):
                yield [root for roots in found for root in roots or ()]


def is_continuous(choice: Formula) -> bool:
    """Whether substitution shows that a branch's sides agree wherever its test is zero."""
    agree = lambda root: len({bare(side) for side in substituted(choice.args[1:], root)}) == 1
    return any(all(map(agree, roots)) for roots in _roots(choice.args[0]))


class Differentiator:
    """Differentiates formulas. A derivative is undefined on a box in which its formula may jump.

    So wherever a derivative has an enclosure, the mean value theorem holds. A derivative may be
    defined where its formula is not, so both must be bounded.

    Args:
        frozen: Branches that are assumed to stay on one side, though it is not known which.
        ignore_jumps: Ignore all jumps. No proof may rely on that.
    """

    def __init__(self, frozen: Collection[Formula] = (), ignore_jumps: bool = False) -> None:
        self._frozen = set(frozen)
        self._smooth = (lambda _: True) if ignore_jumps else functools.cache(self._is_smooth)

    def _is_smooth(self, choice: Formula) -> bool:
        if choice in self._frozen:
            return True
        # Sides that agree may no longer do so, once a branch within them is frozen.
        return self._frozen.isdisjoint(in_order([choice])) and is_continuous(choice)

    def along(
        self, formulas: Sequence[Formula], direction: Mapping[Formula, Formula]
    ) -> list[Formula]:
        """Their directional derivatives. `direction` has the rate of change of each variable."""
        rates = dict(direction)
        for formula in in_order(formulas):
            own = [rates.get(arg, ZERO) for arg in formula.args]
            if any(rate is not ZERO for rate in own):
                rates[formula] = self._rule(formula, own)
        return [rates.get(formula, ZERO) for formula in formulas]

    def jacobian(self, formulas: Sequence[Formula], variables: Sequence[Formula]) -> list[Formula]:
        """The Jacobian matrix, in row-major order."""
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
                first = given(rates[0], guards_of(rates))
                return branch(args[0] - args[1], rates[1], first, rates[0])
            case "branch":
                # A derivative is defined across the branch if its test is constant or its sides
                # agree.
                rate = branch(args[0], rates[1], given(rates[2], guards_of(rates)), rates[3])
                continuous = rates[0] is ZERO or self._smooth(formula)
                return rate if continuous else given(rate, decided(args[0]).guards)
            case "given" | "sealed":
                return rates[0]
            case "decided":
                return ZERO
        return _DERIVATIVES[formula.op](args[0], formula) * rates[0]
