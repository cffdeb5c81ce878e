"""The unscaled KKT residual, against values worked out by hand."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import neurodyn as nd
from neurodyn.problems import Flat, Multipliers, rounded
from neurodyn.problems.optimality import kkt_residual


def residual(problem, x, eq=(), ineq=(), bound=None, width=None):
    x = jnp.array(x, float)
    parts = eq, ineq, np.zeros(x.size) if bound is None else bound
    report = SimpleNamespace(multipliers=Multipliers(*(jnp.array(p, float) for p in parts)))
    return float(kkt_residual(rounded(Flat(problem, x), width), report))


def half_square(x):
    return x @ x / 2


@pytest.mark.parametrize(
    "x, lam, u, expected",
    [
        ([2, -1], 1, 3, 0),
        ([2, -1], 1, 2.5, 0.5),
        ([2, -0.75], 0.75, 2.75, 0.25),
        ([1.75, -0.75], 0.75, 2.5, 0.25),
        ([2.5, -1.5], 1.5, 4, 0.5),
    ],
    ids=["answer", "stationarity", "equality", "inequality", "complementarity"],
)
def test_each_condition(x, lam, u, expected):
    """∇L = (x₁ + λ − u, x₂ + λ)."""
    problem = nd.Problem(half_square, lambda x: x.sum() - 1, lambda x: 2 - x[0])
    assert residual(problem, x, [lam], [u]) == expected


def test_bounds_are_inequalities():
    problem = nd.Problem(half_square, bounds=([1, -np.inf], [np.inf, -2]))
    assert residual(problem, [1, -2], bound=[-1, 2]) == 0
    assert residual(problem, [1.25, -2], bound=[-1.25, 2]) == 0.25
    assert residual(problem, [1, -1.5], bound=[-1, 1.5]) == 0.5
    # A multiplier of a bound that does not exist balances nothing.
    assert residual(problem, [1, 3], bound=[-1, -3]) == 5
    assert residual(nd.Problem(half_square), [3.0], bound=[-3]) == 3


def test_an_operator_replaces_the_gradient():
    problem = nd.VariationalInequality(lambda x: jnp.stack([x[1], -3 * x[0]]))
    assert residual(problem, [1, 2]) == 3


def test_a_regularizer_gives_the_proximal_residual():
    problem = nd.Problem(lambda x: half_square(x - np.array([3, 0.5])), regularizer=nd.prox.L1(1.0))
    assert residual(problem, [2, 0]) == 0
    assert residual(problem, [2, 0.25]) == 0.25


def test_a_rounded_kink_gives_a_subgradient():
    problem = nd.Problem(lambda x: jnp.abs(x[0]))
    assert residual(problem, [1e-12]) == 1
    assert residual(problem, [1e-12], width=1e-3) < 1e-8


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_point_that_is_not_finite(value):
    assert residual(nd.Problem(lambda x: x[0] ** 2), [0, value]) == np.inf
