"""`solve` on smooth problems that are narrow, degenerate, unbounded or written as long loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import neurodyn as nd

P, rows = nd.Problem, jnp.array
hs71 = P(
    lambda x: x[0] * x[3] * x[:3].sum() + x[2],
    eq=lambda x: x @ x - 40,
    ineq=lambda x: 25 - x.prod(),
    bounds=(1, 5),
)


def test_hock_and_schittkowskis_problem_71():
    result = nd.solve(hs71, [1, 5, 5, 1])
    assert result.success and result.kind == "minimum" and result.steps <= 40
    assert_allclose(result.x, [1, 4.7429996, 3.8211500, 1.3794083], atol=1e-7)


@pytest.mark.slow
def test_a_batch_on_xla_ends_as_each_start_does_natively():
    starts = np.random.default_rng(0).uniform(1, 5, (50, 4))
    batch = jax.vmap(lambda x0: nd.solve(hs71, x0))(starts)
    assert batch.success.all()
    assert_allclose(batch.x, [nd.solve(hs71, x0).x for x0 in starts], atol=1e-7)


@pytest.mark.slow
def test_a_narrow_feature_far_from_the_origin():
    line = lambda c: jnp.exp(-((np.arange(6558, 6568.1, 0.5) - c) ** 2) / 2)
    problem = P(lambda c: jnp.sum((line(c) - line(6563)) ** 2))
    for start in 6562, 6561.6, 6565:
        result = nd.solve(problem, start)
        assert result.success and abs(result.x - 6563) < 1e-6


@pytest.mark.slow
def test_physical_units():
    s = 3.4e-10
    problem = P(lambda r: (s / r) ** 12 - (s / r) ** 6)
    # The second start is the point of inflection, where Newton's step is infinite.
    for start in 4.5e-10, (26 / 7) ** (1 / 6) * s, 2e-10, 9e-10:
        result = nd.solve(problem, start)
        assert result.success
        assert_allclose(result.x, 2 ** (1 / 6) * s, rtol=1e-7)


@pytest.mark.slow
def test_kinks_in_small_units():
    result = nd.solve(P(lambda x: jnp.abs(x - rows([3e-9, -1e-9])).sum()), [1e-9, 1e-9])
    assert result.success
    assert_allclose(result.x, [3e-9, -1e-9], rtol=1e-5)


@pytest.mark.slow
def test_the_barrier_does_not_strand_a_weak_variable_on_a_plateau():
    f = lambda x: (x[0] - 1) ** 2 + (jnp.exp(-2 * x[1]) - np.exp(-2)) ** 2
    result = nd.solve(P(f, bounds=(-4, None)), [3, 5])
    assert result.success
    assert_allclose(result.x, [1, 1], atol=1e-6)


TANGENT = {
    "discs": (P(lambda x: x[1], ineq=lambda x: (x[0] - rows([1, -1])) ** 2 + x[1] ** 2 - 1), 0),
    "square": (P(lambda x: x[0] + x[1] ** 2, eq=lambda x: x[0] ** 2), 0),
    "parabola": (P(lambda x: (x[1] + 1) ** 2, ineq=lambda x: rows([x[0] ** 2, 0]) - x[1]), 1),
    "cusp": (P(lambda x: (x[0] - 2) ** 2, None, lambda x: x[1] - (1 - x[0]) ** 3, (0, None)), 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TANGENT)
def test_tangent_constraints(name):
    problem, least = TANGENT[name]
    for start in np.random.default_rng(0).uniform(0, 2, (10, 2)):
        result = nd.solve(problem, start)
        assert result.status in ("solved", "degenerate constraints"), result
        assert result.kind not in ("saddle", "maximum")
        assert abs(result.objective - least) < (1e-5 if result.success else 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        P(lambda x: (x[0] + 10 * x[1]) ** 2 + (x[0] - x[1]) ** 4),
        P(lambda x: (x @ x - 1) ** 4),
        P(lambda x: x @ x + 4 * x[0] * x[1], bounds=(0, None)),
    ],
    ids=["quartic", "ring", "corner"],
)
def test_a_degenerate_minimum_is_no_saddle(problem):
    for start in np.random.default_rng(0).uniform(0, 2, (10, 2)):
        result = nd.solve(problem, start)
        assert result.success and result.kind in ("minimum", "degenerate"), result
        assert result.objective < 1e-12


@pytest.mark.slow
def test_unbounded_beside_constraints_that_overflow():
    ineq = lambda x: x[2] - jnp.exp(x[0] ** 2 / 1000 + (x[1] - rows([1, -1])) ** 2)
    assert nd.solve(P(lambda x: x[2], ineq=ineq), [50, 0.05, 0]).status == "unbounded"


@pytest.mark.slow
def test_a_long_python_loop_is_solved():
    times = np.linspace(0, 3, 400)
    seen = 2 * np.exp(-0.7 * times) + 0.5

    def misfit(x):
        total = 0.0
        for t, y in zip(times, seen, strict=True):
            total += (x[0] * jnp.exp(-x[1] * t) + x[2] - y) ** 2
        return total

    assert_allclose(nd.solve(P(misfit), [1, 1, 0]).x, [2, 0.7, 0.5], atol=1e-7)


def test_a_long_recurrence_is_refused_with_advice():
    def shoot(x):
        for _ in range(1_100):
            x = x + 0.001 * jnp.sin(x)
        return x

    with pytest.raises(ValueError, match="objective is too long.*lax.scan"):
        nd.solve(P(shoot), 1.0)


@pytest.mark.slow
def test_an_exponential_that_the_start_cannot_see():
    """A solar cell's greatest power, where I + V·dI/dV = 0."""
    current = lambda v: 5 - 1e-12 * (jnp.exp(v / 0.02585) - 1)
    volts = brentq(jax.grad(lambda v: v * current(v)), 0.1, 1.0)
    problem = P(lambda x: -x[0] * x[1], eq=lambda x: x[1] - current(x[0]), bounds=(0, None))
    for start in [0.3, 3], [0, 0], [0, 5]:
        result = nd.solve(problem, start)
        assert result.success and abs(result.x[0] - volts) < 1e-7


@pytest.mark.slow
def test_a_can_of_any_volume_from_a_corner():
    area, volume = lambda x, v: x[0] * (x[0] + x[1]), lambda x, v: np.pi * x[0] ** 2 * x[1] - v
    for v, start in (1e3, [0, 0]), (1e12, [0, 0]), (1e12, [1e-3, 10]), (1e-9, [1, 1]):
        result = nd.solve(P(area, volume, bounds=(0, None), args=(v,)), start)
        assert result.success, result
        assert_allclose(result.x, (v / 2 / np.pi) ** (1 / 3) * np.array([1, 2]), rtol=1e-5)


@pytest.mark.slow
def test_a_minimax_fit_in_large_units():
    """The best line for t² on [0, 1] misses by ⅛."""
    t = np.linspace(0, 1, 15)
    worst = P(lambda x: jnp.abs(x[0] + x[1] * (273 + 100 * t) - 1e5 * t**2).max())
    result = nd.solve(worst, [0, 0])
    assert result.success and result.objective == pytest.approx(1e5 / 8, rel=1e-6)


@pytest.mark.slow
def test_a_start_beside_an_inflection():
    result = nd.solve(P(lambda x: x[0] ** 3 + x[1] ** 2, bounds=(-1, 1)), [1e-9, 0])
    assert result.success and result.objective == pytest.approx(-1)
