"""What the plots share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._text import plain

# Okabe and Ito's colours, which stay distinct in colour-blind vision.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#6A3D9A", "#000000")
GREY = "#999999"


def colour(index: Any) -> str:
    return GREY if index < 0 else COLOURS[index % len(COLOURS)]


def axes(ax: Axes | None) -> Axes:
    ax = plt.subplots(figsize=(5.4, 4), layout="constrained")[1] if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    return plt.subplots(rows, columns, figsize=(4.4 * columns, 3.7 * rows), layout="constrained")


def legend(
    ax: Axes, handles: list | None = None, labels: list | None = None, **options: Any
) -> None:
    """A legend whose labels stay text, even if they hold `$` or begin with `_`."""
    if handles is None or labels is None:
        handles, labels = ax.get_legend_handles_labels()
    if handles:
        options = dict(fontsize="small", framealpha=0.9, edgecolor="none") | options
        box = ax.legend(handles, ["label"] * len(labels), **options)
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set(text=plain(label), parse_math=False, usetex=False)


def absent(ax: Axes, title: str, reason: str) -> Axes:
    ax.text(0.5, 0.5, reason, ha="center", va="center", color="#555555", transform=ax.transAxes)
    ax.set(title=title, xticks=[], yticks=[])
    return ax
