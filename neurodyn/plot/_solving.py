"""Plots of an answer, and of a comparison of networks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._text import flatten
from ..solving._solution import Solution
from ..studies._compare import Comparison
from ._style import GREY, axes, colour, legend

# More stems than this run together. A matrix is a picture if it has this many rows and columns.
_MOST_STEMS, _LEAST_SIDE = 300, 8


def solution(result: Solution, ax: Axes | None = None) -> Axes:
    """The value of each variable; or a large matrix as a picture."""
    ax, x = axes(ax), flatten(result.x)
    value = "" if np.isnan(result.objective) else f", f = {float(result.objective):.8g}"
    title = f"{result.network}: {result.status}{value}"
    if x.size <= _MOST_STEMS:
        ax.stem(x, basefmt="k-")
    elif getattr(result.x, "ndim", 1) == 2 and min(result.x.shape) >= _LEAST_SIDE:
        ax.figure.colorbar(ax.imshow(result.x), label="$x$")
        ax.set(title=title, xlabel="column", ylabel="row")
        return ax
    else:
        ax.plot(x, ".", ms=2, color=colour(0), rasterized=True)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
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
