"""Plots of a tuning run."""

import numpy as np
from matplotlib.axes import Axes

from ..tuning import Tuning
from ._style import axes, colour, expect, legend, line


def tuning(result: Tuning, ax: Axes | None = None) -> Axes:
    """The KKT error against time, before and after: the median start, and the middle 80%."""
    expect(result, Tuning, "tune")
    ax, (ts, *curves) = axes(ax), result._curves
    for errors, i, label in zip(curves, (1, 0), ("before", "after"), strict=True):
        errors = np.clip(np.nan_to_num(errors, nan=1e30), 1e-16, 1e30)
        low, middle, high = np.quantile(errors, [0.1, 0.5, 0.9], axis=0)
        ax.fill_between(ts, low, high, color=colour(i), alpha=0.25, lw=0)
        ax.semilogy(ts, middle, label=label, **line(i))
    ax.set_ylim(top=min(ax.get_ylim()[1], 1e4))
    title = "Held-out problems" if result.held_out else "Tuned gains"
    ax.set(title=title, xlabel="time $t$", ylabel="KKT error, on the start's scales")
    legend(ax, title="the median start, and the middle 80%")
    return ax


def loss(result: Tuning, ax: Axes | None = None) -> Axes:
    """The tuning loss at each step."""
    expect(result, Tuning, "tune")
    ax = axes(ax)
    ax.plot(result.history, color=colour(0))
    ax.set(title="Tuning", xlabel="step", ylabel="loss")
    ax.locator_params(axis="x", integer=True)
    return ax
