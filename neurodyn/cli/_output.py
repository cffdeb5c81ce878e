"""What a command hands back, and how it is written out."""

import argparse
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._files import replacing
from .._text import Tabular

_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_TABLES = {".csv": Tabular.to_csv, ".tex": Tabular.to_latex}
# This gives 300 dots an inch at the width of a column.
_DPI = 220
# A wider figure is for a screen, and gets this many pixels across.
_MOST_PIXELS = 1400


class Result(NamedTuple):
    text: str
    data: dict[str, Any]
    solved: bool = True
    picture: Callable[[Any], Any] | None = None
    """Takes the `plot` module, which is slow to import, and returns a figure or an axes."""


def check_outputs(options: argparse.Namespace) -> None:
    """Refuse a file that cannot be written now, and not after the work is done."""
    if options.plot is not None and Path(options.plot).suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot {options.plot}: the name must end in {', '.join(_PICTURES)}.")
    if (table := getattr(options, "table", None)) and Path(table).suffix.lower() not in _TABLES:
        raise ValueError(f"--table {table}: the name must end in {' or '.join(_TABLES)}.")
    inputs = [*getattr(options, "files", ()), getattr(options, "problem", None)]
    taken = {Path(name).resolve() for name in inputs if name and Path(name).exists()}
    for flag in ("plot", "save", "output", "weights", "checkpoint", "table", "animate"):
        if (name := getattr(options, flag, None)) is None:
            continue
        path = Path(name).resolve()
        if path.is_dir():
            raise ValueError(f"--{flag} {name}: that is a folder.")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise ValueError(f"--{flag} {name}: its folder does not exist, or is not writable.")
        if path in taken:
            raise ValueError(f"--{flag} {name}: that would overwrite another file of this command.")
        taken.add(path)


def write_table(result: Tabular, path: str | None) -> None:
    if path:
        _TABLES[Path(path).suffix.lower()](result, path)


def draw(picture: Any, path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    from .. import plot

    figure = picture(plot).figure
    quick = dict(pil_kwargs=dict(compress_level=3)) if path.lower().endswith(".png") else {}
    dpi = min(_DPI, round(_MOST_PIXELS / figure.get_figwidth()))
    with replacing(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=dpi, **quick)
    plt.close(figure)


def to_json(data: Any) -> str:
    return json.dumps(_basic(data), allow_nan=False)


def _basic(value: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(value, dict):
        return {str(key): _basic(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_basic(item) for item in value]
    if eqx.is_array(value):
        return _basic(np.asarray(value).tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else _basic(jax.tree.leaves(value))
