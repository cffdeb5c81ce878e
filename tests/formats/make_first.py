"""Writes the files named `*-1*` here, but for `study-1.npz`. Run it with commit 4fc89a8 only."""

import contextlib
from pathlib import Path

import jax
import numpy as np

import neurodyn as nd

HERE = Path(__file__).parent
COUNT, BLOCK = 70_000, 65_536


def wells(mu=2.0, depth=1.0):
    """Minima at x = (±1, 0), with f = 0."""
    objective = lambda x: depth * (x[0] ** 2 - 1) ** 2 + x[1] ** 2
    return nd.GradientProjection(nd.Problem(objective, eq=lambda x: x[1]), mu=mu, rho=3.0)


def draw(key, count):
    return jax.random.uniform(key, (count, 2), minval=-2, maxval=2)


def interrupt(path, **options):
    def starts(key, count):
        if path.exists():
            raise KeyboardInterrupt
        return draw(key, count)

    path.unlink(missing_ok=True)
    with contextlib.suppress(KeyboardInterrupt):
        nd.study(wells(), starts, 8.0, count=COUNT, key=3, checkpoint=path, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    nd.save_gains(HERE / "gains-1.json", wells(mu=np.array([[2.0, 0.5], [0.5, 1.0]])))
    nd.study(wells(), draw, 8.0, count=40, key=3).save(HERE / "study-1-wells.npz")
    interrupt(HERE / "checkpoint-1.npz", keep=False)
