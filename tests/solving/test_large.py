"""Problems too large for a matrix. Each is built around its answer."""

import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose

import neurodyn as nd

pytestmark = pytest.mark.slow
NAMES = ["ProximalFlow", "LocallyCompetitive", "ProjectionNetwork", "Extragradient", "Consensus"]


def chain(x, a):
    return jnp.sum((x - a) ** 2) / 2 + jnp.sum((x - jnp.roll(x, 1)) ** 2) / 4


def swirl(x, a):
    return x - a + jnp.roll(x, 1) - jnp.roll(x, -1)


def pull(x, a):
    return jnp.sum((x - a) ** 2) / 2


def case(name, n):
    """A network, and its answer. Half of that is zero, where a force of up to 0.4 holds it."""
    rng = np.random.default_rng(0)
    if name == "Consensus":
        data = rng.normal(1, 1, (n // 10, 2))
        graph = nx.random_regular_graph(4, n // 10, seed=0)
        return nd.Consensus(nd.SumProblem(pull, data), graph), data.mean(0)
    x = rng.uniform(0.5, 2, n) * (rng.random(n) < 0.5)
    held = (x == 0) * rng.uniform(0.1, 0.4, n)
    if name == "Extragradient":
        data = (swirl(x, 0) - held,)
        return nd.Extragradient(
            nd.VariationalInequality(swirl, None, None, (0, None), data), 1, 0.3
        ), x
    slope = jax.grad(chain)(x, 0)
    if name == "ProjectionNetwork":
        return nd.ProjectionNetwork(nd.Problem(chain, bounds=(0, None), args=(slope - held,))), x
    problem = nd.Problem(chain, args=(slope + 0.5 * (x > 0) + held,), regularizer=nd.prox.L1(0.5))
    return getattr(nd, name)(problem), x


def largest_array(jaxpr):
    inner = (largest_array(j) for eqn in jaxpr.eqns for j in jaxprs_in_params(eqn.params))
    return max([0, *(v.aval.size for eqn in jaxpr.eqns for v in eqn.outvars), *inner])


# The extragradient takes ten times as long as the others, so only --exhaustive runs it.
@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=pytest.mark.sample(0 if n == "Extragradient" else 1)) for n in NAMES],
)
def test_a_hundred_thousand_variables_or_ten_thousand_agents(name):
    network, x = case(name, 100_000)
    solve = eqx.filter_jit(lambda network: nd.solve(network, np.zeros_like(x)))
    assert largest_array(eqx.filter_make_jaxpr(solve)(network)[0].jaxpr) <= 10 * 100_000
    found = nd.solve(network, np.zeros_like(x))
    assert found.success and found.kind == ("none" if name == "Extragradient" else "minimum")
    assert_allclose(found.x, x, atol=1e-6)
    assert network.problem.regularizer is None or ((found.x == 0) == (x == 0)).all()


@pytest.mark.sample(1)
@pytest.mark.parametrize("name", ["ProximalFlow", "Extragradient"])
def test_solve_picks_a_network_and_is_differentiated(name):
    network, x = case(name, 6_000)
    (a,), (way, weights) = network.problem.args, np.random.default_rng(1).normal(size=(2, x.size))
    posed = lambda a: eqx.tree_at(lambda p: p.args, network.problem, (a,))
    found = nd.solve(network.problem, 0 * x)
    assert found.success and found.network == name
    assert_allclose(found.x, x, atol=1e-6)
    assert nd.solve(network.problem, found.x).success
    total = jax.jit(jax.value_and_grad(lambda a: weights @ nd.solve(posed(a), 0 * x, 1e-11).x))
    difference = (total(a + 1e-3 * way)[0] - total(a - 1e-3 * way)[0]) / 2e-3
    assert_allclose(total(a)[1] @ way, difference, rtol=1e-6)


def valley(x, a, v, curvature):
    return jnp.sum((x - a) ** 2) / 2 - (1 - curvature) * (v @ (x - a)) ** 2 / 2


def test_a_weak_direction_cannot_hide():
    a, v = np.random.default_rng(0).normal(size=(2, 1_000))
    v /= np.linalg.norm(v)
    run = lambda k, x0: nd.solve(
        nd.ProjectionNetwork(nd.Problem(valley, args=(a, v, k))), x0, max_steps=2_000
    )
    for curvature in (1e-5, 1e-8, 1e-11):
        assert not run(curvature, 30 * v).success
    found = run(0.01, 30 * v)
    assert found.success and found.kind == "minimum"
    assert_allclose(found.x, a, atol=1e-6)
    assert run(-0.01, a).kind == "saddle" and run(0.0, 30 * v).kind == "unknown"


def test_a_large_orbit_is_no_success():
    turn = nd.VariationalInequality(lambda x: jnp.concatenate([x[500:], -x[:500]]))
    assert nd.solve(nd.ProjectionNetwork(turn), np.linspace(1, 2, 1_000)).status == "orbiting"


def test_many_rows_and_a_ball():
    a = np.random.default_rng(0).normal(size=6_000)
    pairs, mean = lambda x: x[::2] - x[1::2], lambda x: x.mean() + 1
    found = nd.solve(nd.VariationalInequality(lambda x: x - a, pairs, mean), 0 * a)
    assert found.success
    assert_allclose(found.x, np.repeat(a.reshape(-1, 2).mean(1), 2) - a.mean() - 1, atol=1e-6)
    found = nd.solve(nd.ProjectionNetwork(nd.Problem(pull, args=(a,)), ball=(0, 1)), 0 * a)
    assert found.success
    assert_allclose(found.x, a / np.linalg.norm(a), atol=1e-7)


def test_the_tuning_loss_on_a_large_ball_falls_with_the_error():
    """The field is Proj(a) − x, so 100 Euler steps of 0.1 leave 0.9¹⁰⁰ of the way."""
    a = np.random.default_rng(0).normal(size=600)
    network = nd.ProjectionNetwork(nd.Problem(pull, args=(a,)), ball=(0, 1))
    tuned = nd.tune(network, np.zeros((1, 600)), 10.0, dt=0.1, steps=2)
    assert tuned.history[-1] < tuned.history[0] < np.log(100 * 0.9**100)


def test_the_other_tools_need_no_matrix_either(tmp_path):
    network, x = case("ProximalFlow", 6_000)
    starts = np.random.default_rng(0).uniform(0, 1, (2, x.size))
    result = nd.study(network, starts)
    assert result.success.all() and result.lyapunov.holds and len(result.attractors) == 1
    assert_allclose(result.x, [x, x], atol=1e-5)
    result.save(tmp_path / "study.npz")
    assert nd.plot.study(nd.Study.load(tmp_path / "study.npz")).axes
    assert nd.check_lyapunov(network, starts, samples=20).holds
    tuned = nd.tune(network, starts, 3.0, dt=0.3, steps=5)
    assert tuned.history[-1] < tuned.history[0]


def test_a_dense_network_says_what_to_use():
    with pytest.raises(ValueError, match="too large.*ProjectionNetwork"):
        nd.solve(nd.PrimalDual(nd.Problem(pull, args=(1.0,))), np.zeros(100_000))
