"""A formula as SPICE's behavioural expressions."""

import collections
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..compiler.scalars import CannotLower
from ._analog import COMPARISONS, HUGE
from ._formula import CircuitFormula
from ._spice import as_read

_FUNCTIONS = "abs floor ceil exp sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh"
_SIGNS = dict(add="+", sub="-", mul="*", div="/")
_FORMS = {
    **{name: name + "({0})" for name in _FUNCTIONS.split()},
    **{name: f"({{0}} {sign} {{1}})" for name, sign in _SIGNS.items()},
    "and": "({0} && {1})",
    "or": "({0} || {1})",
    "not": "(1 - {0})",
    "neg": "(-{0})",
    # SPICE stops at a negative root, which its own iterations can pass through.
    "sqrt": "sqrt(abs({0}))",
    "log": "ln(abs({0}))",
    "logistic": "(1 / (1 + exp(-{0})))",
    "cbrt": "pwr({0}, 1 / 3)",
    "pow": "pow({0}, {1})",
    "max": "max({0}, {1})",
    "min": "min({0}, {1})",
    "where": "({0} ? {1} : {2})",
}
_TRUTHS = ("and", "or", "not", *COMPARISONS)
# These can rest on one value for a while, so that a comparison with it is a lasting tie.
_PLATEAUS = ("max", "min", "where", "floor", "ceil")
_LONGEST, _LONGEST_KEPT_WHOLE = 90, 600


class Source(NamedTuple):
    """A controlled source. With `lags`, it is read at the node `<node>_late`, a moment later."""

    node: str
    text: str
    lags: bool = False


