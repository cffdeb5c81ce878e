"""Plots of an answer, and of a comparison of networks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._text import flatten
from ..solving._solution import Solution
from ..studies._compare import Comparison
from ._style import GREY, axes, colour, legend


def solution(result: Solution, ax: Axes | None = None) -> Axes:
    """The value of each variable."""
    ax, x = axes(ax), flatten(result.x)
    ax.stem(x, basefmt="k-")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    title = f"{result.network}: {result.status}, f = {float(result.objective):.8g}"
    ax.set(title=title, xlabel="variable", ylabel="$x$")
    return ax


def comparison(result: Comparison, ax: Axes | None = None) -> Axes:
    """Each network's KKT error against its own time."""
    ax, lines = axes(ax), []
    for i, entry in enumerate(result.entries):
        shown = ~(entry.ts > 100 * entry.settling_time)
        errors = np.maximum(entry.errors[shown], 1e-16)
        lines += ax.loglog(entry.ts[shown], errors, color=colour(i), lw=1.4)
    ax.axhline(result.tol, color=GREY, ls=":", lw=1)
    ax.set(xlabel="time $t$", ylabel="KKT error", ylim=(1e-2 * result.tol, None))
    labels = [f"{entry.name} ({entry.neurons})" for entry in result.entries]
    legend(ax, lines, labels, title="network (neurons)", loc="lower left")
    return ax
