"""A study's five panels as one figure, for a screen or for a journal's column."""

from typing import Any, Literal

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._text import counted
from ..studies import Study
from ._plain_labels import without_mathtext
from ._study import PAIRS, draw_panels
from ._style import axes, expect, fitted, legend, new_figure, screen_figure

LAYOUTS = ("screen", "column")
# Of many starts, one is drawn in each cell of a grid with this many to a side.
_CELLS = dict(screen=48, column=36)
# The screen's grid is fixed, since a layout engine would cost more than the drawing. Lengths are in
# ems. The margins hold the longest tick labels that `_short_ticks` allows, and the axes' labels.
_WIDTH, _HEIGHT = 80.0, 46.0
_LEFT, _RIGHT, _BELOW, _ABOVE = 6.2, 1.4, 4.2, 2.4
# The heights of the upper and the lower row of panels, with their margins. The heading is above.
_UPPER, _LOWER = 23.5, 19.0
# A name with more characters loses its middle, so that the screen's heading fits in two lines.
_LONGEST_NAME = 56


def study(result: Study, *, layout: Literal["screen", "column"] = "screen") -> Figure:
    """One figure: trajectories, basins, rates, convergence and energy.

    Args:
        result: A study.
        layout: "screen" is 11 by 6.4 inches, for a notebook or a slide. "column" is tall, and
            legible at the width of a journal's column.
    """
    expect(result, Study, "study")
    if layout not in LAYOUTS:
        raise ValueError(f'layout must be "screen" or "column", but it is {layout!r:.40}.')
    return (_for_screen if layout == "screen" else _for_column)(result)


def _for_screen(result: Study) -> Figure:
    figure, third = screen_figure(_WIDTH, _HEIGHT), _WIDTH / 3

    def place(left: float, bottom: float, width: float, height: float) -> Axes:
        return figure.add_axes((left / _WIDTH, bottom / _HEIGHT, width / _WIDTH, height / _HEIGHT))

    cells = [(i, _LOWER, _UPPER) for i in range(2)] + [(i, 0, _LOWER) for i in range(3)]
    panels = [
        axes(place(i * third + _LEFT, y + _BELOW, third - _LEFT - _RIGHT, height - _BELOW - _ABOVE))
        for i, y, height in cells
    ]
    key, names = draw_panels(panels, result, _CELLS["screen"])
    _letter(panels)
    for ax in panels:
        _short_ticks(ax, 4)
        if not rcParams["text.usetex"]:
            without_mathtext(ax)
        # A title with no height is placed by slow measuring, which only the ticks' offset needs.
        ax.set_title(ax.get_title(), size="medium", y=None if _has_offset(ax.get_ylim()) else 1)
    notes = place(2 * third + 1, _LOWER + 0.5, third - 1.5, _HEIGHT - _LOWER - 1)
    notes.axis("off")
    _fit_key(notes, key, names)
    place_of_heading = dict(x=third / _WIDTH, y=(1 + (_LOWER + _UPPER) / _HEIGHT) / 2, va="center")
    _head(figure, [". ".join(_heading(result))], 0.62, **place_of_heading)
    return figure


def _fit_key(ax: Axes, key: list, names: list[str]) -> None:
    """It fills no more than these axes, in smaller text if it must."""
    options: dict[str, Any] = dict(loc="center left", borderaxespad=0, frameon=False) | PAIRS
    if (box := legend(ax, key, names, **options)) is None:
        return
    if (scale := np.divide(ax.bbox.size, box.get_window_extent().size).min()) < 1:
        size = 0.97 * scale * rcParams["font.size"]
        legend(ax, key, names, fontsize=size, markerscale=scale, **options)


def _for_column(result: Study) -> Figure:
    figure = new_figure(1.8)
    # The second row is for the key, and takes its height from it.
    grid = figure.add_gridspec(5, 2, height_ratios=[1.75, 0.001, 0.8, 1.2, 1.2])
    places = (grid[0, 0], grid[0, 1], grid[2, :], grid[3, :], grid[4, :])
    panels = [axes(figure.add_subplot(place)) for place in places]
    key, names = draw_panels(panels, result, _CELLS["column"])
    # The layout engine ignores a title's width, and the full one can overhang so narrow a panel.
    panels[1].set_title("Basins")
    _letter(panels)
    for ax in panels[:2]:
        _short_ticks(ax, 3)
    notes = figure.add_subplot(grid[1, :])
    notes.axis("off")
    legend(notes, key, names, drop=0, **PAIRS)
    _head(figure, _heading(result), 0.92)
    return figure


def _letter(panels: list[Axes]) -> None:
    for letter, ax in zip("abcde", panels, strict=True):
        ax.title.set_fontsize("medium")
        style: dict[str, Any] = dict(ha="right", fontweight="bold")
        ax.annotate(f"({letter})", (0, 1), (-6, 7), "axes fraction", "offset points", **style)


def _short_ticks(ax: Axes, intervals: int) -> None:
    if not len(ax.get_xticks()):
        return
    if ax.get_yscale() == "linear":
        ax.locator_params(axis="y", nbins=intervals + 1)
        ax.ticklabel_format(axis="y", scilimits=(-2, 5))
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=intervals)
        ax.ticklabel_format(axis="x", scilimits=(-3, 4))
        if _has_offset(ax.get_xlim()):
            ax.set_xlabel(ax.get_xlabel(), loc="left")  # Clear of the ticks' offset.


def _has_offset(limits: tuple[float, float]) -> bool:
    """Whether an axis is so far from zero that its ticks may be written from another origin."""
    return bool(np.abs(limits).max() > 100 * np.ptp(limits))


def _head(figure: Figure, lines: list[str], fraction: float, **place: Any) -> None:
    """A heading that stays text, and takes at most this fraction of the width."""
    text = figure.suptitle("", parse_math=False, usetex=False, **place)
    room = fraction * 72 * figure.get_figwidth()
    text.set_text("\n".join(fitted(line, text.get_fontproperties(), room) for line in lines))


def _heading(result: Study) -> list[str]:
    """The network and the starts, and any verdict on the energy."""
    name, half = result.settings["network"], _LONGEST_NAME // 2
    name = name if len(name) <= _LONGEST_NAME else f"{name[:half]}…{name[-half:]}"
    lines, report = [f"{name}: {counted(result.count, 'start')}"], result.lyapunov
    if report is None or not report.checked:
        return lines
    if report.inconclusive:
        return [*lines, "The energy check is inconclusive"]
    return [*lines, "The energy never rose" if report.holds else "The energy rose"]
