"""A network as text: its gains and settings by value, its size, and its problem."""

from .._text import counted, plain
from ..problems import (
    EquilibriumCondition,
    Problem,
    bracketed,
    field_texts,
    traced_size,
    value_text,
    variable_shapes,
)
from ._base import AbstractNetwork
from ._system import System
from ._wrapper import AbstractWrapper


def network_repr(network: AbstractNetwork) -> str:
    opening, problem = f"{plain(type(network).__name__)}(", getattr(network, "problem", None)
    # The network inside a wrapper shows the problem that they share.
    last = "network" if isinstance(network, AbstractWrapper) else "problem"
    items = field_texts(network, {"problem", last})
    if isinstance(network, System) and isinstance(problem, EquilibriumCondition):
        args = [f"args={value_text(network.args)}"] * (network.args is not None)
        return bracketed(opening, [f"field={value_text(network.field)}", *args, *items])
    if isinstance(problem, Problem) and (x := variable_shapes(problem)) is not None:
        states = traced_size(lambda own, x: own.init(x), network, x)
        items += [] if states is None else [counted(states, "state")]
    return bracketed(opening, [*items, f"{last}={value_text(getattr(network, last, None))}"])
