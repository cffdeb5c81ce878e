"""The rate that theory predicts for each start, from the network's `predicted_rate`.

A prediction that needs no eigenvalues is cheap, and is made in the start's own kernel where there
is one. An eigenvalue problem can cost more than a whole run, so it is left to a second pass, in
which the starts that ended at one point share it. That pass runs on the CPU, since a GPU would
send each unsymmetric eigenvalue problem there anyway.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Integer, Real
from ..batching import (
    Backend,
    RunRecord,
    chunk_size,
    map_rows,
    needs_spectrum,
    network_and_start,
    state_shape,
    take,
    width,
)
from ..integrate import Settings, first_state, zeros_like
from ..lyapunov import DecreaseCondition
from ..networks import AbstractNetwork
from ..numerics import float_type, on_cpu
from ._one_start import measure_start
from ._passes import by_slices, table, within
from .attractors import median
from .rates import TheoryCheck


def _predict(network: AbstractNetwork, row: tuple[PyTree, Array, PyTree]) -> Array:
    start, t, limit = row
    network, x0 = network_and_start(network, start)
    return jnp.asarray(network.predicted_rate(t, first_state(network, x0)[0], limit), t.dtype)


def _predict_at(network: AbstractNetwork, limit: PyTree, row: tuple[PyTree, Array]) -> Array:
    """With `limit` shared by all rows, the compiler does the work that depends on it only once."""
    return _predict(network, (*row, limit))


def measure_and_predict(
    network: AbstractNetwork, settings: Settings, claim: DecreaseCondition, x0: PyTree
) -> RunRecord:
    run = measure_start(network, settings, claim, x0)
    predicted = _predict(network, (x0, run.t, run.state))
    near = run.error <= jnp.sqrt(settings.tol)
    return TheoryCheck().finalise(run, jnp.where(near, predicted, jnp.nan))


def start_program(
    network: AbstractNetwork, example: PyTree, max_fused: int = 64
) -> Callable[..., RunRecord]:
    """What a study with diagnostics runs for each start, on the `Backend` that is in use.

    With more variables than `max_fused` the prediction gets its own pass. A run then costs far more
    than that pass, and a joint kernel is slow to compile.
    """
    rows = take((example, np.zeros((), float_type())), None)
    if width(rows[0]) > max_fused:
        return measure_start
    shared = (network, zeros_like(state_shape(network, example)))
    try:
        spectral = needs_spectrum(_predict_at, shared, rows)
    except (TypeError, ValueError, NotImplementedError):
        # The run explains a field of the wrong shape better. If the theory or a derivative is
        # missing, `with_predictions` raises that once a start needs a prediction.
        return measure_start
    # A prediction with no native form must not cost the starts their kernel.
    if spectral or Backend.current().kernel(_predict_at, shared, rows, main=False) is None:
        return measure_start
    return measure_and_predict


def with_predictions(
    network: AbstractNetwork, starts: PyTree, runs: RunRecord, tol: Real
) -> RunRecord:
    """The runs with their predicted rates, and with what theory adds to their kinds of decay."""
    if runs.predicted_rate is not None:
        return runs
    with on_cpu():
        near = np.flatnonzero(runs.error <= np.sqrt(tol))
        predicted = _SecondPass().predict(network, starts, runs, near)
    return TheoryCheck().finalise(runs, predicted)


def sampled_predictions(
    network: AbstractNetwork,
    starts: PyTree,
    runs: RunRecord,
    tol: Real,
    cells: int,
    total: int,
    sample_size: int = 9,
) -> np.ndarray:
    """For a sweep's equal cells of runs: the median prediction for a sample of each cell's.

    The sample is stratified by the measured rate, so that its median is near the whole cell's.
    """
    near = (runs.error <= np.sqrt(tol)).reshape(cells, -1)
    count, size = near.sum(1), near.shape[1]
    order = np.lexsort((runs.rate.value.reshape(cells, -1), ~near), axis=1)
    each = min(size, sample_size)
    ranks = ((np.arange(each) + 0.5) / each * count[:, None]).astype(int)
    rows = (np.take_along_axis(order, ranks, 1) + size * np.arange(cells)[:, None])[count > 0]
    predicted = np.full(cells, np.nan, runs.t.dtype)
    if rows.size:
        sample = take((starts, runs.t, runs.state), rows.ravel())
        with on_cpu():
            chunk = chunk_size(total // size * each, width(runs.state))
            found = map_rows(_predict, (network,), sample, chunk)
        predicted[count > 0] = [median(row) for row in found.reshape(rows.shape)]
    return predicted


def reconciled(runs: RunRecord, predicted: np.ndarray) -> RunRecord:
    """For a sweep, whose prediction is that of a whole cell, and so rules out no start's rate."""
    return TheoryCheck().reconcile(runs, predicted)


