"""The active-set iteration. Parameters are one vector: θ, then (ζ, q, z) for each neuron.

Each (neuron, sample) pair has a label: −1 low, 0 linear or 1 high. With the labels fixed the model
is linear, and they hold on a polyhedral cone whose faces are the knees.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..problems import QuadraticProgram
from ..solving import solve
from ._move import moves

# An error under this share of the targets' squared range is an exact fit.
_EXACT = 1e-6
# A neuron is moved only if that leaves at most this share of the error.
_CLEAR = 0.95


class ActiveSetStep(NamedTuple):
    p: np.ndarray
    labels: np.ndarray
    value: float
    pressed: list[tuple[int, int, int]]
    """The knees that hold the step back, hardest first: (side, neuron, sample)."""


@jax.jit
def _solve_step(P: Array, q: Array, G: Array, h: Array) -> tuple:
    result = solve(QuadraticProgram(P, q, G, h), tol=1e-10)
    return result.x, result.ineq_multipliers


class Trainer:
    def __init__(self, inputs: np.ndarray, targets: np.ndarray, penalty: float) -> None:
        self.x, self.y, self.penalty = np.c_[np.ones(len(inputs)), inputs], targets, penalty

    def neurons(self, p: np.ndarray) -> np.ndarray:
        return p[1:].reshape(-1, 1 + self.x.shape[1])

    def _drive(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's input to the clip, and each neuron's ζ."""
        return self.neurons(p)[:, 1:] @ self.x.T, self.neurons(p)[:, :1]

    def error(self, p: np.ndarray) -> float:
        drive, zeta = self._drive(p)
        return float(np.sum((p[0] + np.clip(drive, -zeta, zeta).sum(0) - self.y) ** 2))

    def value(self, p: np.ndarray) -> float:
        return (self.error(p) + self.penalty * float(p @ p)) / 2

    def label(self, p: np.ndarray) -> np.ndarray:
        drive, zeta = self._drive(p)
        return (drive > zeta).astype(int) - (drive < -zeta)

    def _faces(self, p: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of the two knees: a value that is ≤ 0 while the label holds, and its sign."""
        drive, zeta = self._drive(p)
        sides = np.array([-1, 1])[:, None, None]
        signs = np.where(labels == 0, 1, np.where(labels == sides, -1, 0))
        return signs * (sides * drive - zeta), signs

    def _direction(
        self, p: np.ndarray, labels: np.ndarray, knees: np.ndarray, signs: np.ndarray
    ) -> tuple:
        count, width = self.neurons(p).shape
        alive = self.neurons(p)[:, 0] > 0
        parts = np.concatenate([labels[..., None], (labels == 0)[..., None] * self.x], axis=2)
        design = np.c_[
            self.x[:, 0], (parts * alive[:, None, None]).transpose(1, 0, 2).reshape(len(self.x), -1)
        ]
        side, neuron, sample = np.nonzero(knees)
        # The rows are padded to a few sizes, since each size compiles.
        rows = np.zeros((_padded(count + len(side), p.size), count, width))
        rows[np.arange(count), np.arange(count), 0] = -1.0 * alive
        face = np.c_[-np.ones(len(side)), (2 * side - 1)[:, None] * self.x[sample]]
        rows[count + np.arange(len(side)), neuron] = signs[knees][:, None] * face
        G = np.c_[np.zeros(len(rows)), rows.reshape(len(rows), -1)]
        h = np.where(G.any(1), np.maximum(-G @ p, 0), np.inf)
        P = design.T @ design + self.penalty * np.eye(p.size)
        d, pressure = map(np.asarray, _solve_step(P, P @ p - design.T @ self.y, G, h))
        pressure = pressure[count : count + len(side)]
        order = [i for i in np.argsort(-pressure) if pressure[i] > 1e-9 * np.abs(self.y).max()]
        return d, [(2 * side[i] - 1, neuron[i], sample[i]) for i in order]

    def step(self, p: np.ndarray, labels: np.ndarray) -> ActiveSetStep:
        """Solve the QP, go as far as no pair crosses a knee, and relabel the pair that arrives."""
        values, signs = self._faces(p, labels)
        near = 1e-9 * (np.abs(self.neurons(p)) @ np.r_[1, np.abs(self.x).max(0)])[:, None]
        signs = signs * (self.neurons(p)[:, :1] > 0)
        knees = (signs != 0) & (values >= -near)
        d, pressed = self._direction(p, labels, knees, signs)
        if not np.linalg.norm(d) >= 1e-9 * np.abs(self.y).max():
            return ActiveSetStep(p, labels, self.value(p), pressed)
        rates = self._faces(d, labels)[0]
        closing = (signs != 0) & ~knees & (rates > 0)
        reach = np.where(closing, -values / np.where(closing, rates, 1), np.inf)
        length = min(1.0, reach.min())
        p, arrived = p + length * d, np.argwhere(reach <= length * (1 + 1e-9))[:1]
        # Of tied pairs only one is relabelled, which parts neurons that start alike.
        labels = _flipped(labels, [(2 * side - 1, i, k) for side, i, k in arrived])
        # A neuron with ζ = 0 adds nothing, so its other parameters only cost.
        self.neurons(p)[self.neurons(p)[:, 0] <= 1e-9 * np.abs(self.y).max()] = 0
        return ActiveSetStep(p, labels, self.value(p), pressed)

    def is_exact(self, p: np.ndarray) -> bool:
        return self.error(p) <= _EXACT * np.ptp(self.y) ** 2

    def _moved(self, p: np.ndarray) -> ActiveSetStep | None:
        """The best move of one neuron, if it clearly lowers the error, and not just the penalty."""
        if self.is_exact(p):
            return None
        gaining = [
            moved
            for moved in moves(self.x, self.y, p, self.penalty)
            if self.error(moved) < _CLEAR * self.error(p) and self.value(moved) < self.value(p)
        ]
        best = min(gaining, key=self.value, default=None)
        return None if best is None else ActiveSetStep(best, self.label(best), self.value(best), [])

    def descend(self, p: np.ndarray, escape: bool, move: bool) -> Iterator[np.ndarray]:
        """Each iterate after the start. The penalised error never rises."""
        labels, value, level = self.label(p), self.value(p), 0
        while True:
            found = self.step(p, labels)
            falls = lambda step, value=value: step.value < value * (1 - 1e-12)
            # A step that is cut short at once gains nothing, but its new labels may.
            level = level + 1 if not falls(found) else 0
            relabelled = (
                found.value <= value and level < 20 and not np.array_equal(found.labels, labels)
            )
            if not (falls(found) or relabelled):
                trials = _escapes(found.pressed) if escape else ()
                found = next(
                    filter(falls, (self.step(p, _flipped(labels, t)) for t in trials)), None
                )
                found = self._moved(p) if found is None and move else found
                if found is None:
                    return
            p, labels, value = found[:3]
            yield p


def _escapes(pressed: list) -> list[list]:
    """The far side of a knee may descend. Tied pairs can only cross together, so try that too."""
    together = [
        [knee for knee in pressed if knee[:2] == group]
        for group in dict.fromkeys(k[:2] for k in pressed)
    ]
    return [[knee] for knee in pressed] + [group for group in together if len(group) > 1]


def _flipped(labels: np.ndarray, knees: list) -> np.ndarray:
    result = labels.copy()
    for side, neuron, sample in knees:
        result[neuron, sample] = side if labels[neuron, sample] == 0 else 0
    return result


def _padded(rows: int, parameters: int) -> int:
    size = 4 * parameters
    while size < rows:
        size *= 4
    return size
