"""The plots of one simulation."""

import jax
import numpy as np
from matplotlib.axes import Axes

from ..batching import flatten_rows, take
from ..integrate import Trajectory
from ._study_key import MOST_NAMED
from ._style import (
    absent,
    axes,
    curve,
    expect,
    legend,
    line,
    two_decades,
)

# More lines than this show nothing more, and are slow to draw.
_MOST_LINES = 200


def trajectory(result: Trajectory, ax: Axes | None = None) -> Axes:
    """Each variable of one simulation against time, with each agent's own copy of it in faint."""
    expect(result, Trajectory, "simulate")
    ax, x = axes(ax), flatten_rows(result.x)
    if result.agents is not None:
        count = jax.tree.leaves(result.agents)[0].shape[1]
        for agent in range(0, count, 1 + count * len(x.T) // _MOST_LINES):
            for i, column in enumerate(
                flatten_rows(take(result.agents, (slice(None), agent))).T[:_MOST_LINES]
            ):
                ax.plot(result.ts, column, **line(i, lw=0.7, alpha=0.5, marker=""))
        ax.set_title("The agents' mean, and each agent in faint")
    elif len(x.T) > _MOST_LINES:
        ax.set_title(f"The first {_MOST_LINES} of {len(x.T):,} variables")
    for i, column in enumerate(x.T[:_MOST_LINES]):
        named = dict(label=f"x[{i}]") if len(x.T) <= MOST_NAMED else dict(lw=1, marker="")
        curve(ax, result.ts, column, i, **named)
    ax.set(xlabel="time $t$", ylabel="$x$")
    legend(ax)
    return ax


def speed(result: Trajectory, ax: Axes | None = None) -> Axes:
    """‖Δx‖/Δt between the saved times, on a log axis."""
    if np.ndim(result.steps):
        raise ValueError("This is a batch of trajectories. Plot one of them.")
    ax, ts, x = axes(ax), np.asarray(result.ts, float), flatten_rows(result.x).astype(float)
    with np.errstate(invalid="ignore", divide="ignore"):
        speeds = np.linalg.norm(np.diff(x, axis=0), axis=1) / np.diff(ts)
    if not (speeds > 0).any():
        return absent(ax, "Convergence", "x did not move between the saved times")
    curve(ax, ts[:-1] + np.diff(ts) / 2, np.where(speeds > 0, speeds, np.nan), 0)
    ax.set(title="Convergence", xlabel="time $t$", ylabel=r"speed $\|\dot x\|$", yscale="log")
    two_decades(ax)
    return ax
