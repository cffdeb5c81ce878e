"""Piecewise formulas.

A boolean or an integer is a decision diagram: a tree of branches whose leaves are numbers. An
operation on those is done by Shannon expansion, in `by_cases`.
"""

from collections.abc import Callable, Iterator

from ._formula import ZERO, Formula, FormulaLike, bare, given, node, number, terms, undefined

# The most combinations of operands of nested maxima that are tried, in looking for an exact tie.
_MAX_COMBINATIONS = 200
# The most cases into which one operation is expanded.
_MAX_CASES = 2_000


def branch(test: Formula, under: Formula, at: Formula, over: Formula) -> Formula:
    """`under`, `at` or `over`, where the test is negative, zero or positive."""
    guards, test = test.guards, bare(test)
    if test.op == "number":
        return given(under if test.data < 0 else over if test.data > 0 else at, guards)
    if next(iter(terms(test)[1].values())) < 0:
        test, under, over = -test, over, under
    if (maximum := _tied_maximum(test)) is not None:
        # x == max(x, y), as in JAX's derivative of a maximum, holds on a whole side of x = y.
        first, second = (branch(resolved, under, at, over) for resolved in _resolved(test, maximum))
        return given(branch(maximum.args[0] - maximum.args[1], second, first, first), guards)
    under, at, over = (_cofactor(part, test, i) for i, part in enumerate((under, at, over), 1))
    under = at if test.never_negative else under
    return given(at if under is at is over else node("branch", [test, under, at, over]), guards)


def _cofactor(formula: Formula, test: Formula, side: int) -> Formula:
    """The cofactor: what the formula is where the test has this outcome."""
    return formula.args[side] if formula.op == "branch" and formula.args[0] is test else formula


def _resolved(test: Formula, maximum: Formula) -> Iterator[Formula]:
    """The test, with the maximum `maximum` replaced by each of its two operands."""
    weight = terms(test)[1][maximum]
    return (bare(test + (part - maximum) * weight) for part in maximum.args)


def _tied_maximum(test: Formula) -> Formula | None:
    """A maximum in the test such that, with one of its operands, the test is identically zero."""
    maxima = lambda formula: [term for term in terms(formula)[1] if term.op == "max"]
    for maximum in maxima(test):
        waiting = list(_resolved(test, maximum))
        for resolved in waiting:
            if resolved is ZERO:
                return maximum
            if len(waiting) < _MAX_COMBINATIONS and 0 < len(own := maxima(resolved)) <= 2:
                waiting += _resolved(resolved, own[-1])
    return None


def decided(test: Formula) -> Formula:
    """Zero, on the domain where the test is not zero."""
    if bare(test).op == "number" and bare(test) is not ZERO:
        return given(ZERO, test.guards)
    return node("decided", [test])


def is_discrete(formula: Formula) -> bool:
    """Whether the formula is a decision diagram."""
    leaves, seen = [formula], set()
    for leaf in leaves:
        leaf = bare(leaf)
        if leaf.op not in ("number", "branch"):
            return False
        if leaf not in seen:
            seen.add(leaf)
            leaves += leaf.args[1:]
    return True


def by_cases(fn: Callable[..., FormulaLike], *trees: Formula) -> Formula:
    """`fn` of the diagrams' values, given as fractions. It returns a formula or a number."""
    done: dict[tuple, Formula] = {}

    def expand(trees: tuple[Formula, ...]) -> Formula:
        if trees not in done:
            done[trees] = first_split(trees)
        return done[trees]

    def first_split(trees: tuple[Formula, ...]) -> Formula:
        if len(done) > _MAX_CASES:
            return undefined("a choice has too many cases")
        for i, tree in enumerate(trees):
            if tree.op == "given":
                rest = expand((*trees[:i], bare(tree), *trees[i + 1 :]))
                return given(rest, frozenset(tree.args[1:]))
            if tree.op == "branch":
                test = tree.args[0]
                sides = (tuple(_cofactor(each, test, side) for each in trees) for side in (1, 2, 3))
                return branch(test, *map(expand, sides))
            if tree.op != "number":
                return tree if tree.op == "undefined" else undefined("a count is not whole")
        return number(fn(*(tree.data for tree in trees)))

    return expand(trees)
