"""Fitting a candidate V = ‖C·m(z)‖² to sampled points, where m holds the monomials of z.

The weights C are trained by Adam (Kingma and Ba, 2015), on a loss that the caller supplies. Time is
scaled so that a good V has d(log V)/dt of about −1. The work is in float64, and runs none of the
user's code.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from ...compiler.intervals import Enclosure
from ._squares import SumOfSquares, monomials
from ._system import SymbolicSystem

# The degree of m for 1 to 4 states. With more states it is 1, since the proof would cost too much.
_DEGREES = {1: 3, 2: 4, 3: 2, 4: 2}


def compiled_in_float64(
    fn: Callable[..., PyTree], static_argnums: int | None = None
) -> Callable[..., PyTree]:
    """`jax.jit(fn)`, run in float64 whatever JAX's setting. It returns NumPy arrays."""
    compiled = jax.jit(fn, static_argnums=static_argnums)

    def call(*args: PyTree) -> PyTree:
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, compiled(*args))

    return call


def default_degree(states: int) -> int:
    return _DEGREES.get(states, 1)


class Features(NamedTuple):
    """What a loss needs of a batch of points, with a row for each."""

    values: np.ndarray
    """m(z)."""
    derivatives: np.ndarray
    """dm/dt, in scaled time."""
    defined: np.ndarray
    """Whether the field has a value at the point."""
    rate: np.ndarray
    """The claimed rate, in scaled time."""
    dimension: int
    """The number of states."""


def log_value_and_decrease(weights: Array, features: Features) -> tuple[Array, Array]:
    """log V, and d(log V)/dt + rate, which must be negative."""
    parts = jnp.asarray(features.values) @ weights.T
    value = jnp.sum(parts**2, 1) + 1e-200
    derivative = 2 * jnp.sum(parts * (features.derivatives @ weights.T), 1) / value
    return jnp.log(value), derivative + features.rate


def annealed(ends: tuple[float, float], progress: Array) -> Array:
    """A geometric schedule, from the first of `ends` at progress 0 to the second at 1."""
    return ends[0] * (ends[1] / ends[0]) ** progress


@functools.partial(compiled_in_float64, static_argnums=0)
def _adam(
    loss: Callable[..., Array], weights: Array, data: PyTree, first: float, learning_rate: float
) -> Array:
    adam = optax.adam(optax.cosine_decay_schedule(1.0, Trainer.steps, 0.01))
    adam = optax.chain(optax.clip_by_global_norm(Trainer.max_gradient_norm), adam)

    def step(
        carry: tuple[Array, optax.OptState], progress: Array
    ) -> tuple[tuple[Array, optax.OptState], None]:
        weights, state = carry
        updates, state = adam.update(jax.grad(loss)(weights, progress, *data), state)
        return (weights + learning_rate * jnp.asarray(updates), state), None

    progress = jnp.linspace(first, 1, Trainer.steps)
    (weights, _), _ = jax.lax.scan(step, (weights, adam.init(weights)), progress)
    return weights


@functools.partial(compiled_in_float64, static_argnums=2)
def _monomials_and_derivatives(z: Array, dz: Array, degree: int) -> tuple[Array, Array]:
    return jax.vmap(lambda z, dz: jax.jvp(lambda z: monomials(z, degree), (z,), (dz,)))(z, dz)


class Trainer:
    """The weights of a candidate, in a basis of polynomials that is orthonormal over a sample.

    Args:
        start: The quadratic that gives z, and near which the weights begin.
        rate_margin: The best rate of a quadratic at the equilibrium, less the claimed `rate`.
        points: The sample.
        masses: The weight of each of its points in the inner product.
    """

    steps = 600
    """Adam's steps in each round."""
    learning_rate = 0.02
    """The learning rate at the start of the first round."""
    max_gradient_norm = 10.0
    """Longer gradients are clipped."""
    resumed_progress = 0.8
    """Later rounds begin this far along the schedules of the loss."""
    resumed_factor = 0.25
    """Their learning rate is multiplied by this."""
    round_decay = 0.7
    """And by this for each round, so that a round does not create violations between the points."""
    least_speed = 1e-8
    """The least scale of time at any point, relative to `rate_margin`."""

    def __init__(
        self,
        system: SymbolicSystem,
        start: SumOfSquares,
        degree: int,
        *,
        rate_margin: float,
        rate: float,
        points: np.ndarray,
        masses: np.ndarray,
    ) -> None:
        self._start, self._degree, self._field = start, degree, Enclosure(system.field)
        self._rate_margin, self._rate, self.rounds = rate_margin, rate, 0
        values = self._monomial_features(points).values * np.sqrt(masses / masses.sum())[:, None]
        factor = np.linalg.qr(values).R * np.sqrt(values.shape[1])
        self._basis = np.linalg.inv(factor)
        linear = np.arange(len(factor)) < len(system.sides)
        weights = factor.T * linear[:, None]
        weights *= np.sqrt(len(factor)) / np.linalg.norm(weights)
        # A row of zeros would have no gradient.
        self.weights = weights + np.diag(0.1 * ~linear)

    def _monomial_features(self, points: np.ndarray) -> Features:
        field, axes = self._field.ranges(points).middle.T, self._start.axes
        z, dz = (points - self._start.centre) @ axes.T, np.nan_to_num(field) @ axes.T
        # Where the flow is slower than its linearisation, V need only decrease as fast as the flow.
        ratio = 2 * np.linalg.norm(dz, axis=1) / np.linalg.norm(z, axis=1) / self._rate_margin
        speed = self._rate_margin * np.clip(np.nan_to_num(ratio), self.least_speed, 1)
        values, derivatives = _monomials_and_derivatives(z, dz / speed[:, None], self._degree)
        return Features(
            values=values,
            derivatives=derivatives,
            defined=np.isfinite(field).all(1),
            rate=self._rate / speed,
            dimension=len(axes),
        )

    def features(self, points: np.ndarray) -> Features:
        """The features in the orthonormal basis."""
        raw = self._monomial_features(points)
        return raw._replace(
            values=raw.values @ self._basis, derivatives=raw.derivatives @ self._basis
        )

    def train(self, loss: Callable[..., Array], *data: PyTree) -> None:
        """One round on `loss(weights, progress, *data)`, where progress runs up to 1."""
        first, learning_rate = 0.0, self.learning_rate
        if self.rounds:
            first = self.resumed_progress
            learning_rate = self.resumed_factor * learning_rate * self.round_decay**self.rounds
        weights = _adam(loss, self.weights, data, first, learning_rate)
        self.weights = weights if np.isfinite(weights).all() else self.weights
        self.rounds += 1

    def candidate(self) -> SumOfSquares:
        # The R of a QR factorisation gives the same V with half the terms.
        weights = np.linalg.qr(self.weights @ self._basis.T).R
        return SumOfSquares(
            centre=self._start.centre, axes=self._start.axes, weights=weights, degree=self._degree
        )
