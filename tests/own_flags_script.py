"""A user's script: each kind of work once, printed as JSON. `test_own_flags.py` runs it."""

import json

import jax
import jax.numpy as jnp
import numpy as np

import neurodyn as nd

rosenbrock = nd.Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
M = np.array([[2.0, 1.0], [1.0, 3.0]])


def factorising(x):
    """Makes LAPACK calls of its own. Each term is least at (1, 2)."""
    d = x - jnp.array([1.0, 2.0])
    return d @ jnp.linalg.solve(M, d) + jnp.linalg.cholesky(M + jnp.outer(d, d))[0, 0]


def answer(result):
    return jnp.where(result.success, result.x, jnp.nan)


def solve():
    return answer(nd.solve(rosenbrock, [-1.2, 1.0]))


def solve_under_jit():
    return answer(jax.jit(lambda x0: nd.solve(rosenbrock, x0))(jnp.array([-1.2, 1.0])))


def solve_with_own_lapack():
    return answer(nd.solve(nd.Problem(factorising), [0.0, 0.0]))


def own_lapack_after_solve():
    def both(q):
        result = nd.solve(nd.QuadraticProgram(M, q))
        return jnp.linalg.solve(M, result.x), result

    return jax.jit(both)(-M @ M @ np.array([1.0, 2.0]))[0]


def qp():
    return answer(nd.solve(nd.QuadraticProgram(M, [-1, 2], bounds=(0, None))))


def qp_derivative():
    x = lambda q: nd.solve(nd.QuadraticProgram(M, q)).x
    return jax.jit(jax.jacrev(x))(jnp.ones(2))


def study(backend="native"):
    starts = np.random.default_rng(0).uniform(0.5, 2, (8, 2))
    result = nd.study(nd.GradientProjection(nd.Problem(factorising)), starts, backend=backend)
    return np.where(result.success[:, None], result.x, np.nan)


def study_on_xla():
    return study("xla")


def tuning():
    bowl = nd.Problem(lambda x: (x[0] ** 2 + 10 * x[1] ** 2) / 2)
    starts = np.random.default_rng(0).normal(size=(16, 2))
    return nd.tune(nd.GradientProjection(bowl, 0.1), starts, 4.0, dt=0.1).network.mu


def frontier():
    market = nd.portfolio.Market([0.05, 0.10], np.diag([0.01, 0.04]))
    return nd.portfolio.frontier(market, [0.07, 0.09]).weights


JOBS = (
    solve,
    solve_under_jit,
    solve_with_own_lapack,
    own_lapack_after_solve,
    qp,
    qp_derivative,
    study,
    study_on_xla,
    tuning,
    frontier,
)

if __name__ == "__main__":
    found = {"precision": jnp.zeros(()).dtype.name}
    for job in JOBS:
        try:
            found[job.__name__] = np.asarray(job()).tolist()
        except jax.errors.JaxRuntimeError as error:
            found[job.__name__] = str(error)
    print(json.dumps(found))
