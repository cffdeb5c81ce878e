"""The rate that theory predicts for each start.

An eigenvalue problem can cost more than a whole run. So where a network needs one, the starts that
ended at one point share its state, and the compiler does that part of the work once for them all.
That runs on the CPU, since a GPU would send each unsymmetric eigenvalue problem there anyway.
A prediction that needs none is cheap, and is made in the start's own kernel where there is one.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..batching import (
    Backend,
    chunk_size,
    map_rows,
    needs_spectrum,
    posed,
    program_for,
    split_shared,
    take,
    width,
)
from ..integrate import Settings, Status, first_state
from ..lyapunov import Claim
from ..networks import AbstractNetwork
from ..numerics import float_type, on_cpu
from ._one_start import measure_start
from ._passes import by_slices, table, within
from ._record import Measured
from .attractors import median
from .rates import EXPONENTIAL, FINITE_TIME, UNMEASURED, Rate, Tail

_FAILURES = (
    Status.DIVERGED,
    Status.SINGULAR,
    Status.NOT_FINITE,
    Status.ORBITING,
    Status.STEP_TOO_LONG,
)
# Fewer starts than this are not worth a shared state, unless they are all that is left.
_CROWD = 32
# After this many starts with no crowd, the rest are taken to be spread out too.
_MISSES = 4
# The most unlike state of a crowd must predict its rate to this share, or none is shared.
_ALIKE = 5e-3
# A start has missed a mode only if that held less than this share of its way.
_MISSED = 0.01
# If a hidden mode is slower by more than this share, the measured rate is another mode's.
_MOST_HIDDEN = 0.2
# The starts of a sweep's cell for which a rate is predicted.
_SAMPLED = 9
# With more variables than this a run dwarfs a second pass, and a kernel is slow to make.
_MOST_FUSED = 64


def _predict(network: AbstractNetwork, row: tuple) -> Array:
    (network, x0), t, limit = posed(network, row[0]), *row[1:]
    return jnp.asarray(network.predicted_rate(t, first_state(network, x0)[0], limit), t.dtype)


def _predict_at(network: AbstractNetwork, limit: PyTree, row: tuple) -> Array:
    return _predict(network, (*row, limit))


def measure_and_predict(
    network: AbstractNetwork, settings: Settings, claim: Claim, x0: PyTree
) -> Measured:
    run = measure_start(network, settings, claim, x0)
    predicted = _predict(network, (x0, run.t, run.state))
    return _completed(run, jnp.where(run.error <= jnp.sqrt(settings.tol), predicted, jnp.nan))


@eqx.filter_jit
def _blank_state(network: AbstractNetwork, x0: PyTree) -> PyTree:
    """Compiled only so that its shapes are found once."""
    return jax.tree.map(jnp.zeros_like, first_state(network, x0)[0])


def start_program(network: AbstractNetwork, example: PyTree) -> Callable[..., Measured]:
    """What a study with diagnostics runs for each start, on the `Backend` that is in use."""
    rows = take((example, np.zeros((), float_type())), None)
    if width(rows[0]) > _MOST_FUSED:
        return measure_start
    try:
        shared = (network, _blank_state(network, example))
        spectral = needs_spectrum(_predict_at, shared, rows)
    except Exception:
        # The run explains a faulty field better, and `with_predictions` raises any other fault
        # once a start needs a prediction.
        return measure_start
    # A prediction with no native form must not cost the starts their kernel.
    program = program_for(_predict_at, *split_shared(shared), rows)
    if spectral or Backend.current().kernel(program, main=False) is None:
        return measure_start
    return measure_and_predict


def with_predictions(
    network: AbstractNetwork, starts: PyTree, runs: Measured, tol: Any
) -> Measured:
    """The runs with their predicted rates, and with what theory adds to their kinds of decay."""
    if runs.predicted_rate is not None:
        return runs
    with on_cpu():
        predicted = _predictions(network, starts, runs, np.flatnonzero(runs.error <= np.sqrt(tol)))
    return _completed(runs, predicted)


def _completed(runs: Measured, predicted: Any) -> Measured:
    """`reconciled`, less the rates that are another mode's. The tail has no later use."""
    runs, xp = reconciled(runs, predicted), predicted.__array_namespace__()
    value, error, decay = runs.rate
    hidden = _hidden_gap(value, runs.predicted_rate, runs.tail) > _MOST_HIDDEN * value
    value, error = (xp.where(hidden, np.nan, figure) for figure in (value, error))
    decay = xp.where(hidden, np.int8(UNMEASURED), decay)
    return runs._replace(rate=Rate(value, error, decay), tail=None)


