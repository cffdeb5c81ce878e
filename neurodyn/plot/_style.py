"""What the plots share, so that each reads at one column's width, in grey, and as a vector file.

A figure is as wide as lets text of the ordinary size stay legible in a column. So no plot uses
smaller text, and panels are stacked. A series is drawn with `curve`, `line`, `dots` or `fill`.
The one exception is a `screen_figure`, which is wide.
"""

import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import rc_context, rcParams
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from .._text import plain

# A journal's column in inches, and the size in points that text has once it is scaled to that.
_COLUMN, _PRINTED = 3.4, 7.2
# From Paul Tol's schemes and Okabe and Ito's, which stay distinct in colour-blind vision. Each
# differs in lightness from the next.
COLOURS = ("#004488", "#E69F00", "#BB5566", "#56B4E9", "#117733", "#EE99AA", "#6A3D9A", "#44AA99")
GREY = "#999999"
# Its lightness rises all the way.
COLOUR_MAP = "viridis"
_DASHES = ("-", "--", "-.", ":")
# One more than the colours, so that the pairs do not soon repeat.
_MARKERS = "os^Dv<P>p"
LOOKS = len(COLOURS) * len(_MARKERS)
_HATCHES = ("", "///", "...", "\\\\\\", "xxx", "--", "||", "++", "oo")
# The characters in a line of a title or a legend, and the lines that are kept.
_LINE, _MOST_LINES = 44, 3
# However little room there is, a line may have this many characters.
_SHORTEST_LINE = 12
# The widest title, as a fraction of the figure. It is centred on axes that tick labels push aside.
_TITLE_FRACTION = 0.76
# In a user's own axes, a longer legend than this would hide the data.
_MOST_INSIDE = 3
# With more intervals than this across, labels such as 0.125 touch.
_TICKS = 6


