"""Plots of a trained perceptron."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..perceptron._fit import Fit
from ._style import GREY, axes, colour, legend


def fit(result: Fit, ax: Axes | None = None) -> Axes:
    """The model through its samples; with several inputs, its outputs against the targets."""
    ax, x, y = axes(ax), result.inputs, result.targets
    if x.shape[1] == 1:
        grid = np.linspace(x.min(), x.max(), 600)
        ax.plot(grid, result.model(grid), color=colour(0), label="model")
        ax.plot(x, y, "o", color="black", ms=4, label="samples")
        ax.set(xlabel="input", ylabel="output")
    else:
        ax.axline((y.min(), y.min()), slope=1, color=GREY, lw=1)
        ax.plot(y, result.model(x), "o", color=colour(0), ms=4)
        ax.set(xlabel="target", ylabel="output")
    ax.set_title(f"{result.model.q.size} neurons, QE = {result.error:.3g}")
    legend(ax)
    return ax


def training(result: Fit, ax: Axes | None = None) -> Axes:
    """The error at each iteration."""
    ax = axes(ax)
    ax.semilogy(result.history, ".-", color=colour(0), label="penalised error")
    ax.semilogy(result.errors, color=colour(1), lw=1, label="QE")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(title="Training", xlabel="iteration", ylabel="error")
    legend(ax)
    return ax
