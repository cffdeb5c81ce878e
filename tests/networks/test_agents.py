import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import neurodyn as nd

ring, dispatch = nd.examples.load("ring"), nd.examples.load("dispatch")
pull = lambda x, a: jnp.sum((x - a) ** 2) / 2
GRAPH = nx.connected_watts_strogatz_graph(9, 3, 0.5, seed=1)
ADJACENT = nx.to_numpy_array(GRAPH)
DATA = np.random.default_rng(0).normal(size=(9, 2))


def test_the_fields_are_the_equations():
    weights = np.triu(ADJACENT * np.random.default_rng(0).uniform(1, 2, (9, 9)))
    weights = weights + weights.T
    M, (x, lam, z) = (
        scipy.sparse.csgraph.laplacian(weights),
        np.random.default_rng(1).normal(size=(3, 9, 2)),
    )
    change = nd.Consensus(nd.SumProblem(pull, DATA), weights, 2.0, 3.0)(0.0, nd.State(x, z=z))
    assert_allclose([change.x, change.z], [DATA - x - 2 * M @ x - 3 * M @ z, 3 * M @ x], atol=1e-13)

    problem = nd.ResourceProblem(pull, DATA, [9, 18], bounds=(-1, 1))
    change = nd.Allocation(problem, weights, 2.0)(0.0, nd.State(x, lam=lam, z=z))
    fields = [np.clip(DATA + lam, -1, 1) - x, -M @ lam - M @ z + [1, 2] - x, M @ lam]
    assert_allclose([change.x, change.lam, change.z], 2 * np.array(fields), atol=1e-13)


@pytest.mark.parametrize("cls", [nd.Consensus, nd.Allocation])
def test_each_agent_reads_only_its_neighbours(cls):
    cost = lambda x, a: jnp.cosh(x - a).sum() + x[0] * x[1] / 4

    def field(state, data):
        total = [[1.0, 2.0]] * (cls is nd.Allocation)
        kind = nd.ResourceProblem if total else nd.SumProblem
        return cls(kind(cost, data, *total, bounds=(-99, 99)), GRAPH)(0.0, state)

    rng = np.random.default_rng(0)
    x, lam, z = rng.normal(size=(3, 9, 2))
    state = nd.State(x, lam=lam if cls is nd.Allocation else None, z=z)
    by_state, by_data = (jax.jit(jax.jacfwd(field, i))(state, DATA) for i in (0, 1))
    pattern = lambda blocks: sum(np.abs(block).sum((1, 3)) for block in jax.tree.leaves(blocks)) > 0
    assert (pattern(by_state) == (ADJACENT + np.eye(9) > 0)).all()
    assert (pattern(by_data) == np.eye(9, dtype=bool)).all()


def test_the_ring():
    result = nd.study(ring.network, ring.starts(0, 32))
    assert result.success.all() and result.lyapunov.holds and not result.lyapunov.left_out
    assert_allclose(result.x, 46 / 21, atol=1e-6)
    assert_allclose(result.objective, ring.objective)
    assert_allclose(result.rate, 0.21387156, rtol=0.02)
    assert_allclose(result.predicted_rate, 0.21387156, rtol=1e-6)


@pytest.mark.slow
def test_agents_who_disagree_have_not_succeeded():
    """With equal weights their mean is the answer all along."""
    problem = nd.SumProblem(pull, DATA - DATA.mean(0))
    for x0 in ([0, 0], [5, -3]):
        for gain in (1.0, 1e4):
            found = nd.solve(nd.Consensus(problem, GRAPH, gain, integral=0), x0)
            assert found.status == "disagreeing" and "integral" in found.message
            assert_allclose(found.x, 0, atol=1e-7)
        assert nd.solve(nd.Consensus(problem, GRAPH), x0).success
    for t1 in (None, 500.0):
        result = nd.study(nd.Consensus(problem, GRAPH, integral=0), DATA, t1)
        assert result.statuses == {"disagreeing": 9}
    wrapped = nd.FixedTime(nd.Consensus(problem, GRAPH, integral=0))
    assert not nd.solve(wrapped, [5, -3]).success


@pytest.mark.slow
def test_bounds_pytrees_and_starts_apart():
    cost = lambda x, row: pull(x["w"], row["a"]) + row["k"] * (x["b"] - 1) ** 2
    data = dict(a=DATA + [3, 0], k=np.arange(1, 10))
    network = nd.Consensus(nd.SumProblem(cost, data, bounds=(-2, 2)), GRAPH, 0.5, 3.0)
    apart = nd.State(dict(w=np.clip(DATA, -2, 2), b=np.zeros(9)))
    found, answer = nd.solve(network, apart), [1, 2, DATA[:, 1].mean()]
    assert found.success
    assert_allclose(ravel_pytree(found.x)[0], answer, atol=1e-7)
    assert_allclose(found.bound_multipliers[1], 9 * (DATA[:, 0].mean() + 1), rtol=1e-6)
    path = nd.simulate(network, apart, [0, 1, 300])
    assert_allclose(path.agents["w"][::2], [apart.x["w"], [answer[1:]] * 9], atol=1e-6)
    starts = dict(w=np.clip(DATA, -2, 2), b=DATA[:, 0] / 2)
    report = nd.check_lyapunov(network, starts, samples=2_000)
    assert report.holds and report.left_out < 0.1, report


