"""What the benchmarks share."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    first: float
    later: float
    result: Any


def timed(
    call: Callable[[], Any], repeats: int = 3, clock: Callable[[], float] = time.perf_counter
) -> Timing:
    """Seconds for the first call, which compiles, and the median of the later ones."""
    times, result = [], None
    for _ in range(1 + repeats):
        begin = clock()
        result = jax.block_until_ready(call())
        times.append(clock() - begin)
    later = sorted(times[1:] or times)
    return Timing(times[0], later[len(later) // 2], result)


def in_turns(
    *calls: Callable[[], Any], repeats: int, clock: Callable[[], float] = time.perf_counter
) -> list[Timing]:
    """As `timed`, with the calls interleaved, so that a drift in the machine's speed hits all."""
    rounds = [[timed(call, 0, clock) for call in calls] for _ in range(1 + repeats)]
    return [
        first._replace(later=statistics.median(timing.first for timing in later))
        for first, *later in zip(*rounds, strict=True)
    ]


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
