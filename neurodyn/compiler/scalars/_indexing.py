"""Lowering rules for gather, scatter and dynamic slices.

Constant indices only rearrange nodes. Computed ones are clamped, so no access leaves its array.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from ._control import loop
from ._graph import ScalarGraph
from ._ir import BOOL, INDEX, Nodes

_FILL = jax.lax.GatherScatterMode.FILL_OR_DROP
_CLIP = jax.lax.GatherScatterMode.CLIP
# A scatter is lowered to selects, which can be fused with other loops, if the array's size times
# the number of updates is at most this.
_MAX_SELECT_SCATTER = 64


def pick(graph: ScalarGraph, source: Nodes, index: Nodes, offsets: np.ndarray) -> Nodes:
    """`source.flat[index + offsets]`, for an index that is in range."""
    if (fixed := graph.values(index)) is not None:
        return np.asarray(source.ravel()[fixed + offsets])
    index = graph.apply("add", index, graph.const(offsets, INDEX))
    results = [(graph.dtype(source), (index.size,))]
    return graph.routine("pick", [source.ravel(), index.ravel()], results)[0].reshape(index.shape)


def scan(
    graph: ScalarGraph,
    carry: list,
    xs: Sequence[Nodes],
    length: int,
    body: Callable,
    unroll: bool = False,
) -> tuple[list[Nodes], list[Nodes]]:
    """A counted loop over the first axis of `xs`, which is unrolled if `unroll` is set.

    `body(carry, items)` returns the next carry, and the arrays to stack.
    """

    def item(x: Nodes, count: Nodes) -> Nodes:
        offsets = np.arange(x.size // length).reshape(x.shape[1:])
        first = graph.apply("mul", count, graph.const(offsets.size, INDEX))
        return pick(graph, x, first, offsets) if offsets.size else offsets

    def counted(carries: list[Nodes]) -> tuple[list, list]:
        count, *carry = carries
        carry, ys = body(carry, [item(x, count) for x in xs])
        return [graph.apply("add", count, graph.const(1, INDEX)), *carry], ys

    carries, iterations = [graph.const(0, INDEX), *carry], []
    if length > 1 and not unroll and not graph.is_formula:
        carries, stacks = loop(graph, carries, counted, length)
        return carries[1:], stacks
    for _ in range(length):
        carries, ys = counted(carries)
        iterations.append(ys)
    return carries[1:], list(map(np.stack, zip(*iterations, strict=True)))


def _clamped(graph: ScalarGraph, start: Nodes, last: int) -> tuple[Nodes, Nodes]:
    """A start index clamped to [0, last], and whether it was in that range."""
    top = graph.like(start, min(last, np.iinfo(graph.dtype(start)).max))
    clamped = np.full(start.shape, graph.like(start, 0))
    if last:
        clamped = graph.apply("min", graph.apply("max", start, clamped), top)
    index = (
        clamped if graph.dtype(clamped) == INDEX else graph.apply("convert", clamped, dtype=INDEX)
    )
    return index, graph.apply("eq", clamped, start)


def _flat(graph: ScalarGraph, positions: Sequence[Nodes], shape: tuple[int, ...]) -> Nodes:
    """The row-major offset of a multi-index."""
    flat = graph.const(0, INDEX)
    for position, size in zip(positions, shape, strict=True):
        flat = graph.apply("add", graph.apply("mul", flat, graph.const(size, INDEX)), position)
    return flat


def _window(shape: tuple[int, ...], sizes: Sequence[int]) -> np.ndarray:
    """The flat offsets of a window at the corner of an array."""
    return np.arange(math.prod(shape)).reshape(shape)[(*map(slice, sizes), ...)]


def _corners(
    graph: ScalarGraph,
    shape: tuple,
    sizes: Sequence[int],
    indices: Nodes,
    axes: Sequence,
    batched: dict,
) -> tuple[list[Nodes], Nodes]:
    """For each vector of indices, the corner of its window, and whether that needed no clamping.

    `axes` are those that the vectors index. `batched` maps others to axes of the indices.
    """
    rows = indices.shape[:-1]
    corners = [np.full(rows, graph.const(0, INDEX)) for _ in shape]
    inside = np.full(rows, graph.const(True))
    for i, axis in enumerate(axes):
        corners[axis], fits = _clamped(graph, indices[..., i], shape[axis] - sizes[axis])
        inside = graph.apply("and", inside, fits)
    for axis, own in batched.items():
        corners[axis] = graph.const(np.indices(rows)[own], INDEX)
    return corners, inside


def _starts(
    graph: ScalarGraph, x: Nodes, starts: Sequence[Nodes], sizes: Sequence[int]
) -> list[Nodes]:
    lasts = np.subtract(x.shape, sizes)
    return [_clamped(graph, start, int(last))[0] for start, last in zip(starts, lasts, strict=True)]


def _dynamic_slice(
    graph: ScalarGraph, dtype: np.dtype, x: Nodes, *starts: Nodes, slice_sizes: tuple
) -> Nodes:
    corner = _flat(graph, _starts(graph, x, starts, slice_sizes), x.shape)
    return pick(graph, x, corner, _window(x.shape, slice_sizes))


def _gather(
    graph: ScalarGraph,
    dtype: np.dtype,
    x: Nodes,
    indices: Nodes,
    *,
    dimension_numbers: jax.lax.GatherDimensionNumbers,
    slice_sizes: tuple[int, ...],
    mode: jax.lax.GatherScatterMode,
    fill_value: ArrayLike,
    **_: object,
) -> Nodes:
    numbers, sizes = dimension_numbers, slice_sizes
    batched = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    corners, inside = _corners(graph, x.shape, sizes, indices, numbers.start_index_map, batched)
    window = _window(x.shape, sizes).squeeze((*numbers.collapsed_slice_dims, *batched))
    expand = (..., *[None] * window.ndim)
    corner = np.broadcast_to(_flat(graph, corners, x.shape), inside.shape)
    result = pick(graph, x, corner[expand], window)
    if mode == _FILL:
        fill = graph.const(fill_value, dtype)
        result = graph.apply("select", inside[expand], result, fill)
    return np.moveaxis(result, range(inside.ndim, result.ndim), numbers.offset_dims)


def _replace(old: Nodes, new: Nodes) -> Nodes:
    return new


def _update_window(
    graph: ScalarGraph,
    x: Nodes,
    update: Nodes,
    corner: Sequence[Nodes],
    mask: Nodes,
    join: Callable,
) -> Nodes:
    """x with one window updated, by a select for every element."""
    positions = []
    for axis, (start, size) in enumerate(zip(corner, update.shape, strict=True)):
        own = np.arange(x.shape[axis]).reshape(-1, *[1] * (x.ndim - axis - 1))
        position = graph.apply("sub", graph.const(own, INDEX), start)
        position, inside = _clamped(graph, position, size - 1)
        positions.append(position)
        mask = graph.apply("and", mask, inside)
    new = pick(graph, update, _flat(graph, positions, update.shape), np.zeros(x.shape, int))
    return graph.apply("select", mask, join(x, new), x)


def _dynamic_update_slice(
    graph: ScalarGraph, dtype: np.dtype, x: Nodes, update: Nodes, *starts: Nodes
) -> Nodes:
    if not update.size:
        return x
    corner = _starts(graph, x, starts, update.shape)
    return _update_window(graph, x, update, corner, graph.const(True), _replace)


def _scatter_by(
    op: str,
    graph: ScalarGraph,
    dtype: np.dtype,
    *args: Nodes,
    dimension_numbers: jax.lax.ScatterDimensionNumbers,
    mode: jax.lax.GatherScatterMode,
    **_: object,
) -> Nodes:
    op = {"add": "or", "mul": "and"}.get(op, op) if dtype == BOOL else op
    return scatter(op, graph, *args, dimension_numbers=dimension_numbers, mode=mode)


def scatter(
    op: str | Callable[[Nodes, Nodes], Nodes] | None,
    graph: ScalarGraph,
    x: Nodes,
    at: Nodes,
    new: Nodes,
    *,
    dimension_numbers: jax.lax.ScatterDimensionNumbers,
    mode: jax.lax.GatherScatterMode,
    **_: object,
) -> Nodes:
    """`op` combines the old value with an update. If it is None, the update replaces the value."""
    if not new.size:
        return x
    join = functools.partial(graph.apply, op) if isinstance(op, str) else op or _replace
    numbers = dimension_numbers
    batched = dict(
        zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True)
    )
    lengths = iter(new.shape[i] for i in numbers.update_window_dims)
    collapsed = (*numbers.inserted_window_dims, *batched)
    sizes = [1 if axis in collapsed else next(lengths) for axis in range(x.ndim)]
    axes = numbers.scatter_dims_to_operand_dims
    corners, inside = _corners(graph, x.shape, sizes, at, axes, batched)
    if mode == _CLIP:
        inside = np.full(inside.shape, graph.const(True))
    new = np.moveaxis(new, numbers.update_window_dims, range(inside.ndim, new.ndim))
    new = new.reshape(*inside.shape, *sizes)
    if graph.values(at) is None and x.size * inside.size > _MAX_SELECT_SCATTER and not callable(op):
        first = graph.apply(
            "select", inside, _flat(graph, corners, x.shape), graph.const(x.size, INDEX)
        )
        offsets = graph.const(_window(x.shape, sizes).ravel(), INDEX)
        targets = graph.apply("add", first.reshape(-1, 1), offsets)
        # Updates that are out of bounds go to one extra element, which is dropped.
        args, results = [x.ravel(), targets.ravel(), new.ravel()], [(graph.dtype(x), (x.size + 1,))]
        return graph.routine("scatter", args, results, op)[0][:-1].reshape(x.shape)
    if graph.values(at) is None:
        for row in np.ndindex(inside.shape):
            row = (*row, ...)
            x = _update_window(graph, x, new[row], [c[row] for c in corners], inside[row], join)
        return x
    kept = np.asarray(graph.values(inside))
    first = np.broadcast_to(graph.values(_flat(graph, corners, x.shape)), kept.shape)
    targets = (first[kept][:, None] + _window(x.shape, sizes).ravel()).ravel()
    return _scattered(x.flatten(), targets, new[kept].ravel(), join).reshape(x.shape)


def _scattered(x: Nodes, targets: np.ndarray, new: Nodes, join: Callable) -> Nodes:
    """Updates at constant indices. Those with the same index are applied in order."""
    while targets.size:
        positions, first = np.unique(targets, return_index=True)
        x[positions] = join(x[positions], new[first])
        targets, new = np.delete(targets, first), np.delete(new, first)
    return x


RULES: dict[str, Callable[..., Nodes]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    **{
        f"scatter-{op}": functools.partial(_scatter_by, op)
        for op in ("add", "sub", "mul", "min", "max")
    },
}
