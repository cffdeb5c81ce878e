"""Plots of an answer, and of a comparison of networks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._text import flatten
from ..solving import Solution
from ..studies import Comparison, ManyStarts
from ._profile import profile
from ._style import (
    COLOUR_MAP,
    GREY,
    axes,
    colour,
    colour_bar,
    curve,
    expect,
    legend,
    thinned,
    title,
)

# More stems than this run together. A matrix is a picture if it has this many rows and columns.
_MOST_STEMS, _LEAST_SIDE = 300, 8
# A column shows no more cells than this along a side, and each adds to a vector file.
_MOST_CELLS = 128


def solution(result: Solution, ax: Axes | None = None) -> Axes:
    """The value of each variable; or a large matrix as a picture."""
    expect(result, Solution, "solve")
    if np.ndim(result.success):
        raise ValueError("This is a batch of solutions. Plot one of them.")
    ax, x = axes(ax), flatten(result.x)
    objective = float(result.objective)
    value = [] if np.isnan(objective) else [f"f = {objective:.8g}"]
    title(ax, f"{result.network}: {result.status}", *value, pad=10)
    if x.size <= _MOST_STEMS:
        stems = ax.stem(x, basefmt="k-")
        stems.markerline.set(color=colour(0), ms=5 if x.size <= 60 else 2.5)
        stems.stemlines.set(color=colour(0), lw=1)
        stems.baseline.set(lw=0.8)
    elif getattr(result.x, "ndim", 1) == 2 and min(result.x.shape) >= _LEAST_SIDE:
        return _matrix(ax, np.asarray(result.x))
    else:
        shown = thinned(np.c_[np.arange(x.size), x], _MOST_CELLS)
        ax.plot(shown, x[shown], ".", ms=3, color=colour(0))
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ax.set(xlabel="index $i$", ylabel="$x[i]$")
    return ax


def _matrix(ax: Axes, x: np.ndarray) -> Axes:
    rows, columns = (np.r_[0 : size : -(-size // _MOST_CELLS), size] for size in x.shape)
    sums = np.add.reduceat(np.add.reduceat(x, rows[:-1], 0), columns[:-1], 1)
    means = sums / np.outer(np.diff(rows), np.diff(columns))
    cells = ax.pcolormesh(columns - 0.5, rows - 0.5, means, cmap=COLOUR_MAP, ec="face", lw=0.2)
    blocks = "" if means.shape == x.shape else f", mean of {rows[1]} × {columns[1]} entries"
    colour_bar(ax, cells, f"x{blocks}")
    ax.set(xlabel="column", ylabel="row", aspect=1 if 0.5 < len(x) / len(x.T) < 2 else "auto")
    ax.locator_params(nbins=5, integer=True)
    ax.invert_yaxis()
    ax.set_anchor("C")
    return ax


def comparison(result: Comparison, ax: Axes | None = None) -> Axes:
    """Each network's error against its own time; or, from many starts, their `profile`."""
    expect(result, Comparison, "compare")
    if isinstance(result, ManyStarts):
        return profile(result, ax)
    ax, lines = axes(ax), []
    for i, entry in enumerate(result.entries):
        shown = ~(entry.ts > 100 * entry.settling_time)
        errors = np.maximum(entry.errors[shown], 1e-16)
        lines.append(curve(ax, entry.ts[shown], errors, i))
    ax.axhline(result.tol, color=GREY, lw=0.8)
    ax.set(
        xscale="log",
        yscale="log",
        xlabel="time $t$",
        ylabel="error" if result._own_error else "KKT error",
    )
    ax.set_ylim(bottom=1e-2 * result.tol)
    # The first steps are tiny, and would leave most of the axis to level lines.
    halved = [t for e in result.entries for t in e.ts[e.errors < e.errors[:1] / 2][:1]]
    ax.set_xlim(left=max(ax.get_xlim()[0], 1e-2 * min(halved, default=0)))
    # It ends when the last curve does, or leaves through the bottom.
    drawn = [np.asarray(line.get_xydata()) for line in lines]
    ends = [t for xy in drawn for t in xy[1:, 0][xy[:-1, 1] > ax.get_ylim()[0]][-1:]]
    if max(ends, default=0) > ax.get_xlim()[0]:
        ax.set_xlim(right=1.5 * max(ends))
    ax.annotate("tolerance", (0, result.tol), (3, 3), ax.get_yaxis_transform(), "offset points")
    labels = [f"{entry.name} ({entry.neurons})" for entry in result.entries]
    legend(ax, lines, labels, title="network (neurons)")
    return ax
