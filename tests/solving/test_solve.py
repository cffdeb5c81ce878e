"""`solve` with a given network, as a JAX function and with diffrax's solvers."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd

cubic = nd.examples.load("cubic-sphere")
MINIMUM = (-0.5159686241, 0.8566074824, 0)


def test_solve_is_ordinary_jax(compiled):
    objective = lambda x, b: x[0] ** 2 + 3 * x[1] ** 2
    eq = lambda x, b: x.sum() - b
    answer = lambda b, mu=1.0: (
        nd.solve(nd.GradientProjection(nd.Problem(objective, eq, args=(b,)), mu), [0, 1]).x
    )
    answer(1.0)
    compiled.clear()
    assert_allclose(answer(2.0, mu=3.0), [1.5, 0.5], atol=1e-8)
    assert not compiled
    assert_allclose(
        jax.jit(jax.vmap(jax.jacrev(answer)))(jnp.array([1.0, 4.0])), [[0.75, 0.25]] * 2
    )


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Kvaerno5()])
def test_solve_takes_diffrax_solvers(solver):
    assert_allclose(nd.solve(cubic.network, [2, 2, 0], solver=solver).x, MINIMUM, atol=1e-8)


def test_the_kkt_residual_is_the_textbook_figure():
    """A loose tolerance leaves a residual well above rounding, which the formula must match."""
    a, upper = np.array([[3.0, 1], [-2, 4]]), 1.5
    eq, ineq = lambda x, a: x[0] - x[1] ** 2, lambda x, a: x @ x - 2

    @jax.jit
    @functools.partial(jax.vmap, in_axes=(0, None))
    def solve(a, tol):
        problem = nd.Problem(lambda x, a: jnp.sum((x - a) ** 2), eq, ineq, (None, upper), (a,))
        return nd.solve(problem, [-3.0, -2], tol)

    for tol in 0.3, 1e-8:
        found = solve(a, tol)
        x, lam, u, z = (
            found.x,
            found.eq_multipliers,
            found.ineq_multipliers,
            found.bound_multipliers,
        )
        gradient = 2 * (x - a) + lam * np.c_[[1, 1], -2 * x[:, 1]] + 2 * u * x + z
        h, g = x[:, :1] - x[:, 1:] ** 2, (x**2).sum(1, keepdims=True) - 2
        terms = np.c_[gradient, h, np.maximum(g, 0), np.minimum(u, -g), np.minimum(z, upper - x)]
        assert_allclose(found.kkt_residual, np.abs(terms).max(1), rtol=1e-6, atol=1e-14)
        assert ((found.kkt_residual > 1e-10) == (tol > 1e-8)).all()
