"""The lasso, beside scikit-learn's coordinate descent."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from _timing import header, in_turns, row
from jax.experimental.sparse import BCOO
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import neurodyn as nd


def misfit(x: jax.Array, A: Any, b: jax.Array) -> jax.Array:
    return jnp.mean((A @ x - b) ** 2) / 2


def cases() -> Iterator[tuple[str, Any, np.ndarray]]:
    A, b = load_diabetes(return_X_y=True)
    yield "diabetes", A, b - b.mean()
    rng = np.random.default_rng(0)
    dense = np.asfortranarray(rng.normal(size=(500, 2_000)))
    sparse = scipy.sparse.random_array(
        (25_000, 100_000), density=4e-4, format="csc", rng=rng, data_sampler=rng.normal
    )
    for name, A in (("dense", dense), ("sparse", sparse)):
        x = rng.normal(size=A.shape[1]) * (rng.random(A.shape[1]) < 0.02)
        yield name, A, A @ x + 0.01 * rng.normal(size=A.shape[0])


def compare(name: str, A: Any, b: np.ndarray) -> None:
    alpha = 0.02 * np.abs(A.T @ b).max() / len(b)
    fit = lambda tol: Lasso(alpha, fit_intercept=False, tol=tol, max_iter=10**6).fit(A, b).coef_
    best = fit(1e-14)
    held = BCOO.from_scipy_sparse(A) if scipy.sparse.issparse(A) else jnp.asarray(A)
    problem = nd.Problem(misfit, args=(held, b), regularizer=nd.prox.L1(alpha))
    ours, theirs = in_turns(lambda: nd.solve(problem, 0 * best), lambda: fit(1e-10), repeats=3)
    assert ours.result.success, ours.result
    x = np.asarray(ours.result.x)
    error = lambda x: f"{np.abs(x - best).max() / np.abs(best).max():.0e}"
    row(
        f"{name}, {A.shape[0]:,} × {A.shape[1]:,}",
        f"{np.count_nonzero(x):,}",
        "yes" if ((x == 0) == (best == 0)).all() else "no",
        f"{1e3 * ours.later:,.1f}",
        f"{1e3 * theirs.later:,.1f}",
        f"{ours.later / theirs.later:.1f}×",
        f"{error(x)}; {error(theirs.result)}",
        f"{ours.first - ours.later:.0f} s",
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    times = ("solve, ms", "scikit-learn, ms", "ratio")
    header("problem", "non-zeros", "same zeros", *times, "errors in x", "first call adds")
    for case in cases():
        compare(*case)


if __name__ == "__main__":
    main()
