"""Points that look like answers and are not, and answers that are hard to confirm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd


def square(x, centre, *_):
    return (x[0] - centre) ** 2


def wall(x, centre, steepness, edge):
    return jnp.exp(steepness * (x[0] - edge)) - 1


def rosenbrock(x, unit):
    return 100 * (x[1] / unit - (x[0] / unit) ** 2) ** 2 + (1 - x[0] / unit) ** 2


def cosh(x, centre):
    return jnp.cosh(x[0] - centre)


def assert_solved(problem, x0, answer, unit=1.0):
    single = nd.solve(problem, x0)
    many = nd.study(nd.AugmentedLagrangian(problem), [x0], diagnostics=False, max_steps=2_000)
    for success, x in (single.success, single.x), (many.success[0], many.x[0]):
        assert success and np.abs(x - np.array(answer)).max() < 1e-4 * unit
    return single


@pytest.mark.parametrize(
    "data, x0",
    [((2030.0, 2.0, 2020.0), 2015), ((305.0, 8.0, 300.0), 299), ((1.0, 3e3, 0.99), 0.98)],
)
def test_a_steep_constraint(data, x0):
    result = assert_solved(nd.Problem(square, ineq=wall, args=data), [x0], [data[2]])
    assert_allclose(result.violation, max(wall(result.x, *data), 0), rtol=1e-9, atol=1e-12)
    assert "violation" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("centre", [5000.0, 2000.0])
def test_a_moved_origin(centre):
    assert_solved(nd.Problem(cosh, args=centre), [centre + 3], [centre])


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-4, 1e-6, 1e-9])
def test_small_units(unit):
    problem = nd.Problem(rosenbrock, args=unit)
    assert_solved(problem, [-1.2 * unit, unit], [unit, unit], unit)


@pytest.mark.slow
def test_a_cusp():
    problem = nd.Problem(lambda x: x[0], ineq=lambda x: [-x[1], x[1] - x[0] ** 3])
    result = nd.solve(problem, [1, 0.5])
    assert result.status == "degenerate constraints" or (
        result.success and np.abs(result.x).max() < 1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective, x0, t1",
    [
        (lambda x: (x[0] - x[1]) ** 2 + 1e-10 * (x[0] + x[1] - 2) ** 2, [4, 6], 50.0),
        (lambda x: x[0] ** 2 + 1e-12 * (x[1] - 1) ** 2, [1, 3], 50.0),
        (lambda x: x[0] * jnp.log(x[0]) + x[1] ** 2, [1e-14, 1], 1e-16),
        (lambda x: (x[0] - 1) ** 2 + x[1] ** 2, [1e12, 0], 12.0),
        (lambda x: jnp.tanh(x[0]) + x[1] ** 2, [0, 1], 1e25),
        (lambda x: 2 - jnp.exp(-(x @ x)), [40, 40], 1.0),
        (lambda x: x[0] + 9e-10 * jnp.sin(1e9 * x[0]) + x[1] ** 2, [0, 1], 1e-6),
    ],
    ids=["valley", "weak", "barrier", "far start", "saturated", "plateau", "ripples"],
)
def test_a_run_that_ends_short_is_not_solved(objective, x0, t1):
    network = nd.GradientProjection(nd.Problem(objective))
    assert not nd.study(network, [x0], t1, diagnostics=False, max_steps=3_000).success[0]


@pytest.mark.slow
def test_a_remote_start_does_not_blur_two_wells():
    network = nd.GradientProjection(nd.Problem(lambda x: ((x[0] - 2e5) ** 2 - 0.25) ** 2))
    runs = [
        nd.study(network, [[0]], t1, diagnostics=False, solver=nd.Rodas4())
        for t1 in np.geomspace(1e-4, 30, 30)
    ]
    assert all(abs(abs(run.x[0, 0] - 2e5) - 0.5) < 5e-3 for run in runs if run.success[0])
    assert runs[-1].success[0]


@pytest.mark.slow
def test_a_runaway_is_not_solved_in_float32():
    P = np.array([[2.0, -2], [-2, 2]])
    network = nd.GradientProjection(nd.Problem(lambda x: x @ (P @ x) / 2 - x[0]))
    with jax.enable_x64(False):
        for t1 in 1e3, 1e5, 1e7, 1e9, None:
            result = nd.study(network, [[0, 0]], t1, diagnostics=False, solver=nd.Rodas4())
            assert not result.success[0]


@pytest.mark.slow
def test_a_kink_narrower_than_its_smoothing_is_found():
    median = nd.Problem(lambda x: jnp.abs(x[0] - 1e-9 * np.array([1, 2, 9])).sum())
    result = nd.solve(median, [5e-9])
    assert result.success and abs(result.x[0] - 2e-9) < 1e-12


@pytest.mark.slow
def test_a_saddle_is_seen_in_any_units():
    saddle = lambda x, u: (x[0] / u[0]) ** 2 + ((x[1] / u[1]) ** 2 - 1) ** 2
    for u in np.array([1e-9, 1e9]), np.array([1e9, 1e-9]):
        network = nd.GradientProjection(nd.Problem(saddle, args=(u,)), mu=u**2)
        assert nd.solve(network, [u[0], 0]).kind == "saddle"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cubic-sphere", "least-norm", "least-deviation", "nonsmooth-exp"])
def test_warm_starts(name):
    example = nd.examples.load(name)
    first = nd.solve(example.problem, example.x0)
    nudges = np.cos(np.arange(example.x.size)) * np.array([[0], [1e-12], [1e-9], [1e-6], [1e-3]])
    for start in first.x + nudges:
        again = nd.solve(example.problem, start)
        assert again.success, again
        assert_allclose(again.x, example.x, atol=1e-6)
    run = lambda t1: nd.study(example.network, first.x + nudges, t1, diagnostics=False)
    assert run(None).success.all()
    result = run(1.5 * example.t1)
    assert result.success.all(), result
    assert_allclose(result.x - example.x, 0, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        nd.QuadraticProgram(None, [1, 2], -np.eye(2), [0, 0]),
        nd.QuadraticProgram(np.eye(2), [1, 0], bounds=(0, None)),
        nd.Problem(lambda x: x[0] + x[1], ineq=lambda x: -x),
        nd.Problem(lambda x: jnp.abs(x).sum() - x[0] / 2),
    ],
)
def test_a_start_at_an_answer_of_zero(problem):
    result = nd.solve(problem, [0, 0])
    assert result.success, result
    assert_allclose(result.x, 0, atol=1e-7)


@pytest.mark.slow
def test_the_violation_is_in_the_users_units():
    """The three constraints cannot all hold, and the run stops after one step."""
    rows = lambda x: jnp.stack([1e6 * (x[0] - 5), x[1] - 1])
    problem = nd.Problem(lambda x: x @ x, lambda x: 1e-3 * (x[0] - x[1]), rows, (7, None))
    result = nd.solve(nd.PrimalDual(problem), [6, -2], max_steps=1)
    x = np.asarray(result.x)
    violations = [abs(1e-3 * (x[0] - x[1])), 1e6 * (x[0] - 5), x[1] - 1, *(7 - x)]
    assert_allclose(result.violation, max(violations))
    assert nd.solve(nd.Problem(rosenbrock, args=1.0), [0, 0]).violation == 0


@pytest.mark.slow
def test_a_slope_along_a_steep_kink_is_seen():
    valley = lambda x, a, s: a * jnp.abs(x[0] - x[1] / s) + (x[0] + x[1] / s - 2) ** 2
    for a, s in (1.0, 1.0), (1e3, 1e-6), (1e7, 1.0), (1e6, 1e-3), (1e4, 1e-6):
        for start in 0, 9:
            result = nd.solve(nd.Problem(valley, args=(a, s)), [start, start * s])
            assert result.success or a > 1
            assert not result.success or np.abs(result.x / np.array([1, s]) - 1).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_a_moved_origin_does_not_hide_infeasibility(double):
    objective = lambda x, origin, gap: ((x - origin) ** 2).sum()
    rows = lambda x, origin, gap: jnp.stack([origin + 1 - x[0], x[0] - (origin + 1 - gap)])
    with jax.enable_x64(double):
        for origin, gap in ((1e9, 10.0), (1e6, 0.01)) if double else ((1e2, 0.01), (1e4, 1.0)):
            problem = nd.Problem(objective, ineq=rows, args=(origin, gap))
            assert not nd.solve(problem, [origin + 0.3, origin + 0.5]).success


@pytest.mark.slow
def test_a_constant_objective_excuses_no_violation():
    disc = lambda x, s: ((x / s) ** 2).sum() - 1
    for s in np.array([[1, 1], [1e-9, 1], [1e-8, 1e-8]]):
        for start in [1, 2], [1, 0]:
            result = nd.solve(nd.Problem(lambda x, s: 0 * x[0], ineq=disc, args=(s,)), s * start)
            assert result.violation < 1e-5 if result.success else s.min() < 1


@pytest.mark.parametrize("unit, origin", [(1, 0), (1e-9, 0), (1e-5, 0), (1, 1e4), (1, 1e6)])
def test_a_qp_from_its_own_answer(unit, origin):
    """Both have the answer (1, 2): the first at a vertex, and the second on one side."""
    G, centre = np.array([[1.0, 2], [2, 1]]) / unit, np.full(2, origin)
    linear = nd.QuadraticProgram(None, -np.ones(2) / unit, G, [5, 4] + G @ centre)
    P, G = np.eye(2) / unit**2, np.eye(2) / unit
    curved = nd.QuadraticProgram(P, -P @ centre - G @ [3, 2], G, [1, 7] + G @ centre)
    for qp in linear, curved:
        result = nd.solve(qp, origin + unit * np.array([1.0, 2]))
        assert result.success, result
        assert_allclose((result.x - origin) / unit, [1, 2], atol=1e-5)


@pytest.mark.slow
def test_a_narrow_valley_in_float32():
    def valley(x):
        z = x - 1000
        return 1e4 * (z[1] - z[0] ** 2) ** 2 + (1 - z[0]) ** 2

    with jax.enable_x64(False):
        result = nd.solve(nd.Problem(valley), [1003, 1009])
    assert np.abs(result.x - 1001).max() < 2e-2
    assert result.status in ("solved", "stalled", "low precision")
    result = nd.solve(nd.Problem(valley), [1003, 1009])
    assert result.success and np.abs(result.x - 1001).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [dict(A=[1, 1], b=2), dict(bounds=(0, 5))])
def test_a_start_where_f_is_already_least(constraint):
    result = nd.solve(nd.QuadraticProgram([[9, -3], [-3, 1]], [0, 0], **constraint))
    assert result.success, result
    assert_allclose(3 * result.x[0], result.x[1], atol=1e-7)
