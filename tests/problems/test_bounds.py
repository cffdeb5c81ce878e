"""Bounds in every form, wherever they are taken."""

import itertools
import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, minimize

import neurodyn as nd
from neurodyn.portfolio import Market, band, frontier, optimize

pytestmark = pytest.mark.filterwarnings("error:.*read in two ways")
CENTRE = np.array([5.0, -5.0])
distance = lambda x: ((x - CENTRE) ** 2).sum()
two = Market({"A": 0.05, "B": 0.10}, np.diag([0.01, 0.04]))


def read(bounds, x=CENTRE):
    return jnp.stack(nd.Problem(distance, bounds=bounds).box.vectors(x))


def one_warning(call):
    """The result of a one-line lambda, which must be blamed for exactly one warning."""
    with pytest.warns(UserWarning, match="two ways") as caught:
        result = call()
    assert [(w.filename, w.lineno) for w in caught] == [(__file__, call.__code__.co_firstlineno)]
    return result


@pytest.mark.parametrize(
    "bounds, lower, upper",
    [
        ([(-1, 1), (-1, 1)], [-1, -1], [1, 1]),
        ([(0, None), (0, None)], [0, 0], [inf, inf]),
        ([(0, inf), (1, inf)], [0, 1], [inf, inf]),
        (((0, 1), (0, 2)), [0, 0], [1, 2]),
        ([[0, 1], [-3, 2]], [0, -3], [1, 2]),
        (([-1, 1], [-1, 1]), [-1, -1], [1, 1]),
        (np.array([(0, 1), (0, 2)]), [0, 0], [1, 2]),
        (np.array([(0, None), (0, None)]), [0, 0], [inf, inf]),
        ([(0, 1), (0, 0)], [0, 0], [1, 0]),
        ([(0, 1), (1, 2)], [0, 1], [1, 2]),
        ([(None, None), (None, None)], [-inf, -inf], [inf, inf]),
        ([(0, 1)], [0, 0], [1, 1]),
        (Bounds(0, 1), [0, 0], [1, 1]),
        (Bounds([0, 2], [1, inf]), [0, 2], [1, inf]),
        (([0, 0], [1, 1]), [0, 0], [1, 1]),
        (([0, 0.5], [1, 0.5]), [0, 0.5], [1, 0.5]),
        (([1, None], None), [1, -inf], [inf, inf]),
        ((0, [1, 2]), [0, 0], [1, 2]),
        (jnp.array([[0, 0], [1, 1]]), [0, 0], [1, 1]),
        ((np.array([0, 1]), np.array([2, 3])), [0, 1], [2, 3]),
        ((jnp.array([0, 1]), jnp.array([0, 1])), [0, 1], [0, 1]),
    ],
    ids=repr,
)
def test_a_form_with_one_reading(bounds, lower, upper):
    assert_array_equal(read(bounds), [lower, upper])
    assert_array_equal(read(nd.Problem(distance, bounds=bounds).bounds), [lower, upper])
    assert_array_equal(jax.jit(lambda: read(bounds))(), [lower, upper])


@pytest.mark.parametrize(
    "bounds, lower, upper",
    [
        ([(0, 1), (2, 3)], [0, 1], [2, 3]),
        (np.array([(0, 1), (2, 3)]), [0, 1], [2, 3]),
        ([(0, None), (1, None)], [0, -inf], [1, inf]),
        (([0, 1], [0, 2]), [0, 1], [0, 2]),
    ],
    ids=repr,
)
def test_two_readings_warn_and_the_advice_works(bounds, lower, upper):
    import scipy

    problem = one_warning(lambda: nd.Problem(distance, bounds=bounds))
    assert_array_equal(read(problem.bounds), [lower, upper])
    with pytest.warns(UserWarning, match=r"x\[1\].*x\[1\]") as caught:
        read(bounds)
    advice = str(caught[0].message).partition("write ")[2].removesuffix(" for the second.")
    first, second = (eval(c, dict(scipy=scipy, np=np)) for c in advice.split(" for the first, or "))
    assert_array_equal(read(first), [lower, upper])
    assert_array_equal(read(second).T, [(a, inf if b is None else b) for a, b in bounds])


