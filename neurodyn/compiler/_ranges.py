"""Bounds on the nodes of a graph, which show that whole numbers held as floats stay exact."""

import itertools
import math
import operator

from ._graph import Graph

Range = tuple[float, float]
_ANY: Range = (-math.inf, math.inf)
# These take their extremes at the corners of their operands' ranges.
_AT_CORNERS = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg")},
    "div": operator.truediv,
    "floor": math.floor,
    "ceil": math.ceil,
}


class Ranges:
    """`ranges[node]` is its least and greatest value."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known: list[Range] = []

    def __getitem__(self, node: int) -> Range:
        if (value := self._graph.value(node)) is not None:
            return _ANY if math.isnan(value) else (value, value)
        for index in range(len(self._known), node + 1):
            op, args, _ = self._graph.nodes[index]
            known = self[index] if op == "const" else _range(op, [self._known[a] for a in args])
            self._known.append(known)
        return self._known[node]


def _range(op: str, ranges: list[Range]) -> Range:
    lows, highs = [r[0] for r in ranges], [r[1] for r in ranges]
    match op:
        case "where":
            return min(lows[1:]), max(highs[1:])
        case "max":
            return max(lows), max(highs)
        case "min":
            return min(lows), min(highs)
        case "sign":
            return -1, 1
        case "abs":
            return 0, max(-lows[0], highs[0])
        case "div" | "rem" if lows[1] <= 0 <= highs[1]:
            return _ANY
        case "rem":
            return min(lows[0], 0), max(highs[0], 0)
    if op not in _AT_CORNERS or not all(map(math.isfinite, lows + highs)):
        return _ANY
    corners = [_AT_CORNERS[op](*corner) for corner in itertools.product(*ranges)]
    return float(min(corners)), float(max(corners))
