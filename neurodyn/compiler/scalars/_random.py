"""Lowering rules for JAX's counter-based generator and its normal transform."""

import math
from collections.abc import Callable

import numpy as np

from ._graph import ScalarGraph
from ._ir import Nodes


def _elementwise(name: str, results: int) -> Callable[..., list[Nodes]]:
    """A rule for a routine of `codegen/_random.py`, which works on several elements at once."""

    def rule(graph: ScalarGraph, dtype: np.dtype, *operands: Nodes) -> list[Nodes]:
        arrays = np.broadcast_arrays(*operands)
        found = graph.routine(
            name, [x.ravel() for x in arrays], [(dtype, (arrays[0].size,))] * results
        )
        return [nodes.reshape(arrays[0].shape) for nodes in found]

    return rule


def _counters(graph: ScalarGraph, dtype: np.dtype, shape: tuple, **_: object) -> list[Nodes]:
    """The high and the low word of each element's row-major index."""
    graph.spend(math.prod(shape))
    index = np.arange(math.prod(shape)).reshape(shape)
    return [graph.const(part, dtype) for part in np.divmod(index, 2**32)]


RULES: dict[str, Callable[..., list[Nodes]]] = {
    "threefry2x32": _elementwise("threefry", 2),
    "erf_inv": _elementwise("erf_inv", 1),
    "iota_2x32_shape": _counters,
}