class ColumnFigure(Figure):
    """A figure that embeds TrueType fonts, since publishers refuse Matplotlib's Type 3."""

    def savefig(self, fname: Any, **options: Any) -> None:
        # `PdfPages` embeds its fonts later, by the user's setting, and the two must agree.
        paged = hasattr(fname, "attach_note")
        with rc_context({} if paged else {"pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(fname, **options)


class _Layout(ConstrainedLayoutEngine):
    """Constrained layout, with margins measured as if no axes had a fixed aspect.

    Matplotlib counts the space that such axes leave as margin, and then clips their titles.
    """

    def execute(self, fig: Figure) -> Any:
        aspects: dict[Axes, Any] = {ax: ax.get_aspect() for ax in fig.axes}
        for ax in aspects:
            ax.set_aspect("auto")
        try:
            return super().execute(fig)
        finally:
            for ax, aspect in aspects.items():
                ax.set_aspect(aspect)


def colour(index: Any) -> str:
    return GREY if index < 0 else COLOURS[index % len(COLOURS)]


def marker(index: Any) -> str:
    return "x" if index < 0 else _MARKERS[index % len(_MARKERS)]


def line(index: Any, **changes: Any) -> dict[str, Any]:
    """A curve's options for `ax.plot`. Once the dashes are used up, a marker joins them."""
    dash = index % len(_DASHES)
    # Broken lines lie over whole ones, so that two which coincide both show.
    style: dict[str, Any] = dict(
        color=colour(index), ls=_DASHES[dash], lw=1.5, zorder=2 + dash / 10
    )
    if not 0 <= index < len(_DASHES):
        style |= dict(marker=marker(index), ms=4)
    return style | changes


def curve(ax: Axes, x: Any, y: Any, index: Any, **changes: Any) -> Line2D:
    """Draw a `line` of many points, with only a few of them marked."""
    # Matplotlib cannot space markers along a curve that has no points.
    if (np.isfinite(x) & np.isfinite(y)).any():
        changes = dict(markevery=(0.02 + 0.03 * (index % len(_DASHES)), 0.15)) | changes
    return ax.plot(x, y, **line(index, **changes))[0]


def dots(index: Any, **changes: Any) -> dict[str, Any]:
    """The options for `ax.plot` of points that are not joined."""
    return dict(color=colour(index), marker=marker(index), ms=4, ls="") | changes


def fill(index: Any, **changes: Any) -> dict[str, Any]:
    """The options for a bar or a filled area."""
    hatch = "**" if index < 0 else _HATCHES[index % len(_HATCHES)]
    return dict(facecolor=colour(index), edgecolor="white", lw=0, hatch=hatch) | changes


def new_figure(height: float = 0.72) -> Figure:
    """An empty figure. `height` is a share of its width, and leaves out any legend."""
    width = _COLUMN * rcParams["font.size"] / _PRINTED
    size = (width, height * width)
    return plt.figure(figsize=size, layout=_Layout(), FigureClass=ColumnFigure)


def screen_figure(width: float, height: float) -> Figure:
    """An empty figure with no layout engine. Its size is in ems."""
    inches = rcParams["font.size"] / 72
    size = (width * inches, height * inches)
    return plt.figure(figsize=size, layout="none", FigureClass=ColumnFigure)


def axes(ax: Axes | None, height: float = 0.72) -> Axes:
    if ax is None:
        ax = new_figure(height).add_subplot()
        ax.locator_params(axis="x", nbins=_TICKS)
    elif not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, or None, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def expect(result: Any, kind: type | tuple[type, ...], source: str) -> None:
    """Refuse any other result, before a figure is made. `source` is what gives the right one."""
    if not isinstance(result, kind):
        raise TypeError(f"Expected the result of {source}, but got a {type(result).__name__}.")


def two_decades(ax: Axes) -> None:
    """On a shorter log axis, Matplotlib labels the minor ticks, and they run together."""
    low, high = ax.get_ylim()
    if high < 101 * low:
        ax.set_ylim(np.sqrt(low * high) / 11, np.sqrt(low * high) * 11)


def stack(count: int, height: float = 0.55) -> tuple[Figure, Any]:
    """Panels, one under another. Each one's `height` is a share of the width."""
    figure = new_figure(count * height)
    grid = [axes(ax) for ax in figure.subplots(count, squeeze=False)[:, 0]]
    for ax in grid:
        ax.locator_params(axis="x", nbins=_TICKS)
    return figure, grid


def wrapped(text: Any, width: int = _LINE) -> str:
    """A user's text in a few short lines. A very long one loses its middle."""
    text, half = plain(text), _MOST_LINES * width // 2 - 8
    text = text if len(text) <= 2 * half + 1 else f"{text[:half]}…{text[-half:]}"
    return text if len(text) <= width else textwrap.fill(text, width)


def literal(text: Any, width: int = _LINE) -> dict[str, Any]:
    """For `Text.set`, as in `ax.xaxis.label.set(**literal(name))`: a name that stays text."""
    return dict(text=wrapped(text, width), parse_math=False, usetex=False)


def title(ax: Axes, *lines: Any, **style: Any) -> None:
    """A title that stays text, and fits. A layout engine makes room only for its height."""
    text, figure = ax.set_title("", parse_math=False, usetex=False, **style), ax.figure.figure
    ours = isinstance(figure, ColumnFigure)
    room = (_TITLE_FRACTION * figure.bbox.width if ours else ax.bbox.width) * 72 / figure.dpi
    text.set_text("\n".join(fitted(line, text.get_fontproperties(), room) for line in lines))


def fitted(text: Any, font: FontProperties, room: float) -> str:
    """`wrapped`, in lines that are at most `room` points wide."""
    points = lambda line: text_to_path.get_text_width_height_descent(line, font, False)[0]
    width = 2 * _LINE
    while (widest := max(map(points, (lines := wrapped(text, width)).split("\n")))) > room:
        longest = max(map(len, lines.split("\n")))
        width = min(width - 1, int(longest * room / widest) + 1)
        if width < _SHORTEST_LINE:
            return wrapped(text, _SHORTEST_LINE)
    return lines


def legend(
    ax: Axes,
    handles: list | None = None,
    labels: list | None = None,
    drop: float = 3.2,
    **options: Any,
) -> Legend | None:
    """A legend whose labels stay text, even if they hold `$` or begin with `_`.

    With no `loc` it goes under the axes, in as many columns as fit, and our figure grows by it.
    It is then `drop` times the font's size below them, which clears the ticks and the label.
    It replaces any earlier legend.
    """
    if handles is None or labels is None:
        handles, labels = ax.get_legend_handles_labels()
    figure: Any = ax.figure.figure  # A subfigure's parent, or the figure itself.
    ours = isinstance(figure, ColumnFigure)
    if (old := ax.get_legend()) is not None:
        old.remove()
        if hasattr(old, "_height"):
            figure.set_figheight(figure.get_figheight() - vars(old)["_height"])
    if not handles:
        return None
    below = "loc" not in options and (
        ours or (len(handles) > _MOST_INSIDE and figure.get_layout_engine() is not None)
    )
    options = dict(framealpha=0.9, edgecolor="none", columnspacing=1.0, handletextpad=0.5) | options
    options = dict(fontsize="medium" if ours else "small", handlelength=2.4) | options
    if not below:
        box = _legend(ax, handles, labels, options)
    else:
        down = ScaledTranslation(0, -drop * rcParams["font.size"] / 72, figure.dpi_scale_trans)
        across = figure.transFigure if ours else ax.transAxes
        place = blended_transform_factory(across, ax.transAxes + down)
        options |= dict(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=place)
        room = 0.95 * figure.bbox.width if ours else ax.bbox.width
        box = _fitted(ax, handles, labels, room, borderaxespad=0, frameon=False, **options)
    if ours:
        height = box.get_window_extent().height / figure.dpi * below
        figure.set_figheight(figure.get_figheight() + height)
        vars(box)["_height"] = height
    return box


def _fitted(ax: Axes, handles: list, labels: list, room: float, **options: Any) -> Legend:
    """In the most columns that fit in `room` pixels, unless `ncols` is given."""
    counts = {-(-len(handles) // rows) for rows in range(1, len(handles))}
    for ncols in sorted((count for count in counts if count <= 5), reverse=True):
        box = _legend(ax, handles, labels, dict(ncols=ncols) | options)
        if box.get_window_extent().width <= room:
            return box
    return _legend(ax, handles, labels, options)


def _legend(ax: Axes, handles: list, labels: list, options: dict[str, Any]) -> Legend:
    options = dict(labelspacing=0.3) | options
    box = ax.legend(handles, ["label"] * len(labels), **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(**literal(label))
    box.get_title().set(parse_math=False, usetex=False)
    return box


def colour_bar(ax: Axes, mappable: Any, label: Any = "", **options: Any) -> Colorbar:
    """One made of vectors, which Matplotlib's own is not. Its label stays text."""
    bar: Any = ax.figure.colorbar(mappable, ax=ax, **options)
    bar.n_rasterize = np.inf
    # Without edges, a PDF viewer shows a white seam between each two shades.
    bar.solids.set(rasterized=False, edgecolor="face")
    bar.set_label(wrapped(label, 32), parse_math=False, usetex=False)
    return bar


def plain_ticks(axis: Any, values: Any) -> None:
    """For a logarithmic axis that spans too little for Matplotlib to label it well."""
    values = np.asarray(values)[np.isfinite(values)]
    if (span := values.max() / values.min()) < 150 and 0.01 <= values.min() <= 1000:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if span > 5 else (1, 1.5, 2, 3, 5, 7)))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    if span > 10 or isinstance(axis.get_major_formatter(), FuncFormatter):
        axis.set_minor_formatter(NullFormatter())


def thinned(points: np.ndarray, cells: int) -> np.ndarray:
    """The rows to draw, of points in a plane: the nearest to the middle of each cell of a grid.

    It keeps a vector file small, and loses no outlier. If there are few, all the finite ones stay.
    """
    rows = np.flatnonzero(np.isfinite(points).all(1))
    if len(rows) <= cells**2 / 2:
        return rows
    kept = points[rows].astype(float)
    span = np.ptp(kept, axis=0)
    place = (kept - kept.min(0)) / np.where(span > 0, span, 1) * cells
    cell = np.minimum(place.astype(int), cells - 1)
    order = np.argsort(np.hypot(*(place - cell - 0.5).T), kind="stable")
    return rows[np.sort(order[np.unique(cell[order] @ [cells, 1], return_index=True)[1]])]


def absent(ax: Axes, title: str, reason: str) -> Axes:
    style: dict[str, Any] = dict(ha="center", va="center", color="#555555", transform=ax.transAxes)
    ax.text(0.5, 0.5, textwrap.fill(reason, 20), **style)
    ax.set(title=title, xticks=[], yticks=[])
    return ax
