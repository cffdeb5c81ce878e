"""Fitting a sum of squares to points, by optax. Time is measured so that V's best rate is 1.

This is in float64, and runs none of the user's code.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ...compiler.intervals import Enclosure
from ._squares import SumOfSquares, monomials
from ._system import System

# The degree of the polynomials that are squared, by the number of states. More is dear to prove.
_DEGREES = {1: 3, 2: 4, 3: 2, 4: 2}
_STEPS, _STRIDE, _LONGEST = 600, 0.02, 10.0
# A later round starts this far along a loss's schedule, with this share of the stride.
_RESUMED, _GENTLER = 0.8, 0.25
# Each round's stride is this share of the last, or each would find new gaps between the points.
_CALMING = 0.7
_SLOWEST = 1e-8


def compiled_in_float64(fn: Callable, **options: Any) -> Callable[..., Any]:
    """It gives NumPy's arrays."""
    compiled = jax.jit(fn, **options)

    def call(*args: Any) -> Any:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, compiled(*args))

    return call


def usual_degree(states: int) -> int:
    return _DEGREES.get(states, 1)


class Points(NamedTuple):
    """For each: its monomials, their changes, whether the field has a value, and the rate."""

    values: Any
    changes: Any
    known: Any
    rate: Any
    states: Any


def measures(weights: Array, points: Points) -> tuple[Array, Array]:
    """log V, and its change with the claimed rate added, which must be negative."""
    parts = points.values @ weights.T
    value = jnp.sum(parts**2, 1) + 1e-200
    change = 2 * jnp.sum(parts * (points.changes @ weights.T), 1) / value
    return jnp.log(value), change + points.rate


def scheduled(ends: tuple[float, float], progress: Array) -> Array:
    return ends[0] * (ends[1] / ends[0]) ** progress


@functools.partial(compiled_in_float64, static_argnums=0)
def _descend(loss: Callable, weights: Array, data: Any, first: float, stride: float) -> Array:
    adam = optax.adam(optax.cosine_decay_schedule(1.0, _STEPS, 0.01))
    adam = optax.chain(optax.clip_by_global_norm(_LONGEST), adam)

    def step(carry: tuple, progress: Array) -> tuple:
        updates, state = adam.update(jax.grad(loss)(carry[0], progress, *data), carry[1])
        return (carry[0] + stride * jnp.asarray(updates), state), None

    return jax.lax.scan(step, (weights, adam.init(weights)), jnp.linspace(first, 1, _STEPS))[0][0]


@functools.partial(compiled_in_float64, static_argnums=2)
def _features(z: Array, dz: Array, degree: int) -> tuple[Array, Array]:
    return jax.vmap(lambda z, dz: jax.jvp(lambda z: monomials(z, degree), (z,), (dz,)))(z, dz)


class Trainer:
    """It starts near a quadratic, in a basis that is orthonormal over points of the given masses.

    Args:
        speed: The rate at which the best quadratic falls at the equilibrium, less the claimed one.
    """

    def __init__(
        self,
        system: System,
        start: SumOfSquares,
        degree: int,
        speed: float,
        rate: float,
        sample: tuple[np.ndarray, np.ndarray],
    ) -> None:
        self._start, self._degree, self._field = start, degree, Enclosure(system.field)
        self._speed, self._rate, self.rounds = speed, rate, 0
        values = self._monomials(sample[0]).values * np.sqrt(sample[1] / sample[1].sum())[:, None]
        factor = np.linalg.qr(values).R * np.sqrt(values.shape[1])
        self._basis = np.linalg.inv(factor)
        linear = np.arange(len(factor)) < len(system.sides)
        weights = factor.T * linear[:, None]
        weights *= np.sqrt(len(factor)) / np.linalg.norm(weights)
        self.weights = weights + np.diag(0.1 * ~linear)

    def _monomials(self, points: np.ndarray) -> Points:
        flow, axes = self._field.ranges(points).middle.T, self._start.axes
        z, dz = (points - self._start.centre) @ axes.T, np.nan_to_num(flow) @ axes.T
        # Where the flow itself is slower than that, V need only keep up with it.
        pace = 2 * np.linalg.norm(dz, axis=1) / np.linalg.norm(z, axis=1) / self._speed
        speed = self._speed * np.clip(np.nan_to_num(pace), _SLOWEST, 1)
        values, changes = _features(z, dz / speed[:, None], self._degree)
        return Points(values, changes, np.isfinite(flow).all(1), self._rate / speed, len(axes))

    def points(self, points: np.ndarray) -> Points:
        own = self._monomials(points)
        return own._replace(values=own.values @ self._basis, changes=own.changes @ self._basis)

    def train(self, loss: Callable, *data: Any) -> None:
        """On `loss(weights, progress, *data)`, where progress runs up to 1."""
        first, stride = (
            (_RESUMED, _GENTLER * _STRIDE * _CALMING**self.rounds)
            if self.rounds
            else (0.0, _STRIDE)
        )
        weights = _descend(loss, self.weights, data, first, stride)
        self.weights = weights if np.isfinite(weights).all() else self.weights
        self.rounds += 1

    def candidate(self) -> SumOfSquares:
        # A triangle has the same squares, and half the terms.
        weights = np.linalg.qr(self.weights @ self._basis.T).R
        return SumOfSquares(self._start.centre, self._start.axes, weights, self._degree)
