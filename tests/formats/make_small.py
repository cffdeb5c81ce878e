"""Writes a finished checkpoint, `NAME-VERSION.npz`, of each small study here.

It also saves the first study itself, as `study-VERSION.npz`, from format 2 on.
Run it with the version of the format as its argument. A second one is the version of a sweep's,
for `sweep-VERSION.npz` and its checkpoint `grid-VERSION.npz`.
The studies of format 1 are by commit 4fc89a8.
So is `command-1.npz`: `neurodyn study cubic-sphere --starts 4 --summary-only --checkpoint FILE`.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import neurodyn as nd

HERE = Path(__file__).parent


def tree(limit=1.0, offset=0.0, nu=2.0, mu=1.5):
    """A pytree x, a guide and a horizon. The minimum is at a = limit, b = (0, 0)."""
    objective = lambda x: (x["a"] - 2) ** 2 + x["b"] @ x["b"] + offset
    problem = nd.Problem(objective, ineq=lambda x: x["a"] - limit)
    network = nd.GradientProjection(problem, mu=mu, guide=lambda t: jnp.exp(-nu * t))
    starts = dict(a=np.array([-1.0, 0.5, 3.0]), b=np.arange(6.0).reshape(3, 2))
    return dict(network=network, starts=starts, t1=12.0)


def own(drag=1.0, friction=2.0):
    """A user's network, run until it settles. The minimum is at x = 1."""

    class Ball(nd.AbstractNetwork):
        friction: float

        def init(self, x0):
            return {"x": super().init(x0), "v": jnp.zeros_like(x0)}

        def __call__(self, t, state, args=None):
            gradient = jax.grad(self.problem.objective)(state["x"], *self.problem.args)
            return {"x": state["v"], "v": -gradient - drag * self.friction * state["v"]}

        def output(self, state):
            return state["x"]

        def lyapunov(self, t, state, equilibrium=None):
            return self.problem.objective(state["x"], *self.problem.args) + state["v"][0] ** 2 / 2

    network = Ball(nd.Problem(lambda x, c: (x[0] - c) ** 2, args=(1.0,)), friction)
    starts = lambda key, count: 2 + jnp.arange(count, dtype=float)[:, None]
    return dict(network=network, starts=starts, count=4, tol=1e-7, diagnostics=False)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for case in tree, own:
        nd.study(**case(), checkpoint=HERE / f"{case.__name__}-{sys.argv[1]}.npz")
    nd.study(**tree()).save(HERE / f"study-{sys.argv[1]}.npz")
    if len(sys.argv) > 2:
        names = (HERE / f"{kind}-{sys.argv[2]}.npz" for kind in ("grid", "sweep"))
        nd.sweep(**tree(), over=dict(mu=[1.5, 3]), checkpoint=next(names)).save(next(names))
