"""Translating a jaxpr into formulas, by way of its graph of scalars, with no constant rounded."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction

import numpy as np
from jax.extend.core import JaxprEqn

from ...numerics import ClosedJaxpr
from .._interpreter import contains_equation, shaped
from .._numpy_evaluation import on_host
from .._trial_points import concretely
from ..scalars import (
    COMPARISONS,
    CONSTANTS,
    POSITION,
    SHIFT,
    CannotLower,
    Instruction,
    Lowering,
    Nodes,
    ScalarGraph,
    fold,
    producers,
)
from . import _linear_systems
from ._branches import branch, by_cases, is_discrete
from ._enclosure import Enclosure
from ._formula import (
    ONE,
    ZERO,
    Formula,
    elementary,
    given,
    inner,
    maximum,
    minimum,
    number,
    power,
    undefined,
)

_ROUNDING = {"add", "sub", "mul", "div", "sqrt"}
_INTEGER_PARTS = {"floor": math.floor, "ceil": math.ceil}
# Unrolling a longer loop would exceed the graph's own limit anyway, but slowly.
_MAX_SCAN_LENGTH = 10_000
# The error allowed in JAX's values, relative to the largest. They may have passed through float32.
_RTOL = 1e-4
# The further error allowed, in widths of the enclosure, scaled to the precision of the jaxpr.
_WIDTHS = 100

_exp = lambda x: elementary(x, "exp")
_log = lambda x: elementary(x, "log")
_atan = lambda x: elementary(x, "atan")
_sqrt = lambda x: power(x, ONE / 2)
_asin = lambda x: 2 * _atan(x / (1 + _sqrt(1 - x * x)))
# The half-angle formula is undefined at the origin and on the branch cut. There the angle jumps,
# and JAX's value depends on the sign of a zero, which no real number has.
_atan2 = lambda y, x: 2 * _atan(y / (x + _sqrt(x * x + y * y)))
_REAL: dict[str, Callable[..., Formula]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: lambda x, name=name: elementary(x, name) for name in ("sin", "cos", "tanh")},
    "div": operator.truediv,
    "max": maximum,
    "min": minimum,
    "pow": power,
    "sqrt": _sqrt,
    "cbrt": lambda x: branch(x, -ONE, ZERO, ONE) * power(abs(x), ONE / 3),
    "exp": _exp,
    "log": _log,
    "atan": _atan,
    "atan2": _atan2,
    "asin": _asin,
    "acos": lambda x: 2 * _atan(ONE) - _asin(x),
    "tan": lambda x: elementary(x, "sin") / elementary(x, "cos"),
    "expm1": lambda x: _exp(x) - 1,
    "log1p": lambda x: _log(1 + x),
    "logistic": lambda x: (1 + elementary(x / 2, "tanh")) / 2,
    "sinh": lambda x: (_exp(x) - _exp(-x)) / 2,
    "cosh": lambda x: (_exp(x) + _exp(-x)) / 2,
    "asinh": lambda x: _log(x + _sqrt(x * x + 1)),
    "acosh": lambda x: _log(x + _sqrt(x * x - 1)),
    "atanh": lambda x: (_log(1 + x) - _log(1 - x)) / 2,
    "sign": lambda x: branch(x, -ONE, ZERO, ONE),
    "is_finite": lambda x: given(ONE, x.guards),
}


class _ExactGraph(ScalarGraph):
    """Everything is unrolled, and constants are not folded where that would round them."""

    real = True

    def __init__(self) -> None:
        super().__init__(lambda depth: np.inf)

    def _scalar(self, op: str, dtype: np.dtype, args: tuple[int, ...]) -> int:
        if op in _ROUNDING and dtype.kind == "f" and max(args) < CONSTANTS:
            ends = [self.pools[arg >> SHIFT][arg & POSITION] for arg in args]
            if np.isfinite(ends).all():
                return (
                    self.append("scalar", dtype, 1, self.each_row, op=op, args=args).number << SHIFT
                )
        return super()._scalar(op, dtype, args)


class _ExactLowering(Lowering):
    def _dispatch(self, name: str, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        graph = self.graph
        if name == "while" or (name == "scan" and eqn.params["length"] > _MAX_SCAN_LENGTH):
            raise CannotLower("a loop of unknown or great length")
        # The usual rules for these round a constant, or use an identity that is not exact.
        if name in ("div", "pow", "exp2") and args[0].size and graph.dtype(args[0]).kind == "f":
            pair = [graph.like(args[0], 2), *args][-2:]
            return [
                graph.apply("div" if name == "div" else "pow", *pair, dtype=graph.dtype(pair[0]))
            ]
        if name == "custom_linear_solve" and (solved := self._by_matrix(eqn, args)) is not None:
            return solved
        return super()._dispatch(name, eqn, args)

    def _by_matrix(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes] | None:
        """Replace a solve by LU factors with the system itself, so that no pivot is chosen."""
        graph, counts = self.graph, eqn.params["const_lengths"]
        rhs = args[sum(counts) :]
        # Of JAX's own solves, only the one by LU has a factor with a unit diagonal.
        unit = lambda inner: inner.params.get("unit_diagonal", False)
        pivoted = any(contains_equation(inner, unit) for inner in eqn.params["jaxprs"].solve.eqns)
        if not pivoted or len(rhs) != 1 or len(eqn.outvars) != 1:
            return None
        b, matvec = rhs[0], eqn.params["jaxprs"].matvec
        units = graph.like(b, np.eye(b.size)).reshape(b.size, *b.shape)
        columns = [self.call(matvec, [*args[: counts.matvec], unit])[0].ravel() for unit in units]
        return graph.routine(
            "solve", [np.stack(columns, 1), b.ravel()], [(graph.dtype(b), b.shape)]
        )


def translate(closed: ClosedJaxpr, inputs: list[Formula]) -> list[Formula]:
    """Every entry of the outputs, given every entry of the inputs.

    An entry that needs an operation with no rule is "undefined", and names it.
    """
    graph, avals = _ExactGraph(), closed.in_avals
    try:
        given = [graph.given("input", aval.dtype, aval.shape) for aval in map(shaped, avals)]
        outputs = _ExactLowering(graph).call(closed, given)
    except CannotLower as error:
        size = sum(shaped(aval).size for aval in closed.out_avals)
        return [undefined(f"there is no rule for {error}")] * size
    entries = lambda arrays: [node for array in arrays for node in array.ravel().tolist()]
    reader = _Reader(graph, dict(zip(entries(given), inputs, strict=True)))
    return reader.formulas(entries(outputs))


class _Reader:
    """The formula of each live node of a graph."""

    def __init__(self, graph: ScalarGraph, inputs: dict[int, Formula]) -> None:
        self.graph, self.known = graph, inputs

    def formulas(self, nodes: list[int]) -> list[Formula]:
        needed = {node >> SHIFT for node in nodes}
        for instr in reversed(self.graph.instrs):
            if instr.number in needed and instr.kind == "part":
                needed.add(instr.parent.number)
            elif instr.number in needed:
                needed.update(*(producers(np.asarray(arg)) for arg in instr.args))
        for instr in map(self.graph.instrs.__getitem__, sorted(needed)):
            if instr.kind == "scalar":
                self.known[instr.number << SHIFT] = self._scalar(instr)
            elif instr.kind == "routine":
                parts = [node for part in instr.parts for node in part.nodes.tolist()]
                values = self._routine(instr) or [_no_rule(instr.op)] * len(parts)
                self.known.update(zip(parts, values, strict=True))
        return list(map(self._read, nodes))

    def _constant(self, node: int) -> float:
        return self.graph.pools[node >> SHIFT][node & POSITION].item()

    def _read(self, node: int) -> Formula:
        return number(self._constant(node)) if node < CONSTANTS else self.known[node]

    def _read_array(self, nodes: Nodes) -> list:
        """Nested lists of formulas."""
        return [self._read_array(row) if nodes.ndim > 1 else self._read(int(row)) for row in nodes]

    def _scalar(self, instr: Instruction) -> Formula:
        op, args = instr.op, list(map(self._read, instr.args))
        types = [self.graph.instrs[arg >> SHIFT].dtype for arg in instr.args]
        if op == "copy" or (op == "convert" and instr.dtype.kind == "f"):
            return args[0]
        if op == "select":
            return by_cases(lambda predicate: args[1] if predicate else args[2], args[0])
        if types[0].kind != "f":
            return by_cases(lambda *values: _integer_operation(instr, types, values), *args)
        if op in COMPARISONS:
            return self._compare(getattr(operator, op), instr, *args)
        if op in _INTEGER_PARTS and is_discrete(args[0]):
            return by_cases(_INTEGER_PARTS[op], args[0])
        if op == "convert" and is_discrete(args[0]):
            return by_cases(lambda value: _truncated(value, instr.dtype), args[0])
        real = op in _REAL and (instr.dtype.kind == "f" or op == "is_finite")
        return _REAL[op](*args) if real else _no_rule(op if op != "convert" else "astype(int)")

    def _compare(self, test: Callable, instr: Instruction, a: Formula, b: Formula) -> Formula:
        ends = [self._constant(arg) if arg < CONSTANTS else 0 for arg in instr.args]
        if not np.isfinite(ends).all():
            return given(number(test(*ends)), (b if not np.isfinite(ends[0]) else a).guards)
        if is_discrete(a) and is_discrete(b):
            return by_cases(test, a, b)
        return branch(a - b, *(number(test(side, 0)) for side in (-1, 0, 1)))

    def _routine(self, instr: Instruction) -> list[Formula] | None:
        args = list(map(self._read_array, instr.args))
        match instr.op:
            case "pick":
                # An index is out of range only under contradictory tests, where any value will do.
                entry = lambda place: args[0][int(place) % len(args[0])]
                return [by_cases(entry, at) for at in args[1]]
            case "solve":
                return _linear_systems.solve(*args)
            case "cholesky":
                return [entry for row in _linear_systems.cholesky(*args) for entry in row]
            case "substitute":
                sides = zip(*args[1], strict=True)
                columns = [
                    _linear_systems.substitute(args[0], b, bool(instr.detail)) for b in sides
                ]
                return [entry for row in zip(*columns, strict=True) for entry in row]
            case "product":
                return [inner(row, column) for row in args[0] for column in args[1]]
        return None


def _integer_operation(
    instr: Instruction, types: list[np.dtype], values: tuple[Fraction, ...]
) -> Formula | int:
    """An operation on booleans or integers, which wraps around as XLA's does."""
    typed = [np.array(int(value), dtype) for value, dtype in zip(values, types, strict=True)]
    result = fold(instr.op, instr.dtype, typed)
    return _no_rule(instr.op) if result is None else int(result)


