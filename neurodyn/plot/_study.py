"""Plots of a study."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend_handler import HandlerTuple
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from .._text import flatten, number
from ..batching import flatten_rows
from ..integrate import Trajectory
from ..studies import Contours, Portrait, Study
from ._study_key import MOST_NAMED, described, mark, series, study_key
from ._style import (
    LOOKS,
    absent,
    axes,
    colour,
    curve,
    expect,
    fill,
    legend,
    marker,
    thinned,
    two_decades,
)
from ._time_axis import time_axis
from ._trajectory import speed, trajectory

_FAINT = "#cccccc"
PAIRS: dict[str, Any] = dict(handler_map={tuple: HandlerTuple(None, 0.3)}, handlelength=3.4)
_NO_TRACES, _PREDICTED = "No trajectory to show", "predicted"
# Under this share of its first size, the error is the integrator's and not the network's.
_RESOLVED = 3e-10
# A curve has reached the integrator's error at this fraction of the largest, by its float's bytes.
_SETTLED = {8: 1e-8, 4: 3e-5}
# A path on a linear axis looks level once it is within this fraction of the axis of its end.
_LEVEL = 0.002
# Of many starts, one is drawn in each cell of a grid with this many to a side.
_CELLS = 56


def trajectories(result: Study | Trajectory, ax: Axes | None = None) -> Axes:
    """Some trajectories in the plane of the first two variables, over contours and constraints."""
    if isinstance(result, Trajectory):
        return trajectory(result, ax)
    expect(result, Study, "study or simulate")
    ax = _trajectories(axes(ax, 0.85), result)
    if ax.lines:
        (handles, labels), scene = study_key(result, curves=True), _scenery(result)
        legend(ax, [*handles, *scene.values()], [*labels, *scene], **PAIRS)
    return ax


def _trajectories(ax: Axes, result: Study) -> Axes:
    if (picture := result._picture()) is None:
        return absent(ax, "Trajectories", _NO_TRACES)
    plane = picture.contours
    if plane is not None:
        _contours(ax, plane)
    for label, ts, x in zip(
        _labels(result, picture), picture.traces.ts, picture.traces.x, strict=True
    ):
        across, up = (ts, x[:, 0]) if plane is None else x.T[:2]
        curve(ax, across, up, label, lw=1.2)
        ax.plot(across[0], up[0], "o", color=colour(label), ms=4, mfc="white")
        ax.plot(across[-1], up[-1], "o", color=colour(label), ms=3)
    if plane is None:
        ax.set(title="Trajectories", xlabel="time $t$", ylabel="$x_1$")
        traces, x = picture.traces, picture.traces.x[..., 0]
        moving = np.abs(x - x[:, -1:]) > _LEVEL * np.ptp(ax.get_ylim())
        time_axis(ax, result, traces, np.arange(len(x)), moving | ~traces.has_limit[:, None])
        return ax
    _mark_attractors(ax, result)
    ax.set(title="Trajectories", xlabel="$x_1$", ylabel="$x_2$")
    ax.set(xlim=plane.across[[0, -1]], ylim=plane.up[[0, -1]])
    if 0.6 < np.ptp(plane.up) / np.ptp(plane.across) < 1.6:
        ax.set_aspect("equal")
    return ax


def _scenery(result: Study) -> dict[str, Line2D]:
    """The legend's entries for what else `_trajectories` draws."""
    if (picture := result._picture()) is None:
        return {}
    entries = {"start": Line2D([], [], ls="", marker="o", color="black", ms=4, mfc="white")}
    if (plane := picture.contours) is not None:
        if len(_levels(plane)) > 1:
            entries["level set of f"] = Line2D([], [], color=_FAINT, lw=0.6)
        if any(map(_crosses, (plane.ineq, *np.moveaxis(plane.eq, -1, 0)))):
            entries["constraint"] = Line2D([], [], color="black", lw=1.1)
    return entries


def _labels(result: Study, picture: Portrait) -> np.ndarray:
    return series(result)[picture.rows]


def _alike(picture: Portrait) -> np.ndarray:
    """The traces with a limit, if there are any, since the others show other quantities."""
    return np.flatnonzero(picture.traces.has_limit == picture.traces.has_limit.any())


