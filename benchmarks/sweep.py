"""A 20 × 20 sweep with 256 starts, against one study of as many, and a study for each cell."""

import argparse
import itertools

import jax
import numpy as np
from _timing import header, in_turns, row

import neurodyn as nd

SIDE, STARTS = 20, 256


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    least, ball = nd.examples.load("least-norm"), nd.Problem(lambda x: x @ x / 2)
    starts = np.asarray(least.starts(jax.random.key(0), STARTS))
    tiled = np.tile(starts, (SIDE**2, 1))
    # One study can run the same trajectories only if the cells are all but alike.
    alike = np.linspace(1, 1 + 1e-6, SIDE)
    gains = dict(mu=10 * alike, rho=10 * alike)
    cases = {
        "least-norm, to t = 2": (least.network, gains, 2.0),
        "least-norm, until settled": (least.network, gains, None),
        "an underdamped heavy ball": (
            nd.Inertial(ball, 0.5, hessian=0.1),
            dict(damping=0.5 * alike, hessian=0.1 * alike),
            None,
        ),
    }
    header("case", "one study, s", "sweep, s", "ratio")
    for name, (network, over, t1) in cases.items():
        study, sweep = in_turns(
            lambda network=network, t1=t1: nd.study(network, tiled, t1).count,
            lambda network=network, over=over, t1=t1: nd.sweep(network, starts, over, t1).count,
            repeats=5,
        )
        row(name, f"{study.later:.2f}", f"{sweep.later:.2f}", f"{sweep.later / study.later:.2f}×")

    wide = np.geomspace(2, 20, SIDE)
    cells = [nd.GradientProjection(least.problem, *two) for two in itertools.product(wide, wide)]
    loop, sweep = in_turns(
        lambda: [nd.study(cell, starts).count for cell in cells],
        lambda: nd.sweep(least.network, starts, dict(mu=wide, rho=wide)).to_pandas(),
        repeats=1,
    )
    table = sweep.result
    error = np.abs(table.rate / np.minimum(table.rho, 2 * table.mu) - 1).to_numpy().max()
    header("gains from 2 to 20", "a study for each cell, s", "sweep, s", "largest error of a rate")
    row("least-norm", f"{loop.later:.2f}", f"{sweep.later:.2f}", f"{error:.1%}")


if __name__ == "__main__":
    main()
