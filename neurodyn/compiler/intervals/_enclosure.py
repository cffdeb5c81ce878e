"""Rigorous enclosures of the ranges of formulas on a batch of boxes, by affine arithmetic."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from . import _affine
from ._affine import AffineForm
from ._deadline import check_deadline
from ._formula import Formula, in_order
from ._interval import Interval

# The first and second derivatives of each function, from x and the function's value v.
_DERIVATIVES: dict[str, tuple[Callable, Callable]] = {
    "reciprocal": (lambda x, v: -v.square(), lambda x, v: v.square() * v * 2),
    "exp": (lambda x, v: v, lambda x, v: v),
    "log": (lambda x, v: x.reciprocal(), lambda x, v: -x.reciprocal().square()),
    "sin": (lambda x, v: x.cos(), lambda x, v: -v),
    "cos": (lambda x, v: -x.sin(), lambda x, v: -v),
    "tanh": (lambda x, v: 1 - v.square(), lambda x, v: (v.square() - 1) * v * 2),
    "atan": (
        lambda x, v: (x.square() + 1).reciprocal(),
        lambda x, v: (x.square() + 1).reciprocal().square() * x * -2,
    ),
}
_RULES: dict[str, Callable[..., AffineForm]] = {
    "mul": _affine.product,
    "square": _affine.square,
    "max": _affine.maximum,
    "branch": _affine.branch,
    "given": _affine.given,
    "sealed": lambda form: form,
}
_FAULTS = {
    "reciprocal": "a divisor may be zero",
    "log": "a logarithm's argument may not be positive",
    "power": "a root's argument may be negative",
    "decided": "a branch cannot be decided, and the value may jump there",
}


class Enclosure:
    """Bounds on these formulas. Boxes are given by their lower and upper corners, one to a row."""

    max_batch = 4096
    """This many boxes at once amortise NumPy's overhead, and still fit the processor's cache."""
    working_memory = 64e6
    """Fewer are taken if their forms would need more bytes than this."""

    def __init__(self, formulas: Sequence[Formula]) -> None:
        self.formulas, self._order = list(formulas), in_order(formulas)
        last = {arg: i for i, formula in enumerate(self._order) for arg in formula.args}
        # Liveness: the forms that can be freed after each one is computed.
        self._dead_after: list[list[Formula]] = [[] for _ in self._order]
        for formula in last.keys() - set(formulas):
            self._dead_after[last[formula]].append(formula)
        self._max_live = int(np.cumsum([1 - len(dead) for dead in self._dead_after]).max()) + 8
        sums = (formula for formula in self._order if formula.op == "sum")
        self._weights = {formula: list(map(float, formula.data)) for formula in sums}

    @property
    def missing(self) -> list[str]:
        """The reasons why any subexpressions are undefined everywhere. A branch may avoid them."""
        return [formula.data for formula in self._order if formula.op == "undefined"]

    def batch(self, sides: int) -> int:
        """How many boxes of this dimension are evaluated at once."""
        return int(
            np.clip(self.working_memory / (8 * (6 + sides) * self._max_live), 1, self.max_batch)
        )

    def forms(self, lo: np.ndarray, hi: np.ndarray) -> list[AffineForm]:
        """The affine form of each formula, for at most `batch` boxes."""
        known = self._run(lo, hi, lo.shape[1])
        return [known[formula] for formula in self.formulas]

    def ranges(self, lo: np.ndarray, hi: np.ndarray | None = None) -> Interval:
        """A row for each formula, and a column for each box. With no `hi`, they are points."""
        sides, hi = (0, lo) if hi is None else (lo.shape[1], hi)
        bounds, step = np.empty((2, len(self.formulas), len(lo))), self.batch(sides)
        for part in (slice(first, first + step) for first in range(0, len(lo), step)):
            known = self._run(lo[part], hi[part], sides)
            for row, formula in enumerate(self.formulas):
                bounds[:, row, part] = known[formula].lo, known[formula].hi
        return Interval(*bounds)

    def fault(self, lo: np.ndarray, hi: np.ndarray) -> str:
        """Why a formula has no bound on this one box, or "" if all have."""
        known = self._run(lo[None], hi[None], len(lo), keep=True)

        def unbounded(formulas: Sequence[Formula]) -> Iterator[Formula]:
            return (formula for formula in formulas if np.isnan(known[formula].size[0]))

        cause, below = None, next(unbounded(self.formulas), None)
        while below is not None:
            cause, args = below, below.args
            if cause.op == "branch":
                test = known[args[0]]
                args = args[1:2] if test.hi[0] < 0 else args[3:] if test.lo[0] > 0 else args
            below = next(unbounded(args), None)
        if cause is None:
            return ""
        return cause.data if cause.op == "undefined" else _FAULTS.get(cause.op, "a bound overflows")

    def _run(
        self, lo: np.ndarray, hi: np.ndarray, sides: int, keep: bool = False
    ) -> dict[Formula, AffineForm]:
        known: dict[Formula, AffineForm] = {}
        boxes, shape = Interval(lo.T, hi.T), (sides, len(lo))
        with np.errstate(all="ignore"):
            for formula, dead in zip(self._order, self._dead_after, strict=True):
                check_deadline()
                form = self._form(formula, [known[arg] for arg in formula.args], boxes, shape)
                if formula.never_negative:
                    np.maximum(form.lo, 0, out=form.lo)
                known[formula] = form
                for old in () if keep else dead:
                    del known[old]
        return known

    def _form(
        self, formula: Formula, args: list[AffineForm], boxes: Interval, shape: tuple[int, int]
    ) -> AffineForm:
        op, data = formula.op, formula.data
        if op in _RULES:
            return _RULES[op](*args)
        match op:
            case "sum":
                weights = self._weights[formula]
                return _affine.weighted(weights[0], weights[1:], args)
            case "variable":
                return _affine.side(boxes[data], data, shape)
            case "number":
                return _affine.flat(Interval.around(data), shape)
            case "between":
                return _affine.flat(Interval(*data[:2]), shape)
            case "undefined":
                return _affine.flat(Interval(np.nan), shape)
            case "decided":
                return _affine.flat(Interval(0).only((args[0].lo > 0) | (args[0].hi < 0)), shape)
            case "power":
                slope = lambda x, v: v * x.reciprocal() * data
                curvature = lambda x, v: slope(x, v) * x.reciprocal() * (Interval(data) - 1)
                fn = functools.partial(Interval.power, exponent=data)
                return _affine.smooth(args[0], fn, slope, curvature)
        return _affine.smooth(args[0], getattr(Interval, op), *_DERIVATIVES[op])
