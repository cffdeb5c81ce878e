"""Plots of the global searches."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from .._text import flatten
from ..numerics import orbit
from ..search import Search
from ._style import COLOUR_MAP, absent, axes, colour, colour_bar, expect, legend, stack, thinned

# The diagram's columns and rows. A printed column resolves no more.
_ACROSS, _UP = 600, 400


def bifurcation(ax: Axes | None = None) -> Axes:
    """The long-run orbits of c ← (1 − rc)², for 0 < r < 2."""
    ax, r = axes(ax), np.linspace(0.002, 1.999, _ACROSS)
    points = np.asarray(orbit(r, 1500, 300))
    top = points.max()
    seen = np.zeros((_ACROSS, _UP + 3), bool)
    seen[np.arange(_ACROSS), 1 + np.round(_UP * points / top).astype(int)] = True
    # One stroke for each run of cells that an orbit visits, or a vector file would be megabytes.
    column, edge = np.nonzero(np.diff(seen))
    ends = (edge.reshape(-1, 2) - [0, 1]) * top / _UP + [-1e-4, 1e-4]
    strokes = np.c_[ends, np.full(len(ends), np.nan)].ravel()
    ax.plot(np.repeat(r[column[::2]], 3), strokes, color=colour(0), lw=0.45, snap=False)
    # A short cycle's strokes are too small to see.
    cycle = (seen.sum(1) <= 8)[column[::2]]
    ax.plot(r[column[::2]][cycle], ends[cycle].mean(1), "o", color=colour(0), ms=1.2, mew=0)
    ax.set(title=r"The map $c \leftarrow (1 - rc)^2$", xlabel="$r$", ylabel="$c$")
    return ax


def visited(result: Search, ax: Axes | None = None) -> Axes:
    """A sample of the points tried, in the plane of the first two variables."""
    expect(result, Search, "a search")
    ax, points, best = axes(ax), np.asarray(result.visited), flatten(result.x)
    points = points[np.isfinite(points).all(1)]
    order, plane = np.linspace(0, 1, len(points)), points.shape[1] > 1
    points = points[:, :2] if plane else np.c_[points, order]
    shown = thinned(points, 100)
    # Reversed, so that the last points, which lie on top, are the darkest.
    shades: dict[str, Any] = dict(c=order[shown], cmap=f"{COLOUR_MAP}_r", vmin=0, vmax=1)
    dots = ax.scatter(points[shown, 0], points[shown, 1], 9, ec="#555555", lw=0.2, **shades)
    colour_bar(ax, dots, ticks=[0, 1]).set_ticklabels(["first", "last"])
    ax.plot(best[0], best[1] if plane else 1, "*", ms=14, mfc=colour(1), mec="black", label="best")
    ax.set(title="Points visited", xlabel="$x_1$", ylabel="$x_2$" if plane else "order")
    legend(ax)
    return ax


def progress(result: Search, ax: Axes | None = None) -> Axes:
    """The best value so far, against the evaluations spent."""
    expect(result, Search, "a search")
    ax = axes(ax)
    if not result.success:
        return absent(ax, "Best value", "No point was found")
    ax.step(result.history_evaluations, result.history, where="post", color=colour(0))
    ax.plot(
        result.history_evaluations[-1], result.history[-1], "*", ms=10, mfc=colour(1), mec="black"
    )
    ax.set(title="Best value", xlabel="evaluations", ylabel="$f$", xscale="log")
    # Over about one decade, the minor ticks' labels would run together.
    ax.xaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.2)))
    return ax


def search(result: Search) -> Figure:
    """One figure: the points visited and the best value, after the chaotic map if it was used."""
    expect(result, Search, "a search")
    figure, grid = stack(2 + result._chaotic, 0.6)
    if result._chaotic:
        bifurcation(grid[0])
    visited(result, grid[-2])
    progress(result, grid[-1])
    return figure