def _levels(plane: Contours) -> Any:
    finite = plane.objective[np.isfinite(plane.objective)]
    return np.unique(np.quantile(finite, np.linspace(0.02, 0.98, 12))) if finite.size else []


def _crosses(values: np.ndarray) -> bool:
    return bool((values < 0).any() and (values > 0).any())


def _contours(ax: Axes, plane: Contours) -> None:
    grid, levels = (plane.across, plane.up), _levels(plane)
    if len(levels) > 1:
        ax.contour(*grid, plane.objective, levels, colors=_FAINT, linewidths=0.6, linestyles="-")
    if _crosses(plane.ineq):
        ax.contourf(*grid, plane.ineq, [0, np.inf], colors="black", alpha=0.07)
    for values in (plane.ineq, *np.moveaxis(plane.eq, -1, 0)):
        if _crosses(values):
            ax.contour(*grid, values, [0], colors="black", linewidths=1.1)


def _mark_attractors(ax: Axes, result: Study, rim: float = 3) -> None:
    for i, attractor in enumerate(result.attractors[:MOST_NAMED]):
        x = flatten(attractor.x)
        if attractor.isolated and x.size > 1:
            halo = withStroke(linewidth=rim, foreground="white")
            ax.plot(*x[:2], path_effects=[halo], **mark(attractor, i))


def convergence(result: Study | Trajectory, ax: Axes | None = None) -> Axes:
    """The log of the error against time, with the slope that theory predicts.

    One simulation has no known limit. Its speed is drawn, which falls at the same rate.
    """
    if isinstance(result, Trajectory):
        return speed(result, ax)
    expect(result, Study, "study or simulate")
    ax = axes(ax)
    guides = _convergence(ax, result)
    if ax.lines:
        handles, labels = study_key(result, curves=True, marks=False)
        legend(ax, handles + guides, labels + [guide.get_label() for guide in guides], **PAIRS)
    return ax


def _convergence(ax: Axes, result: Study) -> list[Line2D]:
    """Returns the lines of predicted slopes."""
    if (picture := result._picture()) is None:
        absent(ax, "Convergence", _NO_TRACES)
        return []
    traces, labels = picture.traces, _labels(result, picture)
    for i in _alike(picture):
        error = np.where(traces.error[i] > 0, traces.error[i], np.nan)
        curve(ax, traces.ts[i], error, labels[i], lw=1)
    ax.set_yscale("log")
    # From the data, since Matplotlib's margins grow with the decades that are not shown.
    errors, drawn = traces.error[_alike(picture)], {}
    errors = errors[np.isfinite(errors) & (errors > 0)]
    limits = (errors.min() / 2, 3 * errors.max()) if errors.size else ax.get_ylim()
    for row, ts, error in zip(picture.rows, traces.ts, traces.error, strict=True):
        rate = result._rows.predicted_rate[row]
        if np.isfinite(rate) and number(rate, 2) not in drawn and len(drawn) < 3:
            dashes = ((1, 1), (4, 1, 1, 1), (6, 2))[len(drawn)]
            # Anchored above the tail, so that the line lies beside the curves and not on them.
            i = np.flatnonzero(error > max(1e-5 * error[0], 30 * np.median(error[-20:])))[-1:].sum()
            guide = np.exp(np.minimum(np.log(60 * error[i] + 1e-30) - rate * (ts - ts[i]), 80))
            style: dict[str, Any] = dict(color="black", lw=2.2, dashes=dashes)
            label = f"predicted rate {number(rate)}"
            (drawn[number(rate, 2)],) = ax.plot(ts, guide, label=label, **style)
    name = r"$\|x - x^*\|$" if traces.has_limit.any() else r"speed $\|\dot y\|$"
    name = "error" if "own_error" in result.settings else name
    ax.set(
        title="Convergence", ylabel=name, ylim=(max(limits[0], _RESOLVED * limits[1]), limits[1])
    )
    two_decades(ax)
    _end_with_curves(ax, result, picture, traces.error)
    return list(drawn.values())


