"""A 200-point frontier for 31, 85 and 225 assets, against cvxpy with Clarabel."""

import argparse
from pathlib import Path

import cvxpy as cp
import numpy as np
from _reference import read_orlib
from _timing import header, row, timed

import neurodyn as nd


def compare(folder: Path, k: int) -> None:
    mean, cov = read_orlib(folder / f"port{k}.txt")
    targets, published = np.loadtxt(folder / f"portef{k}.txt")[
        np.linspace(0, 1999, 200).astype(int)
    ].T
    x, target = cp.Variable(mean.size), cp.Parameter()
    problem = cp.Problem(
        cp.Minimize(cp.quad_form(x, cp.psd_wrap(cov))), [mean @ x >= target, cp.sum(x) == 1, x >= 0]
    )

    def point(value: float) -> float:
        target.value = value
        return problem.solve(solver=cp.CLARABEL)

    peer = timed(lambda: np.array([point(value) for value in targets]), 1)
    ours = timed(lambda: nd.portfolio.frontier(nd.portfolio.Market(mean, cov), targets).variance)
    errors = (f"{np.abs(run.result / published - 1).max():.0e}" for run in (ours, peer))
    row(
        mean.size,
        f"{ours.first:.1f}",
        f"{ours.later:.2f}",
        f"{peer.later:.2f}",
        f"{ours.later / peer.later:.2f}×",
        *errors,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds OR-Library's portK.txt and portefK.txt")
    folder = parser.parse_args().folder
    header(
        "assets",
        "first call, s",
        "later calls, s",
        "cvxpy, s",
        "ours over cvxpy",
        "our worst error",
        "cvxpy's",
    )
    for k in (1, 2, 5):
        compare(folder, k)


if __name__ == "__main__":
    main()
