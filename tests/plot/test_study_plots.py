"""The pictures of a study show its numbers."""

import matplotlib.pyplot as plt
import numpy as np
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
    plt.close("all")