def _first(result: Study) -> int:
    """The first time that sets a scale. A run with no horizon may fall far before its second."""
    return int(result.settings["t1"] is None)


def _end_with_curves(ax: Axes, result: Study, picture: Portrait, values: np.ndarray) -> None:
    """End the time axis once the curves have left the bottom of a logarithmic one."""
    rows = _alike(picture)
    sizes = np.nan_to_num(np.abs(values[rows]), posinf=0)
    # A curve that grows is on view from its start, however small that is beside its end.
    level = _SETTLED[values.itemsize] * sizes[:, _first(result)].max()
    level = max(level, ax.get_ylim()[0]) if ax.get_yscale() == "log" else level
    time_axis(ax, result, picture.traces, rows, sizes > level)


def energy(result: Study, ax: Axes | None = None) -> Axes:
    """The Lyapunov function, less its value at the limit, against time."""
    expect(result, Study, "study")
    ax = _energy(axes(ax), result)
    if ax.lines:
        legend(ax, *study_key(result, curves=True, marks=False), **PAIRS)
    return ax


def _energy(ax: Axes, result: Study) -> Axes:
    if (picture := result._picture()) is None:
        return absent(ax, "Energy", _NO_TRACES)
    traces = picture.traces
    labels, shown = _labels(result, picture), _alike(picture)
    if not np.isfinite(traces.energy[shown]).any():
        return absent(ax, "Energy", "The energy has no value here")
    if not traces.has_limit.any() and result.lyapunov is not None and result.lyapunov.holds:
        # The last state stood in for an equilibrium, and a rise shows that it was far from one.
        values = np.nan_to_num(traces.energy[shown])
        if (np.diff(values) > 1e-3 * np.ptp(values, axis=1, keepdims=True)).any():
            return absent(ax, "Energy", "No limit to measure it from")
    for i in shown:
        curve(ax, traces.ts[i], traces.energy[i], labels[i], lw=1)
    values = traces.energy[shown, _first(result) :]
    finite = values[np.isfinite(values)]
    floor = 10.0 ** np.ceil(np.log10(1e-9 * np.abs(finite).max(initial=1e-20)))
    if finite.min(initial=0) < -100 * floor:
        ax.set_yscale("symlog", linthresh=1e4 * floor, linscale=2)
        ax.yaxis.get_major_locator().set_params(numticks=5)  # pyright: ignore[reportCallIssue]
    else:
        ax.set_yscale("log", nonpositive="mask")
        top = finite.max(initial=1e8 * floor)
        ax.set_ylim(max(floor, finite[finite > 0].min(initial=top) / 2), 3 * top)
        two_decades(ax)
    ax.set(title="Energy", ylabel="$V - V^*$" if traces.has_limit.any() else "$V$")
    _end_with_curves(ax, result, picture, traces.energy)
    return ax


def basins(result: Study, ax: Axes | None = None) -> Axes:
    """The starts in the plane of the first two variables, marked by where they ended.

    Of many starts, an even sample is drawn.
    """
    expect(result, Study, "study")
    ax = _basins(axes(ax, 0.85), result, _CELLS)
    legend(ax, *study_key(result, points=True), **PAIRS)
    return ax


def _basins(ax: Axes, result: Study, cells: int) -> Axes:
    rows = result._rows
    starts, labels = flatten_rows(rows.starts), series(result)
    points = starts[:, :2] if starts.shape[1] > 1 else np.c_[starts, flatten_rows(rows.x)[:, 0]]
    shown = thinned(points, cells)
    # A basin may be too small for the sample.
    for label in np.setdiff1d(labels[labels < MOST_NAMED], labels[shown]):
        shown = np.r_[shown, np.flatnonzero(labels == label)[:5]]
    size = float(np.clip(7 * cells**2 / max(len(shown), 1), 7, 20))
    looks = np.where(labels[shown] < 0, -1, labels[shown] % LOOKS)
    for look in np.unique(looks):
        across, up = points[shown[looks == look]].T
        shape: Any = marker(look)
        ax.scatter(across, up, size, colour(look), marker=shape, lw=0.6 * (look < 0))
    if starts.shape[1] == 1:  # On the starts' scale, or one attractor's rounding fills the axis.
        ax.update_datalim(np.c_[starts, starts][np.isfinite(starts[:, 0])])
        ax.autoscale_view()
    # A wide white rim sets each off from its own basin.
    _mark_attractors(ax, result, rim=cells / 5)
    names = ("$x_1$", "$x_2$") if starts.shape[1] > 1 else ("first $x_1$", "final $x_1$")
    ax.set(title="Basins of attraction", xlabel=names[0], ylabel=names[1])
    return ax


