"""Formulas that choose. A truth or a whole number is a tree of branches with numbers for leaves."""

from collections.abc import Callable, Iterator
from typing import Any

from ._formula import ZERO, Formula, bare, given, node, number, terms, undefined

# How many ways through nested maxima are tried, in looking for an exact tie.
_MOST_WAYS = 200
_MOST_CASES = 2_000


def branch(test: Formula, under: Formula, at: Formula, over: Formula) -> Formula:
    risks, test = test.risks, bare(test)
    if test.op == "number":
        return given(under if test.data < 0 else over if test.data > 0 else at, risks)
    if next(iter(terms(test)[1].values())) < 0:
        test, under, over = -test, over, under
    if (top := _tied_maximum(test)) is not None:
        # x == max(x, y), as in JAX's derivative of a maximum, holds on a whole side of x = y.
        first, second = (branch(way, under, at, over) for way in _ways(test, top))
        return given(branch(top.args[0] - top.args[1], second, first, first), risks)
    under, at, over = (_side(part, test, i) for i, part in enumerate((under, at, over), 1))
    under = at if test.never_negative else under
    return given(at if under is at is over else node("branch", [test, under, at, over]), risks)


def _side(formula: Formula, test: Formula, side: int) -> Formula:
    """What the formula is where the test has this outcome."""
    return formula.args[side] if formula.op == "branch" and formula.args[0] is test else formula


def _ways(test: Formula, top: Formula) -> Iterator[Formula]:
    weight = terms(test)[1][top]
    return (bare(test + (part - top) * weight) for part in top.args)


def _tied_maximum(test: Formula) -> Formula | None:
    """A maximum in the test that, by taking one of its sides, can make the test exactly zero."""
    tops = lambda formula: [term for term in terms(formula)[1] if term.op == "max"]
    for top in tops(test):
        waiting = list(_ways(test, top))
        for way in waiting:
            if way is ZERO:
                return top
            if len(waiting) < _MOST_WAYS and 0 < len(own := tops(way)) <= 2:
                waiting += _ways(way, own[-1])
    return None


def decided(test: Formula) -> Formula:
    if bare(test).op == "number" and bare(test) is not ZERO:
        return given(ZERO, test.risks)
    return node("decided", [test])


def is_discrete(formula: Formula) -> bool:
    leaves, seen = [formula], set()
    for leaf in leaves:
        leaf = bare(leaf)
        if leaf.op not in ("number", "branch"):
            return False
        if leaf not in seen:
            seen.add(leaf)
            leaves += leaf.args[1:]
    return True


def by_cases(fn: Callable[..., Any], *trees: Formula) -> Formula:
    """`fn` of the trees' values, which it gets as fractions. It gives a formula or a number."""
    done: dict[tuple, Formula] = {}

    def expand(trees: tuple[Formula, ...]) -> Formula:
        if trees not in done:
            done[trees] = first_split(trees)
        return done[trees]

    def first_split(trees: tuple[Formula, ...]) -> Formula:
        if len(done) > _MOST_CASES:
            return undefined("a choice has too many cases")
        for i, tree in enumerate(trees):
            if tree.op == "given":
                rest = expand((*trees[:i], bare(tree), *trees[i + 1 :]))
                return given(rest, frozenset(tree.args[1:]))
            if tree.op == "branch":
                test = tree.args[0]
                sides = (tuple(_side(each, test, side) for each in trees) for side in (1, 2, 3))
                return branch(test, *map(expand, sides))
            if tree.op != "number":
                return tree if tree.op == "undefined" else undefined("a count is not whole")
        return number(fn(*(tree.data for tree in trees)))

    return expand(trees)
