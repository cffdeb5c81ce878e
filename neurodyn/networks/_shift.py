"""The rules by which a Newton network shifts its Hessian, after Levenberg and Marquardt."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import by_precision, largest, machine_eps
from ._gains import scalar_gain

# Shares of the largest curvature. A least one under the first is all but singular, and is raised
# to at most the second. The third keeps a curve of minimisers regular.
_FLAT, _MOST, _LEAST = 1e-6, 1e-2, (1e-8, 1e-4)
# With no curvature at all, the step is this many times max(1, |z|).
_LONGEST = (1e5, 1e3)
# A saddle is left this many times faster than a minimum is approached.
_ESCAPE = 10
_PUBLISHED, _OF_TRUE = 1e-6, 0.1


class Rule(eqx.Module):
    """A shift that is a word. It has no leaves, so the network stays an ordinary pytree."""

    name: str = eqx.field(static=True)


def shift_rule(shift: Any) -> Any:
    """A checked `shift`, in any form that `NewtonFlow` takes, to keep in a `setting` field."""
    if isinstance(shift, str) and shift not in ("auto", "published"):
        raise ValueError(f"shift must be 'auto', 'published', a number or None, not {shift!r}.")
    if isinstance(shift, str | Rule):
        return Rule(shift) if isinstance(shift, str) else shift
    if shift is None or (isinstance(shift, int | float) and shift == 0):
        return None
    return scalar_gain(_OF_TRUE if shift is True else shift, "shift")


def shift_size(shift: Any, curvatures: Array, slope: Array, z: Array) -> Array:
    """What a `shift_rule` adds to these rising eigenvalues, at z, where the gradient is `slope`."""
    if shift is None or curvatures.size == 0:
        return jnp.zeros(())
    least = curvatures[0]
    if not isinstance(shift, Rule):
        return jnp.maximum(shift - least, 0)
    if shift.name == "published":
        return jnp.where(least > 0, 0, _PUBLISHED - least)
    # Every term is in proportion to f. `pull` is the curvature that would give a step of |z|.
    top, tiny = largest(curvatures), by_precision(1e-100, 1e-30)
    pull = largest(slope) / jnp.maximum(1, largest(z)) + machine_eps() ** 2 * top + tiny
    # It fades with the slope, and as the least curvature rises past `_FLAT`.
    floor = jnp.minimum(_MOST * top, jnp.sqrt(top + tiny) * jnp.sqrt(pull))
    floor /= 1 + (jnp.maximum(least, 0) / (_FLAT * top + tiny)) ** 4
    floor = jnp.maximum(
        floor + pull / by_precision(*_LONGEST) + by_precision(*_LEAST) * top, -least / _ESCAPE
    )
    return jnp.maximum(floor - least, 0)
