import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from built_in import NETWORKS
from numpy.testing import assert_allclose
from oracles import clarabel
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import neurodyn as nd

lasso = nd.examples.load("lasso")
A, b = lasso.problem.args
soft = lambda v, cut: np.sign(v) * np.maximum(np.abs(v) - cut, 0)
misfit = lambda x, A, b: jnp.sum((A @ x.ravel() - b) ** 2) / 2
PROXIMAL = [nd.ProximalFlow, nd.LocallyCompetitive, nd.Extragradient, nd.ForwardBackwardForward]


def test_the_fields_are_the_equations():
    v, slope = jnp.array([1, -2, 0.3, 0, -0.01]), lambda x: A.T @ (A @ x - b)
    flow = nd.ProximalFlow(lasso.problem, 2.0, 0.1)
    assert_allclose(flow(0.0, v), 2 * (soft(v - 0.1 * slope(v), 0.05) - v), atol=1e-14)
    neurons, x = nd.LocallyCompetitive(lasso.problem, 2.0), soft(v, 0.5)
    assert_allclose(neurons(0.0, v), 2 * (x - v - slope(x)), atol=1e-14)
    assert_allclose(neurons.output(v), x)
    assert_allclose(neurons.output(neurons.init(v)), v)


def test_the_example_has_exact_zeros():
    found = nd.solve(lasso.problem, lasso.x0)
    assert found.success and found.kind == "minimum" and found.x[2:].tolist() == [0, 0, 0]
    assert_allclose([*found.x[:2], found.objective], [13 / 14, 13 / 14, 0.96428571], atol=1e-8)


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("cls", PROXIMAL, ids=lambda cls: cls.__name__)
def test_each_network_on_the_example(cls):
    network = cls(lasso.problem) if cls is nd.LocallyCompetitive else cls(lasso.problem, alpha=0.05)
    found, result = nd.solve(network, [1, 2, 3, -4, 5]), nd.study(network, lasso.starts(0, 40))
    assert found.success and result.success.all() and result.lyapunov.holds
    ends = np.vstack([found.x, result.x])
    assert_allclose(ends, [lasso.x] * 41, atol=1e-6)
    assert not ends[:, 2:].any()
    assert_allclose([found.objective, *result.objective], 27 / 28, atol=1e-8)
    # The two live columns have the Gram matrix [[5, 2], [2, 5]], whose least eigenvalue is 3.
    rate = {nd.ProximalFlow: 0.15, nd.LocallyCompetitive: 1}.get(cls, 0.15 * 0.85)
    (minimum,) = result.attractors
    assert_allclose([minimum.rate, minimum.predicted_rate], rate, rtol=0.02)


@pytest.mark.slow
def test_the_neurons_are_silent_under_their_threshold():
    path = nd.simulate(nd.LocallyCompetitive(lasso.problem), np.zeros(5), [0.01, 30])
    assert not path.x[0].any() and not path.x[1, 2:].any()
    assert_allclose(path.states[0], (1 - np.exp(-0.01)) * A.T @ b, rtol=1e-8)