@pytest.mark.slow
@pytest.mark.parametrize(
    "total, x, price",
    [
        (850, [393.16983695, 334.60375531, 122.22640774], 9.14826257),
        (1150, [570.35412097, 400, 179.64587903], 9.70178627),
    ],
)
def test_dispatch(total, x, price):
    problem = nd.ResourceProblem(fuel, dispatch.problem.data, total, dispatch.problem.bounds)
    subjects = [nd.Allocation(problem, nx.path_graph(3)), problem]
    for subject in subjects + [dispatch.network] * (total == 850):
        found = nd.solve(subject)
        assert found.success and found.kind == "minimum"
        assert_allclose([*found.x, -found.eq_multipliers[0]], [*x, price], rtol=0, atol=1e-6)


def fuel(power, row):
    return row[0] * power**2 + row[1] * power


@pytest.mark.slow
def test_a_mode_that_the_swing_hides_is_within_the_rates_error():
    M, a = nx.laplacian_matrix(nx.path_graph(3)).toarray(), dispatch.problem.data[:, 0]
    I, O = np.eye(3), np.zeros((3, 3))
    rates = -np.linalg.eigvals(np.block([[-2 * np.diag(a), I, O], [-I, -M, -M], [O, M, O]])).real
    result = nd.study(dispatch.network, dispatch.starts(0, 4))
    assert result.success.all() and result.lyapunov.holds
    slowest = rates[rates > 1e-9].min()
    assert (np.abs(result.rate - slowest) <= 1.001 * result.rate_error).all()
    assert_allclose(result.predicted_rate, slowest)


@pytest.mark.slow
def test_a_total_that_the_bounds_forbid():
    problem = nd.ResourceProblem(pull, DATA[:, 0], 10, bounds=(0, 1))
    found = nd.solve(nd.Allocation(problem, GRAPH))
    assert found.status == "infeasible" and "bounds allow the total" in found.message


def test_the_forms_of_a_graph_and_of_data():
    shuffled = nx.Graph()
    shuffled.add_edges_from(reversed(list(GRAPH.edges)))
    named = nx.relabel_nodes(GRAPH, dict(enumerate("zyxwvutsr")))
    forms = [ADJACENT > 0, ADJACENT + np.eye(9), scipy.sparse.coo_matrix(ADJACENT), shuffled, named]
    for form in forms:
        assert_allclose(
            nd.toolkit.Graph(form, 9).laplacian(DATA), nx.laplacian_matrix(GRAPH) @ DATA
        )
    cost = lambda x, row: row[0] * pull(x, row[1])
    for data in ([[1, 5], [2, 6], [3, 7]], [(1, 5), (2, 6), (3, 7)], ([1, 2, 3], [5, 6, 7])):
        problem = nd.SumProblem(cost, data)
        assert problem.agents == 3 and problem.objective(6.0, problem.data) == 2


two_rings = nx.disjoint_union(nx.cycle_graph(4), nx.cycle_graph(2))


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: nd.Consensus(ring.problem, two_rings), "disconnected.*Add edges.*4, 5"),
        (lambda: nd.Allocation(dispatch.problem, np.eye(3)), "disconnected"),
        (lambda: nd.Consensus(ring.problem, nx.path_graph(5)), "5 nodes.*6 rows"),
        (lambda: nd.Consensus(ring.problem, nx.path_graph(6, nx.DiGraph)), "undirected"),
        (lambda: nd.Consensus(ring.problem, 6 * np.eye(6) - 1), "not the Laplacian"),
        (lambda: nd.Consensus(ring.problem, [(0, 1), (1, 2), (2, 3)]), "list of edges"),
        (lambda: nd.Consensus(ring.problem, np.full((6, 6), np.nan)), "NaN"),
        (lambda: nd.Consensus(ring.problem, "ring"), "adjacency matrix"),
        (lambda: nd.Consensus(dispatch.problem, np.ones((3, 3))), "use Allocation"),
        (lambda: nd.Allocation(ring.problem, np.ones((6, 6))), "use Consensus"),
        (lambda: nd.SumProblem(pull, (np.ones(3), np.ones(4))), "one row for each agent"),
        (lambda: nd.SumProblem(pull, [1, np.nan]), "agent 1"),
        (lambda: nd.ResourceProblem(pull, DATA, np.inf), "finite"),
        (lambda: nd.ResourceProblem(pull, DATA, 1, (np.zeros(4), None)), "do not fit"),
        (lambda: nd.solve(dispatch.network, np.zeros(4)), r"must be \(3,\)"),
        (lambda: nd.solve(nd.SumProblem(jnp.subtract, DATA), [0, 0]), "local must return one"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@pytest.mark.slow
def test_agents_whose_mean_never_moves():
    problem = nd.SumProblem(
        lambda x, c: jnp.sum((x - c) ** 2), np.array([[1], [-1], [0.3], [-0.3]])
    )
    network = nd.Consensus(problem, 1 - np.eye(4))
    assert nd.study(network, np.zeros((2, 1)), 100.0, diagnostics=False).success.all()
