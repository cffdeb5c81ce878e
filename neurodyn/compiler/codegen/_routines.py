"""Procedures on whole arrays, as loop nests. No lane's result depends on another lane."""

import itertools
from collections.abc import Callable

import numpy as np

from ..scalars import BOOL, INDEX, neutral
from . import _random
from ._arrays import ArrayRef
from ._code import COUNT, Code, Index, Value
from ._operations import combine

# Rows are reduced this many at a time (unroll-and-jam), to hide the latency of each addition.
_JAMMED_ROWS = 4


def _reduce(code: Code, op: str, *refs: ArrayRef) -> None:
    *factors, out = refs
    terms = lambda i, j: [factor[i, j] for factor in factors]
    _reduce_rows(code, op, out.dtype, factors[0].shape, terms, out.__setitem__)


def _product(code: Code, _: None, a: ArrayRef, b: ArrayRef, out: ArrayRef) -> None:
    """The matrix product abᵀ, by tiles whose sums stay in registers.

    The last tile on each axis overlaps the one before, so that all have one shape.
    """
    (m, k), n = a.shape, b.shape[0]
    # A tile with a side of s holds s² sums, and s + 1 factors.
    side = max((s for s in (2, 3, 4) if s * s + s + 1 <= code.registers), default=1)
    height, width, zero = min(side, m), min(side, n), code.const(0, out.dtype)

    def span(tile: Index, size: int, length: int) -> list[Index]:
        first, last = tile * size, length - size
        first = (
            min(first, last)
            if isinstance(first, int)
            else code.intrinsic("umin", first, first.like(last))
        )
        return [first + i for i in range(size)]

    def tile(rows: list[Index], columns: list[Index]) -> None:
        def add(j: Index, *totals: Value) -> list[Value]:
            pairs = itertools.product([a[r, j] for r in rows], [b[c, j] for c in columns])
            return [combine(code, "add", t, *pair) for t, pair in zip(totals, pairs, strict=True)]

        totals = code.for_range(0, k, add, *[zero] * (height * width))
        for place, total in zip(itertools.product(rows, columns), totals, strict=True):
            out[place] = total

    def band(i: Index) -> None:
        rows = span(i, height, m)
        code.for_range(0, -(-n // width), lambda j: tile(rows, span(j, width, n)))

    code.for_range(0, -(-m // height), band)


def _reduce_rows(
    code: Code, op: str, dtype: np.dtype, shape: tuple, factors: Callable, put: Callable
) -> None:
    (m, k), start = shape, code.const(neutral(op, dtype), dtype)

    def rows(first: Index, count: int) -> None:
        own = [first + i for i in range(count)]
        add = lambda j, *totals: [
            combine(code, op, total, *factors(i, j)) for i, total in zip(own, totals, strict=True)
        ]
        for i, total in zip(own, code.for_range(0, k, add, *[start] * count), strict=True):
            put(i, total)

    code.for_range(0, m // _JAMMED_ROWS, lambda i: rows(i * _JAMMED_ROWS, _JAMMED_ROWS))
    if m % _JAMMED_ROWS:
        rows(m - m % _JAMMED_ROWS, m % _JAMMED_ROWS)


def _clamped(code: Code, at: Value, ref: ArrayRef) -> Value:
    return code.intrinsic("umin", at, at.like(ref.shape[0] - 1)).cast("zext", COUNT)


def _pick(code: Code, _: None, source: ArrayRef, index: ArrayRef, out: ArrayRef) -> None:
    """A gather, with clamped indices. It is one load if all lanes have the same index."""
    clamped = lambda at: _clamped(code, at, source)

    def one(i: Index) -> None:
        wanted = index[i]
        first = code.lane(wanted)
        out[i] = source[clamped(first)]

        def by_lane(lane: Value) -> None:
            code.store(
                source.in_lane(clamped(index.in_lane(i, lane)), lane), out.lane_pointer(i, lane)
            )

        divergent = code.any(wanted.differs(code.splat(first)))
        code.if_then(divergent, lambda: code.for_range(1, code.lanes, by_lane))

    code.for_range(0, out.shape[0], one)


def _scatter(
    code: Code, op: str | None, given: ArrayRef, index: ArrayRef, new: ArrayRef, out: ArrayRef
) -> None:
    """A scatter, with clamped indices. It loops over the distinct indices among the lanes."""

    def one(i: Index) -> None:
        def update_lanes(lane: Value, pending: Value) -> list:
            at = code.lane(wanted, lane)
            place, own = _clamped(code, at, out), pending & wanted.equals(code.splat(at))
            old = out[place]
            out[place] = code.select(own, combine(code, op, old, value) if op else value, old)
            return [code.any(pending ^ own), lane + 1, pending ^ own]

        wanted, value = index[i], new[i]
        code.do_while(update_lanes, code.count(0), code.const(True, BOOL))

    code.for_range(0, given.shape[0], lambda i: out.__setitem__(i, given[i]))
    code.for_range(0, index.shape[0], one)


def _as_index(code: Code, count: Index) -> Value:
    return code.splat(code.count(count).cast("trunc", INDEX))


def _lu(
    code: Code, _: None, given: ArrayRef, a: ArrayRef, pivots: ArrayRef, order: ArrayRef
) -> None:
    """Gaussian elimination with partial pivoting (Golub and Van Loan, 2013, §3.4).

    Each lane has its own pivots, so rows are exchanged under a mask. A zero multiplier is skipped.
    """
    m, n = a.shape

    def copy(i: Index) -> None:
        order[i] = _as_index(code, i)
        code.for_range(0, n, lambda j: a.__setitem__((i, j), given[i, j]))

    def swap(
        ref: ArrayRef,
        chosen: Value,
        one: Index | tuple[Index, Index],
        two: Index | tuple[Index, Index],
    ) -> None:
        first, second = ref[one], ref[two]
        ref[one], ref[two] = (
            code.select(chosen, second, first),
            code.select(chosen, first, second),
        )

    def column(k: Index) -> None:
        def larger(i: Index, size: Value, row: Value) -> list:
            own = abs(a[i, k])
            return [
                code.select(own > size, own, size),
                code.select(own > size, _as_index(code, i), row),
            ]

        def exchange(i: Index) -> None:
            def both() -> None:
                code.for_range(0, n, lambda j: swap(a, chosen, (k, j), (i, j)))
                swap(order, chosen, k, i)

            chosen = row.equals(_as_index(code, i))
            code.if_then(code.any(chosen), both)

        def eliminate(i: Index) -> None:
            def update(j: Index) -> None:
                old = a[i, j]
                a[i, j] = code.select(needed, old - weight * a[k, j], old)

            a[i, k] = weight = a[i, k] * inverse
            needed = weight.differs(0)
            code.if_then(code.any(needed), lambda: code.for_range(k + 1, n, update))

        pivots[k] = row = code.for_range(k + 1, m, larger, abs(a[k, k]), _as_index(code, k))[1]
        code.if_then(
            code.any(row.differs(_as_index(code, k))), lambda: code.for_range(k + 1, m, exchange)
        )
        pivot = a[k, k]
        inverse = 1 / code.select(pivot.equals(0), 1, pivot)
        code.for_range(k + 1, m, eliminate)

    code.for_range(0, m, copy)
    code.for_range(0, min(m, n), column)


def _minus_products(code: Code, start: Value, count: Index, product: Callable) -> Value:
    return code.for_range(0, count, lambda j, total: [total - product(j)], start)[0]


def _substitute(code: Code, unit: bool, a: ArrayRef, b: ArrayRef, x: ArrayRef) -> None:
    """Forward substitution, for each column of b."""

    def entry(c: Index, i: Index) -> None:
        rest = _minus_products(code, b[i, c], i, lambda j: a[i, j] * x[j, c])
        x[i, c] = rest if unit else rest * (1 / a[i, i])

    code.for_range(0, b.shape[1], lambda c: code.for_range(0, b.shape[0], lambda i: entry(c, i)))


def _cholesky(code: Code, _: None, a: ArrayRef, factor: ArrayRef) -> None:
    def column(k: Index) -> None:
        rest = lambda i: _minus_products(code, a[i, k], k, lambda j: factor[i, j] * factor[k, j])
        factor[k, k] = root = code.intrinsic("sqrt", rest(k))
        inverse = 1 / root
        code.for_range(k + 1, a.shape[0], lambda i: factor.__setitem__((i, k), rest(i) * inverse))

    code.for_range(0, a.shape[0], column)


ROUTINES: dict[str, Callable[..., None]] = {
    "reduce": _reduce,
    "product": _product,
    "pick": _pick,
    "scatter": _scatter,
    "lu": _lu,
    "substitute": _substitute,
    "cholesky": _cholesky,
    **_random.ROUTINES,
}
"""Each takes the code, the instruction's detail, and an array for each operand and each result."""
