"""The communication graph of a network of agents, and its Laplacian."""

from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, PyTree

from .._text import counted, some
from ..numerics import floats, host_floats, is_traced

if TYPE_CHECKING:
    from scipy.sparse import coo_array, csr_array


class Graph(eqx.Module):
    """A connected, undirected graph with positive weights, kept as a list of its edges.

    Args:
        graph: An adjacency matrix, dense or SciPy sparse, or a networkx graph. If the nodes of that
            are 0, 1, 2, …, node i is agent i; otherwise they are taken in the graph's own order.
            An edge's weight is its "weight" attribute, or 1. Loops have no effect.
        agents: How many nodes it must have.

    Attributes:
        heads: The agent who listens, for each edge in each direction.
        tails: The agent who is heard.
        weights: The edge's weight.
    """

    heads: Array
    tails: Array
    weights: Array
    agents: int = eqx.field(static=True)
    asymmetry: ClassVar[float] = 1e-6
    """Internal: an edge's two weights may differ by this fraction, as after rounding to float32."""

    def __init__(self, graph: object, agents: int) -> None:
        self.agents = agents
        if isinstance(graph, Graph):
            _check_size(graph.agents, agents)
            self.heads, self.tails, self.weights = graph.heads, graph.tails, graph.weights
            return
        matrix = _adjacency(graph)
        _check_size(np.shape(matrix)[0], agents)
        edges = _checked_edges(matrix)
        self.heads = jnp.asarray(edges.row, jnp.int32)
        self.tails = jnp.asarray(edges.col, jnp.int32)
        self.weights = floats(edges.data, "graph")

    def laplacian(self, values: PyTree) -> PyTree:
        """(Mv)ᵢ = Σⱼ wᵢⱼ(vᵢ − vⱼ), over i's neighbours. Each array has a row for each agent."""

        def one(v: Array) -> Array:
            flows = self.weights.reshape(-1, *[1] * (v.ndim - 1)) * (v[self.heads] - v[self.tails])
            return jax.ops.segment_sum(flows, self.heads, self.agents, indices_are_sorted=True)

        return jax.tree.map(one, values)


def _adjacency(graph: Any) -> "csr_array":
    """`graph` is recognised by its attributes, since networkx is an optional dependency."""
    if hasattr(graph, "is_directed") and hasattr(graph, "nodes"):
        import networkx  # The user has it, and no one else needs it.

        if not len(graph):
            return scipy.sparse.csr_array((0, 0))
        order = list(range(len(graph))) if set(graph) == set(range(len(graph))) else None
        return networkx.to_scipy_sparse_array(graph, order, float)
    if is_traced(graph):
        raise TypeError(
            "graph is traced, so its edges cannot be read. Make the network outside jit, vmap or "
            "grad and pass it in, or close over the graph."
        )
    if not scipy.sparse.issparse(graph):
        graph = host_floats(graph, "graph, an adjacency matrix or a networkx graph,")
    if graph.ndim != 2 or graph.shape[0] != graph.shape[1]:
        raise ValueError(
            f"graph must be a square adjacency matrix or a networkx graph, but its shape is "
            f"{graph.shape}. For a list of edges, pass networkx.Graph(edges)."
        )
    return scipy.sparse.csr_array(graph, dtype=float)


def _check_size(nodes: int, agents: int) -> None:
    if nodes != agents:
        raise ValueError(
            f"The graph has {counted(nodes, 'node')}, but the problem's data have "
            f"{counted(agents, 'row')}. Give one node for each agent."
        )


def _checked_edges(matrix: "csr_array") -> "coo_array":
    if not np.isfinite(matrix.data).all():
        raise ValueError("graph holds NaN or infinity. Give 0 where there is no edge.")
    if (matrix.data < 0).any():
        raise ValueError(
            "graph has a negative weight. Give the adjacency matrix, and not the Laplacian."
        )
    uneven = (abs(matrix - matrix.T) > Graph.asymmetry * (matrix + matrix.T)).tocoo()
    for i, j in list(zip(*uneven.coords, strict=True))[:1]:
        raise ValueError(
            f"The graph must be undirected, but its weight is {matrix[i, j]:g} from agent {i} to "
            f"{j} and {matrix[j, i]:g} back. Pass A + A.T, or graph.to_undirected()."
        )
    matrix = scipy.sparse.triu(matrix + matrix.T, 1, "csr") / 2
    matrix = (matrix + matrix.T).tocsr()
    matrix.eliminate_zeros()
    count, part = scipy.sparse.csgraph.connected_components(matrix, directed=False)
    if count > 1:
        apart = np.flatnonzero(part != np.bincount(part).argmax())
        raise ValueError(
            f"The graph is disconnected: it has {count:,} parts, which could never agree. Add "
            "edges until it is connected. Cut off from the largest part: "
            f"{some(list(map(str, apart)))}."
        )
    return matrix.tocoo()
