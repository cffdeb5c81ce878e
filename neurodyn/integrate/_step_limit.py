"""The longest step. A state at rest has no error, so its steps would grow and pass over a pulse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._types import Real
from ..networks import AbstractNetwork, own_step_limits, reads_time

# By default, a field that depends on t takes at least this many steps to the horizon.
FEWEST_STEPS = 256


class StepLimit(NamedTuple):
    longest: Array | None
    is_default: bool
    """Whether it is the limit for a field that depends on t, and not one that the user gave."""


def step_limit(
    network: AbstractNetwork, state: PyTree, t1: Real | None, max_step: Real | None = None
) -> StepLimit:
    """For a run to t1, which is None if there is no horizon."""
    given = own_step_limits(network) + ([] if max_step is None else [max_step])
    if given:
        return StepLimit(jax.lax.stop_gradient(jnp.min(jnp.stack(given))), False)
    if t1 is None or not reads_time(network, state):
        return StepLimit(None, False)
    return StepLimit(jax.lax.stop_gradient(jnp.where(t1 > 0, t1 / FEWEST_STEPS, 1)), True)
