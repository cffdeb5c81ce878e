import functools
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..toolkit import (
    AbstractWrapper,
    as_network,
    is_traced,
    scalar_gain,
    setting,
    signed_gain,
)
from ._base import AbstractNetwork, State


class _AbstractPerturbed(AbstractWrapper):
    """A wrapper that only adds a term to the motion."""


class Noisy(_AbstractPerturbed):
    """Another network, with white noise on its states.

        dy = F dt + σ dW

    Each state has a Wiener process of its own. `simulate`, `study`, `sweep` and `tune` draw them
    from their `key`. Calling the network gives the drift F.

    Args:
        network: Any network.
        sigma: σ. A number acts on every state but the integrals `State.z`, and an array shaped like
            x on x alone. A `State` gives each part its own, and none to a part that is left out.
    """

    sigma: PyTree = setting()

    def __init__(self, network: AbstractNetwork | Callable, sigma: PyTree) -> None:
        network = as_network(network)
        self.problem, self.network, self.sigma = network.problem, network, _numbers(sigma, "sigma")
        if not is_traced(self.sigma) and any((s < 0).any() for s in jax.tree.leaves(self.sigma)):
            raise ValueError("sigma must be zero or more.")

    def __call__(self, t: ArrayLike, state: PyTree, args: None = None) -> PyTree:
        return self.network(t, state, None)

    def predicted_rate(self, t: ArrayLike, start: PyTree, end: PyTree) -> Array:
        return jnp.array(jnp.nan)

    def advice(self, status: str) -> str:
        own = {
            "max steps": "Noise excites the fastest mode, so every step must follow it. ",
            "singular": "Noise may have pushed the state out of the field's domain. ",
        }
        return own.get(status, "") + self.network.advice(status)


class Disturbed(_AbstractPerturbed):
    """Another network, with an error in its field, such as an amplifier's offset or a hum.

        ẏ = F + d(t)

    The optimality test and the energy are still the undisturbed network's, so a run that the
    disturbance holds away from the answer is not solved.

    Args:
        network: Any network.
        disturbance: A constant, or a function `disturbance(t)`. Its value has any of the forms of
            `Noisy`'s sigma.
        max_step: The longest step of the integrator, which could step over a briefer pulse. For a
            function it is by default 1/256 of the horizon, if there is one.
    """

    disturbance: PyTree | Callable = setting()
    max_step: Array | None = setting()

    def __init__(
        self,
        network: AbstractNetwork | Callable,
        disturbance: PyTree | Callable,
        max_step: ArrayLike | None = None,
    ) -> None:
        network = as_network(network)
        self.problem, self.network = network.problem, network
        moves = callable(disturbance)
        self.disturbance = disturbance if moves else _numbers(disturbance, "disturbance")
        self.max_step = None if max_step is None else scalar_gain(max_step, "max_step")
        if moves:
            try:
                jax.eval_shape(lambda t: disturbance(t), jnp.zeros(()))
            except TypeError as error:
                raise TypeError(
                    "disturbance must be a function of t alone, written with jax.numpy and with "
                    f"jnp.where for any choice. It gave: {str(error).splitlines()[0]}"
                ) from error

    def __call__(self, t: ArrayLike, state: PyTree, args: None = None) -> PyTree:
        term = self.disturbance
        if callable(term):
            term = _numbers(term(jnp.asarray(t, float)), "disturbance(t)")
        term = _on_state(term, state, "The disturbance")
        return jax.tree.map(jnp.add, self.network(t, state, None), term)

    def advice(self, status: str) -> str:
        short = status in ("unfinished", "stalled", "infeasible", "orbiting", "noise floor")
        held = "The disturbance may be what holds it from the answer. " * short
        return held + self.network.advice(status)


def _numbers(value: PyTree, name: str) -> PyTree:
    def is_array(node: object) -> bool:
        listed = isinstance(node, list | tuple)
        return listed and all(is_array(item) or jnp.isscalar(item) for item in node)

    if not jax.tree.leaves(value):
        raise ValueError(f"{name} must hold a number, but it is {value!r}.")
    return jax.tree.map(lambda leaf: signed_gain(leaf, name), value, is_leaf=is_array)


def _on_state(value: PyTree, state: PyTree, name: str) -> PyTree:
    """`value`, in any of its forms, as a whole state."""
    if not isinstance(state, State):
        return _on_part(value.x if isinstance(value, State) else value, state, name)
    size = lambda tree: sum(jnp.size(leaf) for leaf in jax.tree.leaves(tree))
    if isinstance(value, State):
        parts = vars(value)
    elif eqx.is_array(value) and value.ndim == 0:
        # An error inside an integrator is one that no integral action could reject.
        parts = dict.fromkeys(vars(state).keys() - {"z"}, value)
    elif eqx.is_array(value) and value.shape == (size(state),) != (size(state.x),):
        return ravel_pytree(state)[1](value)
    else:
        parts = dict(x=value)
    filled = {n: _on_part(parts.get(n), part, name) for n, part in vars(state).items()}
    return replace(state, **filled)


def _on_part(value: PyTree, part: PyTree, name: str) -> PyTree:
    fill = lambda given, leaf: jnp.broadcast_to(given, jnp.shape(leaf)).astype(float)
    value = jnp.zeros(()) if value is None else value
    try:
        if not eqx.is_array(value):
            return jax.tree.map(fill, value, part)
        if value.ndim == 0 or eqx.is_array(part):
            return jax.tree.map(lambda leaf: fill(value, leaf), part)
        flat, unravel = ravel_pytree(part)
        return unravel(fill(value, flat))
    except ValueError:
        have, want = (jax.tree.map(lambda a: str(jnp.shape(a)), tree) for tree in (value, part))
        raise ValueError(f"{name} has shape {have}, which does not fit {want}.") from None


def _layers(network: AbstractNetwork) -> list[AbstractNetwork]:
    return [network, *(_layers(network.network) if isinstance(network, _AbstractPerturbed) else [])]


def unperturbed(network: AbstractNetwork) -> AbstractNetwork:
    """The network inside any noise and disturbances."""
    return _layers(network)[-1]


def network_name(network: AbstractNetwork) -> str:
    """Such as "Noisy PrimalDual"."""
    return " ".join(type(layer).__name__ for layer in _layers(network))


def is_noisy(network: AbstractNetwork) -> bool:
    *outer, inner = _layers(network)
    noisy = lambda node: isinstance(node, Noisy)
    if any(map(noisy, jax.tree.leaves(inner, is_leaf=noisy))):
        name = type(inner).__name__
        raise ValueError(
            f"{name} holds a Noisy network, and would drop its noise. Put Noisy outside, as in "
            f"Noisy({name}(network), sigma)."
        )
    return any(map(noisy, outer))


def noise_levels(network: AbstractNetwork, state: PyTree) -> PyTree:
    """σ for each entry of the state, from every layer of noise."""
    layers = [_on_state(n.sigma, state, "sigma") for n in _layers(network) if isinstance(n, Noisy)]
    return jax.tree.map(lambda *levels: functools.reduce(jnp.hypot, levels), *layers)


def own_step_limits(network: AbstractNetwork) -> list[Array]:
    """The `max_step` of each disturbance that has one."""
    disturbed = [layer for layer in _layers(network) if isinstance(layer, Disturbed)]
    return [layer.max_step for layer in disturbed if layer.max_step is not None]


def refuse_noise(network: AbstractNetwork) -> None:
    if is_noisy(network):
        raise ValueError(
            "A Noisy network never settles, and has no single path to follow. Use simulate, study, "
            "sweep or tune, which take a key for the noise; or pass the network inside it."
        )
