"""One step of an optax optimiser on the tuning loss, and the default optimiser."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

from .._types import Real
from ..networks import AbstractNetwork
from ..numerics import dot
from ..problems import Captured, capture
from ._loss import Batch, LossSpec, loss_and_gradient, mean_loss
from ._parameters import Limits, Parameters, project


class UserOptimiser(NamedTuple):
    """An optax optimiser that the user passed."""

    transformation: optax.GradientTransformation
    trace: Captured
    """The trace of one update. A change to what it reads, such as a schedule, then recompiles."""


def user_optimiser(given: optax.GradientTransformation | None) -> UserOptimiser | None:
    if given is None:
        return None
    return UserOptimiser(transformation=given, trace=capture([], [(_one_update, (given,))]))


def _one_update(given: optax.GradientTransformation) -> tuple[optax.Updates, optax.OptState]:
    params: PyTree = dict(gain=(jnp.zeros(()), None))
    chosen = optax.with_extra_args_support(given)
    extra = dict(value=jnp.zeros(()), grad=params, value_fn=lambda params: params["gain"][0])
    return chosen.update(params, chosen.init(params), params, **extra)


def initial_state(params: PyTree, user: UserOptimiser | None) -> optax.OptState:
    """The optimiser's first state, which does not depend on the learning rate."""
    return _optimiser(user, 1.0).init(params)


def _optimiser(
    user: UserOptimiser | None, learning_rate: Real
) -> optax.GradientTransformationExtraArgs:
    """The user's optimiser, or else Adam (Kingma and Ba, 2015) at this learning rate."""
    if user is not None:
        return optax.with_extra_args_support(user.transformation)
    # The βs are low, since the gradient changes a hundredfold on leaving an unstable gain.
    return _relative(optax.adam(jnp.asarray(learning_rate), b1=0.8, b2=0.9))


def _relative(inner: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Run `inner` on a symmetric matrix S that moves a root L to about L·exp(S/2).

    The gain LLᵀ then moves to about L·exp(S)·Lᵀ, along a geodesic of the affine-invariant metric on
    positive definite matrices. A step changes small and large eigenvalues by similar factors.
    """

    def on_roots(fn: Callable[[Array, Array], Array], params: PyTree, tree: PyTree) -> PyTree:
        return {
            name: (log, None if part is None else fn(params[name][1], part))
            for name, (log, part) in tree.items()
        }

    def gradient_in_s(root: Array, gradient: Array) -> Array:
        half = dot(root.T, gradient)
        return (half + half.T) / 4

    def step_in_root(root: Array, step: Array) -> Array:
        # Adam's entries are of one size, which makes the matrix √n times as large.
        half = step / (2 * len(root) ** 0.5)
        # I + H + H²/2 approximates exp(H), and is positive definite for every symmetric H.
        return dot(root, half + dot(half, half) / 2)

    def update(
        updates: optax.Updates,
        state: optax.OptState,
        params: optax.Params | None = None,
        **_: object,
    ) -> tuple[optax.Updates, optax.OptState]:
        steps, state = inner.update(on_roots(gradient_in_s, params, updates), state)
        return on_roots(step_in_root, params, steps), state

    return optax.GradientTransformationExtraArgs(inner.init, update)


@eqx.filter_jit
def descend(
    params: PyTree,
    state: optax.OptState,
    network: AbstractNetwork,
    spec: LossSpec,
    batch: Batch,
    *,
    limits: Limits,
    power: Real,
    user: UserOptimiser | None,
    learning_rate: Real,
) -> tuple[Array, Parameters, optax.OptState]:
    """One projected step. Returns the loss before it, and the new parameters and optimiser state.

    `power` is as in `loss_and_gradient`.
    """

    @jax.custom_vjp
    def loss(params: Parameters) -> Array:
        return mean_loss(params, network, spec, batch)

    # A line search differentiates the loss itself, and must get the safeguarded gradient too.
    safeguarded = lambda params: loss_and_gradient(params, network, spec, batch, power)
    loss.defvjp(
        safeguarded, lambda gradient, weight: (jax.tree.map(lambda g: weight * g, gradient),)
    )
    value, gradient = safeguarded(params)
    update = _optimiser(user, learning_rate).update
    updates, state = update(gradient, state, params, value=value, grad=gradient, value_fn=loss)
    return value, project(jax.tree.map(jnp.add, params, updates), limits), state
