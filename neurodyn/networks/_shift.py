"""The rules by which a Newton network shifts its Hessian, after Levenberg and Marquardt."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._types import Real
from ..numerics import by_precision, largest, machine_eps
from ._gains import scalar_gain

# The least eigenvalue that the published rule leaves an indefinite Hessian with.
_PUBLISHED = 1e-6
# The least eigenvalue that `shift=True` stands for.
_DEFAULT_FLOOR = 0.1


@dataclasses.dataclass(frozen=True)
class _AutomaticShift:
    """Our own rule for `shift="auto"`. Every term scales with f, so the flow ignores f's unit.

    The thresholds on eigenvalues are fractions of the largest. A pair is for float64 and float32.
    """

    singular: float = 1e-6
    """A least eigenvalue under this is nearly zero, and is raised."""
    max_floor: float = 1e-2
    """The most that it is raised to."""
    min_floor: tuple[float, float] = (1e-8, 1e-4)
    """The least, which keeps the matrix regular along a curve of minimisers."""
    max_step: tuple[float, float] = (1e5, 1e3)
    """With no curvature at all, the step is this many times max(1, |z|)."""
    escape_rate: float = 10
    """A saddle is left this many times faster than a minimum is approached."""

    def floor(self, eigenvalues: Array, gradient: Array, z: Array) -> Array:
        """What the least eigenvalue is to be raised to."""
        least, top, tiny = eigenvalues[0], largest(eigenvalues), by_precision(1e-100, 1e-30)
        # This curvature would give a step of length max(1, |z|).
        secant = largest(gradient) / jnp.maximum(1, largest(z)) + machine_eps() ** 2 * top + tiny
        # The floor vanishes with the gradient, and as the least eigenvalue rises past `singular`.
        floor = jnp.minimum(self.max_floor * top, jnp.sqrt(top + tiny) * jnp.sqrt(secant))
        floor /= 1 + (jnp.maximum(least, 0) / (self.singular * top + tiny)) ** 4
        floor = floor + secant / by_precision(*self.max_step) + by_precision(*self.min_floor) * top
        return jnp.maximum(floor, -least / self.escape_rate)


class Rule(eqx.Module):
    """A shift that is given by name. It has no leaves, so the network stays an ordinary pytree."""

    name: str = eqx.field(static=True)


def shift_rule(shift: str | Real | Rule | None) -> Rule | Array | None:
    """A checked `shift`, in any form that `NewtonFlow` takes, to keep in a `setting` field."""
    if isinstance(shift, str) and shift not in ("auto", "published"):
        raise ValueError(f"shift must be 'auto', 'published', a number or None, not {shift!r}.")
    if isinstance(shift, str | Rule):
        return Rule(shift) if isinstance(shift, str) else shift
    if shift is None or (isinstance(shift, int | float) and shift == 0):
        return None
    return scalar_gain(_DEFAULT_FLOOR if shift is True else shift, "shift")


def shift_size(shift: Rule | Array | None, curvatures: Array, slope: Array, z: Array) -> Array:
    """What a `shift_rule` adds to these sorted eigenvalues, at z, where the gradient is `slope`."""
    if shift is None or curvatures.size == 0:
        return jnp.zeros(())
    least = curvatures[0]
    if not isinstance(shift, Rule):
        return jnp.maximum(shift - least, 0)
    if shift.name == "published":
        return jnp.where(least > 0, 0, _PUBLISHED - least)
    return jnp.maximum(_AutomaticShift().floor(curvatures, slope, z) - least, 0)
