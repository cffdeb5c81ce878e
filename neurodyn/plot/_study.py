"""Plots of a study and of a trajectory."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._text import flatten, number, point
from ..batching._chunks import take
from ..batching._starts import flatten_rows
from ..integrate._simulate import Trajectory
from ..studies._attractors import Attractor
from ..studies._plot_data import Contours, Portrait
from ..studies._result import Study
from ._style import GREY, absent, axes, colour, legend, panels

_NO_TRACES = "No trajectory to show"
_MARKERS = {"minimum": "*", "saddle": "X", "maximum": "^", "degenerate": "D", "nash": "*"}
_MARKERS |= {"not nash": "X"}
_NAMES = {"none": "answer", "unknown": "answer", "nash": "Nash point", "not nash": "not Nash"}
# More lines than this show nothing more, and are slow to draw.
_MOST_LINES = 200


def trajectory(result: Trajectory, ax: Axes | None = None) -> Axes:
    """Each variable of one simulation against time, with each agent's own copy of it in faint."""
    ax, x = axes(ax), flatten_rows(result.x)
    if result.agents is not None:
        count = jax.tree.leaves(result.agents)[0].shape[1]
        for agent in range(0, count, 1 + count * len(x.T) // _MOST_LINES):
            for i, column in enumerate(
                flatten_rows(take(result.agents, (slice(None), agent))).T[:_MOST_LINES]
            ):
                ax.plot(result.ts, column, color=colour(i), lw=0.7, alpha=0.45)
        ax.set_title("The agents' mean, and each agent in faint")
    elif len(x.T) > _MOST_LINES:
        ax.set_title(f"The first {_MOST_LINES} of {len(x.T):,} variables")
    for i, column in enumerate(x.T[:_MOST_LINES]):
        ax.plot(
            result.ts, column, color=colour(i), lw=1.4, label=f"x[{i}]" if len(x.T) <= 8 else None
        )
    ax.set(xlabel="time $t$", ylabel="$x$")
    legend(ax)
    return ax


def trajectories(result: Study | Trajectory, ax: Axes | None = None) -> Axes:
    """Some trajectories in the plane of the first two variables, over contours and constraints."""
    if isinstance(result, Trajectory):
        return trajectory(result, ax)
    ax, picture = axes(ax), result._picture()
    if picture is None:
        return absent(ax, "Trajectories", _NO_TRACES)
    plane = picture.contours
    if plane is not None:
        _contours(ax, plane)
    for label, ts, x in zip(
        _labels(result, picture), picture.traces.ts, picture.traces.x, strict=True
    ):
        across, up = (ts, x[:, 0]) if plane is None else x.T[:2]
        ax.plot(across, up, color=colour(label), lw=1.1)
        ax.plot(across[0], up[0], "o", color=colour(label), ms=4, mfc="white")
        ax.plot(across[-1], up[-1], "o", color=colour(label), ms=3)
    if plane is None:
        ax.set(title="Trajectories", xlabel="time $t$", ylabel="$x_1$")
        return ax
    _mark_attractors(ax, result)
    ax.set(title="Trajectories", xlabel="$x_1$", ylabel="$x_2$")
    ax.set(xlim=plane.across[[0, -1]], ylim=plane.up[[0, -1]])
    if 0.6 < np.ptp(plane.up) / np.ptp(plane.across) < 1.6:
        ax.set_aspect("equal")
    return ax


def _labels(result: Study, picture: Portrait) -> np.ndarray:
    return result._rows.attractor[picture.rows]


def _alike(picture: Portrait) -> np.ndarray:
    """The traces with a limit, if there are any, since the others show other quantities."""
    return np.flatnonzero(picture.traces.has_limit == picture.traces.has_limit.any())


def _contours(ax: Axes, plane: Contours) -> None:
    grid = (plane.across, plane.up)
    finite = plane.objective[np.isfinite(plane.objective)]
    levels = np.unique(np.quantile(finite, np.linspace(0.02, 0.98, 16))) if finite.size else []
    if len(levels) > 1:
        ax.contour(*grid, plane.objective, levels, colors="#cccccc", linewidths=0.6, linestyles="-")
    crosses = lambda values: (values < 0).any() and (values > 0).any()
    if crosses(plane.ineq):
        ax.contourf(*grid, plane.ineq, [0, np.inf], colors="black", alpha=0.07)
    for values in (plane.ineq, *np.moveaxis(plane.eq, -1, 0)):
        if crosses(values):
            ax.contour(*grid, values, [0], colors="black", linewidths=1.1)


def _mark_attractors(ax: Axes, result: Study) -> None:
    for i, attractor in enumerate(result.attractors[:8]):
        x = flatten(attractor.x)
        if attractor.isolated and x.size > 1:
            marker = _MARKERS.get(attractor.kind, "o")
            size = 14 if marker == "*" else 8
            style = dict(ms=size, mfc=colour(i), mec="black", mew=0.7, zorder=5)
            ax.plot(*x[:2], marker, **style)  # pyright: ignore[reportArgumentType]


def _time_axis(ax: Axes, result: Study, picture: Portrait) -> None:
    """Logarithmic when most of the fall is over in a sliver of the run."""
    ts, error = picture.traces.ts, picture.traces.error
    halved = np.array([t[np.argmax(e < e[0] / 100)] for t, e in zip(ts, error, strict=True)])
    if result.settings["t1"] is None and 0 < np.median(halved) < 0.01 * ts.max():
        ax.set(xscale="log", xlim=(1e-3 * np.median(halved), ts.max()))
    else:
        ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    ax.set_xlabel("time $t$")


def convergence(result: Study, ax: Axes | None = None) -> Axes:
    """The log of the error against time, with the slope that theory predicts."""
    ax, picture = axes(ax), result._picture()
    if picture is None:
        return absent(ax, "Convergence", _NO_TRACES)
    traces, labels = picture.traces, _labels(result, picture)
    for i in _alike(picture):
        error = np.where(traces.error[i] > 0, traces.error[i], np.nan)
        ax.plot(traces.ts[i], error, color=colour(labels[i]), lw=1, alpha=0.8)
    ax.set_yscale("log")
    limits, drawn = ax.get_ylim(), set()
    for row, ts, error in zip(picture.rows, traces.ts, traces.error, strict=True):
        rate = result._rows.predicted_rate[row]
        if np.isfinite(rate) and number(rate, 2) not in drawn and len(drawn) < 3:
            style = ("--", ":", "-.")[len(drawn)]
            drawn.add(number(rate, 2))
            # Anchored above the tail, so that the line lies beside the curves and not on them.
            i = np.flatnonzero(error > 1e-5 * error[0])[-1:].sum()
            line = np.exp(np.minimum(np.log(8 * error[i] + 1e-30) - rate * (ts - ts[i]), 80))
            ax.plot(ts, line, style, color="black", lw=1.2, label=f"predicted rate {number(rate)}")
    name = r"$\|x - x^*\|$" if traces.has_limit.any() else r"speed $\|\dot y\|$"
    ax.set(title="Convergence", ylabel=name, ylim=(max(limits[0], 1e-13 * limits[1]), limits[1]))
    _time_axis(ax, result, picture)
    legend(ax, loc="upper right")
    return ax


def energy(result: Study, ax: Axes | None = None) -> Axes:
    """The Lyapunov function, less its value at the limit, against time."""
    ax, picture = axes(ax), result._picture()
    if picture is None:
        return absent(ax, "Energy", _NO_TRACES)
    traces = picture.traces
    labels, shown = _labels(result, picture), _alike(picture)
    if not np.isfinite(traces.energy[shown]).any():
        return absent(ax, "Energy", "The energy has no value here")
    for i in shown:
        ax.plot(traces.ts[i], traces.energy[i], color=colour(labels[i]), lw=1, alpha=0.8)
    finite = traces.energy[shown][np.isfinite(traces.energy[shown])]
    floor = 10.0 ** np.ceil(np.log10(1e-9 * np.abs(finite).max(initial=1e-20)))
    if finite.min(initial=0) < -100 * floor:
        ax.set_yscale("symlog", linthresh=1e4 * floor)
    else:
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(max(floor, finite[finite > 0].min(initial=1e9 * floor) / 2), 3e9 * floor)
    ax.set(title="Energy", ylabel="$V - V^*$" if traces.has_limit.any() else "$V$")
    _time_axis(ax, result, picture)
    return ax


def basins(result: Study, ax: Axes | None = None) -> Axes:
    """The starts in the plane of the first two variables, coloured by where they ended."""
    ax, rows = axes(ax), result._rows
    starts, labels = flatten_rows(rows.starts)[:50_000], rows.attractor[:50_000]
    up = starts[:, 1] if starts.shape[1] > 1 else flatten_rows(rows.x)[:50_000, 0]
    size = float(np.clip(40_000 / len(starts), 1, 16))
    ax.scatter(
        starts[:, 0], up, size, [colour(i) for i in labels], lw=0, alpha=0.75, rasterized=True
    )
    if starts.shape[1] == 1:  # On the starts' scale, or one attractor's rounding fills the axis.
        ax.update_datalim(np.c_[starts, starts][np.isfinite(starts[:, 0])])
        ax.autoscale_view()
    _mark_attractors(ax, result)
    ylabel = "$x_2$" if starts.shape[1] > 1 else "final $x_1$"
    ax.set(title="Basins of attraction", xlabel="$x_1$", ylabel=ylabel)
    legend(ax, *_key(result), loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)
    return ax


def _described(a: Attractor) -> str:
    where = f" at {point(a.x, 2, 3)}" if np.isnan(a.objective) else f", f = {number(a.objective)}"
    return f"{_NAMES.get(a.kind, a.kind)}{'' if a.isolated else ' set'}{where}: {a.share:.1%}"


def _key(result: Study) -> tuple[list, list]:
    entries = [(colour(i), _described(a)) for i, a in enumerate(result.attractors[:8])]
    if unsolved := result.count - result.statuses.get("solved", 0):
        entries.append((GREY, f"unsolved: {unsolved / result.count:.1%}"))
    return [Line2D([], [], ls="", marker="o", color=c) for c, _ in entries], [t for _, t in entries]


def rates(result: Study, ax: Axes | None = None) -> Axes:
    """A histogram of the measured rates, with those that theory predicts."""
    ax, rows = axes(ax), result._rows
    measured = np.isfinite(rows.rate)
    if not measured.any():
        reason = "Not exponential" if result.lyapunov is not None else "Run without diagnostics"
        return absent(ax, "Rates", reason)
    predicted = [a.predicted_rate for a in result.attractors[:8] if np.isfinite(a.predicted_rate)]
    ends = [*np.quantile(rows.rate[measured], [0.002, 0.998]), *predicted]
    bins = np.linspace(0.98 * min(ends), 1.02 * max(ends), 61)
    labels = np.unique(np.minimum(rows.attractor[measured], 7))
    parts = [rows.rate[measured & (np.minimum(rows.attractor, 7) == i)] for i in labels]
    parts = [np.clip(part, bins[0], bins[-1]) for part in parts]
    ax.hist(parts, bins.tolist(), stacked=True, color=[colour(i) for i in labels])
    for i, rate in enumerate(predicted):
        ax.axvline(rate, ls="--", color="black", lw=1.2, label=None if i else "predicted")
    ax.set(title="Rates", xlabel="measured rate", ylabel="starts")
    ax.locator_params(axis="x", nbins=5)
    legend(ax)
    return ax


def study(result: Study) -> Figure:
    """One figure: trajectories, basins, convergence, energy and rates."""
    figure, grid = panels(2, 3)
    for draw, ax in zip(
        (trajectories, basins, rates, convergence, energy), grid.flat, strict=False
    ):
        draw(result, ax)
        ax.set_title(f"({'abcde'[list(grid.flat).index(ax)]})", loc="left", fontweight="bold")
    grid[0, 1].get_legend().remove()
    notes = grid[1, 2]
    notes.axis("off")
    legend(notes, *_key(result), loc="center", title="Where the starts ended", fontsize="medium")
    verdict = ""
    if result.lyapunov is not None and result.lyapunov.checked:
        verdict = "; the energy " + ("never rose" if result.lyapunov.holds else "rose")
        verdict = "; the energy check is inconclusive" if result.lyapunov.inconclusive else verdict
    title = f"{result.settings['network']}: {result.count:,} starts{verdict}"
    figure.suptitle(title, parse_math=False)
    return figure
