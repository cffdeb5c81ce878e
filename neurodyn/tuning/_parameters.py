"""The gains as unconstrained parameters, so that they stay positive or positive definite.

Each gain is a pair (log, root):

- A positive number or vector is exp(log), and root is None.
- A positive definite matrix is exp(log)·LLᵀ, with L = root. Raising the gain along one direction is
  a straight line in L, which it is not in the matrix logarithm.
- A signed gain is s·sinh(log), where s is its first magnitude. That passes through zero, and is
  exponential far from it.

Bounds on the gains are kept by projection, after each step.
"""

import warnings
from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..networks import (
    AbstractNetwork,
    empty_gains,
    gains_of,
    is_system,
    metric_gain,
    optional_gains,
    signed_gain,
    signed_gains,
    with_gains,
)
from ..numerics import cholesky, dot, eigh, float_type, machine_eps, positive
from ..problems import as_sides

# The pair (log, root) of each tuned gain, by name. This is the tree that a user's optimiser sees.
Parameters = dict[str, tuple[Array, Array | None]]
# The lower and upper bounds of each gain, by name, in the units of `log`.
Limits = dict[str, np.ndarray]

_WHAT_IS_A_GAIN = "A gain is a field that holds floats, or is annotated `float`, and is not frozen."
_OF_A_SYSTEM = "Its gains are the floats in args. An integer is a constant, so write 1.0 for 1."
_HOW_TO_SIGN = "If it may have any sign, declare its field with neurodyn.signed(), or freeze it."


def free_parameters(network: AbstractNetwork, freeze: str | Iterable[str]) -> Parameters:
    """The parameters of the gains that are not frozen. An optional gain of zero stays zero."""
    gains, signed = gains_of(network), signed_gains(network)
    frozen = _named([freeze] if isinstance(freeze, str) else freeze, network, "freeze")
    frozen += [name for name in optional_gains(network) if not np.any(gains[name])]
    note = _left_out(network, frozen)
    if set(gains) <= set(frozen):
        reason = note or (_OF_A_SYSTEM if is_system(network) else _WHAT_IS_A_GAIN)
        raise ValueError(f"{type(network).__name__} has no gain left to tune. {reason}")
    if note:
        warnings.warn(note, stacklevel=3)

    def parameter(name: str, gain: Array) -> tuple[Array, Array | None]:
        if name in signed:
            return jnp.arcsinh(signed_gain(gain, name) / _size(gain)), None
        try:
            gain = metric_gain(gain, name)
        except ValueError as error:
            raise ValueError(f"{error} {_HOW_TO_SIGN}") from None
        if gain.ndim < 2:
            return jnp.log(gain), None
        size = jnp.mean(jnp.diag(gain))
        return jnp.log(size), cholesky(gain / size)

    return {name: parameter(name, gain) for name, gain in gains.items() if name not in frozen}


def _size(gain: Array) -> Array:
    """The scale s of a signed gain."""
    return jnp.where(jnp.any(gain != 0), jnp.max(jnp.abs(gain)), 1)


def _named(names: Iterable[str], network: AbstractNetwork, option: str) -> list[str]:
    """The gains that these names stand for. A module's name stands for all that it holds."""
    known, found = [*gains_of(network), *empty_gains(network)], []
    within = lambda name: [gain for gain in known if f"{gain}.".startswith(f"{name}.")]
    for name in names:
        if not within(name):
            raise ValueError(f"{option} names {[name]}, but the gains are {known}.")
        found += within(name)
    return found


def _left_out(network: AbstractNetwork, frozen: list[str]) -> str:
    """A sentence that names the marked fields which cannot be tuned, or ""."""
    names = ", ".join(name for name in empty_gains(network) if name not in frozen)
    return names and (
        f"tune leaves out {names}: a gain must hold real numbers that JAX can see, so it cannot be "
        "static, or a plain function. Make it an equinox module, or freeze it."
    )


def log_limits(network: AbstractNetwork, params: Parameters, bounds: PyTree) -> Limits:
    """The user's bounds, in the units of the parameters. For a matrix they bound eigenvalues."""
    if not isinstance(bounds, Mapping):
        bounds = dict(zip(params, _pairs(bounds, list(params), "bounds"), strict=True))
    # A gain's own bounds come after those of its module, and replace them.
    given = sorted(bounds, key=lambda name: len(str(name)))
    bounds = {gain: bounds[name] for name in given for gain in _named([name], network, "bounds")}
    limits = {}
    for name in params:
        ((low, high),) = _pairs(bounds.get(name), [name], f"bounds[{name!r}]")
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        log = lambda value, side, name=name: np.log(positive(value, f"The {side} bound of {name}"))
        if name in signed_gains(network):
            low, high = np.arcsinh(np.array([low, high]) / float(_size(gains_of(network)[name])))
        else:
            low = -np.inf if low in (0, -np.inf) else log(low, "lower")
            high = np.inf if high == np.inf else log(high, "upper")
        if not low <= high:
            raise ValueError(f"The lower bound of {name} is above its upper bound.")
        limits[name] = np.array([low, high], float_type())
    return limits


def _pairs(
    bounds: PyTree, names: list[str], option: str
) -> list[tuple[float | None, float | None]]:
    """A pair for each of these gains, from one for them all or from one each, in their order."""
    sides = as_sides(None if isinstance(bounds, list | tuple) and not bounds else bounds, option)
    if any(np.shape(side) not in ((), (1,), (len(names),)) for side in sides):
        raise ValueError(
            f"{option} must be one pair (lower, upper), or a pair for each of {names}."
        )
    return list(zip(*(np.broadcast_to(side, len(names)).tolist() for side in sides), strict=True))


@jax.jit
def project(params: Parameters, limits: Limits) -> Parameters:
    """Project onto the bounds. A matrix's condition number is also kept under ε^(−3/4)."""

    def one(log: Array, root: Array | None, limit: np.ndarray) -> tuple[Array, Array | None]:
        if root is None:
            return jnp.clip(log, *limit), None
        values, vectors = eigh(dot(root, root.T))
        values = jnp.maximum(values, machine_eps() * values[-1])
        low, high = jnp.exp(limit - log)
        wanted = jnp.clip(values, jnp.maximum(low, machine_eps() ** 0.75 * values[-1]), high)
        return log, dot(vectors * jnp.sqrt(wanted / values)[None, :], dot(vectors.T, root))

    return {name: one(*params[name], limits[name]) for name in params}


def with_parameters(network: AbstractNetwork, params: Parameters) -> AbstractNetwork:
    """The network with these gains. It must be the one that the parameters were made from."""

    def gain(name: str, log: Array, root: Array | None) -> Array:
        if name in signed_gains(network):
            return jnp.sinh(log) * _size(gains_of(network)[name])
        return jnp.exp(log) * (1 if root is None else dot(root, root.T))

    return with_gains(network, {name: gain(name, *parameter) for name, parameter in params.items()})


def scaling_direction(network: AbstractNetwork, params: Parameters) -> Parameters:
    """The direction in the parameters that multiplies every gain by one factor."""
    of_log = lambda name: jnp.tanh if name in signed_gains(network) else jnp.ones_like
    return {
        name: (of_log(name)(log), None if root is None else 0 * root)
        for name, (log, root) in params.items()
    }
