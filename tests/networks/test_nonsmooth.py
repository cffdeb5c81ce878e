import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import clarabel

import neurodyn as nd

deviation = nd.examples.load("least-deviation")


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("name", ["nonsmooth-exp", "nonsmooth-cos", "least-deviation"])
def test_every_start_reaches_the_answer(name):
    example = nd.examples.load(name)
    result = nd.study(example.network, example.starts(0, 256), example.t1)
    assert result.success.all() and np.median(result.steps) < 2_000 and result.lyapunov.holds
    assert_allclose(result.x - example.x, 0, atol=1e-6)
    assert_allclose(result.objective, example.objective, atol=1e-6)
    if example.x.size == 3:
        assert len(nd.plot.study(result).axes[3].lines) > 10
        plt.close("all")


@pytest.mark.slow
def test_multipliers():
    example = nd.examples.load("nonsmooth-exp")
    result = nd.solve(example.problem, example.x0)
    assert result.network == "SubgradientInclusion" and result.kind == "minimum"
    assert_allclose(result.ineq_multipliers, [0, 0, 0.067369, 0], atol=1e-6)
    assert_allclose(nd.solve(deviation.network, deviation.x0).ineq_multipliers, [1.44], atol=1e-5)


@pytest.mark.slow
def test_the_published_weight_fails_and_says_so():
    network = nd.SubgradientInclusion(deviation.problem, weight=1.0)
    result = nd.solve(network, deviation.x0)
    assert result.status == "infeasible" and "weight" in result.message
    assert_allclose(result.x, [-17 / 12, 7 / 12, 5 / 6], atol=1e-6)
    assert set(nd.study(network, deviation.starts(0, 2), 40.0, diagnostics=False).status) == {
        "infeasible"
    }


@pytest.mark.slow
def test_the_default_weight_at_any_scale():
    p = deviation.problem
    functions = (lambda x, s: s * p.objective(x), lambda x, s: p.eq(x), lambda x, s: p.ineq(x))
    for scale in 1e-3, 1.0, 1e3:
        problem = nd.Problem(*functions, args=(scale,))
        for subject in nd.SubgradientInclusion(problem), problem:
            for start in deviation.starts(1, 4):
                result = nd.solve(subject, start)
                assert result.success, (scale, result)
                assert_allclose(result.x, [-1, 1, 0], atol=1e-6)


@pytest.mark.parametrize("options, atol", [({}, 3e-2), (dict(smoothing=0, epsilon=1e-7), 1e-5)])
def test_sliding_along_a_kink(options, atol):
    """On Σx = 1 the field is −Π(sign x₁, 2 sign x₂, 0), until x₂ and then x₁ stick at zero."""
    problem = nd.Problem(lambda x: jnp.abs(x[0]) + 2 * jnp.abs(x[1]), eq=lambda x: x.sum() - 1)
    ts = np.linspace(0, 8, 81)
    x = nd.simulate(nd.SubgradientInclusion(problem, **options), [2, 1, -2], ts).x
    x1, x2 = np.clip(2 - (ts - 1) / 2, 0, 2), np.maximum(1 - ts, 0)
    assert_allclose(x, np.c_[x1, x2, 1 - x1 - x2], atol=atol)


@pytest.mark.slow
def test_finite_time_is_not_a_rate():
    problem = nd.Problem(lambda x: jnp.abs(x[0] - 1) + 2 * jnp.abs(x[1]))
    result = nd.study(
        nd.SubgradientInclusion(problem), np.random.default_rng(0).normal(size=(8, 2))
    )
    assert (
        result.success.all()
        and np.isnan(result.rate).all()
        and set(result.decay) == {"finite time"}
    )


@pytest.mark.slow
def test_the_residual_decays_at_the_least_eigenvalue_not_the_greatest():
    least, greatest = np.linalg.eigvalsh([[3, 3], [3, 5]])
    residual = lambda t, state: sum(h**2 for h in deviation.problem.eq(state.x)) / 2
    check = lambda rate: nd.check_lyapunov(
        deviation.network, deviation.starts(0, 4), residual, 10.0, rate=2 * rate, samples=500
    )
    assert check(least).holds and not check(greatest).holds and not check(1.05 * least).holds


