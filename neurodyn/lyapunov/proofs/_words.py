"""States and boxes in words."""

import numpy as np
from jaxtyping import PyTree

from ..._text import flatten, some
from ._states import is_array
from ._system import System

# An entry is shown to this share of the box's side, unless more digits are asked for.
_DIGITS, _MOST_SHOWN = 5, 8


def entry_texts(system: System, state: PyTree, digits: int) -> list[str]:
    y, sides = flatten(state), system.sides
    # Far from the origin, the leading digits tell nothing.
    more = np.log10(np.maximum(np.abs(y) / sides, 1)).astype(int)
    y = np.where(np.abs(y) < 1e-12 * min(1, np.abs(y / sides).max() * 1e6) * sides, 0.0, y)
    return [f"{entry:.{min(digits + own, 17)}g}" for entry, own in zip(y, more, strict=True)]


def where(system: System, state: PyTree, digits: int = _DIGITS) -> str:
    """The entries are named, unless the state is one array."""
    texts = entry_texts(system, state, digits)
    if not is_array(system.like):
        texts = [f"{name} = {text}" for name, text in zip(system.names, texts, strict=True)]
    return f"({some(texts, _MOST_SHOWN)})"


def limits(system: System, lower: PyTree, upper: PyTree) -> str:
    ends = zip(
        entry_texts(system, lower, 3), system.names, entry_texts(system, upper, 3), strict=True
    )
    return some([" ≤ ".join(own) for own in ends], _MOST_SHOWN)
