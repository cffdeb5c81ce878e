"""The pictures of a study show its numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd

cubic = nd.examples.load("cubic-sphere")


def test_plots_draw_the_study():
    big = nd.study(cubic.network, cubic.starts(0, 10_240), cubic.t1)
    figure = nd.plot.study(big)
    titles = [ax.get_title() for ax in figure.axes[:5]]
    assert titles == ["Trajectories", "Basins of attraction", "Rates", "Convergence", "Energy"]
    ax = plt.subplots()[1]
    assert nd.plot.convergence(big, ax) is ax
    t, error = ax.lines[-1].get_data()
    assert_allclose(np.polyfit(t, np.log(error), 1)[0], -2)
    for line in figure.axes[4].lines:
        assert np.diff(line.get_ydata()).max() < 1e-6
    assert sum(bar.get_height() for bar in figure.axes[2].patches) == big.count
    assert "10⁻⁴" in [label.get_text() for label in figure.axes[3].get_yticklabels()]
    with pytest.raises(ValueError, match="layout must be"):
        nd.plot.study(big, layout="wide")
    plt.close("all")


def test_the_convergence_of_a_trajectory_has_its_rate():
    network = nd.GradientProjection(nd.Problem(lambda x: 1.5 * (x - 1) @ (x - 1)))
    ts = np.linspace(0, 4, 41)
    path = nd.simulate(network, [4.0, 5.0], ts)
    t, speed = nd.plot.convergence(path).lines[0].get_data()
    assert_allclose(speed, 15 * np.exp(-3 * t), rtol=0.01)
    assert not nd.plot.convergence(nd.simulate(network, [1.0, 1.0], ts)).lines
    for name in set(nd.plot.__all__) - {"convergence", "trajectories", "trajectory", "bifurcation"}:
        with pytest.raises((TypeError, ValueError), match="Expected|needs|missing|must be"):
            getattr(nd.plot, name)(path)
    plt.close("all")
