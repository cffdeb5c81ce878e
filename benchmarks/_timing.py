"""What the benchmarks share."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    first: float
    later: float
    result: Any


def timed(call: Callable[[], Any], repeats: int = 3) -> Timing:
    """Seconds for the first call, which compiles, and the median of the later ones."""
    times, result = [], None
    for _ in range(1 + repeats):
        begin = time.perf_counter()
        result = jax.block_until_ready(call())
        times.append(time.perf_counter() - begin)
    later = sorted(times[1:] or times)
    return Timing(times[0], later[len(later) // 2], result)


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
