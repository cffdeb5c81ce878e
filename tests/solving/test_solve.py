"""`solve` with a given network, as a JAX function and with diffrax's solvers."""

import diffrax
import jax
import jax.numpy as jnp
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
