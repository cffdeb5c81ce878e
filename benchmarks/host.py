"""The CPU time that a study spends outside the kernel of its runs, which caps a GPU's gain."""

import argparse
import statistics
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
from _timing import header, row
from study import chain

import neurodyn as nd
from neurodyn.batching import _runs


def other_threads() -> float:
    return time.process_time() - time.thread_time()


def cpu_seconds(study: Callable[[], Any]) -> tuple[float, float]:
    """The host's and the kernel's, each summed over all threads.

    A kernel runs on other threads, so the caller's time in launching it counts as the host's.
    """
    inside, map_rows = [], _runs.map_rows

    def clocked(*args: Any, main: bool = False, **options: Any) -> Any:
        begin = other_threads()
        result = map_rows(*args, main=main, **options)
        inside.append(main * (other_threads() - begin))
        return result

    with mock.patch.object(_runs, "map_rows", clocked):
        begin = time.process_time()
        study()
        return time.process_time() - begin - sum(inside), sum(inside)


def measure(
    name: str, network: Any, starts: Callable, t1: float | None, count: int, full: bool
) -> None:
    study = lambda: nd.study(network, starts, t1, diagnostics=full, count=count, keep=False)
    study()
    times = [cpu_seconds(study) for _ in range(3)]
    host, kernel = (1e6 * statistics.median(part) / count for part in zip(*times, strict=True))
    shown = (f"{host:.3f}", f"{kernel:.1f}", f"{host / (host + kernel):.1%}")
    row(name, "yes" if full else "no", *shown)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=1_000_000)
    count = parser.parse_args().starts
    jax.config.update("jax_enable_x64", True)
    example = nd.examples.load("cubic-sphere")
    cube = lambda key, count: jax.random.uniform(key, (count, 16), minval=-1, maxval=1)
    header("problem", "diagnostics", "host, CPU µs a start", "kernel", "host's fraction")
    for full in (True, False):
        measure("cubic-sphere", example.network, example.starts, example.t1, count, full)
    for full in (True, False):
        measure("16 variables", chain(16), cube, 9.0, count, full)


if __name__ == "__main__":
    main()
