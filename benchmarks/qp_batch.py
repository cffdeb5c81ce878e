"""A batch of QPs with 30 variables, against cvxpy with Clarabel and against qpax."""

import argparse

import cvxpy as cp
import jax
import numpy as np
import qpax
from _timing import header, row, timed

import neurodyn as nd

N, M, P = 30, 5, 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    count = parser.parse_args().count
    jax.config.update("jax_enable_x64", True)

    # Each QP is built around a known answer, with its own matrices.
    rng = np.random.default_rng(0)
    root, A, G = (rng.normal(size=(count, rows, N)) for rows in (2 * N, M, P))
    Q, x, lam = root.mT @ root / N, rng.normal(size=(count, N)), rng.normal(size=(count, M))
    active, size = np.arange(P) < P // 3, rng.uniform(0.1, 1, (count, P))
    q = -np.matvec(Q, x) - np.vecmat(lam, A) - np.vecmat(size * active, G)
    b, h = np.matvec(A, x), np.matvec(G, x) + size * ~active

    def clarabel() -> np.ndarray:
        """The time inside Clarabel is summed too, to set cvxpy's overhead apart."""
        answers, inner[0] = [], 0.0
        for i in range(count):
            z = cp.Variable(N)
            cost = cp.Minimize(cp.quad_form(z, cp.psd_wrap(Q[i])) / 2 + q[i] @ z)
            problem = cp.Problem(cost, [A[i] @ z == b[i], G[i] @ z <= h[i]])
            problem.solve(solver=cp.CLARABEL)
            answers.append(z.value)
            inner[0] += problem.solver_stats.solve_time
        return np.array(answers)

    inner = [0.0]
    ours = jax.jit(jax.vmap(lambda *data: nd.solve(nd.QuadraticProgram(*data), tol=1e-8).x))
    peer = jax.jit(jax.vmap(lambda *data: qpax.solve_qp(*data, solver_tol=1e-8)[0]))
    # Small batches, since jaxlib's LAPACK calls can deadlock on large ones.
    pieces = [[part[i : i + 5] for part in (Q, q, A, b, G, h)] for i in range(0, count, 5)]
    runs = {
        "neurodyn": timed(lambda: ours(Q, q, G, h, A, b)),
        "cvxpy with Clarabel": timed(clarabel, 0),
        "qpax": timed(lambda: np.concatenate([np.asarray(peer(*piece)) for piece in pieces])),
    }
    header(
        "solver",
        "ms a QP",
        "against neurodyn",
        "first call, s",
        "median error in x",
        "fraction within 1e-5",
    )
    for name, run in runs.items():
        error = np.abs(run.result - x).max(1)
        ratio = run.later / runs["neurodyn"].later
        row(
            name,
            f"{1e3 * run.later / count:.2f}",
            f"{ratio:.2f}×",
            f"{run.first:.1f}",
            f"{np.nanmedian(error):.0e}",
            f"{(error < 1e-5).mean():.1%}",
        )
    print(f"\nInside Clarabel itself: {1e3 * inner[0] / count:.2f} ms a QP.")


if __name__ == "__main__":
    main()
