"""One trajectory: its gradient and its failures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd


def test_simulate_has_the_gradient_of_the_exact_flow():
    problem = nd.Problem(lambda x: x @ x / 2)
    end = lambda mu: nd.simulate(nd.GradientProjection(problem, mu), [3.0], [2.0]).x[0, 0]
    assert_allclose(jax.grad(end)(0.5), -6 * np.exp(-1), rtol=1e-6)


@pytest.mark.slow
def test_simulate_names_its_failures():
    network = nd.GradientProjection(nd.Problem(lambda x: -(x[0] ** 3), eq=lambda x: x[1] ** 2 - 1))
    starts = jnp.array([[-1.0, 1], [1, 1], [-1, 0], [jnp.nan, 1]])
    paths = jax.vmap(lambda x0: nd.simulate(network, x0, [0.1, 1.0]))(starts)
    assert list(paths.status) == ["finished", "diverged", "singular", "bad start"]
    assert_allclose(paths.x[1, :, 0], [1 / 0.7, np.nan], rtol=1e-6)
