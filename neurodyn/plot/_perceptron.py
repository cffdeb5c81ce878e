"""Plots of a trained perceptron."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..perceptron import Fit
from ._style import GREY, axes, dots, expect, legend, line, thinned

# Of very many samples, one is drawn in each cell of a grid with this many to a side.
_CELLS = 100


def fit(result: Fit, ax: Axes | None = None) -> Axes:
    """The model through its samples; with several inputs, its outputs against the targets."""
    expect(result, Fit, "perceptron.fit")
    ax, x, y = axes(ax), result.inputs, result.targets
    sample = dots(1, marker="o", ms=4.5 if len(x) < 200 else 2.5, mec="black", mew=0.5)
    if x.shape[1] == 1:
        grid = np.linspace(x.min(), x.max(), 600)
        ax.plot(grid, result.model(grid), label="model", **line(0, zorder=3))
        shown = thinned(np.c_[x, y], _CELLS)
        ax.plot(x[shown], y[shown], label="samples", **sample)
        ax.set(xlabel="input", ylabel="output")
    else:
        ax.axline((y.min(), y.min()), slope=1, color=GREY, lw=1, label="a perfect fit")
        pairs = np.c_[y, result.model(x)]
        ax.plot(*pairs[thinned(pairs, _CELLS)].T, label="samples", **sample)
        ax.set(xlabel="target", ylabel="output")
    ax.set_title(f"{result.model.q.size} neurons, QE = {result.error:.3g}")
    legend(ax)
    return ax


def training(result: Fit, ax: Axes | None = None) -> Axes:
    """The error at each iteration."""
    expect(result, Fit, "perceptron.fit")
    ax = axes(ax)
    ax.semilogy(result.history, label="penalised error", **line(0, marker="."))
    ax.semilogy(result.errors, label="QE, the sum of squared errors", **line(1))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(title="Training", xlabel="iteration", ylabel="error")
    legend(ax)
    return ax
