"""On ½xᵀPx + qᵀx, Euler steps of dt end at the answer at once when the gain is P⁻¹/dt."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd

pytestmark = pytest.mark.filterwarnings("error")


def hessian(n, condition):
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(n, n)))[0]
    return turn * np.geomspace(1 / condition, 1, n) @ turn.T


def tuned(P, starts=12, gain=None, **options):
    n = len(P)
    problem = nd.QuadraticProgram(P, P @ np.arange(n))
    network = nd.GradientProjection(problem, np.eye(n) if gain is None else gain)
    starts = np.random.default_rng(2).normal(size=(starts, n)) if np.isscalar(starts) else starts
    return nd.tune(network, starts, 10.0, 0.5, **options)


@pytest.mark.parametrize("condition, unit", [(1e3, 1.0), (1e6, 1.0), (1e3, 1e6), (1e3, 1e-6)])
def test_a_matrix_gain_becomes_the_inverse_hessian(condition, unit):
    P = unit * hessian(7, condition)
    result = tuned(P)
    # Rounding in the residual fixes the gain only to the condition number times as much.
    assert_allclose(0.5 * result.gains["mu"] @ P, np.eye(7), atol=1e-11 * condition)
    assert len(result.history) == 301 and "held-out" not in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("n, starts", [(30, 30), (7, 2)])
def test_many_variables_or_few_starts(n, starts):
    P = hessian(n, 1e3)
    assert_allclose(0.5 * tuned(P, starts).gains["mu"] @ P, np.eye(n), atol=1e-6)


@pytest.mark.slow
def test_single_precision():
    P = hessian(7, 1e3)
    with jax.enable_x64(False):
        assert_allclose(0.5 * tuned(P).gains["mu"] @ P, np.eye(7), atol=1e-2)


def test_a_first_gain_that_overflows_is_lowered():
    P = hessian(7, 1e3)
    assert_allclose(0.5 * tuned(P, gain=1e3 * np.eye(7)).gains["mu"] @ P, np.eye(7), atol=1e-6)


def test_a_bad_start_is_left_out():
    P, starts = hessian(7, 1e3), np.random.default_rng(2).normal(size=(12, 7))
    starts[3] = np.nan
    assert_allclose(0.5 * tuned(P, starts).gains["mu"] @ P, np.eye(7), atol=1e-6)


@pytest.mark.slow
def test_a_vector_gain_and_its_bounds():
    curvatures = np.array([1e-3, 0.1, 1.0])
    P, ones = np.diag(curvatures), np.ones(3)
    assert_allclose(tuned(P, gain=ones).gains["mu"], 2 / curvatures, rtol=1e-8)
    assert_allclose(tuned(P, gain=ones, bounds=(0, 500)).gains["mu"][0], 500)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 2, 40])
def test_steps_and_bounds_keep_their_meaning(steps):
    result = tuned(hessian(7, 1e3), steps=steps, bounds=(0.5, 50))
    values = np.linalg.eigvalsh(result.gains["mu"])
    assert len(result.history) == steps + 1 and result.history.min() < result.history[0]
    assert values[0] >= 0.5 * (1 - 1e-12) and values[-1] <= 50 * (1 + 1e-12)


@pytest.mark.slow
def test_members_whose_hessians_differ():
    """For the Hessians P/2 and 3P/2, the gain P⁻¹ halves every error at each step."""
    P, starts = hessian(4, 1e3), np.random.default_rng(2).normal(size=(24, 4))
    family = [nd.QuadraticProgram(k * P, np.zeros(4)) for k in (0.5, 1.5)]
    network = nd.GradientProjection(family[0], np.eye(4))
    result = nd.tune(network, starts, 20.0, 1.0, family=family, holdout=0)
    assert result.history.min() < 20 * np.log(0.5)
    assert np.linalg.eigvals(1.5 * result.gains["mu"] @ P).real.max() < 2


@pytest.mark.slow
def test_a_field_with_no_forward_derivative():
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, slope: (slope,))

    class _Flow(nd.GradientProjection):
        def __call__(self, t, x, args=None):
            return -same(self.mu * x)

    network = _Flow(nd.Problem(lambda x: x @ x / 2), jnp.array([0.1, 0.2]))
    assert_allclose(nd.tune(network, [[1.0, 1.0]], 1.0, 0.5).gains["mu"], 2, rtol=0.02)
