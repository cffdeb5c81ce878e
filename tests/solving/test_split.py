"""`solve(problem)` with an operator or a regulariser, on problems built around their answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from disguises import disguise
from numpy.testing import assert_allclose

import neurodyn as nd

pytestmark = pytest.mark.slow
misfit = lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2


def operator(x, d, M, q, G, h):
    return d.a * (M @ d.z(x) + q) / d.u


def rows(x, d, M, q, G, h):
    return d.q * (G @ d.z(x) - h)


def monotone(rng, damping, n=6):
    """The answer is on two of its bounds, and on the first of its two inequalities."""
    B, K = rng.normal(size=(2, n, n))
    M, G = damping * B @ B.T + K - K.T, rng.normal(size=(2, n))
    z = np.r_[0, 0, rng.uniform(0.5, 2, n - 2)]
    q = -M @ z - G[0] + np.r_[1, 2, np.zeros(n - 2)]
    return z, (M, q, G, G @ z + [0, 1])


@pytest.mark.sample(1)
@pytest.mark.parametrize("double", [True, False])
def test_a_monotone_problem_in_any_units(double):
    with jax.enable_x64(double):
        for seed in range(24):
            rng = np.random.default_rng(seed)
            (z, data), d = (
                monotone(rng, 10.0 ** -(seed % 3)),
                disguise(rng, 6, 1 if double else 0.2),
            )
            bounds = (d.c, np.full(6, np.inf))
            problem = nd.VariationalInequality(operator, None, rows, bounds, (d, *data))
            found = nd.solve(problem, d.x(rng.uniform(0, 3, 6)))
            assert found.success, (seed, found)
            assert_allclose(d.z(found.x), z, atol=1e-6 if double else 2e-3)


@pytest.mark.sample(1)
@pytest.mark.parametrize("double", [True, False])
def test_a_lasso_in_any_units_and_from_its_answer(double):
    with jax.enable_x64(double):
        for seed in range(24):
            rng = np.random.default_rng(seed)
            A, z = rng.normal(size=(12, 8)), np.r_[rng.uniform(1, 2, 3) * [1, -1, 1], np.zeros(5)]
            slope = np.r_[np.sign(z[:3]), rng.uniform(-0.9, 0.9, 5)]
            b, d = A @ z + np.linalg.pinv(A.T) @ slope, disguise(rng, 8, 1 if double else 0.3)
            term = nd.prox.L1(d.a**2 / d.u)
            problem = nd.Problem(misfit, args=(d.a * A / d.u, d.a * b), regularizer=term)
            for start in (0 * z, rng.normal(size=8), z):
                found = nd.solve(problem, d.u * start)
                assert found.success and not found.x[3:].any(), (seed, found)
                assert_allclose(found.x / d.u, z, atol=1e-6 if double else 1e-3)


def test_basis_pursuit_is_a_linear_program():
    zero, fit = lambda x, A, b: 0.0, lambda x, A, b: A @ x - b
    for seed in range(6):
        rng = np.random.default_rng(seed)
        A, b, unit = rng.normal(size=(8, 20)), rng.normal(size=8), 10.0 ** rng.uniform(-6, 6)
        parts = scipy.optimize.linprog(np.ones(40), A_eq=np.c_[A, -A], b_eq=b).x
        problem = nd.Problem(zero, fit, args=(A, unit * b), regularizer=nd.prox.L1())
        found = nd.solve(problem, np.zeros(20))
        assert found.success and np.count_nonzero(found.x) == 8
        assert_allclose(found.x / unit, parts[:20] - parts[20:], atol=1e-6)


def test_a_matrix_game_leaves_no_gap():
    costs = [lambda x, A: x[0] @ A @ x[1], lambda x, A: -x[0] @ A @ x[1]]
    for seed in range(8):
        A = np.random.default_rng(seed).normal(size=(5, 7))
        game = nd.Game(
            costs, args=(A * 100.0 ** (seed - 4),), regularizer=nd.prox.Simplex(each=True)
        )
        found = nd.solve(game, [np.ones(5), np.zeros(7)])
        assert found.success and found.violation < 1e-14
        assert (found.x[0] @ A).max() - (A @ found.x[1]).min() < 1e-7


def test_small_games_with_ties_and_zeros():
    costs = [lambda x, A: x[0] @ A @ x[1], lambda x, A: -x[0] @ A @ x[1]]
    for entries in itertools.product([-1.0, 0, 2], repeat=4):
        A = np.reshape(entries, (2, 2))
        game = nd.Game(costs, args=(A,), regularizer=nd.prox.Simplex(each=True))
        for start in ([1, 0], [0.5, 0.5]):
            found = nd.solve(game, [start, start])
            assert found.success and found.kind != "not nash", (A, start, found)
            assert (found.x[0] @ A).max() - (A @ found.x[1]).min() < 1e-7


@pytest.mark.parametrize(
    "problem, status",
    [
        (nd.VariationalInequality(lambda x: x**2 + 1), "diverged"),
        (nd.VariationalInequality(lambda x: -jnp.exp(-x)), None),
        (nd.VariationalInequality(lambda x: x, ineq=lambda x: [x - 1, 2 - x]), "infeasible"),
        (nd.VariationalInequality(lambda x: jnp.log(-x)), "not finite"),
        (nd.Problem(lambda x: -2 * x[0], regularizer=nd.prox.L1()), "unbounded"),
    ],
)
def test_no_answer_is_no_success(problem, status):
    found = nd.solve(problem, [0.5])
    assert not found.success and status in (None, found.status)


@pytest.mark.parametrize(
    "problem, x0, answer",
    [
        (nd.VariationalInequality(lambda x: jnp.sinh(x - 5000)), 5003, 5000),
        (nd.VariationalInequality(lambda x: jnp.tanh(x / 1e-9 - 1)), 4e-9, 1e-9),
        (
            nd.VariationalInequality(lambda x: x - 305, ineq=lambda x: jnp.exp(8 * (x - 300)) - 1),
            299,
            300,
        ),
        (nd.Problem(lambda x: 1e-9 * (x[0] - 5) ** 2 - x[0], regularizer=nd.prox.L1()), 1, 5),
    ],
)
def test_steep_and_faint_functions(problem, x0, answer):
    found = nd.solve(problem, [x0])
    assert found.success and found.x[0] == pytest.approx(answer, rel=1e-7)


def test_a_level_stretch_of_an_operator_is_an_answer():
    found = nd.solve(nd.VariationalInequality(lambda x: jnp.maximum(x - 1, 0)), [3, -2])
    assert found.success and found.x.max() < 1 + 1e-7


def differences(fn, x, h=1e-5):
    return np.stack([(fn(x + h * e) - fn(x - h * e)) / (2 * h) for e in np.eye(len(x))], -1)


@pytest.mark.sample(1)
@pytest.mark.parametrize("network", [lambda game: game, nd.Extragradient])
def test_an_equilibrium_can_be_differentiated(network):
    example = nd.examples.load("river-basin")
    a, b, emissions, limits = example.problem.args

    @jax.jit
    def answer(v):
        data = (v[:3], b, emissions, jnp.stack([v[3], limits[1]]))
        game = nd.Game(example.problem.costs, None, example.problem.ineq, (0, None), data)
        found = nd.solve(network(game), example.x0, 1e-11)
        return jnp.concatenate([found.x, found.ineq_multipliers, found.costs])

    v = np.r_[a, 100]
    assert_allclose(jax.jacrev(answer)(v), differences(answer, v, 1e-3), atol=1e-5)


@pytest.mark.sample(1)
@pytest.mark.parametrize("network", [lambda problem: problem, nd.LocallyCompetitive])
def test_a_lasso_can_be_differentiated(network):
    A, b = nd.examples.load("lasso").problem.args

    @jax.jit
    def answer(v):
        problem = nd.Problem(misfit, args=(A, v[:3]), regularizer=nd.prox.L1(v[3]))
        found = nd.solve(network(problem), np.zeros(5), 1e-11)
        return jnp.append(found.x, found.objective)

    v = np.r_[b, 0.5]
    slopes = jax.jacrev(answer)(v)
    assert_allclose(slopes, differences(answer, v), atol=1e-6)
    assert_allclose(slopes[2:5], 0, atol=1e-14)
    assert_allclose(jax.vmap(answer)(np.stack([v, v]))[1], answer(v), atol=1e-10)


def test_a_solver_may_be_given():
    example = nd.examples.load("kojima-shindo")
    found = nd.solve(example.problem, [1, 0.1, 2.8, 0.1], solver=nd.Rodas4())
    assert found.success
    assert_allclose(found.x, example.x, atol=1e-6)
