"""Time and peak memory of studies that keep only their summary."""

import argparse
import resource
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
    run(counts[0])
    header("starts", "seconds", "µs a start", "peak memory, GB", "share at the minimum")
    for count in counts:
        begin = time.perf_counter()
        share = run(count).attractors[0].share
        seconds = time.perf_counter() - begin
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e9 if sys.platform == "darwin" else 1e6
        )
        row(
            f"{count:,.0f}",
            f"{seconds:.1f}",
            f"{1e6 * seconds / count:.1f}",
            f"{peak:.2f}",
            f"{share:.2%}",
        )


if __name__ == "__main__":
    main()
