import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from numpy.testing import assert_allclose

import neurodyn as nd

spring = lambda x, a: a * (x @ x) / 2
bowl = lambda a=1.0: nd.Problem(spring, args=(a,))
STARTS = np.random.default_rng(0).uniform(0.5, 2, (16, 1))


def test_the_field_is_the_equation():
    network = nd.Inertial(nd.Problem(lambda x: x[0] ** 4), 3.0, vanishing=True, hessian=0.5)
    assert network.init([2.0]).v.tolist() == [0]
    change = network(2.0, nd.State(jnp.array([2.0]), v=jnp.array([5.0])))
    assert_allclose([change.x[0], change.v[0]], [5, -(3 / 3) * 5 - 0.5 * 48 * 5 - 32])


def test_constant_damping_gives_half_itself_as_the_rate():
    for a, damping, beta in ((1, 0.2, 0), (1, 1, 0), (100, 0.4, 0), (4, 4, 0), (4, 0.2, 0.25)):
        result = nd.study(nd.Inertial(bowl(float(a)), damping, hessian=beta), STARTS)
        assert result.success.all() and result.lyapunov.holds and not result.lyapunov.left_out
        (minimum,) = result.attractors
        assert_allclose([minimum.rate, minimum.predicted_rate], (damping + beta * a) / 2, rtol=0.02)


@pytest.mark.slow
def test_vanishing_damping_follows_a_bessel_function():
    """With s = 1 + t and r = 3, x is (c₁J₁(s) + c₂Y₁(s))/s, which falls as t^(−3/2)."""
    ts, special = np.linspace(0, 60, 50), scipy.special
    c = np.linalg.solve(
        [[special.j1(1), special.y1(1)], [special.jv(2, 1), special.yv(2, 1)]], [1, 0]
    )
    path = nd.simulate(nd.Inertial(bowl(), 3.0, vanishing=True), [1.0], ts)
    assert_allclose(
        path.x[:, 0], c @ [special.j1(1 + ts), special.y1(1 + ts)] / (1 + ts), atol=1e-8
    )


@pytest.mark.slow
@pytest.mark.sample(2)
@pytest.mark.parametrize("r, t1", [(3, None), (3, 300.0), (2, 1000.0), (6, None)])
def test_the_power_law_is_recognised(r, t1):
    result = nd.study(nd.Inertial(bowl(), r, vanishing=True), STARTS, t1)
    assert result.decays == {"slower than exponential": 16} and result.lyapunov.holds
    assert np.isnan(result.rate).all() and np.isnan(result.predicted_rate).all()


@pytest.mark.slow
def test_passing_through_the_minimum_is_no_success():
    assert nd.solve(nd.Inertial(bowl(), 0.0), [1.0]).status == "orbiting"
    assert not nd.study(nd.Inertial(bowl(), 0.0), STARTS, np.pi / 2).success.any()


@pytest.mark.slow
def test_tuning_leaves_a_term_that_is_off(tmp_path):
    tuned = nd.tune(nd.Inertial(bowl(), 0.2), STARTS, 5.0, dt=0.01, steps=60)
    assert tuned.network.hessian == 0 and tuned.history.min() < tuned.history[0] - 1
    tuned.save(tmp_path / "gains.json")
    assert nd.load_gains(tmp_path / "gains.json", nd.Inertial(bowl(), hessian=1.0)).hessian == 0


def test_constraints_are_refused():
    with pytest.raises(ValueError, match="no constraints or bounds. Use ProjectionNetwork"):
        nd.Inertial(nd.Problem(jnp.sum, bounds=(0, 1)))
