"""The KKT residuals of many runs after any number of Euler steps, and their derivatives."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching import count_rows, join, take
from ..integrate import Horizon, after_steps, first_state
from ..networks import AbstractNetwork
from ._chart import dimension, tangent
from ._constraints import Knobs, with_knobs
from ._loss import Batch, failure, floor, is_sound, kkt_error, kkt_residuals, posed

# The most entries of the Jacobian that are found at once. A field may hold a matrix for each.
_ENTRIES = 2**20


class Ends(NamedTuple):
    """One row for each run."""

    residuals: Any
    error: Any
    sound: Any
    """Whether the network takes this start at all."""


def _end(knobs: Knobs, network: AbstractNetwork, horizon: Horizon, count: Any, row: Batch) -> Ends:
    network = posed(with_knobs(network, knobs), row.problems)
    start, refused = first_state(network, row.starts)
    state = after_steps(network, start, horizon, count)
    residuals = kkt_residuals(network, start, horizon.time(count), state)
    return Ends(jnp.concatenate(residuals), kkt_error(residuals), is_sound(network, start, refused))


@eqx.filter_jit
def _ends(knobs: Knobs, network: Any, horizon: Horizon, count: Any, batch: Batch) -> Ends:
    return jax.vmap(lambda row: _end(knobs, network, horizon, count, row))(batch)


@eqx.filter_jit
def _jacobian(knobs: Knobs, network: Any, horizon: Horizon, count: Any, batch: Batch) -> Array:
    ends = lambda knobs: _ends(knobs, network, horizon, count, batch).residuals
    column = lambda step: jax.jvp(ends, (knobs,), (tangent(knobs, step),))[1]
    return jax.vmap(column)(jnp.eye(dimension(knobs)))


def entries(knobs: Knobs, batch: Batch) -> int:
    """About how many the Jacobian has."""
    return dimension(knobs) * sum(leaf.size for leaf in jax.tree.leaves(batch.starts))


class Runs:
    """Every batch is cut into blocks of one size, so that two programs do all the work."""

    def __init__(
        self, network: AbstractNetwork, horizon: Horizon, knobs: Knobs, like: Batch
    ) -> None:
        self.network, self.horizon = network, horizon
        count = count_rows(like)
        self._size = math.ceil(count / math.ceil(entries(knobs, like) / _ENTRIES))

    def _blocks(self, batch: Batch) -> Iterator[tuple[slice, Batch]]:
        count = count_rows(batch)
        for first in range(0, count, self._size):
            rows = np.minimum(np.arange(first, first + self._size), count - 1)
            yield slice(first, first + self._size), take(batch, rows)

    def ends(self, knobs: Knobs, count: int, batch: Batch) -> Ends:
        given = knobs, self.network, self.horizon, np.asarray(count)
        parts = [_ends(*given, block) for _, block in self._blocks(batch)]
        return take(join(parts), slice(count_rows(batch)))

    def loss(self, knobs: Knobs, batch: Batch) -> float:
        """As `mean_loss`."""
        _, error, sound = self.ends(knobs, self.horizon.max_steps, batch)
        logs = np.log(error + floor(self.horizon))
        return float(np.mean(np.where(sound & np.isfinite(logs), logs, failure())))

    def normal_equations(
        self, knobs: Knobs, count: int, batch: Batch, residuals: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """JᵀJ and Jᵀr in float64, with each run's rows multiplied by its weight."""
        gram, slope = np.zeros((dimension(knobs),) * 2), np.zeros(dimension(knobs))
        for rows, block in self._blocks(batch):
            weight = weights[rows, None]
            columns = _jacobian(knobs, self.network, self.horizon, np.asarray(count), block)
            columns = np.asarray(columns)[:, : len(weight)] * weight
            columns = np.where(np.isfinite(columns), columns, 0).reshape(len(slope), -1)
            gram += columns @ columns.T
            slope += columns @ (residuals[rows] * weight).ravel()
        return gram, slope
