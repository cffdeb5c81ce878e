"""Time and peak memory of studies that keep only their summary."""

import argparse
import resource
import statistics
import sys
import time

import jax
from _timing import header, row

import neurodyn as nd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", nargs="*", type=float, default=[1e5, 1e6, 1e7])
    counts = parser.parse_args().counts
    jax.config.update("jax_enable_x64", True)
    example = nd.examples.load("cubic-sphere")
    run = lambda count: nd.study(
        example.network, example.starts, example.t1, count=count, keep=False
    )

    def seconds(count: float) -> float:
        begin = time.perf_counter()
        run(count)
        return time.perf_counter() - begin

    run(counts[0])
    header("starts", "seconds", "µs a start", "peak memory, GB")
    for count in counts:
        # A short study is repeated, since the speed of a shared machine drifts.
        mean = statistics.mean(seconds(count) for _ in range(max(1, min(10, int(2e6 // count)))))
        unit = 1e9 if sys.platform == "darwin" else 1e6
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
        row(f"{count:,.0f}", f"{mean:.1f}", f"{1e6 * mean / count:.1f}", f"{peak:.2f}")


if __name__ == "__main__":
    main()
