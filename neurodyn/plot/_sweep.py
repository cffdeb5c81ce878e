"""Plots of a sweep: curves along one axis of the grid, or a heat map over two."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .._text import number
from ..studies import LABELS, Axis, Sweep
from ._style import (
    COLOUR_MAP,
    absent,
    axes,
    colour,
    colour_bar,
    expect,
    legend,
    line,
    marker,
    plain_ticks,
    wrapped,
)
from ._style import title as set_title

# More curves than this are a heat map.
_MOST_CURVES = 5
# Positive values that span this factor get a logarithmic scale.
_WIDE = 30


def sweep(result: Sweep, ax: Axes | None = None, *, value: str | None = None) -> Axes:
    """One figure of each cell: curves along the longest axis, or a heat map if two are long.

    Curves have a band from the 5th to the 95th percentile, and a rate has theory's beside it.

    Args:
        result: A sweep.
        ax: Where to draw.
        value: A column of its table. By default the rate; or else the first that is known of the
            scatter, the error's floor, the settling time and the share solved.
    """
    expect(result, Sweep, "sweep")
    if not isinstance(result, Sweep):
        raise TypeError(f"plot.sweep takes the result of sweep, not a {type(result).__name__}.")
    table = {name: column.reshape(result.shape) for name, column in result._table().items()}
    offered = [name for name in LABELS if name in table]
    if value is None:
        usual = ("rate", "scatter", "error_floor", "settling_time", "success")
        value = next(name for name in usual if name in table and np.isfinite(table[name]).any())
    if value not in offered:
        raise ValueError(f"value must be one of {offered}, but it is {value!r}.")
    along, *others = sorted(range(len(result.shape)), key=lambda i: -result.shape[i])
    curves = int(np.prod([result.shape[i] for i in others]))
    if curves > _MOST_CURVES and sum(size > 1 for size in result.shape) > 2:
        raise ValueError(
            f"A {' × '.join(map(str, result.shape))} grid is too many curves, and has too many "
            "axes for a heat map. Draw a part of result.to_pandas(), or sweep fewer names."
        )
    ax = axes(ax)
    if not np.isfinite(table[value]).any():
        return absent(ax, LABELS[value].capitalize(), "No cell has one")
    if curves > _MOST_CURVES:
        _heat_map(ax, result, table, value)
    else:
        _curves(ax, result, table, value, along)
    set_title(ax, f"{result.settings['network']}, {result.count:,} starts")
    return ax


def _logarithmic(places: np.ndarray) -> bool:
    """Whether they are more evenly spaced in their logarithms."""
    places = np.unique(places[np.isfinite(places)])
    if places.size < 3 or places[0] <= 0:
        return False
    uneven = lambda values: np.diff(values).max() / np.ptp(values)
    return bool(uneven(np.log(places)) < uneven(places) and places[-1] > 3 * places[0])


def _wide(values: np.ndarray) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.min() > 0 and values.max() > _WIDE * values.min())


def _lay(ax: Axes, side: str, axis: Axis) -> bool:
    """Scale and label one side. Returns whether it is logarithmic."""
    ruler, log = getattr(ax, f"{side}axis"), axis.numeric and _logarithmic(axis.places)
    name = wrapped(axis.name + ("" if axis.numeric else ", by its place in the list"))
    # Escaped, and not `literal`, so that a label which the user sets later may be mathematics.
    ruler.set_label_text(name.replace("$", r"\$"), usetex=False)
    if log:
        getattr(ax, f"set_{side}scale")("log")
        plain_ticks(ruler, axis.places)
    else:
        ruler.set_major_locator(MaxNLocator(5, integer=not axis.numeric))
    return log


def _curves(ax: Axes, result: Sweep, table: dict, value: str, along: int) -> None:
    axis, others = result._axes[along], [a for i, a in enumerate(result._axes) if i != along]
    order = np.argsort(axis.places)
    rows = lambda name: np.moveaxis(table[name], along, -1).reshape(-1, order.size)[:, order]
    x, handles, labels = axis.places[order], [], []
    names = [_names(other) for other in others]
    for i, (y, parts) in enumerate(zip(rows(value), itertools.product(*names), strict=True)):
        handles += ax.plot(x, y, **line(i, marker=marker(i), ms=4, lw=1))
        labels.append(", ".join(parts) or ("share" if value == "success" else "measured"))
        if f"{value}_low" in table:
            band = (rows(f"{value}_{end}")[i] for end in ("low", "high"))
            ax.fill_between(x, *band, color=colour(i), alpha=0.2, lw=0)
    if value == "rate" and np.isfinite(theory := rows("predicted_rate")).any():
        style: dict[str, Any] = dict(color="black", lw=4, alpha=0.25, zorder=1)
        handles.append(ax.plot(x, theory.T, **style)[0])
        labels.append("predicted")
    if value != "success":
        _mark_failures(ax, x, rows(value), rows("success"), "error_floor" in table, handles, labels)
    _lay(ax, "x", axis)
    if value == "success":
        ax.set_ylim(-0.03, 1.03)
    elif _wide(table[value]) or (ax.get_xscale() == "log" and _logarithmic(table[value])):
        ax.set_yscale("log")
        plain_ticks(ax.yaxis, table[value])
    ax.set_ylabel(LABELS[value])
    if len(labels) > 1:
        legend(ax, handles, labels)


def _names(axis: Axis) -> list[str]:
    if not axis.numeric:
        return [f"{axis.name}[{place}]" for place in axis.places]
    return [f"{axis.name} = {number(place)}" for place in axis.places]


def _mark_failures(
    ax: Axes, x: Any, y: np.ndarray, solved: np.ndarray, noisy: bool, handles: list, labels: list
) -> None:
    """A median over a few survivors must not pass for the cell's, nor a gap go unexplained."""
    x, known = np.broadcast_to(x, y.shape), np.isfinite(y)
    if (partly := known & (solved < 1) & (not noisy)).any():
        handles += ax.plot(x[partly], y[partly], "o", ms=9, mfc="none", mec="black", mew=0.7)
        labels.append("not all solved")
    if not known.all():
        foot: dict[str, Any] = dict(transform=ax.get_xaxis_transform(), clip_on=False)
        handles += ax.plot(x[~known], 0 * x[~known], "kx", ms=6, **foot)
        labels.append("no value")


