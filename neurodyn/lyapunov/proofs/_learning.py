"""Learning a V whose level 1 holds as much of the basin as it can.

Simulation says which points to take in, and the prover's counterexamples join those at which V must
fall: the loop of Chang, Roohi and Gao (2019), here on a sum of squares.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ...compiler.intervals._enclosure import Enclosure
from ._basin import ARRIVES, MISSES, fates
from ._squares import SumOfSquares, monomials
from ._system import System

# The degree of the polynomials that are squared, by the number of states. More make proofs too dear.
_DEGREES = {1: 3, 2: 4, 3: 2, 4: 2}
_SIMULATED, _ON_FACES, _ADDED, _TRIED = 4096, 512, 3072, 32_768
# Each round replaces this many of the added points with new counterexamples.
_RENEWED = 512
_STEPS, _STRIDE = 600, 0.02
# V must fall by this share of its linearised speed, or the proof would need tiny boxes.
_MARGIN = 0.03
# It must do so up to this far above log V = 0.
_OVERLAP = 0.01
# The weight of the breaches, and the softness of the count of points inside, from first to last.
_PENALTIES, _SOFTNESS = (30.0, 3000.0), (0.3, 0.05)


class _Points(NamedTuple):
    """For each: its monomials, their rates of change, its worth inside, and whether it is barred."""

    values: Any
    changes: Any
    worth: Any
    barred: Any


def _breaches(weights: Array, points: _Points, rate: float) -> tuple[Array, Array]:
    """log V, and by how much each point is both inside and too slow."""
    parts = points.values @ weights.T
    value = jnp.sum(parts**2, 1) + 1e-200
    slow = 2 * jnp.sum(parts * (points.changes @ weights.T), 1) / value + rate + _MARGIN
    depth = _OVERLAP - jnp.log(value)
    return jnp.log(value), jax.nn.relu(jnp.where(points.barred, depth, jnp.minimum(depth, slow)))


@jax.jit
def _train(weights: Array, points: _Points, rate: float, first: float, stride: float) -> Array:
    """`first` is how far along the schedules of the penalty and the softness it begins."""
    adam = optax.chain(
        optax.clip_by_global_norm(10.0), optax.adam(optax.cosine_decay_schedule(1.0, _STEPS, 0.01))
    )

    def loss(weights: Array, progress: Array) -> Array:
        between = lambda ends: ends[0] * (ends[1] / ends[0]) ** progress
        height, breaches = _breaches(weights, points, rate)
        outside = points.worth @ jnp.tanh(jax.nn.softplus(height / between(_SOFTNESS)) / 4)
        return outside + between(_PENALTIES) * breaches.mean()

    def step(carry: tuple, progress: Array) -> tuple:
        updates, state = adam.update(jax.grad(loss)(carry[0], progress), carry[1])
        return (carry[0] + stride * updates, state), None

    return jax.lax.scan(step, (weights, adam.init(weights)), jnp.linspace(first, 1, _STEPS))[0][0]


@functools.partial(jax.jit, static_argnums=2)
def _features(z: Array, dz: Array, degree: int) -> tuple[Array, Array]:
    return jax.vmap(lambda z, dz: jax.jvp(lambda z: monomials(z, degree), (z,), (dz,)))(z, dz)


_judged = jax.jit(_breaches)


class Learner:
    """It starts from a quadratic, of which `level` is proved. `modes` are the flow's eigenvalues."""

    def __init__(
        self, system: System, start: SumOfSquares, level: float, modes: np.ndarray, rate: float
    ) -> None:
        self._system, self._centre, self._field = system, start.centre, Enclosure(system.field)
        self._rng, self._degree = np.random.default_rng(0), _DEGREES.get(len(modes), 1)
        self._speed = 2 * np.abs(modes.real).min() - rate
        self._rate, self._axes = rate / self._speed, start.axes / np.sqrt(level)
        points, worth = self._rays(_SIMULATED)
        near = 0.03 * np.linalg.norm(np.linalg.inv(self._axes), axis=1)
        fate = fates(system, self._centre, modes, near, 0.0, points)
        self._basin = points[fate == ARRIVES]
        worth = worth * (fate == ARRIVES) / max(worth[fate == ARRIVES].sum(), 1e-300)
        faces = self._rays(_ON_FACES, ends=True)[0]
        self._fixed = np.r_[points, faces], np.r_[worth, np.zeros(_ON_FACES + _ADDED)]
        self._missed = np.r_[fate == MISSES, np.zeros(_ON_FACES + _ADDED, bool)]
        self._added, self._rounds = self._rays(_ADDED)[0], 0
        # In a basis that is orthonormal over the basin, every weight is as easy to move.
        inside = np.linalg.norm((points - self._centre) @ self._axes.T, axis=1) <= 1
        mass = np.sqrt(worth + inside / (10 * _SIMULATED))
        values = self._monomials(points)[0] * mass[:, None]
        factor = np.linalg.qr(values, mode="r") * np.sqrt(values.shape[1])
        self._basis = np.linalg.inv(factor)
        linear = np.arange(len(factor)) < len(modes)
        self._weights = factor.T * linear[:, None] + np.diag(0.1 * ~linear)
        self._weights /= np.linalg.norm(self._weights) / np.sqrt(len(factor))

    def _rays(self, count: int, ends: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Points from well inside the first region to the box's faces, and each one's volume."""
        system, n = self._system, len(self._centre)
        ways = self._rng.normal(size=(count, n))
        ways = ways / np.linalg.norm(ways, axis=1, keepdims=True) @ np.linalg.inv(self._axes).T
        room = (np.where(ways > 0, system.upper, system.lower) - self._centre) / ways
        span = np.log(room.min(1) / 0.2)
        radii = 0.2 * np.exp(span * (1 if ends else self._rng.random(count)))
        points = np.clip(self._centre + radii[:, None] * ways, system.lower, system.upper)
        if ends:
            own = np.arange(n) == room.argmin(1)[:, None]
            points = np.where(own, np.where(ways > 0, system.upper, system.lower), points)
        return points, (radii / radii.max()) ** n * span

    def _monomials(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Also their changes, and whether the field has a value."""
        flow = self._field.ranges(points).middle.T / self._speed
        z, known = (points - self._centre) @ self._axes.T, np.isfinite(flow).all(1)
        found = _features(z, np.nan_to_num(flow) @ self._axes.T, self._degree)
        return np.asarray(found[0]), np.asarray(found[1]), known

    def _points(self, points: np.ndarray, worth: Any = 0.0, missed: Any = False) -> _Points:
        values, changes, known = self._monomials(points)
        face = ((points == self._system.lower) | (points == self._system.upper)).any(1)
        return _Points(values @ self._basis, changes @ self._basis, worth, missed | face | ~known)

    def _add(self, points: np.ndarray) -> None:
        self._added = np.r_[points, self._added][:_ADDED]

    def _sampled_flaws(self) -> np.ndarray:
        """Far cheaper than the prover's, so these are mended first."""
        points = np.r_[self._rays(_TRIED)[0], self._rays(_TRIED // 4, ends=True)[0]]
        breaches = np.asarray(_judged(self._weights, self._points(points), self._rate)[1])
        worst = np.argsort(-breaches)[:_RENEWED]
        return points[worst[breaches[worst] > 0]]

    def improved(self, flaws: np.ndarray) -> SumOfSquares:
        """The next candidate, given the prover's counterexamples to the last."""
        self._add(flaws[:: max(1, 2 * len(flaws) // _RENEWED)])
        for _ in range(1 if self._rounds else 2):
            self._add(self._sampled_flaws() if self._rounds else flaws[:0])
            points = self._points(np.r_[self._fixed[0], self._added], self._fixed[1], self._missed)
            first, stride = (0.7, _STRIDE / 4) if self._rounds else (0.0, _STRIDE)
            self._weights = np.asarray(_train(self._weights, points, self._rate, first, stride))
            self._rounds += 1
        # A triangle has the same squares, and half the terms.
        weights = np.linalg.qr(self._weights @ self._basis.T, mode="r")
        return SumOfSquares(self._centre, self._axes, weights, self._degree)
