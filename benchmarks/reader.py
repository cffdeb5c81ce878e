"""`read_returns` on a clean file of prices against `pandas.read_csv`, and on ten times the rows."""

import argparse
import tempfile
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from _timing import header, in_turns, row

from neurodyn.portfolio import read_returns


def write(path: Path, days: int, assets: int, **style: str) -> Path:
    moves = np.random.default_rng(0).normal(0, 0.005, (days, assets))
    dates = pd.date_range("1930-01-01", periods=days, name="Date")
    prices = pd.DataFrame(100 * np.exp(moves.cumsum(0)), dates).add_prefix("A")
    prices.to_csv(path, **style)
    return path


def peak(call: Callable[[], object]) -> float:
    tracemalloc.start()
    call()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most / 1e6


def compare(folder: Path, name: str, assets: int, **style: str) -> None:
    short, long = (write(folder / f"{n}.csv", n, assets, **style) for n in (2_500, 25_000))
    marks = {key: style[key] for key in ("sep", "decimal") if key in style}
    reads = [lambda path=path: read_returns(path, quiet=True) for path in (short, long)]
    ours, more, peer = in_turns(*reads, lambda: pd.read_csv(short, **marks), repeats=5)
    small, large = map(peak, reads)
    row(
        name,
        f"{ours.later:.3f}",
        f"{ours.later / peer.later:.1f}×",
        f"{small:.0f}",
        f"{more.later / ours.later:.1f}×",
        f"{large / small:.1f}×",
    )


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    header("2,500 days of", "s", "over pandas", "peak MB", "time, 10× rows", "memory, 10× rows")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        compare(folder, "500 assets, in cents", 500, float_format="%.2f")
        compare(folder, "500 assets, all digits", 500)
        german = dict(sep=";", decimal=",", date_format="%d.%m.%Y", float_format="%.2f")
        compare(folder, "500 assets, German style", 500, **german)


if __name__ == "__main__":
    main()
