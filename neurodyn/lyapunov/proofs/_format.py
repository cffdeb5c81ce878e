"""States and boxes as text, for the summaries of proofs."""

import numpy as np
from jaxtyping import PyTree

from ..._text import flatten, some
from ._states import is_array
from ._system import SymbolicSystem

# A longer state is abbreviated.
_MOST_SHOWN = 8


def entry_texts(system: SymbolicSystem, state: PyTree, digits: int) -> list[str]:
    """Each entry, to `digits` digits of the box's side. Rounding error about zero prints as 0."""
    y, sides = flatten(state), system.sides
    # Far from the origin, the leading digits are the same all over the box.
    extra = np.log10(np.maximum(np.abs(y) / sides, 1)).astype(int)
    y = np.where(np.abs(y) < 1e-12 * min(1, np.abs(y / sides).max() * 1e6) * sides, 0.0, y)
    return [f"{entry:.{min(digits + more, 17)}g}" for entry, more in zip(y, extra, strict=True)]


def state_text(system: SymbolicSystem, state: PyTree, digits: int = 5) -> str:
    """The entries are named, unless the state is one array."""
    texts = entry_texts(system, state, digits)
    if not is_array(system.like):
        texts = [f"{name} = {text}" for name, text in zip(system.names, texts, strict=True)]
    return f"({some(texts, _MOST_SHOWN)})"


def box_text(system: SymbolicSystem, lower: PyTree, upper: PyTree) -> str:
    ends = zip(
        entry_texts(system, lower, 3), system.names, entry_texts(system, upper, 3), strict=True
    )
    return some([" ≤ ".join(texts_of_entry) for texts_of_entry in ends], _MOST_SHOWN)
