"""Small linear systems, as formulas that are undefined only where the matrix is singular.

They use Cramer's rule. Gaussian elimination would be undefined wherever a pivot may vanish, and
pivoting would add branches that an enclosure cannot decide.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy

from ._formula import ONE, ZERO, Formula, bare, combine, given, guards_of, inner, power, undefined

Matrix = Sequence[Sequence[Formula]]

# Cramer's rule on n unknowns has about n·2ⁿ products.
MAX_UNKNOWNS = 8


def solve(matrix: Matrix, rhs: Sequence[Formula]) -> list[Formula]:
    """Several right-hand sides arrive as one block-diagonal system, so it is solved by blocks."""
    linked = np.array([[bare(entry) is not ZERO for entry in row] for row in matrix])
    count, labels = scipy.sparse.csgraph.connected_components(linked, directed=False)
    x: dict[int, Formula] = {}
    for block in (np.flatnonzero(labels == label).tolist() for label in range(count)):
        rows = [[matrix[i][j] for j in block] + [rhs[i]] for i in block]
        x.update(zip(block, _solve_block(rows), strict=True))
    guards = guards_of(entry for row in (*matrix, rhs, x.values()) for entry in row)
    return [given(x[i], guards) for i in range(len(rhs))]


def _solve_block(rows: list[list[Formula]]) -> list[Formula]:
    """Each row ends with its right-hand side. Nonzero constant pivots are eliminated first."""
    n = len(rows)
    fixed = [(i, j) for i in range(n) for j in range(n) if bare(rows[i][j]).op == "number"]
    i, j = max(fixed, key=lambda at: abs(bare(rows[at[0]][at[1]]).data), default=(None, 0))
    if i is None or bare(rows[i][j]) is ZERO:
        return _cramer(rows)
    without = lambda items, k: items[:k] + items[k + 1 :]
    lead = [entry / rows[i][j] for entry in without(rows[i], j)]
    less = lambda row: [a - row[j] * b for a, b in zip(without(row, j), lead, strict=True)]
    x = _solve_block([less(row) for row in without(rows, i)])
    return [*x[:j], lead[-1] - inner(lead[:-1], x), *x[j:]]


def _cramer(rows: list[list[Formula]]) -> list[Formula]:
    n = len(rows)
    if n > MAX_UNKNOWNS:
        return [undefined(f"a linear solve has over {MAX_UNKNOWNS} coupled unknowns")] * n

    @functools.cache
    def minor(columns: tuple[int, ...]) -> Formula:
        """The determinant of these columns, in as many of the first rows."""
        last = len(columns) - 1
        parts = [
            rows[last][column] * minor(columns[:k] + columns[k + 1 :])
            for k, column in enumerate(columns)
        ]
        return combine([(-1) ** (last + k) for k in range(last + 1)], parts) if parts else ONE

    without = lambda j: minor(tuple(k for k in range(n + 1) if k != j))
    return [without(j) / without(n) * (-1) ** (n - 1 - j) for j in range(n)]


def substitute(lower: Matrix, rhs: Sequence[Formula], unit: bool) -> list[Formula]:
    x: list[Formula] = []
    for i, row in enumerate(lower):
        x.append((rhs[i] - inner(row[:i], x)) / (ONE if unit else row[i]))
    return x


def cholesky(matrix: Matrix) -> list[list[Formula]]:
    factor: list[list[Formula]] = []
    for i, row in enumerate(matrix):
        own = substitute(factor, row, unit=False)
        factor.append([*own, power(row[i] - inner(own, own), ONE / 2)])
    return [row + [ZERO] * (len(matrix) - len(row)) for row in factor]
