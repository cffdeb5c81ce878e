"""Lowering a call of an external function, which is compiled separately. See `linking/`."""

import math

import numpy as np
from jax.extend.core import JaxprEqn

from .._interpreter import aval_of
from ._graph import ScalarGraph
from ._ir import Nodes


def call_external(graph: ScalarGraph, mask: Nodes, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
    """The routine "external". Its operands are the lane mask, and the arguments that are not empty.

    Each operand and result is a matrix, with a row for each call that `vmap` has asked for.
    """
    function, axes = eqn.params["function"], eqn.params["axes"]
    sizes = tuple(axis.size for axis in axes)
    calls, results = math.prod(sizes), [aval_of(var) for var in eqn.outvars]

    def matrix(i: int, nodes: Nodes) -> Nodes:
        present = [axis.size if axis.mapped[i] else 1 for axis in axes]
        size = nodes.size // math.prod(present)
        return np.broadcast_to(nodes.reshape(*present, size), (*sizes, size)).reshape(calls, size)

    wanted = [(graph.checked(a.dtype), (calls, a.size // calls)) for a in results if a.size]
    found = iter(())
    if wanted:
        given = [matrix(i, nodes) for i, nodes in enumerate(args) if nodes.size]
        found = iter(
            graph.routine("external", [np.full((calls, 1), mask), *given], wanted, (function,))
        )
    return [
        next(found).reshape(a.shape) if a.size else np.zeros(a.shape, np.int64) for a in results
    ]
