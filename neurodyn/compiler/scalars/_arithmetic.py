"""JAX's primitives that compute: element by element, along axes, and by sorting."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax

from ._graph import Graph
from ._indexing import pick
from ._steps import BOOL, INDEX, CannotLower, Nodes

# These are a graph's own operations, with XLA's meaning.
_OPERATIONS = (
    "add sub mul div rem neg abs sign max min floor ceil sqrt cbrt and or xor not is_finite "
    "lt le gt ge eq ne shift_left shift_right_logical shift_right_arithmetic "
    "exp expm1 log log1p logistic sin cos tan asin acos atan atan2 "
    "sinh cosh tanh asinh acosh atanh erf erfc lgamma"
)
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
# Products give a power to a few roundings up to here.
_SMALL_POWER = 8
# A product of matrices with more terms than this is not searched for equal parts. This many of its
# terms then cost what one element of anything else does.
_LARGE_PRODUCT, _CHEAP_TERMS = 20_000, 16

RULES: dict[str, Callable[..., Any]] = {}
"""Each takes the graph, the type of the first result, the operands and the parameters."""


def _rule(*names: str) -> Callable:
    def register(fn: Callable) -> Callable:
        for name in names:
            RULES[name] = fn
        return fn

    return register


def _plain(op: str, graph: Graph, dtype: np.dtype, *args: Nodes, **_: Any) -> Nodes:
    return graph.apply(op, *args)


RULES.update({op: functools.partial(_plain, op) for op in _OPERATIONS.split()})


@_rule("add", "add_any")
def _add(graph: Graph, dtype: np.dtype, a: Nodes, b: Nodes, **_: Any) -> Nodes:
    # XLA drops a constant zero, and so keeps the sign of −0.
    for zero, other in (a, b), (b, a):
        if zero.ndim == 0 and graph.values(zero) == 0:
            return other
    return graph.apply("add", a, b)


@_rule("div")
def _divide(graph: Graph, dtype: np.dtype, a: Nodes, b: Nodes, **_: Any) -> Nodes:
    # XLA, too, multiplies by the reciprocal of a constant.
    if dtype.kind == "f" and graph.values(b) is not None and graph.values(a) is None:
        return graph.apply("mul", a, graph.apply("div", graph.like(b, 1), b))
    return graph.apply("div", a, b)


@_rule("convert_element_type")
def convert(graph: Graph, dtype: np.dtype, x: Nodes, **_: Any) -> Nodes:
    if graph.dtype(x) == dtype:
        return x
    if dtype == BOOL:
        return graph.apply("ne", x, graph.like(x, 0))
    if graph.dtype(x) == BOOL:
        return graph.apply("select", x, graph.const(1, dtype), graph.const(0, dtype))
    return graph.apply("convert", x, dtype=dtype)


@_rule("bitcast_convert_type")
def _bitcast(graph: Graph, dtype: np.dtype, x: Nodes, **_: Any) -> Nodes:
    if x.size and graph.dtype(x).itemsize != dtype.itemsize:
        raise CannotLower("bitcast_convert_type to another width")
    return graph.apply("bitcast", x, dtype=dtype)


@_rule("integer_pow", "square")
def _whole_power(graph: Graph, dtype: np.dtype, x: Nodes, y: int = 2) -> Nodes:
    if y <= 0:
        one = np.full(x.shape, graph.const(1, dtype))
        return graph.apply("div", one, _whole_power(graph, dtype, x, -y)) if y else one
    if y == 1:
        return x
    half = _whole_power(graph, dtype, x, y // 2)
    square = graph.apply("mul", half, half)
    return graph.apply("mul", square, x) if y % 2 else square


@_rule("pow")
def _power(graph: Graph, dtype: np.dtype, x: Nodes, y: Nodes) -> Nodes:
    x, y = np.broadcast_arrays(x, convert(graph, dtype, y))
    fixed = graph.values(y)
    value = float(fixed.flat[0]) if fixed is not None and np.ptp(y) == 0 else math.nan
    if value in range(-2, _SMALL_POWER + 1):
        return _whole_power(graph, dtype, x, int(value))
    if value - 0.5 not in range(_SMALL_POWER):
        return graph.apply("pow", x, y)
    size, negative = graph.apply("abs", x), graph.apply("lt", x, graph.like(x, 0))
    power = _whole_power(graph, dtype, size, int(value))
    undefined = graph.apply("and", negative, graph.apply("is_finite", x))
    power = graph.apply("mul", power, graph.apply("sqrt", size))
    return graph.apply("select", undefined, graph.like(x, np.nan), power)


@_rule("rsqrt")
def _inverse_root(graph: Graph, dtype: np.dtype, x: Nodes, **_: Any) -> Nodes:
    return graph.apply("div", graph.const(1, dtype), graph.apply("sqrt", x))


@_rule("exp2")
def _exp2(graph: Graph, dtype: np.dtype, x: Nodes, **_: Any) -> Nodes:
    return graph.apply("exp", graph.apply("mul", x, graph.const(math.log(2), dtype)))


@_rule("one_minus_square")
def _one_minus_square(graph: Graph, dtype: np.dtype, x: Nodes) -> Nodes:
    one = graph.const(1, dtype)
    return graph.apply("mul", graph.apply("sub", one, x), graph.apply("add", one, x))


@_rule("round")
def _round(graph: Graph, dtype: np.dtype, x: Nodes, rounding_method: Any) -> Nodes:
    return graph.apply(
        "rint" if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN else "round", x
    )


@_rule("clamp")
def _clamp(graph: Graph, dtype: np.dtype, low: Nodes, x: Nodes, high: Nodes) -> Nodes:
    return graph.apply("min", graph.apply("max", x, low), high)


@_rule("select_n")
def choose(graph: Graph, dtype: np.dtype, which: Nodes, *cases: Nodes) -> Nodes:
    result = cases[0]
    for number, case in enumerate(cases[1:], 1):
        truth = graph.dtype(which) == BOOL
        chosen = which if truth else graph.apply("ge", which, graph.like(which, number))
        result = graph.apply("select", chosen, case, result)
    return result


@_rule("iota")
def _iota(graph: Graph, dtype: np.dtype, shape: tuple, dimension: int, **_: Any) -> Nodes:
    count = graph.const(np.arange(shape[dimension]), dtype)
    return np.broadcast_to(count.reshape(-1, *[1] * (len(shape) - dimension - 1)), shape)


def _rows(x: Nodes, axes: Sequence[int]) -> tuple[Nodes, tuple[int, ...]]:
    """A matrix whose rows run along these axes, and the shape of the other axes."""
    x = np.moveaxis(x, tuple(axes), tuple(range(-len(axes), 0)))
    kept = x.shape[: x.ndim - len(axes)]
    return x.reshape(math.prod(kept), math.prod(x.shape[len(kept) :])), kept


def reduce(op: str, graph: Graph, dtype: np.dtype, x: Nodes, axes: tuple, **_: Any) -> Nodes:
    rows, shape = _rows(x, axes)
    return (rows if rows.shape[1] == 1 else graph.reduce(op, dtype, rows)).reshape(shape)


def _running(op: str, graph: Graph, dtype: np.dtype, x: Nodes, axis: int, reverse: bool) -> Nodes:
    step = -1 if reverse else 1
    rows = np.moveaxis(x, axis, 0)[::step].copy()
    for i in range(1, len(rows)):
        rows[i] = graph.apply(op, rows[i - 1, ...], rows[i, ...])
    return np.moveaxis(rows[::step], 0, axis)


for _name, _op in _REDUCTIONS.items():
    RULES[f"reduce_{_name}"] = functools.partial(reduce, _op)
    RULES[f"cum{_name}"] = functools.partial(_running, _op)


def _place_of(op: str, graph: Graph, dtype: np.dtype, x: Nodes, axes: tuple, **_: Any) -> Nodes:
    """The first place of the extreme value, or of a NaN."""
    rows, shape = _rows(x, axes)
    best = graph.reduce(op, graph.dtype(x), rows)[:, None]
    hit = graph.apply("or", graph.apply("eq", rows, best), graph.apply("ne", rows, rows))
    places = graph.const(np.arange(rows.shape[1]), INDEX)
    places = graph.apply("select", hit, places, places[-1:])
    return convert(graph, dtype, graph.reduce("min", INDEX, places)).reshape(shape)


RULES.update(argmax=functools.partial(_place_of, "max"), argmin=functools.partial(_place_of, "min"))


@_rule("dot_general")
def _product(
    graph: Graph, dtype: np.dtype, a: Nodes, b: Nodes, dimension_numbers: Any, **_: Any
) -> Nodes:
    if dtype == BOOL:
        raise CannotLower("dot_general of bool")
    summed, batch = dimension_numbers

    def arranged(x: Nodes, side: int) -> Nodes:
        free = [i for i in range(x.ndim) if i not in (*summed[side], *batch[side])]
        x = convert(graph, dtype, x).transpose(*batch[side], *free, *summed[side])
        kept = x.shape[: x.ndim - len(summed[side])]
        return x.reshape(*kept, math.prod(x.shape[len(kept) :]))

    a, b, shared = arranged(a, 0), arranged(b, 1), len(batch[0])
    free_a, free_b = a.ndim - 1 - shared, b.ndim - 1 - shared
    if not shared and free_a and free_b and a.size * b.size > _LARGE_PRODUCT * a.shape[-1]:
        rows = [x.reshape(-1, x.shape[-1]) for x in (a, b)]
        graph.spend(len(rows[0]) * b.size // _CHEAP_TERMS)
        result = graph.routine("product", rows, [(dtype, tuple(map(len, rows)))])[0]
        return result.reshape(a.shape[:-1] + b.shape[:-1])
    a = a.reshape(*a.shape[:-1], *[1] * free_b, a.shape[-1])
    b = b.reshape(*b.shape[:shared], *[1] * free_a, *b.shape[shared:])
    a, b = np.broadcast_arrays(a, b)
    if a.shape[-1] == 1:
        return graph.apply("mul", a[..., 0], b[..., 0])
    graph.spend(a.size)
    rows = (x.reshape(math.prod(a.shape[:-1]), a.shape[-1]) for x in (a, b))
    return graph.reduce("add", dtype, *rows).reshape(a.shape[:-1])


def _ordered(graph: Graph, x: Nodes) -> Nodes:
    """Whole numbers in the total order of x, in which −0 is under 0 and NaN is beyond infinity."""
    if graph.dtype(x).kind != "f":
        return x
    whole = np.dtype(f"i{graph.dtype(x).itemsize}")
    bits = graph.apply("bitcast", x, dtype=whole)
    flipped = graph.apply("xor", bits, graph.const(np.iinfo(whole).max, whole))
    return graph.apply("select", graph.apply("lt", bits, graph.const(0, whole)), flipped, bits)


def _in_total_order(op: str, graph: Graph, dtype: np.dtype, a: Nodes, b: Nodes) -> Nodes:
    return graph.apply(op, _ordered(graph, a), _ordered(graph, b))


RULES.update({f"{op}_to": functools.partial(_in_total_order, op) for op in ("eq", "le", "lt")})


@_rule("sort")
def _sort(
    graph: Graph, dtype: np.dtype, *arrays: Nodes, dimension: int, num_keys: int, **_: Any
) -> list[Nodes]:
    """Each element's rank is the number of others that come before it."""
    arrays = tuple(np.moveaxis(array, dimension, -1) for array in arrays)
    n = arrays[0].shape[-1]
    graph.spend(arrays[0].size * n)
    before = graph.const(np.tri(n, k=-1, dtype=bool))
    for key in reversed(arrays[:num_keys]):
        if graph.dtype(key).kind == "f":
            key = graph.apply("add", key, graph.like(key, 0))
            key = graph.apply("select", graph.apply("ne", key, key), graph.like(key, np.nan), key)
        key = _ordered(graph, key)
        pairs = (key[..., None, :], key[..., :, None])
        before = graph.apply("select", graph.apply("eq", *pairs), before, graph.apply("lt", *pairs))
    ranks = reduce("add", graph, INDEX, convert(graph, INDEX, before), (-1,))
    places = graph.const(np.arange(n), INDEX)
    hits = graph.apply("eq", ranks[..., None, :], places[:, None])
    order = reduce("add", graph, INDEX, graph.apply("select", hits, places, places[:1]), (-1,))
    rows = np.arange(0, order.size, n).reshape(*order.shape[:-1], 1)
    return [np.moveaxis(pick(graph, array, order, rows), -1, dimension) for array in arrays]
