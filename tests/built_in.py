"""The networks that the package exports, and one as a user might write it."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np

import neurodyn as nd

EXPORTED = [
    cls
    for cls in vars(nd).values()
    if inspect.isclass(cls) and issubclass(cls, nd.AbstractNetwork) and not inspect.isabstract(cls)
    if cls is not nd.System
]
# These two only add to another network, and have tests of their own.
NETWORKS = [cls for cls in EXPORTED if cls not in (nd.Noisy, nd.Disturbed)]


def _pull(x, a):
    return jnp.sum((x - a) ** 2)


def simple_network(cls, n):
    """A network in n variables, of a class that takes no general problem; otherwise None."""
    data = np.linspace(-1, 1, 3 * n).reshape(3, n) ** 3 + 0.3
    if cls is nd.Consensus:
        return cls(nd.SumProblem(_pull, data, (-1, 1)), np.ones((3, 3)))
    if cls is nd.Allocation:
        return cls(nd.ResourceProblem(_pull, data[2], 1, (-1, 1)), np.ones((n, n)))
    if cls is nd.Inertial:
        return cls(nd.Problem(_pull, args=(data[0],)), hessian=0.1)
    if cls in (nd.ProximalFlow, nd.LocallyCompetitive):
        return cls(nd.Problem(_pull, bounds=(-1, 1), args=(data[0],), regularizer=nd.prox.L1(0.3)))
    return None


TARGET = np.array([1.0, -2.0, 0.5, 0.2])
STARTS = np.random.default_rng(0).uniform(-1, 1, (21, 4))


def network_of(cls):
    """Each has as many kinds of constraint as it takes, and starts that it accepts."""
    if (simple := simple_network(cls, 4)) is not None:
        return simple, STARTS
    target = jnp.array(TARGET.tolist())
    f = lambda x: jnp.sum((x - target) ** 2) + jnp.logaddexp(x[0], x[1])
    if cls is nd.ProjectionNetwork:
        return cls(nd.Problem(f, bounds=(-1, 1))), STARTS
    if cls is nd.FixedTime:
        return cls(nd.GradientProjection(nd.Problem(f))), STARTS
    inside = dict(eq=lambda x: x.sum(), ineq=lambda x: x @ x - 2)
    problem = nd.Problem(f, eq=inside["eq"]) if cls is nd.Lagrange else nd.Problem(f, **inside)
    return cls(problem), (STARTS - STARTS.mean(1, keepdims=True)) / 2


class Ordinary(nd.AbstractNetwork):
    """A gradient flow in a metric, written with all that a user might reach for."""

    problem: nd.Problem

    def __call__(self, t, state, args=None):
        slope = jax.grad(self.problem.objective)(state)
        weights = jax.lax.scan(lambda c, x: (c + x**2, 1 + jnp.tanh(c)), 0.0, state)[1]
        weights = weights.at[jnp.argmax(TARGET * state[0] ** 2)].add(1)
        metric = jnp.diag(weights) + jnp.outer(jnp.sin(state), jnp.sin(state))
        move = jax.lax.cond(t > 1, lambda: jnp.linalg.solve(metric, slope), lambda: slope)
        return -jnp.where(jnp.abs(move) < 9, move, jnp.sign(move) * 9)

    def lyapunov(self, t, state, equilibrium=None):
        return self.problem.objective(state)
