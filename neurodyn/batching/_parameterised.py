"""A start that brings its own gains or data, so that one batch can run many networks."""

from typing import NamedTuple

from jaxtyping import PyTree

from ..networks import AbstractNetwork
from ..problems import with_leaves


class ParameterisedStart(NamedTuple):
    x0: PyTree
    changes: dict[int, PyTree]
    """New values for some of the network's leaves, by their position."""


def network_and_start(network: AbstractNetwork, row: PyTree) -> tuple[AbstractNetwork, PyTree]:
    """The network and the start of a row, which may be a plain start."""
    if not isinstance(row, ParameterisedStart):
        return network, row
    return with_leaves(network, row.changes), row.x0


def without_parameters(rows: PyTree) -> PyTree:
    return rows.x0 if isinstance(rows, ParameterisedStart) else rows
