"""Lowering rules for the primitives that work along axes: reductions, products and sorting."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from .._rearrange import REARRANGEMENTS
from ._arithmetic import convert, ordered
from ._graph import ScalarGraph
from ._indexing import pick
from ._ir import BOOL, INDEX, CannotLower, Nodes

_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}
# A matrix product with more terms than this is a routine, with no search for common subexpressions.
_LARGE_PRODUCT = 20_000
# Against the limit on the graph's size, this many terms of that routine count as one element.
_TERMS_PER_ELEMENT = 16


def _rows(x: Nodes, axes: Sequence[int]) -> tuple[Nodes, tuple[int, ...]]:
    """A matrix whose rows run along these axes, and the shape of the other axes."""
    x = np.moveaxis(x, tuple(axes), tuple(range(-len(axes), 0)))
    kept = x.shape[: x.ndim - len(axes)]
    return x.reshape(math.prod(kept), math.prod(x.shape[len(kept) :])), kept


def _reduce(
    op: str, graph: ScalarGraph, dtype: np.dtype, x: Nodes, axes: tuple, **_: object
) -> Nodes:
    rows, shape = _rows(x, axes)
    return (rows if rows.shape[1] == 1 else graph.reduce(op, dtype, rows)).reshape(shape)


def _log_add_exp(graph: ScalarGraph, a: Nodes, b: Nodes) -> Nodes:
    gap, apply = graph.apply("sub", a, b), graph.apply
    rest = apply("log1p", apply("exp", apply("neg", apply("abs", gap))))
    return apply(
        "select", apply("ne", gap, gap), apply("add", a, b), apply("add", apply("max", a, b), rest)
    )


def _cumulative(
    op: str, graph: ScalarGraph, dtype: np.dtype, x: Nodes, axis: int, reverse: bool
) -> Nodes:
    direction = -1 if reverse else 1
    rows = np.moveaxis(x, axis, 0)[::direction].copy()
    for i in range(1, len(rows)):
        pair = rows[i - 1, ...], rows[i, ...]
        rows[i] = _log_add_exp(graph, *pair) if op == "logsumexp" else graph.apply(op, *pair)
    return np.moveaxis(rows[::direction], 0, axis)


def _arg_extreme(
    op: str, graph: ScalarGraph, dtype: np.dtype, x: Nodes, axes: tuple, **_: object
) -> Nodes:
    """argmax or argmin: the first index of the extreme value, or of a NaN."""
    rows, shape = _rows(x, axes)
    best = graph.reduce(op, graph.dtype(x), rows)[:, None]
    hit = graph.apply("or", graph.apply("eq", rows, best), graph.apply("ne", rows, rows))
    indices = graph.const(np.arange(rows.shape[1]), INDEX)
    indices = graph.apply("select", hit, indices, indices[-1:])
    return convert(graph, dtype, graph.reduce("min", INDEX, indices)).reshape(shape)


def _product(
    graph: ScalarGraph, dtype: np.dtype, a: Nodes, b: Nodes, dimension_numbers: tuple, **_: object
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
        graph.spend(len(rows[0]) * b.size // _TERMS_PER_ELEMENT)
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


def _sort(
    graph: ScalarGraph, dtype: np.dtype, *arrays: Nodes, dimension: int, num_keys: int, **_: object
) -> list[Nodes]:
    """A stable, branch-free rank sort: an element's rank is the number that precede it."""
    arrays = tuple(np.moveaxis(array, dimension, -1) for array in arrays)
    n = arrays[0].shape[-1]
    graph.spend(arrays[0].size * n)
    before = graph.const(np.tri(n, k=-1, dtype=bool))
    for key in reversed(arrays[:num_keys]):
        if graph.dtype(key).kind == "f":
            key = graph.apply("add", key, graph.like(key, 0))
            key = graph.apply("select", graph.apply("ne", key, key), graph.like(key, np.nan), key)
        key = ordered(graph, key)
        pairs = (key[..., None, :], key[..., :, None])
        before = graph.apply("select", graph.apply("eq", *pairs), before, graph.apply("lt", *pairs))
    ranks = _reduce("add", graph, INDEX, convert(graph, INDEX, before), (-1,))
    indices = graph.const(np.arange(n), INDEX)
    hits = graph.apply("eq", ranks[..., None, :], indices[:, None])
    order = _reduce("add", graph, INDEX, graph.apply("select", hits, indices, indices[:1]), (-1,))
    rows = np.arange(0, order.size, n).reshape(*order.shape[:-1], 1)
    return [np.moveaxis(pick(graph, array, order, rows), -1, dimension) for array in arrays]


def _top_k(
    graph: ScalarGraph, dtype: np.dtype, x: Nodes, k: int, axis: int, **_: object
) -> list[Nodes]:
    x = np.moveaxis(x, axis, -1)
    indices = np.broadcast_to(graph.const(np.arange(x.shape[-1]), INDEX), x.shape)
    descending = graph.apply("not", ordered(graph, x))
    found = _sort(graph, dtype, descending, x, indices, dimension=-1, num_keys=1)[1:]
    return [np.moveaxis(part[..., :k], -1, axis) for part in found]


def _convolution(
    graph: ScalarGraph,
    dtype: np.dtype,
    x: Nodes,
    kernel: Nodes,
    *,
    dimension_numbers: lax.ConvDimensionNumbers,
    window_strides: tuple[int, ...],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: tuple[int, ...],
    rhs_dilation: tuple[int, ...],
    batch_group_count: int,
    feature_group_count: int,
    **_: object,
) -> Nodes:
    """The matrix of the windows of x (im2col), times the kernel of each group."""
    numbers, rank = dimension_numbers, x.ndim - 2
    x, kernel = x.transpose(numbers.lhs_spec), kernel.transpose(numbers.rhs_spec)
    edges = zip(padding, lhs_dilation, strict=True)
    config = [(0, 0, 0)] * 2 + [(*ends, gap - 1) for ends, gap in edges]
    x = REARRANGEMENTS["pad"](x, graph.like(x, 0), padding_config=config)[0]
    spans = (np.array(kernel.shape[2:]) - 1) * rhs_dilation + 1
    for axis, span in enumerate(spans, 2):
        x = np.lib.stride_tricks.sliding_window_view(x, span, axis)
    x = x[(..., *(slice(None, None, n) for n in (*window_strides, *rhs_dilation)))]
    batches, features = batch_group_count, feature_group_count
    x = np.moveaxis(x.reshape(batches, -1, features, kernel.shape[1], *x.shape[2:]), 2, 0)
    x = x.reshape(batches * features, *x.shape[2:])
    kernel = kernel.reshape(len(x), -1, *kernel.shape[1:])
    summed = ((2, *range(3 + rank, x.ndim)), tuple(range(2, kernel.ndim)))
    y = np.moveaxis(_product(graph, dtype, x, kernel, (summed, ((0,), (0,)))), (0, -1), (1, 2))
    return y.reshape(len(y), -1, *y.shape[3:]).transpose(np.argsort(numbers.out_spec).tolist())


RULES: dict[str, Callable[..., Nodes | list[Nodes]]] = {
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in _REDUCTIONS.items()},
    **{f"cum{name}": functools.partial(_cumulative, op) for name, op in _REDUCTIONS.items()},
    **{f"arg{op}": functools.partial(_arg_extreme, op) for op in ("max", "min")},
    "cumlogsumexp": functools.partial(_cumulative, "logsumexp"),
    "dot_general": _product,
    "conv_general_dilated": _convolution,
    "sort": _sort,
    "top_k": _top_k,
}
