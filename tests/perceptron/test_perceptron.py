import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import differential_evolution

import neurodyn as nd
from neurodyn.perceptron import Perceptron, fit

XOR = [[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1, 1, 0]
ROWS = "0000000 0100000 0000010 1010000 0000101 0101000 0001010 1010100 0010101 1111111"
BITS = np.array([list(row) for row in ROWS.split()], float)
PARITY = BITS, 1 - BITS.sum(1) % 2
SINE = np.arange(13) / 2, np.sin(np.arange(13) / 2)


def checked(result):
    """The error never rose, and it is the model's own."""
    assert (np.diff(result.history) <= 0).all() and result.converged
    assert_allclose(
        np.sum((result.model(result.inputs) - result.targets) ** 2), result.error, atol=1e-12
    )
    return result


def test_xor_from_the_published_start():
    result = checked(fit(*XOR, 2, start=Perceptron(0, [1, 1], np.ones((2, 2)), [10, 10])))
    assert result.error <= 5.1e-7 and result.iterations <= 8


@pytest.mark.slow
def test_one_neuron_cannot_fit_xor():
    assert_allclose(checked(fit(*XOR, 1)).error, 2 / 3, atol=1e-4)


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize(
    "data, neurons, share", [(XOR, 2, 92), (PARITY, 1, 96)], ids=["xor", "parity"]
)
def test_random_starts_reach_the_published_shares(data, neurons, share):
    # The first start that `fit` draws is the published one.
    assert (
        sum(checked(fit(*data, neurons, key, restarts=0)).error < 1e-6 for key in range(100))
        >= share
    )


@pytest.mark.slow
@pytest.mark.sample(2)
@pytest.mark.parametrize(
    "start, published",
    [
        ((1, [1], [1], [10]), 1.0022),
        ((0, [-2, 2], [-3, 3], [10, 15]), 0.5024),
        ((1, [1, 1, 1], [2, -2, 2], [10, 10, 10]), 0.0773),
        ((0, np.arange(-4, 8), np.arange(-5, 7), np.arange(10, 22)), 0.0230),
    ],
)
def test_the_sine(start, published):
    for first in None, Perceptron(*start):
        assert checked(fit(*SINE, len(start[1]), start=first)).error <= published


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 12])
def test_twenty_points(seed):
    """The published 3e-5 is for points that were not given, and many draws allow no such fit."""
    x = np.random.default_rng(seed).random(20)
    y = (np.sin(np.pi * x / 5) + np.sin(np.pi * x / 5) ** 2) / 2

    def error(knees):
        ramps = [np.clip(x, *np.sort(pair, 0)[..., None]) for pair in (knees[:2], knees[2:])]
        A = np.stack([np.ones_like(ramps[0]), *ramps], 2)
        weights = np.linalg.solve(A.mT @ A + 1e-12 * np.eye(3), (A.mT @ y)[..., None])
        return (((A @ weights)[..., 0] - y) ** 2).sum(1)

    options = dict(
        vectorized=True, updating="deferred", popsize=40, strategy="rand1bin", maxiter=300
    )
    least = differential_evolution(
        error, [(-0.05, 1.05)] * 4, rng=0, tol=1e-6, polish=False, **options
    ).fun
    assert checked(fit(x, y, 2)).error <= max(3e-5, 1.02 * least)


def test_the_escape_from_a_knee():
    start = Perceptron(1, [1, 1, 1], [2, -2, 2], [10, 10, 10])
    stuck, freed = (checked(fit(*SINE, 3, start=start, escape=escape)) for escape in (False, True))
    assert freed.history[-1] < stuck.history[-1] - 1e-3


def test_ordinary_weights_dead_neurons_and_plots():
    result = fit(*SINE, 3)
    omega, w, r = result.model.weights()
    x = np.linspace(-3, 9, 50)
    assert_allclose(
        result.model.theta + np.clip(x[:, None] @ w.T + r, -1, 1) @ omega,
        result.model(x),
        atol=1e-12,
    )
    assert_allclose(nd.plot.training(result).lines[0].get_ydata(), result.history)
    assert_allclose(nd.plot.fit(result).lines[1].get_ydata(), SINE[1])
    plt.close("all")
    # The second neuron is always high, so it can only push the output the wrong way.
    start = Perceptron(0, [0, 50, 60], [1, 0, 0], [9, 1, 1])
    assert checked(fit(SINE[0], SINE[0] / 9 - 5, 3, start=start)).model.q.size == 1


@pytest.mark.parametrize(
    "arguments, words",
    [
        ((XOR[0], [1, 2], 1), "one target"),
        (([1, np.nan], [1, 2], 1), "finite"),
        ((*XOR, 0), "neurons"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(ValueError, match=words):
        fit(*arguments)
