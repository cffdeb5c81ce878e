"""Pictures that several experiments share."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from matplotlib.figure import Figure

from .._types import Numbers
from ..integrate import Trajectory
from ..plot._style import colour, curve, legend, line, new_figure, stack
from ..problems import Flat, Problem

# Under this, ‖h‖ is the integrator's error and not the network's.
_FLOOR = 1e-8


def objective(problem: Problem, x: Numbers) -> np.ndarray:
    """f at each row of x."""
    return np.asarray(jax.jit(jax.vmap(lambda x: Flat(problem, x).f(x)))(np.asarray(x, float)))


def breach(problem: Problem, x: np.ndarray | Array) -> np.ndarray:
    """‖h‖ at each row of x."""
    return np.linalg.norm(jax.jit(jax.vmap(lambda x: Flat(problem, x).h(x)))(x), axis=1)


def histories(
    problem: Problem, paths: dict[str, Trajectory], linear: float | None = None
) -> Figure:
    """f and ‖h‖ against time. With `linear`, the axis of f is logarithmic beyond that size."""
    figure, (top, bottom) = stack(2)
    for i, (label, path) in enumerate(paths.items()):
        curve(top, path.ts, objective(problem, path.x), i, label=label)
        if (h := breach(problem, path.x)).max() > _FLOOR:
            curve(bottom, path.ts, h, i)
        else:
            bottom.set_title(r"$\|h\|$ stays under $10^{-8}$ from a feasible start", size="medium")
    bottom.set_yscale("log")
    if linear == 0:
        top.set(yscale="log", ylim=(1e-12, 1e4))
    elif linear:
        top.set_yscale("symlog", linthresh=linear)
    for ax, name in ((top, "$f$"), (bottom, r"$\|h\|$")):
        ax.set(xlabel="time $t$", ylabel=name)
        ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    legend(bottom, *top.get_legend_handles_labels())
    return figure


def surface(problem: Problem, paths: Sequence[Trajectory], half: float, view: tuple) -> Figure:
    """Trajectories on the graph of an objective that depends on x₁ and x₂ alone."""
    figure = new_figure(0.9)
    ax: Any = figure.add_subplot(projection="3d", computed_zorder=False)
    grid = np.meshgrid(*[np.linspace(-half, half, 41)] * 2)
    points = np.zeros((grid[0].size, paths[0].x.shape[1]))
    points[:, :2] = np.stack(grid, -1).reshape(-1, 2)
    heights = objective(problem, points).reshape(grid[0].shape)
    ax.plot_surface(*grid, heights, color="#dddddd", edgecolor="#999999", lw=0.2, alpha=0.6)
    for i, path in enumerate(paths):
        track = np.c_[path.x[:, :2], objective(problem, path.x)]
        ax.plot(*track.T, **line(i, lw=1.8, marker=""))
        ax.plot(*track[0], "o", color=colour(i), mfc="white", label="start" * (i == 0))
        ax.plot(*track[-1], "*", color="black", ms=9, label="end" * (i == 0))
    ax.set(xlabel="$x_1$", ylabel="$x_2$", zlabel="$f$")
    ax.view_init(*view)
    ax.set_box_aspect(None, zoom=0.88)
    ax.locator_params(nbins=4)
    legend(ax, loc="upper left")
    return figure
