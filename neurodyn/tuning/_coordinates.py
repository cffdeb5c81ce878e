"""Coordinates about the present gains, in which each is a relative change, whatever the units.

A matrix LLᵀ moves to L(I + S)Lᵀ, with S symmetric, and a positive number g to g(1 + s). Both are
straight lines in the gain, as is one Euler step. L's columns lie along the eigenvectors, so that
ill conditioning is mostly a scaling of the coordinates, which costs Cholesky's method no digits.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics import dot, machine_eps
from ._constraints import Knobs


def dimension(knobs: Knobs) -> int:
    return sum(_size(*knob) for knob in knobs.values())


def _size(log: Any, root: Any) -> int:
    return log.size if root is None else len(root) * (len(root) + 1) // 2


def _parts(knobs: Knobs, step: Any) -> Iterator[tuple[str, Any, Any, Any]]:
    """Each knob with its part of a step, which for a matrix is S."""
    first = 0
    for name, (log, root) in sorted(knobs.items()):
        part, first = step[first : first + _size(log, root)], first + _size(log, root)
        if root is None:
            yield name, log, None, part.reshape(log.shape)
        else:
            index = np.zeros(root.shape, int)
            index[np.triu_indices(len(root))] = np.arange(part.size)
            # With this weight, the step is as long as S.
            weight = np.where(np.eye(len(root)), 1, 0.5**0.5).astype(part.dtype)
            yield name, log, root, part[np.maximum(index, index.T)] * weight


def tangent(knobs: Knobs, step: Array) -> Knobs:
    """`moved`, to first order."""
    return {
        name: (part, None) if root is None else (jnp.zeros_like(log), dot(root, part) / 2)
        for name, log, root, part in _parts(knobs, step)
    }


def least_share(knobs: Knobs, step: np.ndarray, signed: Collection[str]) -> float:
    """The least share of a gain, or of a matrix in any direction, that a step leaves."""
    changes = (
        part if root is None else np.linalg.eigvalsh(part)
        for name, _, root, part in _parts(knobs, step)
        if name not in signed
    )
    return 1 + min((float(np.min(change)) for change in changes), default=0.0)


def moved(knobs: Knobs, step: np.ndarray, signed: Collection[str]) -> Knobs:
    """The step's `least_share` must be positive."""

    def one(name: str, log: Any, root: Any, part: np.ndarray) -> tuple:
        if root is None:
            return (log + (part if name in signed else np.log1p(part))).astype(log.dtype), None
        values, vectors = np.linalg.eigh(part)
        return log, (root @ vectors * np.sqrt(1 + values)).astype(log.dtype)

    return {part[0]: one(*part) for part in _parts(knobs, step)}


def aligned(knobs: Knobs) -> Knobs:
    """The same gains, with each matrix's root along its eigenvectors."""

    def one(log: Any, root: Any) -> tuple:
        if root is None:
            return log, None
        vectors, values, _ = np.linalg.svd(root)
        return log, vectors * values

    return {name: one(*knob) for name, knob in knobs.items()}


def blocked(knobs: Knobs, limits: Mapping, slope: np.ndarray) -> np.ndarray:
    """The coordinates in which descent would only push a gain through its bound."""

    def one(name: str, log: Any, root: Any, part: np.ndarray) -> np.ndarray:
        (low, high), near = limits[name], machine_eps() ** 0.5
        if root is not None:
            log, part = log + np.log(np.sum(root**2, 0)), np.diag(part)
        side = ((log > high - near) & (part < 0)) * 1 - ((log < low + near) & (part > 0))
        if root is None:
            return np.ravel(side != 0)
        return (np.outer(side, side) > 0)[np.triu_indices(len(root))]

    return np.concatenate([one(*part) for part in _parts(knobs, slope)])
