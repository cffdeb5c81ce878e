"""A graph of scalars as SPICE's behavioural expressions."""

import collections
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..numerics._graph import OPERATIONS, CannotLower, Graph

_FUNCTIONS = "abs floor ceil exp sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
_SIGNS = dict(
    add="+", sub="-", mul="*", div="/", lt="<", le="<=", gt=">", ge=">=", eq="==", ne="!="
)
_FORMS = {
    **{name: name + "({0})" for name in _FUNCTIONS.split()},
    **{name: f"({{0}} {sign} {{1}})" for name, sign in _SIGNS.items()},
    "and": "({0} && {1})",
    "or": "({0} || {1})",
    "not": "(1 - {0})",
    "neg": "(-{0})",
    # SPICE stops at a negative root, which its own iterations can pass through.
    "sqrt": "sqrt(abs({0}))",
    "sign": "sgn({0})",
    "log": "ln(abs({0}))",
    "log1p": "ln(1 + {0})",
    "expm1": "(exp({0}) - 1)",
    "exp2": "pow(2, {0})",
    "logistic": "(0.5 + 0.5 * tanh({0} / 2))",
    "cbrt": "pwr({0}, 1 / 3)",
    "pow": "pow({0}, {1})",
    "max": "max({0}, {1})",
    "min": "min({0}, {1})",
    "where": "({0} ? {1} : {2})",
}
_LONGEST = 90


def _finite(graph: Graph, outputs: Sequence[int]) -> list[int]:
    """Voltages are finite, so drop the tests for NaN and infinity. Unroll every whole power."""
    new: dict[int, int] = {}
    for index in graph.needed(outputs):
        op, args, _ = graph.nodes[index]
        args = [new[arg] for arg in args]
        values = [graph.value(arg) for arg in args]
        wild = [value is not None and not math.isfinite(value) for value in values]
        if not args:
            new[index] = index
        elif op == "is_finite":
            new[index] = graph.const(True)
        elif op in ("eq", "ne", "lt", "le", "gt", "ge") and any(wild):
            new[index] = graph.const(OPERATIONS[op][0](*(value or 0.0 for value in values)))
        elif op in ("max", "min", "where") and sum(wild) == 1:
            new[index] = args[-2] if wild[-1] else args[-1]
        elif op == "pow" and values[1] is not None and values[1].is_integer():
            # SPICE's own power drops the sign of a negative base.
            new[index] = graph.power(args[0], int(values[1]))
        else:
            new[index] = graph.apply(op, *args)
    return [new[index] for index in outputs]


def expressions(
    graph: Graph,
    outputs: Sequence[int],
    inputs: Sequence[tuple[str, float]],
    share: Callable[[str, float], str],
    delay: Callable[[str, float], str],
) -> list[tuple[str, float]]:
    """Each output's text and first value, from each input's.

    `share` gives a part its own source, and `delay` gives it a brief lag as well.
    """
    outputs = _finite(graph, outputs)
    needed = graph.needed(outputs)
    uses = collections.Counter([*outputs, *(arg for i in needed for arg in graph.nodes[i].args)])
    # A switch makes SPICE's first iterations wild, and they must not overflow on the way back.
    switches = any(graph.nodes[i].op == "where" for i in needed)
    bounded = "max(-1e12, min(1e12, {}))" if switches else "{}"
    known: dict[int, tuple[str, float]] = {}
    for index in needed:
        op, args, value = graph.nodes[index]
        if op == "input":
            known[index] = inputs[value]
        elif op == "const":
            if not math.isfinite(value):
                raise CannotLower(f"the constant {value}")
            known[index] = (f"({value:.12g})" if value < 0 else f"{value:.12g}", value)
        elif op not in _FORMS:
            raise CannotLower(op)
        else:
            text = _FORMS[op].format(*(known[arg][0] for arg in args))
            with np.errstate(all="ignore"):
                value = float(OPERATIONS[op][0](*(known[arg][1] for arg in args)))
            if op in ("lt", "le", "gt", "ge"):
                # With no lag, SPICE's iterations flip the switch back and forth for ever.
                (a, first), (b, second) = (known[arg] for arg in args)
                text = _FORMS[op].format(delay(f"{a} - {b}", first - second), 0)
            # A truth value stays inline, since a solved voltage is never exactly 0 or 1.
            truth = op in ("and", "or", "not", "lt", "le", "gt", "ge", "eq", "ne")
            apart = not truth and (uses[index] > 1 and len(text) > 25 or len(text) > _LONGEST)
            known[index] = (share(bounded.format(text), value) if apart else text, value)
    return [known[index] for index in outputs]
