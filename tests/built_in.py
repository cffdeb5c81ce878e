"""The networks that the package exports."""

import inspect

import jax.numpy as jnp
import numpy as np

import neurodyn as nd

EXPORTED = [
    cls
    for cls in vars(nd).values()
    if inspect.isclass(cls) and issubclass(cls, nd.AbstractNetwork) and not inspect.isabstract(cls)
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
