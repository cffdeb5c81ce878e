"""Lowering rules for factorisations and triangular solves.

LU, Cholesky and substitution become routines for which we generate loops. Eigenvalue problems, SVD
and QR become routines that carry a description of the LAPACK calls that compute them.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ._graph import ScalarGraph
from ._indexing import scan
from ._ir import BOOL, INDEX, MIN_LANES, CannotLower, Nodes

# The block size that LAPACK's workspace allows for.
_BLOCK_SIZE = 64
# A batch of up to this many matrices is unrolled.
_MAX_UNROLLED_BATCH = 3
# In a formula, LU and substitution are unrolled up to this order, for the derivative of `det`.
_MAX_FORMULA_ORDER = 3
# The offset of the operand in the scratch space. The scalar arguments of a call lie before it.
OPERAND = 16


class ScratchMatrix(NamedTuple):
    """A column-major matrix in LAPACK's scratch space, which begins at element `first`."""

    first: int
    shape: tuple[int, ...]


class LapackCall(NamedTuple):
    """A LAPACK routine, its arguments without `info`, and the matrices that hold its results."""

    name: str
    args: tuple[int | str | ScratchMatrix, ...]
    results: tuple[ScratchMatrix, ...]


class _Scratch:
    def __init__(self) -> None:
        self.size = OPERAND

    def area(self, *shape: int) -> ScratchMatrix:
        self.size += math.prod(shape)
        return ScratchMatrix(self.size - math.prod(shape), shape)

    def work(self, size: int) -> tuple[ScratchMatrix, int]:
        return self.area(size), size

    def run(self, graph: ScalarGraph, name: str, a: Nodes, *calls: LapackCall) -> list[Nodes]:
        results = [(graph.dtype(a), area.shape) for call in calls for area in call.results]
        # LAPACK runs one lane at a time, in the storage of all lanes. A GPU thread needs two
        # matrices.
        size = -(-self.size // MIN_LANES) if graph.lockstep else 2 * a.size
        return graph.routine(name, [a], [(graph.dtype(a), (size,)), *results], calls)[1:]


def _lu(graph: ScalarGraph, a: Nodes) -> list[Nodes]:
    if graph.is_formula and len(a) == len(a.T) <= _MAX_FORMULA_ORDER:
        return _unrolled_lu(graph, a)
    results = [(graph.dtype(a), a.shape), (INDEX, (min(a.shape),)), (INDEX, a.shape[:1])]
    return graph.routine("lu", [a], results)


def _unrolled_lu(graph: ScalarGraph, a: Nodes) -> list[Nodes]:
    """Gaussian elimination with partial pivoting, with selects for the row exchanges."""
    n, a, apply = len(a), a.copy(), graph.apply
    rows = graph.const(np.arange(n), INDEX)
    pivots, order = rows.copy(), rows.copy()
    for k in range(n - 1):
        size = apply("abs", a[k, k, ...])
        for i in range(k + 1, n):
            larger = apply("gt", own := apply("abs", a[i, k, ...]), size)
            size = apply("select", larger, own, size)
            pivots[k] = apply("select", larger, rows[i, ...], pivots[k, ...])
        for i in range(k + 1, n):
            chosen = apply("eq", pivots[k, ...], rows[i, ...])
            for array in a, order:
                array[[k, i]] = apply("select", chosen, array[[i, k]], array[[k, i]])
        pivot = a[k, k, ...]
        pivot = apply("select", apply("eq", pivot, graph.like(a, 0)), graph.like(a, 1), pivot)
        a[k + 1 :, k] = apply("div", a[k + 1 :, k], pivot)
        products = apply("mul", a[k + 1 :, k, None], a[None, k, k + 1 :])
        a[k + 1 :, k + 1 :] = apply("sub", a[k + 1 :, k + 1 :], products)
    return [a, pivots, order]


def determinant(graph: ScalarGraph, a: Nodes) -> Nodes:
    """Laplace's expansion along the first row, for the last two axes."""
    n, total = a.shape[-1], a[..., 0, 0]
    for j in range(n if n > 1 else 0):
        minor = determinant(graph, a[..., 1:, np.arange(n) != j])
        term = graph.apply("mul", a[..., 0, j], minor)
        total = graph.apply("sub" if j % 2 else "add", total, term) if j else term
    return total


def _triangular_solve(
    graph: ScalarGraph,
    a: Nodes,
    b: Nodes,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: object,
) -> list[Nodes]:
    """Every form is reduced to forward substitution, by transposing or reversing the matrix."""
    transposed, unit = transpose_a == left_side, unit_diagonal
    a, b = a.T if transposed else a, b if left_side else b.T
    direction = 1 if lower != transposed else -1
    a, rows, results = a[::direction, ::direction], b[::direction], [(graph.dtype(a), b.shape)]
    if graph.is_formula and len(a) <= _MAX_FORMULA_ORDER:
        x = _unrolled_substitution(graph, a, rows, unit)[::direction]
    else:
        x = graph.routine("substitute", [a, rows], results, unit)[0][::direction]
    return [x if left_side else x.T]


def _unrolled_substitution(graph: ScalarGraph, a: Nodes, b: Nodes, unit_diagonal: bool) -> Nodes:
    x = b.copy()
    for i in range(len(a)):
        for j in range(i):
            x[i] = graph.apply("sub", x[i], graph.apply("mul", a[i, j, ...], x[j]))
        if not unit_diagonal:
            x[i] = graph.apply("div", x[i], a[i, i, ...])
    return x


def _cholesky(graph: ScalarGraph, a: Nodes) -> list[Nodes]:
    factor = graph.routine("cholesky", [a], [(graph.dtype(a), a.shape)])[0]
    positive = graph.apply("gt", np.diag(factor), graph.like(a, 0))
    is_definite = graph.reduce("and", BOOL, positive[None])
    factor = np.where(np.tri(len(a), dtype=bool), factor, a)
    return [graph.apply("select", is_definite, factor, graph.like(a, np.nan))]


def _permutation(graph: ScalarGraph, pivots: Nodes, permutation_size: int) -> list[Nodes]:
    places = graph.const(np.arange(permutation_size), INDEX)
    order = places
    for k in reversed(range(len(pivots))):
        own, other = places[k, ...], pivots[k, ...]
        swapped = graph.apply("select", graph.apply("eq", order, other), own, order)
        order = graph.apply("select", graph.apply("eq", order, own), other, swapped)
    return [order]


def _require_whole_spectrum(params: Mapping[str, object], count: int) -> None:
    if params.get("subset_by_index") not in (None, (0, count)):
        raise CannotLower("a part of a spectrum")


def _eigh(graph: ScalarGraph, a: Nodes, lower: bool, **params: object) -> list[Nodes]:
    _require_whole_spectrum(params, len(a))
    n, space = len(a), _Scratch()
    vectors, values = space.area(n, n), space.area(n)
    work = (*space.work(1 + _BLOCK_SIZE * n + 2 * n * n), *space.work(3 + 5 * n))
    args = ("V", "L", n, vectors, n, values, *work)
    return space.run(
        graph, "eigh", a if lower else a.T, LapackCall("syevd", args, (vectors, values))
    )


def _eig(graph: ScalarGraph, a: Nodes, **params: object) -> list[Nodes]:
    if params["compute_left_eigenvectors"] or params["compute_right_eigenvectors"]:
        raise CannotLower("eig with its vectors")
    n, space = len(a), _Scratch()
    matrix, real, imaginary, none = space.area(n, n), space.area(n), space.area(n), space.area(1)
    args = ("N", "N", n, matrix, n, real, imaginary, none, 1, none, 1, *space.work(_BLOCK_SIZE * n))
    real, imaginary = space.run(graph, "eig", a, LapackCall("geev", args, (real, imaginary)))
    # A complex array is encoded as complex node numbers. A double holds a node's number exactly.
    return [real + 1j * imaginary]


def _svd(
    graph: ScalarGraph, a: Nodes, full_matrices: bool, compute_uv: bool, **rest: object
) -> list[Nodes]:
    (m, n), k, space = a.shape, min(a.shape), _Scratch()
    _require_whole_spectrum(rest, k)
    columns, rows = (m, n) if full_matrices else (k, k)
    matrix, s, u, vt = space.area(m, n), space.area(k), space.area(m, columns), space.area(rows, n)
    job = "N" if not compute_uv else "A" if full_matrices else "S"
    work = (*space.work(4 * k * k + _BLOCK_SIZE * (m + n)), space.area(8 * k))
    args = (job, m, n, matrix, m, s, u, m, vt, rows, *work)
    return space.run(graph, "svd", a, LapackCall("gesdd", args, (s, u, vt) if compute_uv else (s,)))


def _qr(
    graph: ScalarGraph, a: Nodes, pivoting: bool, full_matrices: bool, **_: object
) -> list[Nodes]:
    if pivoting:
        raise CannotLower("qr with pivoting")
    (m, n), k, space = a.shape, min(a.shape), _Scratch()
    columns = m if full_matrices else k
    matrix, tau, work = space.area(m, max(m, n)), space.area(k), space.work(_BLOCK_SIZE * max(m, n))
    factor = LapackCall("geqrf", (m, n, matrix, m, tau, *work), (ScratchMatrix(OPERAND, (m, n)),))
    expand = LapackCall(
        "orgqr", (m, columns, k, matrix, m, tau, *work), (ScratchMatrix(OPERAND, (m, columns)),)
    )
    r, q = space.run(graph, "qr", a, factor, expand)
    return [q, np.where(np.tri(columns, n, -1, bool), graph.like(a, 0), r[:columns])]


def _batched(rule: Callable, rank: int = 2) -> Callable:
    def each(graph: ScalarGraph, dtype: np.dtype, *args: Nodes, **params: object) -> list[Nodes]:
        batch = args[0].shape[:-rank]
        if not all(arg.size for arg in args):
            raise CannotLower("a factorisation of an empty matrix")
        count, one = math.prod(batch), lambda items: rule(graph, *items, **params)
        args = tuple(arg.reshape(count, *arg.shape[len(batch) :]) for arg in args)
        if count > _MAX_UNROLLED_BATCH and rule is not _eig:
            found = scan(graph, [], args, count, lambda _, items: ([], one(items)))[1]
        else:
            found = map(np.stack, zip(*map(one, zip(*args, strict=True)), strict=True))
        return [part.reshape(batch + part.shape[1:]) for part in found]

    return each


RULES: dict[str, Callable[..., list[Nodes]]] = {
    "lu": _batched(_lu),
    "lu_pivots_to_permutation": _batched(_permutation, 1),
    "triangular_solve": _batched(_triangular_solve),
    "cholesky": _batched(_cholesky),
    "eigh": _batched(_eigh),
    "eig": _batched(_eig),
    "svd": _batched(_svd),
    "qr": _batched(_qr),
}
