"""Restating a formula for a circuit, whose voltages are finite and never exact."""

import functools
import math
from collections.abc import Sequence

from ._formula import OPERATIONS, CircuitFormula

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
# What stands for infinity where a switch chooses it, as in a masked maximum.
HUGE = 1e12


def for_voltages(graph: CircuitFormula, outputs: Sequence[int]) -> list[int]:
    """The nodes that compute the same outputs from the operations that SPICE does well."""
    new: dict[int, int] = {}
    for index in graph.needed(outputs):
        op, args, _ = graph.nodes[index]
        new[index] = _restate(graph, op, [new[arg] for arg in args]) if args else index
    return [new[index] for index in outputs]


def _restate(graph: CircuitFormula, op: str, args: list[int]) -> int:
    values, apply, one = [graph.value(arg) for arg in args], graph.apply, graph.const(1)
    beyond = [value is not None and not abs(value) < 1e100 for value in values]
    if None not in values:
        return apply(op, *args)
    if op == "is_finite":
        return graph.const(True)
    if op in COMPARISONS and (any(beyond) or args[0] == args[1]):
        return graph.const(OPERATIONS[op](*(value or 0.0 for value in values)))
    if op in ("max", "min") and any(beyond):
        bound = beyond.index(True)
        return args[bound if (values[bound] > 0) == (op == "max") else 1 - bound]
    if op == "where" and any(beyond):
        # The flow ends where its field is NaN, so that side is never wanted.
        sides = [arg for arg in args[1:] if not math.isnan(graph.value(arg) or 0)] or args[1:]
        held = [_held(graph, side) for side in sides]
        return apply(op, args[0], held[0], held[-1])
    if op == "where" and (shared := _shared_tie(graph, *args)) is not None:
        return shared
    if op in ("eq", "ne") and (wins := _wins(graph, *args)) is not None:
        return wins if op == "eq" else apply("not", wins)
    if op == "pow" and values[1] is not None and float(values[1]).is_integer():
        # SPICE's own power drops the sign of a negative base.
        return graph.power(args[0], int(values[1]))
    if op == "div" and graph.nodes[args[1]].op == "where":
        # JAX halves each side's share of a tie this way. As a product, the shares still add up to
        # one when the switches are part way over.
        which, *sides = graph.nodes[args[1]].args
        if all(map(graph.value, sides)):
            inverses = [apply("div", one, side) for side in sides]
            return apply("mul", args[0], apply("where", which, *inverses))
    if op == "sign":
        zero = graph.const(0)
        steps = [apply("where", apply(test, args[0], zero), one, zero) for test in ("gt", "lt")]
        return apply("sub", *steps)
    # SPICE lacks these two, and exp(u) − 1 and ln(1 + u) would lose a small u.
    if op == "expm1":
        half = apply("tanh", apply("mul", args[0], graph.const(0.5)))
        return apply("mul", half, apply("add", apply("exp", args[0]), one))
    if op == "log1p":
        factor = apply("add", one, apply("div", one, apply("add", one, args[0])))
        return apply("asinh", apply("mul", apply("mul", args[0], graph.const(0.5)), factor))
    return apply(op, *args)


def _held(graph: CircuitFormula, node: int) -> int:
    value = graph.value(node) or 0
    return graph.const(math.copysign(HUGE, value)) if abs(value) >= 1e100 else node


def _shared_tie(graph: CircuitFormula, test: int, over: int, otherwise: int) -> int | None:
    """`p if a > b else m if a == b else q`, by a ≥ b and a ≤ b. It is JAX's derivative of max.

    A circuit never meets an exact tie. This way, the two sides' shares add up to one near it.
    """
    strict, choice = graph.nodes[test], graph.nodes[otherwise]
    if strict.op not in ("gt", "lt") or choice.op != "where":
        return None
    tie, at, under = choice.args
    if graph.nodes[tie][:2] != ("eq", tuple(sorted(strict.args))):
        return None
    a, b = strict.args if strict.op == "gt" else strict.args[::-1]
    upper = graph.apply("where", graph.apply("le", a, b), at, over)
    return graph.apply("where", graph.apply("ge", a, b), upper, under)


def _wins(graph: CircuitFormula, first: int, second: int) -> int | None:
    """`a == max(a, b)` as `a >= b`, which is how JAX's derivative asks which side is larger.

    In a maximum of many, the entrant must win each round on its way, so some entrant always wins.
    """
    entrant, result = sorted((first, second))

    @functools.cache
    def wins(node: int) -> int | None:
        op, args, _ = graph.nodes[node]
        if node == entrant:
            return graph.const(True)
        if node < entrant or op not in ("max", "min"):
            return None
        ways = [
            graph.apply("and", _restate(graph, "ge" if op == "max" else "le", [own, rival]), won)
            for own, rival in (args, args[::-1])
            if (won := wins(own)) is not None
        ]
        return functools.reduce(functools.partial(graph.apply, "or"), ways) if ways else None

    for node in graph.needed([result]):  # In order, so that a long maximum does not recurse far.
        wins(node)
    return wins(result)