def _truncated(value: Fraction, dtype: np.dtype) -> int:
    """XLA's conversion to an integer, which saturates."""
    limits = np.iinfo(dtype)
    return min(max(math.trunc(value), limits.min), limits.max)


def _no_rule(op: str) -> Formula:
    names = dict(lapack="an eigenvalue problem, SVD or QR")
    names["not"] = "top_k"
    return undefined(f"there is no rule for {names.get(op, op)}")


def formulas_match_jax(closed: ClosedJaxpr, formulas: list[Formula], points: np.ndarray) -> bool:
    """Whether JAX's values are near the enclosures, at most of the points where those exist.

    This is no part of a proof. It detects a rule that another release of JAX has made wrong. The
    jaxpr takes a time, which it does not read, and a vector.
    """
    dtype = shaped(closed.in_avals[1]).dtype
    points, precision_ratio = points.astype(dtype), np.finfo(dtype).eps / np.finfo(float).eps
    bounds, run = Enclosure(formulas).ranges(points.astype(float)), on_host(closed)
    bounds, points = bounds[:, (known := bounds.known.all(0))], points[known]
    if not len(points):
        return True
    with concretely():
        values = [np.ravel(run(closed.consts, [np.zeros((), dtype), y])[0]) for y in points]
    allowance = _RTOL * bounds.size.max(1, keepdims=True) + _WIDTHS * precision_ratio * (
        bounds.hi - bounds.lo
    )
    return bool((np.abs(np.transpose(values) - bounds.middle) <= allowance).all(0).mean() > 0.5)