class Writer:
    """Writes expressions, and collects the sources of the parts that they share.

    `values` has each node's values along the flow. Shared sources are numbered from `first`. A
    `careful` writer gives up brevity for numbers that are long, tiny or huge. With `ramps`, a
    switch that turns a term on does so over a microvolt, so that the flow can slide along a kink.
    """

    def __init__(
        self,
        graph: CircuitFormula,
        values: Mapping[int, np.ndarray],
        first: int,
        careful: bool,
        ramps: bool,
    ) -> None:
        self.graph, self.values, self.first = graph, values, first
        self.careful, self.ramps = careful, ramps
        self.shared: list[Source] = []
        self._texts: dict[int, str] = {}
        self._gaps: dict[tuple[int, ...], str] = {}
        self._levels: dict[int, str] = {}
        self._resting: set[int] = set()

    @property
    def has_ramps(self) -> bool:
        return bool(self._levels)

    def write(self, outputs: Sequence[int], inputs: Sequence[str]) -> list[str]:
        """Each output's text, from each input's."""
        nodes, needed = self.graph.nodes, self.graph.needed(outputs)
        uses = collections.Counter([*outputs, *(arg for i in needed for arg in nodes[i].args)])
        switches = any(nodes[i].op == "where" for i in needed)
        for index in needed:
            op, args, value = nodes[index]
            text = inputs[int(value)] if op == "input" else self._text(index)
            if op in _PLATEAUS or self._resting.intersection(args):
                self._resting.add(index)
            long = len(text) > (25 if uses[index] > 1 else _LONGEST)
            if op in _TRUTHS and len(text) > _LONGEST_KEPT_WHOLE:
                # A solved voltage is never exactly 0 or 1.
                text = f"(v({self._share(text)}) > 0.5)"
            elif args and long and op not in _TRUTHS and not self._keep_whole(index, text):
                # A switch makes SPICE's first iterations wild, and they must not overflow.
                top = max(HUGE, 1e3 * self._sizes(index).max()) if self.careful else HUGE
                text = f"max(-{top:.0e}, min({top:.0e}, {text}))" if switches else text
                text = f"v({self._share(text)})"
            self._texts[index] = text
        return [self._texts[index] for index in outputs]

    def _text(self, index: int) -> str:
        op, args, value = self.graph.nodes[index]
        if op == "const":
            return self._number(float(value))
        if op in COMPARISONS:
            return self._comparison(op, *args)
        if op not in _FORMS:
            raise CannotLower(op)
        texts = [self._texts[arg] for arg in args]
        sides = [self.graph.value(arg) for arg in args[1:]]
        # Any other choice may be a guard, or a swap, whose sides must not be mixed.
        if op == "where" and self.ramps and (0 in sides or None not in sides):
            level = self._level(args[0])
            if None not in sides:
                return f"({texts[2]} + {level} * {self._number(sides[0] - sides[1])})"
            # The term is not even computed while it is off, since it may then be out of range.
            level, term = (level, texts[1]) if sides[1] == 0 else (f"(1 - {level})", texts[2])
            return f"(({level} > 1e-9) ? ({level} * {term}) : 0)"
        if op == "div" and self.careful and self._sizes(args[1]).min() < 1e-20:
            texts = [f"(1e100 * {text})" for text in texts]
        return _FORMS[op].format(*texts)

    def _number(self, value: float) -> str:
        if not math.isfinite(value):
            raise CannotLower(f"the constant {value}")
        if self.careful and (rest := value - as_read(value)):
            return f"({value:.11g} {'-' if rest < 0 else '+'} {abs(rest):.11g})"
        return f"({value:.11g})" if value < 0 else f"{value:.11g}"

    def _oriented(self, op: str, a: int, b: int) -> tuple[str, int, int, float]:
        """The comparison with its nodes in order, and their size if that is under a volt."""
        if a > b:
            op, a, b = {"lt": "gt", "le": "ge", "gt": "lt", "ge": "le"}.get(op, op), b, a
        size = min(max(self._sizes(a).max(), self._sizes(b).max()), 1.0)
        return op, a, b, float(f"{size:.0e}")

    def _late_gap(self, a: int, b: int) -> str:
        """a − b, a moment ago. With no lag, SPICE's iterations flip a switch to and fro for ever.

        Comparisons of the same pair share it, so that they cannot contradict each other.
        """
        if (a, b) not in self._gaps:
            gap = f"({self._texts[a]} - {self._texts[b]})"
            jumps = self._resting.intersection((a, b))
            self._gaps[a, b] = self._share(f"max(-1, min(1, {gap}))" if jumps else gap, lags=True)
        return f"v({self._gaps[a, b]}_late)"

    def _comparison(self, op: str, a: int, b: int) -> str:
        op, a, b, size = self._oriented(op, a, b)
        # A lasting tie is only ever approached, so whatever is this close counts as one.
        band = 1e-9 * size if self._resting.intersection((a, b)) else 0
        if op in ("eq", "ne"):
            sign = "<=" if op == "eq" else ">"
            return f"(abs({self._texts[a]} - {self._texts[b]}) {sign} {band:g})"
        sign = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}[op]
        edge = self._number(band if op in ("gt", "le") else 0 - band)
        return f"({self._late_gap(a, b)} {sign} {edge})"

    def _level(self, truth: int) -> str:
        """A truth as a level from 0 to 1. At a tie it has its sharp value."""
        op, args, _ = self.graph.nodes[truth]
        if truth in self._levels:
            return self._levels[truth]
        if op in ("lt", "le", "gt", "ge"):
            op, a, b, size = self._oriented(op, *args)
            slope = self._number((1e6 if op in ("gt", "ge") else -1e6) / size)
            text = (
                f"max(0, min(1, {'1 + ' * (op in ('le', 'ge'))}{slope} * {self._late_gap(a, b)}))"
            )
        elif op in ("and", "or", "not"):
            form = {"and": "min({}, {})", "or": "max({}, {})", "not": "(1 - {})"}[op]
            text = form.format(*map(self._level, args))
        else:
            text = self._texts[truth]
        self._levels[truth] = f"v({self._share(text)})" if len(text) > 3 * _LONGEST else text
        return self._levels[truth]

    def _sizes(self, index: int) -> np.ndarray:
        sizes = np.abs(np.atleast_1d(self.values[index]).astype(float))
        usable = sizes[np.isfinite(sizes) & (sizes > 0)]
        return usable if usable.size else np.ones(1)

    def _keep_whole(self, index: int, text: str) -> bool:
        """SPICE solves for voltages to a fixed precision, which a tiny or huge one would defeat."""
        sizes = self._sizes(index)
        extreme = sizes.min() < 1e-9 or sizes.max() > 1e9
        return self.careful and extreme and len(text) <= _LONGEST_KEPT_WHOLE

    def _share(self, text: str, lags: bool = False) -> str:
        self.shared.append(Source(f"n{self.first + len(self.shared)}", text, lags))
        return self.shared[-1].node
