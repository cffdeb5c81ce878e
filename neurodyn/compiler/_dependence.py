"""Which outputs of a traced function can depend on which inputs, by a forward dataflow analysis."""

from collections.abc import Sequence
from typing import cast

from jax.extend.core import JaxprEqn

from ..numerics import ClosedJaxpr
from ._interpreter import callee, interpret
from .linking import EXTERNAL, ask


def reaches_output(closed: ClosedJaxpr, marked: Sequence[bool]) -> bool:
    """Whether any marked input can affect an output."""
    return any(_reached(closed, marked))


def _reached(closed: ClosedJaxpr, marked: Sequence[bool]) -> tuple[bool, ...]:
    """A flag for each output. `marked` has those of the last inputs; any others are unmarked."""
    flags = [False] * (len(closed.in_avals) - len(marked)) + list(marked)
    return tuple(interpret(closed, flags, _rule, lambda _: False))


def _rule(eqn: JaxprEqn, flags: list[bool]) -> Sequence[bool]:
    if not any(flags):
        return [False] * len(eqn.outvars)
    if eqn.primitive is EXTERNAL:
        return cast(tuple[bool, ...], ask(_reached, eqn.params["function"], tuple(flags)))
    return [True] * len(eqn.outvars) if (body := callee(eqn)) is None else _reached(body, flags)
