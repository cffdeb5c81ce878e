import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import qp_answer, random_qp
from scipy.optimize import minimize

import neurodyn as nd

RNG = np.random.default_rng(0)


def test_the_safe_flow_is_the_small_qps_answer():
    data = random_qp(0, n=4, m=1, p=9)
    network = nd.SafeGradientFlow(nd.QuadraticProgram(**data), alpha=2.0)
    P, q, G, h, A, b = data.values()
    points = 2 * RNG.normal(size=(25, 4))
    for x, v in zip(points, jax.jit(jax.vmap(lambda x: network(0.0, x)))(points), strict=True):
        assert_allclose(
            v, qp_answer(np.eye(4), P @ x + q, G, 2 * (h - G @ x), A, 2 * (b - A @ x))[0], atol=1e-6
        )


@pytest.mark.slow
def test_the_safe_flow_stays_feasible():
    example = nd.examples.load("cubic-disc")
    problem = nd.Problem(
        example.problem.objective, ineq=example.problem.ineq, bounds=(None, [1, 0.8])
    )
    run = lambda x0: (
        nd.simulate(nd.SafeGradientFlow(problem, alpha=5.0), x0, np.linspace(0, 8, 800)).x
    )
    x = np.asarray(jax.vmap(run)(np.r_[RNG.uniform(-0.7, 0.7, (15, 2)), [[0, -1]]]))
    assert ((x**2).sum(-1) - 1).max() <= 1e-8 and x[..., 1].max() - 0.8 <= 1e-8
    assert_allclose(x[:, -1] - [-0.6, 0.8], 0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("power", [1.0, 0.5])
def test_zeroing_tracks_through_a_change_of_active_set(power):
    problem = nd.Problem(
        lambda x, t: (x[0] - jnp.sin(t)) ** 2, ineq=lambda x, t: x[0] - 0.5, time_varying=True
    )
    ts = np.linspace(2, 9, 100)
    x = nd.simulate(nd.Zeroing(problem, power=power), [3.0], ts).x
    assert_allclose(x[:, 0], np.minimum(np.sin(ts), 0.5), atol=1e-6)


@pytest.mark.slow
def test_the_arm_lags_without_its_time_derivative():
    arm = nd.examples.load("arm")
    ts, problem = np.linspace(2.5, 6, 8), arm.problem
    f, h = (
        jax.jit(jax.value_and_grad(problem.objective)),
        jax.jit(lambda x, t: jnp.stack(problem.eq(x, t))),
    )
    J = jax.jit(jax.jacobian(h))

    def optimum(t):
        constraint = dict(type="eq", fun=h, jac=J, args=(t,))
        value = lambda x: tuple(map(np.array, f(x, t)))
        return minimize(
            value, arm.x0, jac=True, constraints=constraint, method="SLSQP", tol=1e-15
        ).x

    gap = lambda network: np.abs(
        nd.simulate(network, arm.x0, ts).x - np.array([optimum(t) for t in ts])
    ).max()
    assert gap(arm.network) < 1e-6 and gap(nd.Zeroing(problem, feedforward=False)) > 1e-2
    result = nd.study(arm.network, arm.starts(0, 8), arm.t1)
    assert result.success.all() and result.lyapunov.holds
    assert_allclose(result.rate, 10, rtol=0.05)


@pytest.mark.slow
def test_fixed_time_settles_within_one_bound():
    # f is 1-strongly convex, so the bound is 1/(c₁α) + 1/(c₂β) = 4.
    problem = nd.Problem(
        lambda x: jnp.sum(jnp.array([0.5, 2]) * (x - 1) ** 2 + jnp.sqrt(1 + (x - 1) ** 2))
    )
    plain = nd.GradientProjection(problem)
    starts = np.outer(10.0 ** np.arange(7), [-1, 0.5])
    result = nd.study(nd.FixedTime(plain), starts, 4.0)
    assert result.success.all() and set(result.decay) == {"finite time"}
    assert_allclose(result.x, 1, atol=1e-8)
    assert not nd.study(plain, starts, 4.0).success[1:].any()
    with pytest.raises(ValueError, match="reads t"):
        nd.FixedTime(nd.ComplementarityNewton(nd.Problem(problem.objective, bounds=(0, 1)))).init(
            [0, 0]
        )