def sampled_predictions(
    network: AbstractNetwork, starts: PyTree, runs: Any, tol: Any, cells: int, total: int
) -> np.ndarray:
    """For equal cells of runs, each of another network: the median for a sample of each cell's.

    The sample is spread over the cell's measured rates, so that its median is the whole cell's.
    """
    near = (runs.error <= np.sqrt(tol)).reshape(cells, -1)
    count, size = near.sum(1), near.shape[1]
    order = np.lexsort((runs.rate.value.reshape(cells, -1), ~near), axis=1)
    each = min(size, _SAMPLED)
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


def reconciled(runs: Any, predicted: Any) -> Any:
    """For a batch in NumPy, or for one traced run."""
    (value, error, decay), xp = runs.rate, predicted.__array_namespace__()
    # Theory's word for finite time counts unless the trajectory shows a plain exponential.
    arrives = (predicted == np.inf) & (runs.status == Status.SOLVED.value)
    decay = xp.where(arrives & ((decay != EXPONENTIAL) | runs.tail.sudden), FINITE_TIME, decay)
    failed = functools.reduce(operator.or_, (runs.status == status.value for status in _FAILURES))
    decay = xp.where(failed, UNMEASURED, decay).astype(np.int8)
    error = xp.fmax(error, _hidden_gap(value, predicted, runs.tail)).astype(error.dtype)
    value, error = (xp.where(decay == EXPONENTIAL, figure, np.nan) for figure in (value, error))
    # Where the decay is of another kind, a linearisation shows only where the run happened to stop.
    other = (decay != EXPONENTIAL) & (decay != UNMEASURED) & (predicted < np.inf)
    predicted = xp.where(other, np.nan, predicted)
    return runs._replace(rate=Rate(value, error, decay), predicted_rate=predicted)


def _hidden_gap(rate: Any, predicted: Any, tail: Tail) -> Any:
    """How much slower theory's mode is, where it could have lain under the speed to the end.

    A mode with the rate r and the share a of the way has the speed a·r·exp(−rt). It hides under a
    fall that rounding cuts short, and under a fast swing, whose speed is large for its size.
    """
    xp = predicted.__array_namespace__()
    with np.errstate(all="ignore"):
        hidden = _MISSED * predicted * xp.exp(-predicted * tail.t) < tail.speed
        return xp.where(hidden, rate - predicted, np.nan)


def _predictions(
    network: AbstractNetwork, starts: PyTree, runs: Measured, near: np.ndarray
) -> np.ndarray:
    predicted = np.full_like(runs.t, np.nan)
    chunk = chunk_size(len(predicted), width(runs.state))
    shared = lambda row: (network, take(runs.state, (row, ...)))
    at = lambda row, rows: map_rows(_predict_at, shared(row), take((starts, runs.t), rows), chunk)
    if near.size >= _CROWD and needs_spectrum(_predict_at, shared(near[0]), (starts, runs.t)):
        x, states, alone = table(runs.x), table(runs.state), []
        while near.size > _CROWD and len(alone) < _MISSES:
            inside = _around(x, runs.radius, near[len(near) // 2], near)
            leader = near[inside][runs.error[near[inside]].argmin()]
            inside &= _around(x, runs.radius, leader, near)
            crowd, near = near[inside], near[~inside]
            if crowd.size >= _CROWD:
                unlike = _furthest(states, leader, crowd)
                predicted[crowd] = at(leader, crowd)
                if np.isclose(at(unlike, [unlike])[0], predicted[unlike], _ALIKE, 0, True):
                    continue
            alone.append(crowd)
        near = np.concatenate([near, *alone])
        if near.size <= _CROWD:
            predicted[near] = [at(row, [row])[0] for row in near]
            return predicted
    if near.size:
        rows = take((starts, runs.t, runs.state), near)
        predicted[near] = map_rows(_predict, (network,), rows, chunk)
    return predicted


def _around(x: np.ndarray, radius: np.ndarray, centre: Any, rows: np.ndarray) -> np.ndarray:
    """Which of these rows may have the same limit as the centre, which always has."""
    near = lambda i: within(x.take(rows[i], 0), x[centre], radius.take(rows[i], 0) + radius[centre])
    return by_slices(near, len(rows), x.shape[1]) | (rows == centre)


def _furthest(states: np.ndarray, centre: Any, rows: np.ndarray) -> Any:
    away = lambda i: np.abs(states.take(rows[i], 0) - states[centre]).sum(1)
    return rows[by_slices(away, len(rows), states.shape[1]).argmax()]
