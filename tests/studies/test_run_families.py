"""A study's program for one start, on seeded families in which each start has its own network."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import disguises, each, in_units, stacked
from linear_networks import MODES, _Linear, bowl, draw

import neurodyn as nd
from neurodyn.batching import make_settings
from neurodyn.lyapunov import DecreaseCondition
from neurodyn.studies._one_start import measure_start
from neurodyn.studies.rates import DECAYS

pytestmark = pytest.mark.slow


@functools.cache
def _measurer(pose, solver):
    def measure(*row):
        network, start, spread = pose(*row)
        settings = replace(make_settings(None, None, None, None, 4_000, solver), spread=spread)
        end = measure_start(network, settings, DecreaseCondition(), start)
        return end.x, end.status == 0, end.rate.value, end.rate.decay

    return measure


def measure_each(pose, *columns, solver=None):
    x, solved, rate, decay = each(_measurer(pose, solver), *columns)
    return x, solved, rate, np.array(DECAYS)[decay]


def wells(d, z, depth):
    problem = in_units(d, lambda z: depth * (z[0] ** 2 - 1) ** 2 + z[1] ** 2)
    return nd.GradientProjection(problem, mu=d.u**2 / d.a), d.x(z), 4 * d.u


def test_a_run_that_passes_a_saddle_goes_on_to_its_own_well(single):
    rng = np.random.default_rng(0)
    d, z = disguises(rng, 600, 2), rng.uniform(-2, 2, (600, 2))
    z[:, 0] *= 10 ** rng.uniform(-5, 0, 600)
    depth = 10 ** rng.uniform(-2, 0, 600)
    x, solved, *_ = measure_each(wells, d._replace(b=0 * d.b), z, depth, solver=nd.Rodas4())
    # Rounding puts a few starts on the ridge, or across it.
    side = np.sign(d.z(d.x(z.astype(np.float32)))[:, 0])
    assert np.mean(solved & (np.abs(d.z(x)[:, 0] - side) < 0.01)) > 0.98


def linear(matrix, centre, scales, start):
    return _Linear(nd.Problem(bowl, args=(centre, scales)), matrix), start, 4 * scales


def test_thousands_of_linear_networks_in_float32(single):
    rng = np.random.default_rng(7)
    drawn = [draw(rng, 2, mode, 1) for mode in MODES * 1_000]
    rows = stacked((network.matrix, *network.problem.args, x[0]) for network, _, x in drawn)
    *_, rate, decay = measure_each(linear, *rows)
    off = np.abs(rate / [truth for _, truth, _ in drawn] - 1)
    wrong = (off > 0.2) | ~np.isin(decay, ["exponential", "not measured"])
    assert wrong.mean() < 0.008 and np.mean(off < 0.2) > 0.75


class _PowerLaw(nd.AbstractNetwork):
    power: jax.Array

    def __call__(self, t, x, args=None):
        error = x - self.problem.args[0]
        return -jnp.sign(error) * jnp.abs(error) ** self.power

    def lyapunov(self, t, x, equilibrium=None):
        return jnp.zeros(())


def power_law(power, centre, start):
    return _PowerLaw(nd.Problem(bowl, args=(centre, 1.0)), power), start, np.full(1, 4.0)


@pytest.mark.parametrize(("double", "wrong", "right"), [(True, 0, 0.97), (False, 0.03, 0.45)])
def test_a_power_under_one_arrives_and_one_over_it_is_slow(double, wrong, right):
    rng = np.random.default_rng(0)
    power = rng.choice([0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.8, 0.9, 0.95, 1.2, 1.5, 2, 3, 5], 800)
    centre = rng.choice([0, 1, 1, 100], (800, 1))
    with jax.enable_x64(double):
        decay = measure_each(power_law, power, centre, centre + rng.uniform(-2, 2, (800, 1)))[-1]
    true = decay == np.where(power < 1, "finite time", "slower than exponential")
    assert true.mean() > right and np.mean(~true & (decay != "not measured")) <= wrong
