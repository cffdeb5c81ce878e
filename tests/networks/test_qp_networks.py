import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import qp_answer, random_qp

import neurodyn as nd
from neurodyn.solving._newton_path import PrimalDualPoint, QPEquations, ScaledQP

EIGHT = [
    nd.FischerBurmeister,
    nd.KennedyChua,
    nd.Lagrange,
    nd.SquaredMultiplier,
    nd.PrimalDual,
    nd.KKTMerit,
    nd.AugmentedLagrangian,
    nd.ComplementarityNewton,
]
each = pytest.mark.parametrize("cls", EIGHT, ids=lambda cls: cls.__name__)
STARTS = np.random.default_rng(0).normal(size=(4, 5)) * 2


@pytest.mark.slow
@pytest.mark.sample(2)
@each
def test_agrees_with_clarabel(cls):
    for seed in range(8):
        data = random_qp(seed, p=0 if cls is nd.Lagrange else 4)
        x, _, lam, u = qp_answer(**data)
        if cls is nd.KennedyChua:
            results = [nd.solve(cls(nd.QuadraticProgram(**data), weight=w)) for w in (1e4, 1e5)]
            gaps = [np.abs(result.x - x).max() for result in results]
            assert_allclose(gaps[0] / gaps[1], 10, rtol=0.05)
            assert not results[0].success and "O(1/γ)" in results[0].message
        else:
            result = nd.solve(cls(nd.QuadraticProgram(**data)))
            assert result.success, (seed, result)
            found = np.r_[result.x, result.eq_multipliers, result.ineq_multipliers]
            assert_allclose(found, np.r_[x, lam, u], atol=2e-6)


@pytest.mark.sample(1)
@pytest.mark.slow
@each
def test_own_energy_falls(cls):
    qp = nd.QuadraticProgram(**random_qp(1, p=0 if cls is nd.Lagrange else 4))
    report = nd.check_lyapunov(cls(qp), STARTS, t1=20.0, samples=2_000)
    assert report.holds and report.left_out == 0, report


@pytest.mark.slow
def test_lagrange_claims_nothing_with_slacks():
    network = nd.Lagrange(nd.QuadraticProgram(**random_qp(1, n=2, m=0, p=1)))
    report = nd.check_lyapunov(network, STARTS[:, :2], t1=1.0, samples=0)
    assert report.left_out == 1 and not report.holds and report.counterexample is None


def test_fischer_burmeister_is_the_published_field_on_n_plus_p_states():
    data = random_qp(3)
    P, q, G, h, A, b = data.values()
    inverse = np.linalg.pinv(A)

    def energy(y):
        x, u = y[:5], y[5:]
        first = (np.eye(5) - inverse @ A) @ (P @ x + q + G.T @ u) + inverse @ (A @ x - b)
        second = u + h - G @ x - jnp.sqrt(u**2 + (h - G @ x) ** 2 + 0.01)
        return (first @ first + second @ second) / 2

    network = nd.FischerBurmeister(nd.QuadraticProgram(**data), gain=3.0, epsilon=0.01)
    state = network.init(STARTS[0])
    y, field = (np.concatenate(jax.tree.leaves(s)) for s in (state, network(0.0, state)))
    assert y.size == 9
    assert_allclose(field, -3 * jax.grad(energy)(y), atol=1e-10)


@pytest.mark.slow
def test_the_qp_solver_steps_along_the_newton_network():
    data = random_qp(4)
    network = nd.ComplementarityNewton(nd.QuadraticProgram(**data), rho=2.0, epsilon=0.25)
    state = nd.State(jnp.array(STARTS[0]), lam=jnp.array([1.0, -2]), u=jnp.array([0.1, 2, -1, 3]))
    system = ScaledQP(**data, signs=np.zeros(0), elasticity=0.0)
    parts = QPEquations(system, np.zeros(0, int)).directions(
        PrimalDualPoint(state.x, state.lam, state.u), 0.5
    )
    step = np.concatenate(parts[0]) + np.concatenate(parts[1])
    assert_allclose(2 * step, np.concatenate(jax.tree.leaves(network(0.0, state))), atol=1e-8)
    ts = np.linspace(0, 3, 7)
    energy = jax.vmap(network.lyapunov)(ts, nd.simulate(network, state, ts).states)
    assert_allclose(energy, energy[0] * np.exp(-4 * ts), rtol=1e-4)
