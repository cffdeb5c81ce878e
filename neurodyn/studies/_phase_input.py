"""The arguments of a phase portrait, checked, and the names of a state's entries."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..integrate import first_state, position
from ..networks import AbstractNetwork, State, as_start

# Each equilibrium's Jacobian is formed several times over.
MOST_STATES = 100
# A side under this fraction of its distance from the origin has too few numbers in it.
_NARROWEST = 1e-8


def checked_box(box: PyTree) -> tuple[np.ndarray, np.ndarray]:
    try:
        lower, upper = (np.broadcast_to(np.asarray(side, float), 2) for side in box)
    except (TypeError, ValueError):
        raise ValueError(
            f"box must be (lower, upper), each a number or a pair, but it is {box!r:.60}."
        ) from None
    if not (np.isfinite(np.r_[lower, upper]).all() and (lower < upper).all()):
        raise ValueError(
            "box must be (lower, upper), finite and with lower < upper, but lower is "
            f"{lower.tolist()} and upper is {upper.tolist()}."
        )
    if (upper - lower < _NARROWEST * np.abs(upper)).any():
        raise ValueError("The box is too narrow to resolve so far from the origin. Widen it.")
    return lower, upper


def usual_coordinates(network: AbstractNetwork, state: PyTree) -> list[int]:
    """The first two entries, with those that x depends on before the rest."""
    if isinstance(state, Array | State):
        return [0, 1]
    y, unravel = ravel_pytree(state)
    reach = jax.jacrev(lambda y: position(network, unravel(y)))(y + 0.1)
    return np.argsort(~np.asarray(reach).any(0), kind="stable")[:2].tolist()


def states_for(
    network: AbstractNetwork, x0: PyTree, through: PyTree
) -> tuple[PyTree, np.ndarray | None]:
    """The first state, and all the entries of the one that `through` stands for, if it is given."""
    x0 = next((x for x in (x0, through, network.problem.default_start()) if x is not None), None)
    like = _guessed(network) if x0 is None else first_state(network, as_start(x0))[0]
    like = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), like)
    size = ravel_pytree(like)[0].size
    if not 2 <= size <= MOST_STATES:
        raise ValueError(
            f"A phase portrait needs a state of 2 to {MOST_STATES} entries, but this one has "
            f"{size:,}. plot.trajectory draws any state against time. "
            "If you gave starts, each must be a row."
        )
    if through is None:
        return like, None
    through, (x, unravel) = as_start(through), ravel_pytree(network.output(like))
    if isinstance(through, State):
        through = first_state(network, through)[0]
    elif ravel_pytree(through)[0].size == x.size != size:
        through = network.init(unravel(ravel_pytree(through)[0]))
    entries = np.asarray(ravel_pytree(through)[0])
    if entries.size != size or not np.isfinite(entries).all():
        raise ValueError(
            f"through must be finite, and either an x, of {x.size} entries, or a whole state, of "
            f"{size}. It has {entries.size}."
        )
    return like, entries


def _guessed(network: AbstractNetwork) -> PyTree:
    """Two variables, unless one alone makes a state of two entries or is all that it takes."""
    states, errors = [], []
    for shape in ((2,), (1,), ()):
        try:
            # Traced, since a network may refuse these particular numbers.
            states.append(jax.jit(lambda x: first_state(network, x)[0])(jnp.ones(shape)))
        except (ValueError, TypeError, IndexError) as error:
            errors.append(error)
    if not states:
        raise ValueError(
            f"Nothing fixes the shape of x, and it is not one or two numbers. Pass x0. {errors[0]}"
        ) from errors[0]
    return min(states, key=lambda state: ravel_pytree(state)[0].size != 2)
