"""Seeded problems, and their answers from Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np


def clarabel(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value


def random_qp(seed, n=5, m=2, p=4, rank=None):
    rng = np.random.default_rng(seed)
    root, inside = rng.normal(size=(rank or 2 * n, n)) / n**0.5, rng.uniform(-1, 1, n)
    A, G = rng.normal(size=(m, n)), rng.normal(size=(p, n))
    h = G @ inside + rng.uniform(0.1, 1, p)
    return dict(P=root.T @ root, q=2 * rng.normal(size=n), G=G, h=h, A=A, b=A @ inside)


def qp_answer(P, q, G, h, A, b, bounds=None):
    """x, f, and the multipliers of the equalities and of the inequalities."""
    x = cp.Variable(len(q))
    eq, ineq = [A @ x == b] if len(b) else [], [G @ x <= h] if len(h) else []
    box = [] if bounds is None else [x >= bounds[0], x <= bounds[1]]
    value = clarabel(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x, eq + ineq + box)
    return x.value, value, *(rows[0].dual_value if rows else np.zeros(0) for rows in (eq, ineq))


def feasible(example, count):
    """Starts moved onto the constraints by NumPy's own Newton steps."""
    x = np.array(example.starts(3, count))
    h = lambda x: jnp.atleast_1d(example.problem.eq(x, *example.problem.args))
    for _ in range(12):
        x -= (np.linalg.pinv(jax.vmap(jax.jacobian(h))(x)) @ jax.vmap(h)(x)[..., None])[..., 0]
    return x
