"""The run loop, with a stepper, a termination rule and an observer from outside."""

import inspect

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn.integrate import LastCells
from neurodyn.integrate._adaptive import StepOptions
from neurodyn.integrate._euler_stepper import AfterSteps, EulerStepper
from neurodyn.integrate._flow import Flow
from neurodyn.integrate._loop import AtFinalTime, Observer, run
from neurodyn.integrate._noise import noisy_tolerances
from neurodyn.integrate._stochastic_stepper import noisy_path

decay = lambda k: Flow(nd.System(lambda t, y, k: -k * y, k), jnp.ones(1))


class Sum(Observer):
    def init(self):
        return jnp.zeros(1)

    def update(self, total, stride):
        return total + stride.after.y


@pytest.mark.parametrize("count", [7, 130])
def test_euler_steps_are_a_geometric_series_with_its_derivative(count):
    def total(k):
        stepper = EulerStepper(lambda step: 0.01 * step)
        return run(decay(k), stepper, AfterSteps(count, jnp.inf), [Sum()]).observations[0][0]

    series = lambda k: jnp.sum((1 - 0.01 * k) ** jnp.arange(1, count + 1))
    assert_allclose(jax.value_and_grad(total)(2.0), jax.value_and_grad(series)(2.0))


def test_each_run_of_a_batch_stops_at_its_own_time():
    end = lambda t1: run(decay(1.0), EulerStepper(lambda step: step / 4), AtFinalTime(t1)).last.y
    assert_allclose(jax.vmap(end)(jnp.array([0.5, 2.0]))[:, 0], 0.75 ** np.array([2, 8]))


@pytest.mark.parametrize("solver", [None, pytest.param(diffrax.Ralston(), marks=pytest.mark.slow)])
def test_the_stochastic_stepper_takes_the_path_of_simulate(solver):
    network, key = nd.Noisy(lambda t, y, args: t - y, 0.3), jax.random.key(1)
    ts, x0, saved = jnp.array([0.5, 1.0, 2.0]), jnp.ones(2), None
    if solver is not None:
        ts, saved = jnp.arange(1, 17) / 8, LastCells(ts[-1], 16)
    options = StepOptions(*noisy_tolerances(None, None), solver, 100_000)
    path = noisy_path(network, x0, saved or ts, options, jax.random.key_data(key))
    assert_allclose(path.states, nd.simulate(network, x0, ts, key=key, solver=solver).x, rtol=1e-9)


def test_a_wrapper_forwards_every_method():
    """But for `decay_rates`, which linearises the wrapper's own field."""
    methods = lambda cls: {
        name for name, value in vars(cls).items() if inspect.isfunction(value) and name[0] != "_"
    }
    assert methods(nd.AbstractNetwork) - methods(nd.toolkit.AbstractWrapper) == {"decay_rates"}
