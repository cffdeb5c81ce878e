"""Gradient flow on ½ax², with noise: an Ornstein–Uhlenbeck process, whose moments are known."""

import diffrax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import neurodyn as nd

A, SIGMA = 2.0, 0.3
problem = nd.Problem(lambda x: A * x @ x / 2)
noisy = lambda mu=1.0, sigma=SIGMA: nd.Noisy(nd.GradientProjection(problem, mu), sigma)


def test_the_gain_of_least_variance():
    """The variance σ²·dt/(1 − (1 − μ·a·dt)²) is least at μ = 1/(a·dt), where it is σ²·dt."""
    first, again, other = (nd.tune(noisy(), [[1.0]], 5.0, 0.1, key=key) for key in (0, 0, 1))
    assert np.array_equal(first.history, again.history)
    assert not np.array_equal(first.history, other.history)
    for result in first, other:
        assert_allclose(result.gains["network.mu"], 5, rtol=0.03)
        assert_allclose(result.history[-100:].mean(), np.log(SIGMA**2 * 0.1) / 2, atol=0.03)
    assert first.network.sigma == SIGMA and "Noisy GradientProjection" in repr(first)


@pytest.mark.slow
def test_effort_is_that_of_the_drift():
    mus, square, effort = np.linspace(0.1, 40, 4000), 1.0, 0.0
    for _ in range(200):
        effort = effort + (mus * A) ** 2 * square * 0.01
        square = (1 - mus * A * 0.01) ** 2 * square + SIGMA**2 * 0.01
    result = nd.tune(noisy(), [[1.0]], 2.0, 0.01, effort=0.1)
    best = mus[np.argmin(np.log(square) / 2 + 0.1 * effort)]
    assert_allclose(result.gains["network.mu"], best, rtol=0.03)
    _, before, after = result._curves
    assert np.isfinite(after).all() and (np.diff(before) > 0).any()


@pytest.mark.slow
def test_without_dt_the_noise_is_continuous():
    """From 0, x² has the mean σ²(1 − exp(−2rt))/2r with r = μa. The effort is r²∫x² dt."""
    starts, fading = np.zeros((500, 1)), 1 - np.exp(-2 * A)
    result = nd.tune(noisy(), starts, 1.0, effort=0.5, steps=1, loss=lambda _, x: x @ x)
    variance, effort = SIGMA**2 * fading / (2 * A), SIGMA**2 * A / 2 * (1 - fading / (2 * A))
    assert_allclose(result.history[0], variance + 0.5 * effort, rtol=0.07)


@pytest.mark.slow
def test_a_matrix_gain_under_noise():
    """The covariance is σ²·dt·ΣRᵏRᵏᵀ with R = I − dt·M·P, which is least at R = 0."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    P, starts = turn * [0.1, 0.3, 1] @ turn.T, np.random.default_rng(1).normal(size=(8, 3))
    network = nd.GradientProjection(nd.QuadraticProgram(P, np.zeros(3)), np.eye(3))
    gain = nd.tune(nd.Noisy(network, 0.01), starts, 20.0, 1.0).gains["network.mu"]
    covariance = solve_discrete_lyapunov(np.eye(3) - gain @ P, np.eye(3))
    assert_allclose(np.trace(P @ covariance @ P), np.trace(P @ P), rtol=0.02)


def test_an_ordinary_solver_is_refused():
    with pytest.raises(TypeError, match="With noise"):
        nd.tune(noisy(), [[1.0]], 1.0, effort=1.0, solver=diffrax.Tsit5())
