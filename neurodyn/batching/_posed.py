"""A start that brings its own gains or data, so that one batch can run many networks."""

from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from ..networks._base import AbstractNetwork


class Posed(NamedTuple):
    x0: PyTree
    changes: dict[int, Any]
    """New values for some of the network's leaves, by their position."""


def posed(network: AbstractNetwork, row: PyTree) -> tuple[AbstractNetwork, PyTree]:
    """The network and the start of a row, which may be a plain start."""
    if not isinstance(row, Posed):
        return network, row
    leaves, structure = jax.tree.flatten(network)
    return structure.unflatten([row.changes.get(*pair) for pair in enumerate(leaves)]), row.x0


def bare(rows: PyTree) -> PyTree:
    return rows.x0 if isinstance(rows, Posed) else rows
