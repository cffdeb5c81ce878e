"""An animation that plays in a notebook and saves as a GIF, with no setting and no ffmpeg."""

import base64
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import rcParams
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from PIL import Image

from .._files import replacing
from ..numerics import positive

# A GIF counts in hundredths of a second, so this rate is exact.
_FPS = 20
# Pillow matches a pixel to the palette only roughly. With more colours, white can turn grey.
_COLOURS = 96


class Movie(FuncAnimation):
    """`show(i)` sets frame i, and returns the artists that move. They are the same every time."""

    def __init__(self, figure: Figure, show: Callable[[int], list[Artist]], frames: int) -> None:
        super().__init__(figure, show, frames, interval=1000 // _FPS)
        self._figure, self._show, self._count = figure, show, frames

    def save(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        filename: str | os.PathLike,
        writer: Any = None,
        fps: Any = None,
        *rest: Any,
        **options: Any,
    ) -> None:
        """As Matplotlib's, except that a GIF is by default written with Pillow."""
        is_gif = Path(filename).suffix.lower() == ".gif"
        writer = "pillow" if is_gif and writer is None else writer
        if not is_gif or writer != "pillow" or rest or options:
            return super().save(Path(filename), writer, fps, *rest, **options)
        with replacing(filename) as file:
            file.write(self._gif(_FPS if fps is None else float(positive(fps, "fps"))))

    def _repr_html_(self) -> str:
        # Or the notebook would show a still of the figure too.
        plt.close(self._figure)
        if rcParams["animation.html"] != "none":
            return super()._repr_html_()
        content = base64.b64encode(self._gif(_FPS)).decode()
        return f'<img src="data:image/gif;base64,{content}" alt="An animation">'

    def _gif(self, fps: float) -> bytes:
        """The background is drawn once. Frames share a palette, so each stores only what moved."""
        figure, moving = self._figure, self._show(0)
        width, height = map(int, figure.bbox.size)
        renderer = RendererAgg(width, height, figure.dpi)
        for artist in moving:
            artist.set_visible(False)
        figure.draw(renderer)
        background = np.array(renderer.buffer_rgba())
        for artist in moving:
            artist.set_visible(True)

        def picture(i: int) -> Image.Image:
            (pixels := np.asarray(renderer.buffer_rgba()))[:] = background
            for artist in self._show(i):
                artist.draw(renderer)
            return Image.fromarray(pixels).convert("RGB")

        palette = picture(self._count - 1).quantize(_COLOURS, Image.Quantize.MAXCOVERAGE)
        first, *rest = (
            picture(i).quantize(palette=palette, dither=Image.Dither.NONE)
            for i in range(self._count)
        )
        file = io.BytesIO()
        first.save(file, "GIF", save_all=True, append_images=rest, duration=1000 / fps, loop=0)
        # Matplotlib warns of an animation that is deleted unless it has drawn one of its frames.
        self._draw_was_started = True
        return file.getvalue()
