"""Settling times, against formulas and against the verdict on a dense simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import neurodyn as nd
from neurodyn.integrate import check_optimality

STARTS = np.random.default_rng(0).uniform(-2, 2, (8, 2))
bowl = lambda x, a, c: jnp.sum(a * (x - c) ** 2) / 2
uneven = nd.Problem(lambda x: (x[0] ** 2 + 3 * x[1] ** 2) / 2)
moving = nd.Problem(lambda x, t: jnp.sum((x - jnp.sin(t)) ** 2), time_varying=True)


@pytest.mark.parametrize(("a", "unit", "c"), [(2.0, 1, 0.0), (1e-3, 1e-7, 0.0), (50.0, 1, 1e4)])
def test_gradient_flow_takes_the_logarithm_of_the_tolerance(a, unit, c):
    starts = c + unit * np.r_[STARTS, [[0, 0], [np.nan, 0]]]
    result = nd.study(nd.GradientProjection(nd.Problem(bowl, args=(a, c))), starts)
    assert_allclose(result.settling_time, [np.log(1e6) / a] * 8 + [0, np.nan], 0.005)


def test_it_is_saved_and_is_of_the_data_that_ran(tmp_path):
    a = np.array(2.0)
    result = nd.study(nd.GradientProjection(nd.Problem(bowl, args=(a, 0.0))), STARTS)
    a *= 10
    result.save(tmp_path / "study")
    assert_allclose(result.settling_time, np.log(1e6) / 2, 0.005)
    assert_array_equal(nd.Study.load(tmp_path / "study").settling_time, result.settling_time)


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize(
    ("network", "t1"),
    [
        (nd.Inertial(uneven, 0.4), None),
        (nd.PrimalDual(nd.Problem(lambda x: x @ x, ineq=lambda x: 1 - x[0])), 60.0),
        (nd.Zeroing(moving, 2.0, integral=5.0), 25.0),
        (nd.GradientProjection(nd.Problem(bowl, args=(np.array([1, 3e3]), 0.0))), None),
        (
            nd.AugmentedLagrangian(nd.Problem(lambda x: x @ x / 20, lambda x: x.sum() - 1), 0.05),
            None,
        ),
    ],
    ids=["ringing", "constrained", "moving", "stiff", "ringing and implicit"],
)
def test_against_a_dense_simulation(network, t1):
    found = nd.study(network, STARTS, t1).settling_time
    ts = np.linspace(0, t1 or 1.5 * found.max(), 3_000)

    def errors(x0):
        states = nd.simulate(network, x0, ts).states
        return jax.vmap(lambda t, state: check_optimality(network, t, state, x0, 1e-6).error)(
            ts, states
        )

    last = [ts[np.flatnonzero(row > 1e-6)[-1] + 1] for row in jax.jit(jax.vmap(errors))(STARTS)]
    assert_allclose(found, last, 0.005)


@pytest.mark.slow
def test_fixed_time_stays_under_its_bound():
    """On ½x², ṙ = −√r − r√r, so the way from r to ε takes 2(arctan √r − arctan √ε), under 4."""
    network = nd.FixedTime(nd.GradientProjection(nd.Problem(bowl, args=(1.0, 0.0))))
    sizes = np.geomspace(1, 1e8, 9)
    found = nd.study(network, sizes[:, None] * [0.6, 0.8]).settling_time
    assert (found < 2 * np.arctan(sizes**0.5) * 1.001).all() and found.max() < 4
    assert (found > 2 * (np.arctan(sizes**0.5) - np.arctan(np.sqrt(2e-6 * sizes)))).all()


@pytest.mark.slow
def test_float32():
    with jax.enable_x64(False):
        result = nd.study(nd.GradientProjection(nd.Problem(bowl, args=(2.0, 0.0))), STARTS)
        assert_allclose(result.settling_time, np.log(1e3) / 2, 0.01)


@pytest.mark.slow
def test_one_start_in_a_comparison_does_not_settle_in_a_trough():
    problem = nd.Problem(lambda x: x @ x / 20, lambda x: x.sum() - 1)
    network = nd.AugmentedLagrangian(problem, 0.05)
    (entry,) = nd.compare([network], STARTS[1]).entries
    assert_allclose(entry.settling_time, nd.study(network, STARTS).settling_time[1], 0.02)
