"""Local coordinates for Levenberg–Marquardt steps: relative changes of the present gains.

A positive gain g moves to g(1 + s), and a matrix LLᵀ to L(I + S)Lᵀ, with S symmetric. A step is the
vector of all the s and the upper triangles of all the S. It does not depend on the gains' units.
The gains are linear in it, and so is the state after one Euler step of a field linear in its gains.

L's columns are kept along the eigenvectors. An ill-conditioned gain then mostly rescales the
coordinates, which does not affect the accuracy of a Cholesky factorisation.
"""

from collections.abc import Collection, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics import dot, machine_eps
from ._parameters import Limits, Parameters

_Step = TypeVar("_Step", Array, np.ndarray)


def dimension(params: Parameters) -> int:
    """The number of coordinates."""
    return sum(_size(*parameter) for parameter in params.values())


def _size(log: Array, root: Array | None) -> int:
    return log.size if root is None else len(root) * (len(root) + 1) // 2


def _parts(params: Parameters, step: _Step) -> Iterator[tuple[str, Array, Array | None, _Step]]:
    """For each gain: its name, log and root, and its part s or S of the step."""
    first = 0
    for name, (log, root) in sorted(params.items()):
        part, first = step[first : first + _size(log, root)], first + _size(log, root)
        if root is None:
            yield name, log, None, part.reshape(log.shape)
        else:
            index = np.zeros(root.shape, int)
            index[np.triu_indices(len(root))] = np.arange(part.size)
            # With this weight, the 2-norm of the step is the Frobenius norm of S.
            weight = np.where(np.eye(len(root)), 1, 0.5**0.5).astype(part.dtype)
            yield name, log, root, part[np.maximum(index, index.T)] * weight


def tangent(params: Parameters, step: Array) -> Parameters:
    """The derivative of `moved` along a step."""
    return {
        name: (part, None) if root is None else (jnp.zeros_like(log), dot(root, part) / 2)
        for name, log, root, part in _parts(params, step)
    }


def least_factor(params: Parameters, step: np.ndarray, signed: Collection[str]) -> float:
    """The least factor by which a step multiplies a gain: 1 + the least s or eigenvalue of S."""
    changes = (
        part if root is None else np.linalg.eigvalsh(part)
        for name, _, root, part in _parts(params, step)
        if name not in signed
    )
    return 1 + min((float(np.min(change)) for change in changes), default=0.0)


def moved(params: Parameters, step: np.ndarray, signed: Collection[str]) -> Parameters:
    """The parameters after a step, whose `least_factor` must be positive."""

    def one(
        name: str, log: Array, root: Array | None, part: np.ndarray
    ) -> tuple[Array, Array | None]:
        if root is None:
            return (log + (part if name in signed else np.log1p(part))).astype(log.dtype), None
        values, vectors = np.linalg.eigh(part)
        return log, (root @ vectors * np.sqrt(1 + values)).astype(log.dtype)

    return {part[0]: one(*part) for part in _parts(params, step)}


def aligned(params: Parameters) -> Parameters:
    """The same gains, with each matrix's root along its eigenvectors."""

    def rotated(root: np.ndarray) -> np.ndarray:
        vectors, values, _ = np.linalg.svd(root)
        return vectors * values

    return {name: (log, jax.tree.map(rotated, root)) for name, (log, root) in params.items()}


def active_bounds(params: Parameters, limits: Limits, gradient: np.ndarray) -> np.ndarray:
    """The active set: coordinates at a bound, in which steepest descent would cross it."""

    def one(name: str, log: Array, root: Array | None, part: np.ndarray) -> np.ndarray:
        (low, high), near = limits[name], machine_eps() ** 0.5
        if root is not None:
            log, part = log + np.log(np.sum(root**2, 0)), np.diag(part)
        side = ((log > high - near) & (part < 0)) * 1 - ((log < low + near) & (part > 0))
        if root is None:
            return np.ravel(side != 0)
        return (np.outer(side, side) > 0)[np.triu_indices(len(root))]

    return np.concatenate([one(*part) for part in _parts(params, gradient)])
