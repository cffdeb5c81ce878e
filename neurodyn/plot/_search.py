"""Plots of the global searches."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._text import flatten
from ..numerics._maps import orbit
from ..search._result import Search
from ._style import absent, axes, colour, legend, panels


def bifurcation(ax: Axes | None = None) -> Axes:
    """The long-run orbits of c ← (1 − rc)², for 0 < r < 2."""
    ax, r = axes(ax), np.linspace(0.002, 1.999, 1200)
    points = orbit(r, 600, 200)
    ax.plot(
        np.broadcast_to(r, points.shape).ravel(),
        points.ravel(),
        ",",
        color=colour(0),
        alpha=0.3,
        rasterized=True,
    )
    ax.set(title=r"The map $c \leftarrow (1 - rc)^2$", xlabel="$r$", ylabel="$c$")
    return ax


def visited(result: Search, ax: Axes | None = None) -> Axes:
    """A sample of the points tried, in the plane of the first two variables."""
    ax, points, best = axes(ax), np.asarray(result.visited), flatten(result.x)
    points = points[np.isfinite(points).all(1)]
    order, plane = np.linspace(0, 1, len(points)), points.shape[1] > 1
    dots = ax.scatter(
        points[:, 0], points[:, 1] if plane else order, 5, order, lw=0, rasterized=True
    )
    bar = ax.figure.colorbar(dots, ax=ax, ticks=[0, 1])
    bar.set_ticklabels(["first", "last"])
    ax.plot(best[0], best[1] if plane else 1, "*", ms=14, mfc=colour(1), mec="white", label="best")
    ax.set(title="Points visited", xlabel="$x_1$", ylabel="$x_2$" if plane else "order")
    legend(ax, loc="upper left")
    return ax


def progress(result: Search, ax: Axes | None = None) -> Axes:
    """The best value so far, against the evaluations spent."""
    ax = axes(ax)
    if not result.success:
        return absent(ax, "Best value", "No point was found")
    ax.step(result.history_evaluations, result.history, where="post", color=colour(0))
    ax.set(title="Best value", xlabel="evaluations", ylabel="$f$", xscale="log")
    return ax


def search(result: Search) -> Figure:
    """One figure: the points visited and the best value, after the chaotic map if it was used."""
    figure, grid = panels(1, 2 + result._chaotic)
    if result._chaotic:
        bifurcation(grid[0])
    visited(result, grid[-2])
    progress(result, grid[-1])
    return figure
