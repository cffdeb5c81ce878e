"""What makes a figure fit for a journal: `faults(figure)` lists what is wrong with one."""

import io
import itertools

import numpy as np
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.colors import to_rgba_array
from matplotlib.container import BarContainer
from matplotlib.lines import Line2D
from matplotlib.text import Text

COLUMN, PAGE, LEAST_POINTS, MOST_BYTES = 3.4, 9.0, 7.0, 500_000
SCREEN = 10.0


def lightness(colours):
    """CIE L*, from 0 to 100."""
    rgb = to_rgba_array(colours)[:, :3]
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    return 116 * np.cbrt(np.maximum(linear @ [0.2126, 0.7152, 0.0722], 0.008856)) - 16


def drawn_texts(figure):
    """Each text that is drawn, and its box. Axes keep labels for ticks that they do not show."""
    found, draw = {}, Text.draw

    def spy(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text().strip():
            found[text] = Text.get_window_extent(text, renderer).frozen()

    Text.draw = spy
    try:
        figure.draw(figure.canvas.get_renderer())
    finally:
        Text.draw = draw
    return found


def text_faults(figure):
    # A figure for the screen is judged at its own size.
    width, texts = figure.get_figwidth(), drawn_texts(figure)
    scale = COLUMN / width if width < SCREEN else 1
    if scale * figure.get_figheight() > PAGE:
        yield "taller than a page"
    for text, box in texts.items():
        if scale * text.get_fontsize() < LEAST_POINTS:
            yield f"small: {text.get_text()}"
        if (box.min < -1).any() or (box.max > figure.bbox.max + 1).any():
            yield f"clipped: {text.get_text()}"
    for (a, one), (b, other) in itertools.combinations(texts.items(), 2):
        if one.padded(-1).overlaps(other.padded(-1)):
            yield f"overlap: {a.get_text()} and {b.get_text()}"


def _look(handle):
    """All that is left of a series in grey: its pattern, and its lightness."""
    handle = handle[0] if isinstance(handle, BarContainer) else handle
    if isinstance(handle, Line2D):
        pattern = handle.get_linestyle(), handle.get_marker(), round(handle.get_linewidth())
        face = handle.get_markerfacecolor() if pattern[0] == "None" else handle.get_color()
        dashes = str(handle._unscaled_dash_pattern)
        return (*pattern, dashes, handle.get_fillstyle()), lightness(face)[0]
    if isinstance(handle, LineCollection):
        return "error bar", 0
    return handle.get_hatch() or "", lightness(handle.get_facecolor())[0]


def grey_faults(figure):
    for ax in figure.axes:
        if (box := ax.get_legend()) is not None:
            entries = zip(box.legend_handles, box.get_texts(), strict=True)
            looks = [(*_look(handle), text.get_text()) for handle, text in entries]
            for a, b in itertools.combinations(looks, 2):
                if a[0] == b[0] and abs(a[1] - b[1]) < 15:
                    yield f"alike in grey: {a[2]} and {b[2]}"
        for mapped in ax.collections:
            if isinstance(mapped, QuadMesh):
                steps = np.diff(lightness(mapped.cmap(np.linspace(0, 1, 32))))
                if steps.min() < 0 < steps.max():
                    yield f"not monotone: {mapped.cmap.name}"


def pdf_faults(content):
    if b"/Subtype /Image" in content:
        yield "a raster image"
    if b"/Type3" in content or b"/FontFile2" not in content:
        yield "no TrueType"
    if len(content) > MOST_BYTES:
        yield f"{len(content):,} bytes"


def faults(figure):
    figure = figure.figure
    found = [*text_faults(figure), *grey_faults(figure)]
    figure.savefig(file := io.BytesIO(), format="pdf")
    return found + list(pdf_faults(file.getvalue()))
