"""Trajectories that move in a phase plane."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PyTree
from matplotlib import rcParams
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._types import Real, Seed
from ..batching import as_starts, take
from ..networks import AbstractNetwork, Field, as_network
from ..studies import Motion, Plane, phase_motion, phase_plane
from ._gif import Movie
from ._phase import FLOW, backdrop, frame, slice_lines
from ._style import axes, legend, title

# Four seconds.
FRAMES = 81
_MOVING = "#CC3311"


def animate(
    network: AbstractNetwork | Field,
    box: PyTree,
    starts: PyTree = None,
    t1: Real | None = None,
    *,
    x0: PyTree = None,
    coordinates: tuple[int, int] | None = None,
    through: PyTree = None,
    frames: int = FRAMES,
    key: Seed | None = None,
) -> FuncAnimation:
    """Trajectories that move over the `phase` portrait, with a clock of the network's time.

    Frames are evenly spaced in that time. The result plays as the last line of a notebook's cell,
    and `.save("phase.gif")` writes it.

    Args:
        network: As for `phase`.
        box: As for `phase`.
        starts: A row for each start, as for `study`. By default they are a 4 × 4 grid on the box.
        t1: The last time. By default it is when most of the motion in the box is over.
        x0: As for `phase`. By default it is the first of `starts`.
        coordinates: As for `phase`.
        through: As for `phase`.
        frames: How many there are, at 20 a second.
        key: A JAX key or a seed, for a `Noisy` network.
    """
    network = as_network(network)
    if starts is not None:
        starts = as_starts(starts, network.problem)
        x0 = take(starts, (0, ...)) if x0 is None else x0
    plane = phase_plane(network, box, x0, coordinates, through, 0.0)
    return animation(plane, phase_motion(network, plane, x0, through, starts, t1, frames, key))


def animation(plane: Plane, motion: Motion) -> Movie:
    ax = axes(None, 1.0)
    if motion.arrows is None:
        key, turn = backdrop(ax, plane), None
    else:
        # Streamlines, constraints and equilibria would be true only at one instant.
        key = {"direction of the flow": Line2D([], [], color=FLOW, lw=0.7, marker=">", ms=4)}
        turn = _arrows(ax, plane, *motion.arrows)
    trails = ax.plot([], [], color=_MOVING, lw=1.6, zorder=4)[0]
    heads = ax.plot([], [], "o", color=_MOVING, mec="white", mew=0.7, ms=7, zorder=6)[0]
    name = "trajectory" if len(plane.names) == 2 else "trajectory, projected"
    key[name] = Line2D([], [], color=_MOVING, lw=1.6, marker="o", mec="white", ms=7)
    frame(ax, plane)
    lines = [plane.network + ", over its flow without noise" * plane.noisy, *slice_lines(plane)]
    title(ax, *lines, size="medium", y=1, pad=2.2 * rcParams["font.size"])
    clock = ax.annotate("", (0.5, 1), (0, 6), "axes fraction", "offset points", ha="center")
    legend(ax, list(key.values()), list(key))
    times = _clock_texts(motion.ts[motion.frames])
    # One line holds every trail, with NaN between them.
    gaps = np.full((len(motion.paths), 1, 2), np.nan)

    def show(i: int) -> list[Artist]:
        paths = motion.paths[:, : motion.frames[i] + 1]
        trails.set_data(*np.concatenate([paths, gaps], 1).reshape(-1, 2).T)
        heads.set_data(*paths[:, -1].T)
        clock.set_text(times[i])
        return ([] if turn is None else [turn(i)]) + [trails, heads, clock]

    figure: Any = ax.figure
    show(0)
    # Laid out once, so that the axes hold still and each frame is cheap.
    figure.draw_without_rendering()
    figure.set_layout_engine(None)
    return Movie(figure, show, len(times))


def _arrows(
    ax: Axes, plane: Plane, points: np.ndarray, flows: np.ndarray
) -> Callable[[int], Artist]:
    """Arrows of one length. Returns a function that turns them to a frame's flow."""
    sides = np.array([np.ptp(plane.across), np.ptp(plane.up)])
    with np.errstate(all="ignore"):
        unit = np.ma.masked_invalid(flows / np.linalg.norm(flows / sides, axis=-1, keepdims=True))
    style: dict[str, Any] = dict(angles="xy", scale_units="xy", scale=24, pivot="mid", width=0.004)
    arrows = ax.quiver(*points.T, *unit[0].T, color=FLOW, **style)

    def turn(i: int) -> Artist:
        arrows.set_UVC(*unit[i].T)
        return arrows

    return turn


def _clock_texts(ts: np.ndarray) -> list[str]:
    """With two digits of the interval between frames."""
    if not 1e-2 <= ts[-1] < 1e6:
        return [f"t = {t:.3e}" for t in ts]
    decimals = max(0, 1 - int(np.floor(np.log10(ts[1]))))
    return [f"t = {t:.{decimals}f}" for t in ts]