def test_every_order_of_four_numbers_with_and_without_jit():
    tables = np.array(list(itertools.product(range(4), repeat=4)), float).reshape(-1, 2, 2)
    traced = jax.jit(jax.vmap(lambda t: read([tuple(t[0]), tuple(t[1])])))(tables)
    assert_array_equal(jax.jit(jax.vmap(read))(tables), traced)
    for table, compiled in zip(tables, traced, strict=True):
        proper = [t for t in (table, table.T) if (t[0] < t[1]).all()]
        fitting = proper or [t for t in (table, table.T) if (t[0] <= t[1]).all()]
        if not fitting:
            with pytest.raises(ValueError, match="either reading"):
                read(list(map(tuple, table)))
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            assert_array_equal(read(list(map(tuple, table))), fitting[0])
        assert len(caught) == (not np.array_equal(fitting[0], fitting[-1]))
        assert_array_equal(compiled, fitting[0])


def test_many_pairs():
    pairs, box = [(0, 1), (2, 3), (None, 1)], [[0, 2, -inf], [1, 3, 1]]
    arrays = np.transpose(box)
    for form in pairs, tuple(pairs), arrays, list(arrays), np.array(pairs), Bounds(*box):
        assert_array_equal(read(form, np.zeros(3)), box)
    assert_array_equal(jax.jit(lambda b: read(b, np.zeros(3)))(arrays), box)
    assert_array_equal(jax.jit(lambda b: read(b, np.zeros(3)))(pairs), box)


def test_other_shapes_of_x():
    rows, tree = np.zeros((3, 2)), (np.zeros(1), np.zeros(2))
    assert_array_equal(read(([0, 0], [1, 2]), rows)[1], [1, 2] * 3)
    assert_array_equal(read([(0, 1), (0, 2)], rows)[1], [1, 2] * 3)
    assert_array_equal(read([(0, k) for k in range(1, 7)], rows)[1], range(1, 7))
    sides = (0, np.ones(2)), (np.ones(1), np.array([2, 3]))
    assert_array_equal(read(sides, tree), [[0, 1, 1], [1, 2, 3]])
    for form in Bounds(0, 1), [(0, 1)]:
        assert_array_equal(read(form, dict(c=np.zeros(()), u=rows[0])), [[0] * 3, [1] * 3])


@pytest.mark.parametrize(
    "bounds, words",
    [
        ([0, 1, 2], "entry 0 of its 3 is 0"),
        ([(0, 1), (0, 1), (0, 1, 2)], "entry 2"),
        ([(0, 1), (0, 1), ("0", "1")], "entry 2"),
        ([(0, 1), (0, 1), (2, 1)], "above the upper bound 1 at index 2"),
        (([1, 1], [0, 0]), "above the upper bound"),
        ([(0, np.nan), (0, 1)], "NaN"),
        ([(0, 1)] * 3, "do not fit"),
        *((bad, "a pair .* for each variable") for bad in (1, [], "01", {"a": 0, "b": 1})),
    ],
    ids=repr,
)
def test_bad_bounds(bounds, words):
    with pytest.raises(ValueError, match=words):
        read(bounds)


@pytest.mark.slow
def test_solving():
    for bounds, x in ([(-1, 1), (-1, 1)], [1, -1]), ([(0, None), (0, None)], [5, 0]):
        assert_allclose(nd.solve(nd.Problem(distance, bounds=bounds), [0.5, 0.5]).x, x, atol=1e-7)
    P, q = 2 * np.eye(2), -2 * CENTRE
    qp = one_warning(lambda: nd.QuadraticProgram(P, q, bounds=[(0, 1), (2, 3)]))
    assert_allclose(nd.solve(qp).x, [2, 1], atol=1e-7)


@pytest.mark.slow
def test_derivatives_with_respect_to_a_bound():
    def answer(u):
        qp = nd.QuadraticProgram(2 * np.eye(2), -2 * CENTRE, bounds=[(None, u), (-u, None)])
        return (nd.solve(qp).x,) * 2

    # Both readings are proper, so these are the sides: x₁ ≤ −u and x₂ ≥ u.
    slope, x = jax.jit(jax.jacfwd(answer, has_aux=True))(2.0)
    assert_allclose([x, slope], [[-2, 2], [-1, 1]], atol=1e-7)


@pytest.mark.slow
def test_scipy_method_keeps_scipys_meaning():
    for bounds in [(0, 1), (2, 3)], np.array([(0, 1), (2, 3)]), [(1, 1), (2, 2)], [(0, 1)]:
        ours = minimize(distance, [1, 2], bounds=bounds, method=nd.scipy_method)
        assert_allclose(ours.x, minimize(distance, [1, 2], bounds=bounds).x, atol=1e-7)


