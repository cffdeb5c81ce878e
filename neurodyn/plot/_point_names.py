"""Names beside points, placed so that none covers another."""

import itertools
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Text

# Ways out from a point, the best first, and the gaps to try, in points.
_WAYS = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (1, -1), (-1, 1), (-1, -1))
_GAPS = (4, 14, 26)


class PointNames(Artist):
    """It places them at each drawing, when the axes' size is known. One with no room is hidden."""

    zorder = -1

    def __init__(self, ax: Axes, names: list[str], points: np.ndarray) -> None:
        super().__init__()
        self.ax, self.points = ax, points
        style: dict[str, Any] = dict(textcoords="offset points", parse_math=False, usetex=False)
        style |= dict(arrowprops=dict(arrowstyle="-", lw=0.5, shrinkA=0, shrinkB=3))
        self.texts = [
            ax.annotate(name, point, (0, 0), in_layout=False, **style)
            for name, point in zip(names, points, strict=True)
        ]
        self.set_in_layout(False)
        ax.add_artist(self)

    def draw(self, renderer: Any) -> None:
        points, frame = self.ax.transData.transform(self.points), self.ax.bbox
        curves = [self.ax.transData.transform(line.get_xydata()) for line in self.ax.lines]
        curves, taken = np.concatenate(curves), []
        for text, point in zip(self.texts, points, strict=True):
            text.set_visible(True)
            free = []
            for gap, way in itertools.product(_GAPS, _WAYS):
                _place(text, gap, way)
                text.update_positions(renderer)
                box = Text.get_window_extent(text, renderer).padded(renderer.points_to_pixels(0.5))
                inside = frame.contains(*box.min) and frame.contains(*box.max)
                leader = np.linspace(point, np.clip(point, box.min, box.max), 8)
                crosses = any(other.count_contains(leader) for other in taken)
                if (
                    inside
                    and not crosses
                    and not box.count_overlaps(taken)
                    and not box.count_contains(points)
                ):
                    free.append((gap, box.count_contains(curves), len(free), way, box))
                if free and way == _WAYS[-1]:
                    break
            text.set_visible(bool(free))
            if free:
                gap, *_, way, box = min(free)
                _place(text, gap, way)
                taken.append(box)


def _place(text: Any, gap: int, way: tuple[int, int]) -> None:
    """A name that is not next to its point is joined to it by a line."""
    across, up = way
    text.xyann = (gap * across, gap * up)
    text.arrow_patch.set_visible(gap > _GAPS[0])
    text.set(ha=("center", "left", "right")[across], va=("center", "bottom", "top")[up])
