"""One step of an optax optimiser on the tuning loss."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from ..numerics import dot
from ..problems import Captured, capture
from ._constraints import Knobs, confine
from ._loss import Batch, Goal, loss_and_gradient, mean_loss


class OwnOptimiser(NamedTuple):
    transformation: optax.GradientTransformation
    trace: Captured
    """Of one update, so that a change to what it reads, such as a schedule, compiles again."""


def optimiser(own: OwnOptimiser | None, rate: Any = None) -> Any:
    """The user's own, or else the default at this rate."""
    if own is not None:
        return optax.with_extra_args_support(own.transformation)
    # A short memory, since the gradient changes a hundredfold on leaving an unstable gain.
    return _relative(optax.adam(rate, b1=0.8, b2=0.9))


def _relative(inner: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Let `inner` move a matrix's root L to about L·exp(S/2), with S symmetric.

    A step then changes a small eigenvalue and a large one by like shares.
    """

    def on_roots(fn: Any, knobs: Knobs, tree: Any) -> Any:
        return {
            name: (log, None if part is None else fn(knobs[name][1], part))
            for name, (log, part) in tree.items()
        }

    def pulled(root: Array, slope: Array) -> Array:
        half = dot(root.T, slope)
        return (half + half.T) / 4

    def pushed(root: Array, step: Array) -> Array:
        # Entries of one size make a matrix √n times as large. I + H + H²/2 is never singular.
        half = step / (2 * len(root) ** 0.5)
        return dot(root, half + dot(half, half) / 2)

    def update(updates: Any, state: Any, params: Any = None, **_: Any) -> tuple:
        steps, state = inner.update(on_roots(pulled, params, updates), state)
        return on_roots(pushed, params, steps), state

    return optax.GradientTransformationExtraArgs(inner.init, update)


def own_optimiser(given: optax.GradientTransformation | None) -> OwnOptimiser | None:
    return None if given is None else OwnOptimiser(given, capture([], [(_one_update, (given,))]))


def _one_update(given: optax.GradientTransformation) -> Any:
    knobs: PyTree = dict(gain=(jnp.zeros(()), None))
    chosen = optax.with_extra_args_support(given)
    extra = dict(value=jnp.zeros(()), grad=knobs, value_fn=lambda knobs: knobs["gain"][0])
    return chosen.update(knobs, chosen.init(knobs), knobs, **extra)


@eqx.filter_jit
def descend(
    knobs: Knobs,
    memory: Any,
    network: Any,
    goal: Goal,
    batch: Batch,
    limits: dict,
    focus: Any,
    own: Any,
    rate: Any,
) -> tuple:
    """The loss at these knobs, then the next knobs and the optimiser's next memory."""

    @jax.custom_vjp
    def loss(knobs: Knobs) -> Any:
        return mean_loss(knobs, network, goal, batch)

    # A line search differentiates the loss itself, and must get the guarded gradient too.
    guarded = lambda knobs: loss_and_gradient(knobs, network, goal, batch, focus)
    loss.defvjp(guarded, lambda slope, weight: (jax.tree.map(lambda s: weight * s, slope),))
    value, slope = guarded(knobs)
    extra = dict(value=value, grad=slope, value_fn=loss)
    updates, memory = optimiser(own, rate).update(slope, memory, knobs, **extra)
    return value, confine(jax.tree.map(jnp.add, knobs, updates), limits), memory