@pytest.mark.slow
def test_searches():
    found = nd.chaos_search(distance, [(-1, 1), (-2, 2)], budget=20_000)
    assert_allclose(found.x, [1, -2], atol=1e-3)
    found = one_warning(lambda: nd.chaos_search(distance, [(0, 1), (2, 3)], budget=20_000))
    assert_allclose(found.x, [2, 1], atol=1e-3)
    network, few = nd.GradientProjection(nd.Problem(distance)), dict(particles=4, rounds=1)
    found = one_warning(lambda: nd.collaborative_search(network, [(0, 1), (2, 3)], **few))
    assert_allclose(found.x, CENTRE, atol=1e-5)


@pytest.mark.slow
def test_a_lyapunov_region():
    """Along ẋ = −x, this V rises only where x₂ > 3."""
    network = nd.GradientProjection(nd.Problem(lambda x: x @ x / 2))
    V = lambda t, x: x[0] ** 2 + x[1] ** 2 * jnp.exp(-2 * x[1] / 3)
    given = network, [[0.1, 0.1]], V, 0.1
    assert nd.check_lyapunov(*given, region=[(-1, 1), (-1, 2)], samples=256).holds
    assert not nd.check_lyapunov(*given, region=Bounds([0, 4], [0.01, 5]), samples=256).holds
    one_warning(lambda: nd.check_lyapunov(*given, region=[(0, 1), (2, 3)], samples=256))


@pytest.mark.slow
def test_tuning():
    """Both gains only speed this flow up, so each ends at its upper bound."""
    network = nd.GradientProjection(nd.Problem(distance, eq=lambda x: x[0] - 1))
    options = dict(t1=0.5, dt=0.1, steps=20, loss=lambda _, x: (x[0] - 1) ** 2 + (x[1] + 5) ** 2)
    gains = lambda bounds: nd.tune(network, [[0, 0]], bounds=bounds, **options).gains
    for bounds, mu, rho in (
        ([(0.5, 1.25), (0.5, 1.5)], 1.25, 1.5),
        (Bounds(0.5, 1.25), 1.25, 1.25),
        ([(None, 1.5)], 1.5, 1.5),
        (dict(mu=Bounds(ub=1.25), rho=(0, 1.5)), 1.25, 1.5),
    ):
        assert gains(bounds) == pytest.approx(dict(mu=mu, rho=rho))
    with pytest.raises(ValueError, match=r"each of \['mu', 'rho'\]"):
        gains([(1, 2)] * 3)


@pytest.mark.slow
def test_portfolios():
    """The least variance puts 0.8 in the first asset, if it may."""
    for bounds, first in (
        ([(0, 1), (0, 1)], 0.8),
        ([(0, 0.7), (0, None)], 0.7),
        ([(0, 0.6)], 0.6),
        (Bounds([0, 0.35], 1), 0.65),
        ({"B": (0.25, None)}, 0.75),
        ((0, {"A": 0.5}), 0.5),
    ):
        assert_allclose(optimize(two, bounds=bounds).weights, [first, 1 - first], atol=1e-7)
    both = [(0, 0.3), (0.6, 0.9)]
    best = one_warning(lambda: optimize(two, bounds=both))
    line = one_warning(lambda: frontier(two, [0.0], both))
    wide = one_warning(lambda: band(two, [0.0], bounds=both))
    for weights in best.weights, line.weights.iloc[0], wide.pessimistic.weights.iloc[0]:
        assert_allclose(weights, [0.6, 0.4], atol=1e-7)


@pytest.mark.slow
def test_the_command(command, tmp_path):
    (tmp_path / "p.py").write_text(
        "import neurodyn as nd\nx0 = [0.0, 0.0]\n"
        "problem = nd.Problem(lambda x: ((x - 5) ** 2).sum())"
    )
    search = lambda words: command("search", "p.py", "--json", "--budget", 20_000, *words.split())
    assert_allclose(json.loads(search("--bounds 0 1 --bounds 2 3")[1])["x"], [1, 3], atol=1e-3)
    assert_allclose(json.loads(search("--bounds 0 1")[1])["x"], [1, 1], atol=1e-3)
    status, _, errors = search("--bounds 0 1 " * 3)
    assert status == 2 and "2 variables" in errors

    line = "portfolio markowitz --json --assets ATT,GM --target 0 --lower .2,.8 --upper .2,.8"
    found = json.loads(command(*line.split())[1])
    assert found["frontier"]["weights"] == [pytest.approx(dict(ATT=0.2, GM=0.8))]
