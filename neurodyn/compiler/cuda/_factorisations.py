"""Eigenvalues, SVD and QR for one thread, since a GPU's kernel cannot call LAPACK.

The methods are from Golub and Van Loan, *Matrix Computations*, 4th edition: Householder's QR
(§5.2.2), the cyclic Jacobi method (§8.5.3) and the one-sided Jacobi SVD (§8.6.4). As on the CPU, a
matrix that is not finite gives NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..codegen import ArrayRef, Code, Index, Value
from ..scalars import BOOL, CannotLower

# Jacobi's methods converge quadratically, and need about ten sweeps.
_MAX_SWEEPS = 60


@dataclass
class _Matrix:
    """A view of an array as a matrix: `place(i, j)` is the array's index for an entry."""

    ref: ArrayRef
    shape: tuple[int, int]
    place: Callable[[Index, Index], Index | tuple[Index, Index]] = lambda i, j: (i, j)

    def __getitem__(self, index: tuple) -> Value:
        return self.ref[self.place(*index)]

    def __setitem__(self, index: tuple, value: Value) -> None:
        self.ref[self.place(*index)] = value

    @property
    def T(self) -> "_Matrix":
        return _Matrix(self.ref, (self.shape[1], self.shape[0]), lambda i, j: self.place(j, i))

    def fill(self, entry: Callable[[Index, Index], Value]) -> None:
        for_range, (m, n) = self.ref.code.for_range, self.shape
        for_range(0, m, lambda i: for_range(0, n, lambda j: self.__setitem__((i, j), entry(i, j))))

    def set_identity(self, one: Value) -> None:
        code = self.ref.code
        self.fill(lambda i, j: code.select(code.count(i).equals(code.count(j)), one, one * 0))


def _as_matrix(ref: ArrayRef) -> _Matrix:
    return _Matrix(ref, (ref.shape[0], ref.shape[1]))


def _row_major(scratch: ArrayRef, shape: tuple[int, int]) -> _Matrix:
    return _Matrix(scratch, shape, lambda i, j: i * shape[1] + j)


def _copy_scaled(code: Code, source: _Matrix, target: _Matrix) -> tuple[Value, Value]:
    """Copy a matrix divided by its largest entry, so that no square overflows.

    Returns that scale, and 1. Both are NaN if the matrix is not finite.
    """

    def larger(size: Value, entry: Value) -> list[Value]:
        return [code.select((abs(entry) > size) | entry.differs(entry), abs(entry), size)]

    (m, n), dtype = source.shape, source.ref.dtype
    row = lambda i, size: code.for_range(0, n, lambda j, size: larger(size, source[i, j]), size)
    size = code.for_range(0, m, row, code.const(np.finfo(dtype).tiny, dtype))[0]
    size = code.select(size < np.inf, size, np.nan)
    target.fill(lambda i, j: source[i, j] / size)
    return size, size / size


def _dot(code: Code, first: Index, a: _Matrix, p: Index, b: _Matrix, q: Index) -> Value:
    """The product of column p of a and column q of b, from the row `first` on."""
    add = lambda i, total: [total + a[i, p] * b[i, q]]
    return code.for_range(first, a.shape[0], add, code.const(0, a.ref.dtype))[0]


def _transform_columns(code: Code, a: _Matrix, p: Index, q: Index, both: Callable) -> None:
    """Replace two columns by a function of them, row by row."""

    def one(i: Index) -> None:
        a[i, p], a[i, q] = both(a[i, p], a[i, q])

    code.for_range(0, a.shape[0], one)


def _sweeps(
    code: Code, n: int, block: Callable, rotated: list[_Matrix], negligible: Callable
) -> None:
    """Apply Jacobi rotations to pairs of columns of `rotated`, until every block is diagonal.

    `block(p, q)` is the symmetric matrix [[α, γ], [γ, β]], given as (α, β, γ).
    """

    def pair(p: Index, q: Index, changed: Value) -> list[Value]:
        def rotate() -> list[Value]:
            tau = (beta - alpha) / (2 * gamma)
            t = 1 / (abs(tau) + code.intrinsic("sqrt", 1 + tau * tau))
            t = code.intrinsic("copysign", t, tau)
            c = 1 / code.intrinsic("sqrt", 1 + t * t)
            for matrix in rotated:
                _transform_columns(
                    code, matrix, p, q, lambda x, y: (c * x - c * t * y, c * t * x + c * y)
                )
            return [code.const(True, BOOL)]

        alpha, beta, gamma = block(p, q)
        return code.if_then(abs(gamma) > negligible(alpha, beta), rotate, changed)

    def sweep(count: Value) -> list[Value]:
        row = lambda p, changed: code.for_range(
            p + 1, n, lambda q, changed: pair(p, q, changed), changed
        )
        changed = code.for_range(0, n - 1, row, code.const(False, BOOL))[0]
        return [changed & (count + 1 < _MAX_SWEEPS), count + 1]

    code.do_while(sweep, code.count(0))


def _sort(code: Code, values: ArrayRef, op: str, columns: list[_Matrix]) -> None:
    """An exchange sort, until no value is `op` an earlier one. The columns are permuted too."""

    def pair(p: Index, q: Index) -> None:
        def exchange() -> None:
            values[p], values[q] = values[q], values[p]
            for matrix in columns:
                _transform_columns(code, matrix, p, q, lambda x, y: (y, x))

        code.if_then(code.compare(op, values[q], values[p]), exchange)

    n = values.shape[0]
    code.for_range(0, n - 1, lambda p: code.for_range(p + 1, n, lambda q: pair(p, q)))


