"""A function that captures a NumPy array, used in float32 and by what computes in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import neurodyn as nd


@pytest.mark.slow
def test_scipy_method_between_float32_runs():
    centre = np.array([1000.00003, 1])
    objective = lambda x: (x - centre) @ (x - centre)
    traces = []
    users_own = jax.jit(lambda x: (traces.append(1), x)[1])
    with jax.enable_x64(False):
        network = nd.GradientProjection(nd.Problem(objective))
        run = lambda: users_own(nd.simulate(network, [999.0, 0], [20.0]).x[-1])
        assert np.allclose(run(), centre, atol=1e-3)
        nd.tune(network, [[999.0, 0]], 0.2, 0.1, steps=1)
        found = minimize(objective, [999.0, 0], method=nd.scipy_method)
        assert np.allclose(found.x, centre, rtol=0, atol=1e-7)
        assert np.allclose(run(), centre, atol=1e-3)
        assert objective(jnp.ones(2)).dtype == np.float32
    assert len(traces) == 1, "JAX's caches were cleared"
