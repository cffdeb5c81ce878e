"""A registered stepper is what every tool runs. Gradient descent has closed forms for them all."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn.integrate import AbstractFixedStepper, own_stepper

DT, CURVATURES = 0.25, np.array([1.0, 3.0])
STARTS = np.random.default_rng(0).uniform(1, 2, (8, 2))
problem = nd.Problem(lambda x: jnp.sum(CURVATURES * x**2) / 2)


class Euler(AbstractFixedStepper):
    def step(self, flow, t, y, h):
        return y + h * flow.field(t, y)


class _Descent(nd.AbstractNetwork):
    gain: float = 1.0

    def __call__(self, t, x, args=None):
        return -self.gain * CURVATURES * x

    def lyapunov(self, t, x, equilibrium=None):
        return jnp.sum(x**2)


own_stepper.register(_Descent, lambda network, max_steps: Euler(dt=DT, max_steps=max_steps))
# The flow's own rate would be the gain.
rate = lambda gain: -np.log(np.abs(1 - DT * gain * CURVATURES).max()) / DT


def test_simulate_takes_its_steps():
    path = nd.simulate(_Descent(problem), STARTS[0], [1.0, 2.0])
    assert_allclose(path.x, STARTS[0] * (1 - DT * CURVATURES) ** np.array([[4], [8]]))
    assert nd.simulate(_Descent(problem), STARTS[0], [9.0], max_steps=5).status == "max steps"


def test_a_study_measures_its_rate_and_plots_it():
    study = nd.study(_Descent(problem), STARTS)
    assert study.success.all()
    assert_allclose(study.rate, rate(1.0), rtol=0.01)
    assert nd.plot.study(study).axes


@pytest.mark.slow
def test_a_sweep_finds_where_it_is_unstable():
    table = nd.sweep(_Descent(problem), STARTS, dict(gain=[0.5, 2.5, 3.0])).to_pandas()
    assert_allclose(table["success"], [1, 1, 0])
    assert_allclose(table["rate"][:2], [rate(0.5), rate(2.5)], rtol=0.01)


def test_tuning_finds_the_best_step():
    """That is 2/(m + L), for curvatures between m and L."""
    tuned = nd.tune(_Descent(problem), STARTS, t1=4.0, steps=60, max_steps=20)
    assert_allclose(DT * tuned.network.gain, 2 / CURVATURES.sum(), rtol=0.02)
    with pytest.raises(ValueError, match="steps of its own"):
        nd.tune(_Descent(problem), STARTS, t1=4.0, dt=0.1)


def test_noise_is_refused_and_not_dropped():
    for run in (
        lambda noisy: nd.simulate(noisy, STARTS[0], [1.0], key=0),
        lambda noisy: nd.study(noisy, STARTS, t1=1.0, key=0),
    ):
        with pytest.raises(ValueError, match="Euler adds no noise"):
            run(nd.Noisy(_Descent(problem), 0.1))
