"""Batches of QPs, each with its own matrices, against qpax and Clarabel's own time, in CPU time."""

import argparse
import time

import clarabel
import jax
import numpy as np
import qpax
from _timing import header, in_turns, row
from scipy import sparse

import neurodyn as nd

# The variables, equalities and inequalities.
SIZES = ((5, 1, 5), (10, 2, 10), (30, 5, 30))
# jaxlib's LAPACK calls can deadlock on a batch with more work than this.
SERIAL_WORK = 190_000


def planted(count: int, n: int, m: int, p: int) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Each QP is built around a known answer."""
    rng = np.random.default_rng(0)
    root, A, G = (rng.normal(size=(count, rows, n)) for rows in (2 * n, m, p))
    P, x, lam = root.mT @ root / n, rng.normal(size=(count, n)), rng.normal(size=(count, m))
    active, size = np.arange(p) < p // 3, rng.uniform(0.1, 1, (count, p))
    q = -np.matvec(P, x) - np.vecmat(lam, A) - np.vecmat(size * active, G)
    return (P, q, G, np.matvec(G, x) + size * ~active, A, np.matvec(A, x)), x


def by_clarabel(*data: np.ndarray) -> tuple[np.ndarray, float]:
    """The answers, and the seconds that it reports."""
    settings, found = clarabel.DefaultSettings(), []
    settings.verbose = False
    for P, q, G, h, A, b in zip(*data, strict=True):
        cones = [clarabel.ZeroConeT(len(b)), clarabel.NonnegativeConeT(len(h))]
        upper, rows = sparse.csc_matrix(np.triu(P)), sparse.csc_matrix(np.r_[A, G])
        found.append(clarabel.DefaultSolver(upper, q, rows, np.r_[b, h], cones, settings).solve())
    return np.array([one.x for one in found]), sum(one.solve_time for one in found)


def compare(count: int, n: int, m: int, p: int) -> None:
    data, x = planted(count, n, m, p)
    solve = jax.jit(jax.vmap(lambda *data: nd.solve(nd.QuadraticProgram(*data), tol=1e-8)))
    peer = jax.jit(
        jax.vmap(lambda P, q, G, h, A, b: qpax.solve_qp(P, q, A, b, G, h, solver_tol=1e-8)[0])
    )
    piece = max(k for k in range(1, SERIAL_WORK // n**3 + 1) if count % k == 0)
    pieces = [[part[i : i + piece] for part in data] for i in range(0, count, piece)]
    ours, theirs = in_turns(
        lambda: solve(*data),
        lambda: np.concatenate([np.asarray(peer(*piece)) for piece in pieces]),
        repeats=7,
        clock=time.process_time,
    )
    answers, seconds = by_clarabel(*data)
    errors = (np.abs(found - x).max() for found in (ours.result.x, theirs.result, answers))
    row(
        f"{n}, {m}, {p}",
        f"{1e6 * ours.later / count:.1f}",
        *(f"{other / ours.later:.1f}×" for other in (theirs.later, seconds)),
        f"{ours.first:.1f}; {theirs.first:.1f}",
        "; ".join(f"{error:.0e}" for error in errors),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    count = parser.parse_args().count
    jax.config.update("jax_enable_x64", True)
    header(
        "variables, equalities, inequalities",
        "µs a QP",
        "faster than qpax",
        "than Clarabel",
        "first call, s: ours; qpax's",
        "worst error in x: ours; qpax's; Clarabel's",
    )
    for sizes in SIZES:
        compare(count, *sizes)


if __name__ == "__main__":
    main()