def _edges(places: np.ndarray, log: bool) -> np.ndarray:
    at = np.log(places) if log else places.astype(float)
    ends = (at[0] - 0.5, at[0] + 0.5) if len(at) == 1 else 1.5 * at[[0, -1]] - 0.5 * at[[1, -2]]
    edges = np.r_[ends[0], (at[1:] + at[:-1]) / 2, ends[1]]
    return np.exp(edges) if log else edges


def _heat_map(ax: Axes, result: Sweep, table: dict, value: str) -> None:
    across, up = (axis for axis in result._axes if axis.places.size > 1)
    (x, columns), (y, rows) = (np.unique(a.places, return_index=True) for a in (across, up))
    plane = lambda name: np.squeeze(table[name])[np.ix_(columns, rows)].T
    edges = _edges(x, _lay(ax, "x", across)), _edges(y, _lay(ax, "y", up))
    z = np.ma.masked_invalid(plane(value))
    norm = Normalize(0, 1) if value == "success" else LogNorm() if _wide(table[value]) else None
    cells = ax.pcolormesh(*edges, z, cmap=COLOUR_MAP, norm=norm, ec="face", lw=0.2)
    # Inside the axes' own box, or the layout would squeeze the map to fit the legend beside it.
    colour_bar(ax, cells, LABELS[value], cax=ax.inset_axes((1.03, 0, 0.04, 1)))
    handles, labels = [], []
    if np.ma.is_masked(z):
        hatch: dict[str, Any] = dict(facecolor="white", edgecolor="#777777", hatch="xxx", lw=0)
        (left, right), (low, high) = (side[[0, -1]] for side in edges)
        ax.fill_between([left, right], low, high, zorder=0, **hatch)
        handles.append(Patch(**hatch))
        labels.append("no value")
    partly = ~np.ma.getmaskarray(z) & (plane("success") < 1)
    if value != "success" and "error_floor" not in table and partly.any():
        dot: dict[str, Any] = dict(ls="", marker="o", ms=3, mfc="white", mec="black", mew=0.5)
        handles += ax.plot(*(grid[partly] for grid in np.meshgrid(x, y)), **dot)
        labels.append("not all solved")
    if (best := result.best_cell) is not None:
        at = dict(zip(result.over, np.unravel_index(best, result.shape), strict=True))
        star: dict[str, Any] = dict(ls="", marker="*", ms=11, mfc="white", mec="black", mew=0.8)
        ax.plot(*(axis.places[at[axis.name]] for axis in (across, up)), clip_on=False, **star)
        handles.append(Line2D([], [], **star))
        labels.append("best" if "error_floor" in table else "settles soonest")
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    legend(ax, handles, labels)
