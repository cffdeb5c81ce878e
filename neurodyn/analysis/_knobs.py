"""Gains as free parameters, so that they stay positive or positive definite.

A number or a vector is its logarithm. A matrix is exp(a)·LLᵀ: in L, raising the gain along one
direction is a straight line, which in the matrix logarithm it is not.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks._base import AbstractNetwork
from ..networks._gains import gains_of, metric_gain, with_gains
from ..numerics._arrays import float_type, machine_eps, positive
from ..numerics._lapack import cholesky, eigh
from ..numerics._linalg import dot
from ..problems._bound_forms import as_sides

Knobs = dict[str, tuple[Array, Array | None]]


def free_knobs(network: AbstractNetwork, freeze: str | Iterable[str]) -> Knobs:
    gains, frozen = gains_of(network), [freeze] if isinstance(freeze, str) else list(freeze)
    _known(frozen, gains, "freeze")
    if set(gains) <= set(frozen):
        raise ValueError(f"{type(network).__name__} has no gain left to tune.")

    def knob(gain: Array) -> tuple[Array, Array | None]:
        if gain.ndim < 2:
            return jnp.log(gain), None
        size = jnp.mean(jnp.diag(gain))
        return jnp.log(size), cholesky(gain / size)

    return {
        name: knob(metric_gain(gain, name)) for name, gain in gains.items() if name not in frozen
    }


def _known(names: Iterable[str], gains: Mapping, option: str) -> None:
    if unknown := set(names) - set(gains):
        raise ValueError(f"{option} names {sorted(unknown)}, but the gains are {list(gains)}.")


def log_limits(network: AbstractNetwork, knobs: Knobs, bounds: Any) -> dict[str, np.ndarray]:
    """The logarithms of each gain's bounds. A matrix's eigenvalues are bounded."""
    if not isinstance(bounds, Mapping):
        bounds = dict(zip(knobs, _pairs(bounds, list(knobs), "bounds"), strict=True))
    _known(bounds, gains_of(network), "bounds")
    limits = {}
    for name in knobs:
        ((low, high),) = _pairs(bounds.get(name), [name], f"bounds[{name!r}]")
        log = lambda value, side, name=name: np.log(positive(value, f"The {side} bound of {name}"))
        low = -np.inf if low in (None, 0, -np.inf) else log(low, "lower")
        high = np.inf if high in (None, np.inf) else log(high, "upper")
        if low > high:
            raise ValueError(f"The lower bound of {name} is above its upper bound.")
        limits[name] = np.array([low, high], float_type())
    return limits


def _pairs(bounds: Any, names: list[str], option: str) -> list[tuple]:
    """A pair for each of these gains, from one for them all or from one each, in their order."""
    sides = as_sides(None if isinstance(bounds, list | tuple) and not bounds else bounds, option)
    if any(np.shape(side) not in ((), (1,), (len(names),)) for side in sides):
        raise ValueError(
            f"{option} must be one pair (lower, upper), or a pair for each of {names}."
        )
    return list(zip(*(np.broadcast_to(side, len(names)).tolist() for side in sides), strict=True))


def confine(knobs: Knobs, limits: Mapping) -> Knobs:
    def one(log: Array, root: Array | None, limit: Array) -> tuple[Array, Array | None]:
        if root is None:
            return jnp.clip(log, *limit), None
        values, vectors = eigh(dot(root, root.T))
        values = jnp.maximum(values, machine_eps() * values[-1])
        low, high = jnp.exp(limit - log)
        wanted = jnp.clip(values, jnp.maximum(low, machine_eps() ** 0.75 * values[-1]), high)
        return log, dot(vectors * jnp.sqrt(wanted / values)[None, :], dot(vectors.T, root))

    return {name: one(*knobs[name], limits[name]) for name in knobs}


def with_knobs(network: AbstractNetwork, knobs: Knobs) -> AbstractNetwork:
    gain = lambda log, root: jnp.exp(log) * (1 if root is None else dot(root, root.T))
    return with_gains(network, {name: gain(*knob) for name, knob in knobs.items()})


def upward(knobs: Knobs) -> Knobs:
    """The direction that multiplies every gain by one factor."""
    return {
        n: (jnp.ones_like(log), None if root is None else 0 * root)
        for n, (log, root) in knobs.items()
    }
