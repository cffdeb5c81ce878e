"""Names for the entries of a flattened state, and the choice of two of them."""

from collections.abc import Iterable

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from .._text import plain, some
from ..networks import AbstractNetwork
from ._convergence_tests import position

_SYMBOLS = dict(lam="λ")
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def entry_names(network: AbstractNetwork | None, state: PyTree) -> list[str]:
    """Such as x₁, x₂ and λ. A user's own state is named by its keys."""
    y, unravel = ravel_pytree(state)
    probe = y + np.linspace(0.1, 0.2, y.size)
    # A state with no parts may be x, or only stand for it.
    x = probe if network is None else position(network, unravel(probe))
    bare = "x" if x.shape == y.shape and np.array_equal(x, probe) else "y"
    heads = []
    for path, leaf in jax.tree.leaves_with_path(state):
        keys = [getattr(key, "name", getattr(key, "key", None)) for key in path]
        keys = [_SYMBOLS.get(key, plain(key)) for key in keys if key is not None]
        heads += [".".join(keys) or bare] * leaf.size
    number = lambda i: str(heads[: i + 1].count(heads[i])).translate(_SUBSCRIPTS)
    return [head + number(i) * (heads.count(head) > 1) for i, head in enumerate(heads)]


def checked_coordinates(coordinates: Iterable[int], names: list[str]) -> list[int]:
    pair = list(coordinates) if np.iterable(coordinates) else []
    valid = all(isinstance(i, int | np.integer) and 0 <= i < len(names) for i in pair)
    if not valid or len(pair) != 2 or pair[0] == pair[1]:
        known = some([f"{i} is {name}" for i, name in enumerate(names)])
        raise ValueError(
            f"coordinates must be two different entries of the state, not {coordinates!r:.40}: "
            f"{known}."
        )
    return [int(i) for i in pair]