@pytest.mark.slow
def test_a_curved_equality_is_refused_by_the_network_and_solved_as_a_problem():
    problem = nd.Problem(
        lambda x: jnp.abs(x[0]) + 2 * jnp.abs(x[1]) - x[0] / 2, eq=lambda x: x @ x - 1
    )
    with pytest.raises(ValueError, match="not affine"):
        nd.solve(nd.SubgradientInclusion(problem), [1, 1])
    result = nd.solve(problem, [1, 0.3])
    assert result.success and result.network == "AugmentedLagrangian"
    assert_allclose(result.x, [1, 0], atol=1e-6)


FITS = {
    "lasso": (
        lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2 + 3 * jnp.linalg.norm(x, 1),
        lambda x, A, b: cp.sum_squares(A @ x - b) / 2 + 3 * cp.norm1(x),
    ),
    "deviation": (lambda x, A, b: jnp.abs(A @ x - b).sum(), lambda x, A, b: cp.norm1(A @ x - b)),
    "hinge": (
        lambda x, A, b: jax.nn.relu(1 - jnp.sign(b) * (A @ x)).sum() + x @ x / 2,
        lambda x, A, b: cp.sum(cp.pos(1 - cp.multiply(np.sign(b), A @ x))) + cp.sum_squares(x) / 2,
    ),
    "minimax": (
        lambda x, A, b: jnp.max(jnp.abs(A @ x - b)),
        lambda x, A, b: cp.norm_inf(A @ x - b),
    ),
}


@pytest.mark.slow
@pytest.mark.sample(2)
@pytest.mark.parametrize("n", [5, 50])
@pytest.mark.parametrize("name", FITS)
def test_fits_agree_with_clarabel(name, n):
    ours, theirs = FITS[name]
    for seed in range(3):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(3 * n, n))
        b = A @ (rng.normal(size=n) * (rng.random(n) < 0.5)) + rng.normal(size=3 * n)
        result = nd.solve(nd.Problem(ours, args=(A, b)), np.zeros(n))
        assert result.success, result
        assert result.objective == pytest.approx(
            clarabel(theirs(cp.Variable(n), A, b)), rel=1e-6, abs=1e-6
        )


def test_a_norm_at_zero():
    objective = lambda x, a: jnp.linalg.norm(x) + jnp.sum((x - a) ** 2) / 2
    answer = lambda a: nd.solve(nd.Problem(objective, args=(a,)), [0, 0])
    for a, x in ([3.0, 4], [2.4, 3.2]), ([0.3, 0.4], [0, 0]):
        result = answer(np.array(a))
        assert result.success
        assert_allclose(result.x, x, atol=1e-6)


@pytest.mark.slow
def test_bounds_infeasibility_and_gradients_with_kinks():
    objective = lambda x, a, least: jnp.abs(x).sum() + jnp.sum((x - a) ** 2) / 2
    ineq = lambda x, a, least: least - x.sum()
    answer = lambda a, least: nd.solve(
        nd.Problem(objective, None, ineq, (-4, 4), (a, least)), np.zeros(3)
    )
    a = np.array([3, 0.5, 9])
    assert_allclose(answer(a, 0.0).x, [2, 0, 4], atol=1e-6)
    assert answer(a, 13.0).status == "infeasible"
    assert_allclose(jax.jacrev(lambda a: answer(a, 0.0).x)(a), np.diag([1, 0, 0]), atol=1e-6)


@pytest.mark.slow
def test_a_kink_made_with_where_says_how_to_rewrite_it():
    problem = nd.Problem(lambda x: jnp.where(x[0] > 0.3, x[0] - 0.3, 0.6 - 2 * x[0]) + x[1] ** 2)
    result = nd.solve(problem, [1, 1])
    assert not result.success and "jnp.where" in result.message and "jnp.abs" in result.message


@pytest.mark.slow
def test_a_wide_smoothing_is_no_success():
    problem = nd.Problem(lambda x: jnp.abs(x[0]) + (x[0] - 0.25) ** 2)
    assert not nd.solve(nd.SubgradientInclusion(problem, epsilon=0.01), [1]).success
