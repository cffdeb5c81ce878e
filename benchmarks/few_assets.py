"""`max_assets=4` among 31 assets, against the best of every subset."""

import argparse
import statistics
import time
from pathlib import Path

import numpy as np
from _reference import best_of_every_subset, read_orlib
from _timing import header, row

from neurodyn.portfolio import Market, optimize

MOST = 4


def hedged(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Three factors with loadings of either sign, so that assets help only in sets."""
    rng = np.random.default_rng(seed)
    loads = rng.normal(0, 0.05, (31, 3))
    return rng.normal(0.01, 0.005, 31), loads @ loads.T + np.diag(rng.uniform(1e-4, 1e-3, 31))


def compare(name: str, cases: list[tuple], keys: int) -> None:
    gaps, times = [], []
    for a, V, targets in cases:
        for target, least in zip(targets, best_of_every_subset(a, V, MOST, targets), strict=True):
            for key in range(keys):
                begin = time.perf_counter()
                variance = optimize(Market(a, V), target, max_assets=MOST, key=key).variance
                times.append(time.perf_counter() - begin)
                gaps.append(variance / least - 1)
    hits = f"{sum(gap < 1e-6 for gap in gaps)} of {len(gaps)}"
    row(name, hits, f"{max(gaps):.0e}", f"{statistics.median(times):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds OR-Library's port1.txt and portef1.txt")
    folder = parser.parse_args().folder
    header("market", "best subset found", "worst excess variance", "median s")
    targets = np.linspace(*np.loadtxt(folder / "portef1.txt")[[-1, 0], 0], 10)
    compare("port1: 10 targets, 5 keys", [(*read_orlib(folder / "port1.txt"), targets)], 5)
    markets = [(a, V, np.quantile(a, [0.3, 0.6, 0.85])) for a, V in map(hedged, range(100, 115))]
    compare("15 hedged markets, 3 targets", markets, 1)


if __name__ == "__main__":
    main()
