"""Procedures on whole arrays, as loops. No lane's result depends on another lane."""

from collections.abc import Callable
from typing import Any

from ..scalars import BOOL, INDEX, neutral
from ._arrays import Grid
from ._code import COUNT, Code, Value
from ._operations import combine

# Rows that are reduced side by side, so that each sum need not wait for its last term.
_ABREAST = 4


def _reduce(code: Code, op: str, *grids: Grid) -> None:
    *factors, out = grids
    terms = lambda i, j: [factor[i, j] for factor in factors]
    _reduce_rows(code, op, out.dtype, factors[0].shape, terms, out.__setitem__)


def _product(code: Code, _: None, a: Grid, b: Grid, out: Grid) -> None:
    """Each row of a with each row of b."""

    def row(r: Any) -> None:
        put = lambda i, total: out.__setitem__((r, i), total)
        _reduce_rows(code, "add", out.dtype, b.shape, lambda i, j: [a[r, j], b[i, j]], put)

    code.repeat(0, a.shape[0], row)


def _reduce_rows(
    code: Code, op: str, dtype: Any, shape: tuple, factors: Callable, put: Callable
) -> None:
    (m, k), start = shape, code.const(neutral(op, dtype), dtype)

    def rows(first: Any, count: int) -> None:
        own = [first + i for i in range(count)]
        add = lambda j, *totals: [
            combine(code, op, total, *factors(i, j)) for i, total in zip(own, totals, strict=True)
        ]
        for i, total in zip(own, code.repeat(0, k, add, *[start] * count), strict=True):
            put(i, total)

    code.repeat(0, m // _ABREAST, lambda i: rows(i * _ABREAST, _ABREAST))
    if m % _ABREAST:
        rows(m - m % _ABREAST, m % _ABREAST)


def _held(code: Code, at: Value, grid: Grid) -> Value:
    return code.intrinsic("umin", at, at.like(grid.shape[0] - 1)).cast("zext", COUNT)


def _pick(code: Code, _: None, source: Grid, index: Grid, out: Grid) -> None:
    """The lanes usually want the same element. Any index is held inside the source."""
    held = lambda at: _held(code, at, source)

    def one(i: Any) -> None:
        wanted = index[i]
        first = code.lane(wanted)
        out[i] = source[held(first)]

        def by_lane(lane: Value) -> None:
            code.store(
                source.in_lane(held(index.in_lane(i, lane)), lane), out.lane_pointer(i, lane)
            )

        mixed = code.any(wanted.differs(code.splat(first)))
        code.when(mixed, lambda: code.repeat(1, code.lanes, by_lane))

    code.repeat(0, out.shape[0], one)


def _scatter(code: Code, op: str | None, given: Grid, index: Grid, new: Grid, out: Grid) -> None:
    """Lanes that want the same element are served together. Any index is held inside the result."""

    def one(i: Any) -> None:
        def serve(lane: Value, left: Value) -> list:
            at = code.lane(wanted, lane)
            place, own = _held(code, at, out), left & wanted.equals(code.splat(at))
            old = out[place]
            out[place] = code.select(own, combine(code, op, old, value) if op else value, old)
            return [code.any(left ^ own), lane + 1, left ^ own]

        wanted, value = index[i], new[i]
        code.until(serve, code.count(0), code.const(True, BOOL))

    code.repeat(0, given.shape[0], lambda i: out.__setitem__(i, given[i]))
    code.repeat(0, index.shape[0], one)


def _whole(code: Code, count: Any) -> Value:
    return code.splat(code.count(count).cast("trunc", INDEX))


def _lu(code: Code, _: None, given: Grid, a: Grid, pivots: Grid, order: Grid) -> None:
    """Gaussian elimination with partial pivoting. A zero multiplier leaves its row alone."""
    m, n = a.shape

    def copy(i: Any) -> None:
        order[i] = _whole(code, i)
        code.repeat(0, n, lambda j: a.__setitem__((i, j), given[i, j]))

    def swap(grid: Grid, chosen: Value, one: Any, two: Any) -> None:
        first, second = grid[one], grid[two]
        grid[one], grid[two] = (
            code.select(chosen, second, first),
            code.select(chosen, first, second),
        )

    def column(k: Any) -> None:
        def larger(i: Any, size: Value, row: Value) -> list:
            own = abs(a[i, k])
            return [
                code.select(own > size, own, size),
                code.select(own > size, _whole(code, i), row),
            ]

        def bring_up(i: Any) -> None:
            def both() -> None:
                code.repeat(0, n, lambda j: swap(a, chosen, (k, j), (i, j)))
                swap(order, chosen, k, i)

            chosen = row.equals(_whole(code, i))
            code.when(code.any(chosen), both)

        def eliminate(i: Any) -> None:
            def update(j: Any) -> None:
                old = a[i, j]
                a[i, j] = code.select(needed, old - weight * a[k, j], old)

            a[i, k] = weight = a[i, k] * inverse
            needed = weight.differs(0)
            code.when(code.any(needed), lambda: code.repeat(k + 1, n, update))

        pivots[k] = row = code.repeat(k + 1, m, larger, abs(a[k, k]), _whole(code, k))[1]
        code.when(code.any(row.differs(_whole(code, k))), lambda: code.repeat(k + 1, m, bring_up))
        pivot = a[k, k]
        inverse = 1 / code.select(pivot.equals(0), 1, pivot)
        code.repeat(k + 1, m, eliminate)

    code.repeat(0, m, copy)
    code.repeat(0, min(m, n), column)


def _less_products(code: Code, start: Value, count: Any, product: Callable) -> Value:
    return code.repeat(0, count, lambda j, total: [total - product(j)], start)[0]


def _substitute(code: Code, unit: bool, a: Grid, b: Grid, x: Grid) -> None:
    def entry(c: Any, i: Any) -> None:
        rest = _less_products(code, b[i, c], i, lambda j: a[i, j] * x[j, c])
        x[i, c] = rest if unit else rest * (1 / a[i, i])

    code.repeat(0, b.shape[1], lambda c: code.repeat(0, b.shape[0], lambda i: entry(c, i)))


def _cholesky(code: Code, _: None, a: Grid, factor: Grid) -> None:
    def column(k: Any) -> None:
        rest = lambda i: _less_products(code, a[i, k], k, lambda j: factor[i, j] * factor[k, j])
        factor[k, k] = root = code.intrinsic("sqrt", rest(k))
        inverse = 1 / root
        code.repeat(k + 1, a.shape[0], lambda i: factor.__setitem__((i, k), rest(i) * inverse))

    code.repeat(0, a.shape[0], column)


ROUTINES: dict[str, Callable[..., None]] = {
    "reduce": _reduce,
    "product": _product,
    "pick": _pick,
    "scatter": _scatter,
    "lu": _lu,
    "substitute": _substitute,
    "cholesky": _cholesky,
}
"""Each takes the code, the step's detail, and a grid for each operand and each result."""