def _householder(code: Code, a: _Matrix, taus: Callable, q: _Matrix, one: Value) -> None:
    """Overwrite a with R and the reflectors, as LAPACK's geqrf does, and form Q.

    `taus(k)` is the index in a's array for the k-th reflector's coefficient.
    """
    (m, n), count = a.shape, min(a.shape)

    def reflect(k: Index, b: _Matrix, j: Index) -> None:
        """Apply I − τvvᵀ to a column, where v is 1 and then the rest of a's column k."""
        weight = a.ref[taus(k)] * (b[k, j] + _dot(code, k + 1, a, k, b, j))
        b[k, j] = b[k, j] - weight
        code.for_range(k + 1, m, lambda i: b.__setitem__((i, j), b[i, j] - weight * a[i, k]))

    def column(k: Index) -> None:
        alpha, rest = a[k, k], _dot(code, k + 1, a, k, a, k)
        beta = -code.intrinsic("copysign", code.intrinsic("sqrt", alpha * alpha + rest), alpha)
        done = rest < np.finfo(alpha.dtype).tiny
        a[k, k] = code.select(done, alpha, beta)
        a.ref[taus(k)] = code.select(done, 0, (beta - alpha) / beta)
        scale = code.select(done, 0, 1 / (alpha - beta))
        code.for_range(k + 1, m, lambda i: a.__setitem__((i, k), a[i, k] * scale))
        code.for_range(k + 1, n, lambda j: reflect(k, a, j))

    code.for_range(0, count, column)
    q.set_identity(one)
    backward = lambda i: code.for_range(0, q.shape[1], lambda j: reflect(count - 1 - i, q, j))
    code.for_range(0, count, backward)


def _qr(
    code: Code, _: object, given: ArrayRef, scratch: ArrayRef, factored: ArrayRef, q: ArrayRef
) -> None:
    a = _row_major(scratch, _as_matrix(given).shape)
    size, one = _copy_scaled(code, _as_matrix(given), a)
    _householder(code, a, lambda k: k + a.shape[0] * a.shape[1], _as_matrix(q), one)
    _as_matrix(factored).fill(lambda i, j: a[i, j] * size)


def _eigh(
    code: Code, _: object, given: ArrayRef, scratch: ArrayRef, vectors: ArrayRef, values: ArrayRef
) -> None:
    """It reads the lower triangle."""
    a, v, n = _row_major(scratch, _as_matrix(given).shape), _as_matrix(vectors), given.shape[0]
    lower = lambda i, j: code.count(i) > code.count(j)
    a.fill(lambda i, j: code.select(lower(i, j), given[i, j], given[j, i]))
    size, one = _copy_scaled(code, a, a)
    v.set_identity(one)
    # The largest entry is 1, so an entry under this moves no eigenvalue by more than rounding.
    negligible = np.finfo(given.dtype).eps / n
    block = lambda p, q: (a[p, p], a[q, q], a[p, q])
    _sweeps(code, n, block, [a, a.T, v], lambda *_: negligible)
    code.for_range(0, n, lambda i: values.__setitem__(i, a[i, i] * size))
    _sort(code, values, "lt", [v])


def _svd(
    code: Code, _: object, given: ArrayRef, scratch: ArrayRef, values: ArrayRef, *factors: ArrayRef
) -> None:
    """The columns of a tall A are rotated until they are orthogonal: AV = UΣ."""
    tall = given.shape[0] >= given.shape[1]
    source = _as_matrix(given) if tall else _as_matrix(given).T
    a, (m, n) = _row_major(scratch, source.shape), source.shape
    size, one = _copy_scaled(code, source, a)
    sides = (
        [_as_matrix(factors[0]), _as_matrix(factors[1]).T][:: 1 if tall else -1] if factors else []
    )
    for v in sides[1:]:
        v.set_identity(one)
    info, sqrt = np.finfo(given.dtype), lambda x: code.intrinsic("sqrt", x)
    block = lambda p, q: [_dot(code, 0, a, i, a, j) for i, j in ((p, p), (q, q), (p, q))]
    # The second term ends the rotations of columns that are zero up to rounding.
    negligible = lambda alpha, beta: info.eps * m**0.5 * sqrt(alpha) * sqrt(beta) + info.eps**4
    _sweeps(code, n, block, [a, *sides[1:]], negligible)
    code.for_range(0, n, lambda j: values.__setitem__(j, sqrt(_dot(code, 0, a, j, a, j)) * size))
    _sort(code, values, "gt", [a, *sides[1:]])
    if sides:
        # QR gives orthonormal columns also where Σ is 0. Its R is Σ, but for the signs.
        u = sides[0]
        _householder(code, a, lambda k: k + m * n, u, one)
        signed = lambda i, j: code.select(a[j, j] < 0, -u[i, j], u[i, j])
        _Matrix(u.ref, (m, n), u.place).fill(signed)


def _eig(*_: object) -> None:
    raise CannotLower("the eigenvalues of an unsymmetric matrix")


ROUTINES: dict[str, Callable[..., None]] = {"eigh": _eigh, "eig": _eig, "svd": _svd, "qr": _qr}
