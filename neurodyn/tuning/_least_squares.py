"""Tuning as nonlinear least squares: the KKT residuals r of many runs, and their Jacobian J.

r is taken after any number of Euler steps. J is in the coordinates of `_coordinates.py`, and is
found by forward-mode differentiation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching import count_rows, join, take
from ..integrate import Horizon, after_steps, first_state
from ..networks import AbstractNetwork
from ._coordinates import dimension, tangent
from ._kkt_error import kkt_error, kkt_residuals
from ._loss import Batch, error_floor, failure_loss, is_valid_start, on_member
from ._parameters import Parameters, with_parameters


class RunResiduals(NamedTuple):
    """The end of each run, with a row for each."""

    residuals: Array
    error: Array
    valid: Array
    """Whether the network accepts the start."""


@eqx.filter_jit
def _residuals(
    params: Parameters, network: AbstractNetwork, horizon: Horizon, count: Array, batch: Batch
) -> RunResiduals:
    def one(row: Batch) -> RunResiduals:
        member = on_member(with_parameters(network, params), row.problems)
        start, refused = first_state(member, row.starts)
        state = after_steps(member, start, horizon, count)
        residuals = kkt_residuals(member, start, horizon.time(count), state)
        return RunResiduals(
            residuals=jnp.concatenate(residuals),
            error=kkt_error(residuals),
            valid=is_valid_start(member, start, refused),
        )

    return jax.vmap(one)(batch)


@eqx.filter_jit
def _jacobian(
    params: Parameters, network: AbstractNetwork, horizon: Horizon, count: Array, batch: Batch
) -> Array:
    residuals = lambda params: _residuals(params, network, horizon, count, batch).residuals
    column = lambda step: jax.jvp(residuals, (params,), (tangent(params, step),))[1]
    return jax.vmap(column)(jnp.eye(dimension(params)))


def jacobian_size(params: Parameters, batch: Batch) -> int:
    """About how many entries J has."""
    return dimension(params) * sum(leaf.size for leaf in jax.tree.leaves(batch.starts))


class LeastSquares:
    """Evaluates r and J. Batches are cut into blocks of one size, so each is compiled only once.

    Args:
        like: A typical batch, which fixes the size of a block.
    """

    block_entries = 2**20
    """The most entries of J that are found at once. A field may hold a matrix for each."""

    def __init__(
        self, network: AbstractNetwork, horizon: Horizon, params: Parameters, like: Batch
    ) -> None:
        self.network, self.horizon = network, horizon
        blocks = math.ceil(jacobian_size(params, like) / self.block_entries)
        self._size = math.ceil(count_rows(like) / blocks)

    def _blocks(self, batch: Batch) -> Iterator[tuple[slice, Batch]]:
        """The last block is padded with copies of the last run."""
        count = count_rows(batch)
        for first in range(0, count, self._size):
            rows = np.minimum(np.arange(first, first + self._size), count - 1)
            yield slice(first, first + self._size), take(batch, rows)

    def after(self, params: Parameters, count: int, batch: Batch) -> RunResiduals:
        """The residuals after `count` Euler steps."""
        given = params, self.network, self.horizon, jnp.asarray(count, int)
        parts = [_residuals(*given, block) for _, block in self._blocks(batch)]
        return take(join(parts), slice(count_rows(batch)))

    def loss(self, params: Parameters, batch: Batch) -> float:
        """The same as `mean_loss`, without compiling that."""
        ends = self.after(params, self.horizon.max_steps, batch)
        logs = np.log(ends.error + error_floor(self.horizon))
        return float(np.mean(np.where(ends.valid & np.isfinite(logs), logs, failure_loss())))

    def normal_equations(
        self,
        params: Parameters,
        count: int,
        batch: Batch,
        residuals: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """JᵀJ and Jᵀr in float64, with each run's rows multiplied by its weight."""
        gram, gradient = np.zeros((dimension(params),) * 2), np.zeros(dimension(params))
        given = params, self.network, self.horizon, jnp.asarray(count, int)
        for rows, block in self._blocks(batch):
            weight = weights[rows, None]
            columns = np.asarray(_jacobian(*given, block))[:, : len(weight)] * weight
            columns = np.where(np.isfinite(columns), columns, 0).reshape(len(gradient), -1)
            gram += columns @ columns.T
            gradient += columns @ (residuals[rows] * weight).ravel()
        return gram, gradient