def rates(result: Study, ax: Axes | None = None) -> Axes:
    """A histogram of the measured rates, with those that theory predicts; with noise, of floors."""
    expect(result, Study, "study")
    ax = axes(ax)
    handles, labels = _rates(ax, result)
    legend(ax, handles, labels)
    return ax


def _rates(ax: Axes, result: Study) -> tuple[list, list]:
    """Returns a legend's handles and labels. The predicted rate's is last, if there is one."""
    rows, named = result._rows, result.attractors[:MOST_NAMED]
    measured = np.isfinite(rows.rate)
    if (floors := rows.error_floor[rows.error_floor > 0]).size:
        ax.hist(floors, 30, **fill(len(result.attractors)))
        ax.set(title="Floors", xlabel="floor of the KKT error", ylabel="starts")
        ax.locator_params(nbins=4)
        ax.ticklabel_format(axis="x", scilimits=(-3, 4))
        return [], []
    if not measured.any():
        reason = (
            "No exponential rate" if result.settings["diagnostics"] else "Run without diagnostics"
        )
        absent(ax, "Rates", "None, with noise" if "noise" in result.settings else reason)
        return [], []
    predicted = [a.predicted_rate for a in named if np.isfinite(a.predicted_rate)]
    ends = [*np.quantile(rows.rate[measured], [0.002, 0.998]), *predicted]
    bins = np.linspace(min(ends) - 0.02 * abs(min(ends)), max(ends) + 0.02 * abs(max(ends)), 42)
    groups, base = np.minimum(rows.attractor, MOST_NAMED), np.zeros(len(bins) - 1)
    handles, labels = [], []
    for i in np.unique(groups[measured]):
        counts = np.histogram(np.clip(rows.rate[measured & (groups == i)], *bins[[0, -1]]), bins)[0]
        style = fill(i, facecolor=_FAINT, hatch="") if i == MOST_NAMED else fill(i)
        # Each bar is an artist, and most would be empty.
        bars = (part[counts > 0] for part in (bins[:-1], counts, np.diff(bins), base))
        handles.append(ax.bar(*bars, align="edge", **style))
        labels.append(
            "unsolved" if i < 0 else "others" if i == MOST_NAMED else described(named[i], named)
        )
        base = base + counts
    # Above the bars, which a line through them would hide.
    top = np.full(len(predicted), 1.12 * base.max())
    if predicted:
        handles += ax.plot(predicted, top, "v", color="black", ms=6)
        labels.append(_PREDICTED)
    ax.set(title="Rates", xlabel="measured rate", ylabel="starts", ylim=(0, 1.22 * base.max()))
    ax.update_datalim(np.c_[bins[[0, -1]], [0, 0]])
    ax.autoscale_view(scaley=False)
    ax.locator_params(nbins=4)
    ax.locator_params(axis="y", integer=True)
    return handles, labels


def draw_panels(panels: list[Axes], result: Study, cells: int) -> tuple[list, list[str]]:
    """Draw panels (a) to (e) of `study`, and return the handles and labels of their one key."""
    _trajectories(panels[0], result)
    _basins(panels[1], result, cells)
    handles, labels = _rates(panels[2], result)
    guides = _convergence(panels[3], result)
    _energy(panels[4], result)
    key, names = study_key(result, curves=True, points=True)
    scene = _scenery(result)
    key, names = [*key, *scene.values()], [*names, *scene]
    if "others" in labels:
        key[MOST_NAMED] = handles[labels.index("others")]
    if _PREDICTED in labels:
        key, names = [*key, handles[-1]], [*names, f"{_PREDICTED} rates, in (c)"]
    return key + guides, names + [f"{guide.get_label()}, in (d)" for guide in guides]
