"""The user's own measure of error, `error(t, x)`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork
from ..numerics import float_tree, float_type
from ..problems import as_pytree, traced
from ._current import variables, zeros_like

ErrorFunction = Callable[[Array, PyTree], Array]


def current_error(
    error: ErrorFunction | None, network: AbstractNetwork, start: PyTree
) -> ErrorFunction | None:
    """A checked snapshot of the function, as `current` takes of a network."""
    if error is None:
        return None
    fn, t = as_pytree(error, "error"), np.zeros((), float_type())
    x = zeros_like(float_tree(variables(network, start), "x0"))
    try:
        snapshot = traced(fn, t, x)
        value = jax.eval_shape(lambda t, x: jnp.asarray(snapshot(t, x)), t, x)
    except TypeError as cause:
        raise TypeError(
            "error must be a function error(t, x), written with jax.numpy. It gave: "
            f"{str(cause).splitlines()[0]}"
        ) from cause
    if value.size != 1:
        raise ValueError(
            f"error must return one number, such as a norm, but its shape is {value.shape}."
        )
    return snapshot


def user_error(error: ErrorFunction, t: Array, x: PyTree) -> Array:
    """|error(t, x)|. A signed error, such as f − f*, is small only if its magnitude is."""
    return jnp.abs(jnp.asarray(error(t, x))).reshape(()).astype(float_type())