@dataclass(frozen=True)
class _SecondPass:
    """Predicts rates, with one end state for each cluster of ends where that saves eigenvalues.

    Attributes:
        min_cluster: Fewer starts are not worth a shared state, unless they are all that is left.
        max_misses: After this many failures to find a cluster, the rest are taken to be scattered.
        rtol: The shared prediction must be this close to that from the cluster's furthest state.
    """

    min_cluster: int = 32
    max_misses: int = 4
    rtol: float = 5e-3

    def predict(
        self, network: AbstractNetwork, starts: PyTree, runs: RunRecord, rows: np.ndarray
    ) -> np.ndarray:
        """A prediction for each of `rows`, and NaN for the other runs."""
        predicted = np.full_like(runs.t, np.nan)
        chunk = chunk_size(len(predicted), width(runs.state))
        shared = lambda leader: (network, take(runs.state, (leader, ...)))

        def from_state_of(leader: Integer, members: np.ndarray) -> np.ndarray:
            return map_rows(_predict_at, shared(leader), take((starts, runs.t), members), chunk)

        own = lambda row: from_state_of(row, np.array([row]))[0]
        many = rows.size >= self.min_cluster
        if many and needs_spectrum(_predict_at, shared(rows[0]), (starts, runs.t)):
            x, states, missed = table(runs.x), table(runs.state), []
            while rows.size > self.min_cluster and len(missed) < self.max_misses:
                inside = _may_share_limit(x, runs.radius, rows[len(rows) // 2], rows)
                leader = rows[inside][runs.error[rows[inside]].argmin()]
                inside &= _may_share_limit(x, runs.radius, leader, rows)
                cluster, rows = rows[inside], rows[~inside]
                if cluster.size >= self.min_cluster:
                    predicted[cluster] = from_state_of(leader, cluster)
                    far = _furthest(states, leader, cluster)
                    if np.isclose(own(far), predicted[far], rtol=self.rtol, atol=0, equal_nan=True):
                        continue
                missed.append(cluster)
            rows = np.concatenate([rows, *missed])
            if rows.size <= self.min_cluster:  # This saves compiling a second program.
                predicted[rows] = [own(row) for row in rows]
                return predicted
        if rows.size:
            chosen = take((starts, runs.t, runs.state), rows)
            predicted[rows] = map_rows(_predict, (network,), chosen, chunk)
        return predicted


def _may_share_limit(
    x: np.ndarray, radius: np.ndarray, centre: Integer, rows: np.ndarray
) -> np.ndarray:
    """Which of these rows are within their errors of the row `centre`, which itself always is."""
    near = lambda i: within(x.take(rows[i], 0), x[centre], radius.take(rows[i], 0) + radius[centre])
    return by_slices(near, len(rows), x.shape[1]) | (rows == centre)


def _furthest(states: np.ndarray, centre: Integer, rows: np.ndarray) -> int:
    distances = lambda i: np.abs(states.take(rows[i], 0) - states[centre]).sum(1)
    return rows[by_slices(distances, len(rows), states.shape[1]).argmax()]