def with_intercept(w, X, y):
    return jnp.mean((X @ w[1:] + w[0] - y) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("scaled", [True, False])
def test_diabetes_as_scikit_learn_fits_it(scaled):
    X, y = load_diabetes(return_X_y=True, scaled=scaled)
    for alpha in (0.01, 0.1, 1.0, 30.0):
        fit = Lasso(alpha, tol=1e-14, max_iter=10**6).fit(X, y)
        term = nd.prox.L1(np.r_[0, np.full(10, alpha)])
        found = nd.solve(nd.Problem(with_intercept, args=(X, y), regularizer=term), np.zeros(11))
        assert found.success
        assert_allclose(found.x, [fit.intercept_, *fit.coef_], atol=1e-6)
        assert ((found.x[1:] == 0) == (fit.coef_ == 0)).all()


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", ["bounded", "groups", "nuclear", "simplex", "capped"])
def test_the_other_terms_against_clarabel(name):
    rng, X = np.random.default_rng(0), cp.Variable((4, 3))
    A, b = rng.normal(size=(14, 12)), 2 * rng.normal(size=14)
    simplex, cap = [X >= 0, cp.sum(X) == 1], dict(ineq=lambda x, *_: x - 0.2)
    term, options, value, domain = {
        "bounded": (nd.prox.L1(2), dict(bounds=(-9, 0.2)), 2 * cp.sum(cp.abs(X)), [X <= 0.2]),
        "groups": (nd.prox.GroupL2(9), {}, 9 * cp.sum(cp.norm(X, 2, axis=1)), []),
        "nuclear": (nd.prox.Nuclear(7), {}, 7 * cp.normNuc(X), []),
        "simplex": (nd.prox.Simplex(), {}, 0, simplex),
        "capped": (nd.prox.Simplex(), cap, 0, [*simplex, X <= 0.2]),
    }[name]
    least = clarabel(cp.sum_squares(A @ cp.vec(X, order="C") - b) / 2 + value, domain)
    found = nd.solve(nd.Problem(misfit, args=(A, b), regularizer=term, **options), np.ones((4, 3)))
    assert found.success and found.kind == "minimum" and found.violation < 1e-9
    assert_allclose(found.x, X.value, atol=1e-5)
    assert_allclose(found.objective, least, rtol=1e-8)
    if name == "nuclear":
        assert np.linalg.matrix_rank(found.x) == np.linalg.matrix_rank(X.value, 1e-5) < 3
    elif name != "capped":
        assert ((found.x == 0) == (np.abs(X.value) < 1e-6)).all() and (found.x == 0).any()
    if name == "bounded":
        assert_allclose(found.bound_multipliers, domain[0].dual_value.ravel(), atol=1e-6)
        assert found.bound_multipliers.any()


def masked(X, seen, Y):
    return jnp.sum((seen * (X - Y)) ** 2) / 2


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("shape", [(6, 5), (30, 20)])
def test_matrix_completion(shape):
    """f does not feel the entries that are not seen."""
    for seed in range(3):
        rng, X = np.random.default_rng(seed), cp.Variable(shape)
        Y, seen = np.outer(*map(rng.standard_normal, shape)), 1.0 * (rng.random(shape) < 0.7)
        value = cp.sum_squares(cp.multiply(seen, X - Y)) / 2 + 0.3 * cp.normNuc(X)
        least = cp.Problem(cp.Minimize(value)).solve(cp.SCS, eps=1e-10)
        problem = nd.Problem(masked, args=(seen, Y), regularizer=nd.prox.Nuclear(0.3))
        for subject in (problem, nd.ProximalFlow(problem)):
            found = nd.solve(subject, np.zeros(shape))
            assert found.success and found.objective == pytest.approx(least, rel=1e-7)
            assert_allclose(found.x, X.value, atol=1e-5)


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("term", [nd.prox.L1(), nd.prox.GroupL2()])
def test_a_variable_that_only_the_regularizer_feels(term):
    problem = nd.Problem(lambda x: (x[0] - 3) ** 2 / 2, regularizer=term)
    for subject in (problem, nd.ProximalFlow(problem)):
        found = nd.solve(subject, [0, 0.5])
        assert found.success
        assert_allclose(found.x, [2, 0], atol=1e-8)


@pytest.mark.slow
def test_a_saddle_beside_a_regularizer_is_named_and_left():
    f = lambda x: x[0] ** 4 / 4 - x[0] ** 2 + x[1] ** 2 - x[2] ** 2 / 4
    problem = nd.Problem(f, regularizer=nd.prox.L1([0, 0, 1]))
    # The kink holds x₃, although f curves down along it.
    assert nd.solve(nd.ProximalFlow(problem), [0, 1, 0.5]).kind == "saddle"
    found = nd.solve(problem, [0, 1, 0.5])
    assert found.kind == "minimum"
    assert_allclose(np.abs(found.x), [2**0.5, 0, 0], atol=1e-8)


def test_the_other_networks_refuse_a_regularizer():
    for cls in set(NETWORKS) - {*PROXIMAL, nd.FixedTime, nd.Consensus, nd.Allocation}:
        with pytest.raises(ValueError, match="cannot take a regularizer. Use ProximalFlow"):
            cls(lasso.problem)
    for cls in PROXIMAL[:2]:
        with pytest.raises(ValueError, match="Extragradient"):
            cls(nd.Problem(jnp.sum, eq=jnp.sum, regularizer=nd.prox.L1()))


@pytest.mark.slow
def test_a_checkpoint_knows_the_regularizer(tmp_path):
    def run(term):
        network = nd.ProximalFlow(nd.Problem(misfit, args=(A, b), regularizer=term), alpha=0.1)
        return nd.study(network, lasso.starts(0, 4), checkpoint=tmp_path / "c.npz")

    assert_allclose(run(nd.prox.L1(0.5)).x, run(nd.prox.L1(0.5)).x)
    for other in (nd.prox.L1(0.6), nd.prox.GroupL2(0.5), None):
        with pytest.raises(ValueError, match="another|differ"):
            run(other)
