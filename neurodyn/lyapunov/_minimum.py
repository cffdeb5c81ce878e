"""A numerical test that V has a strict local minimum at the equilibrium y*.

Lyapunov's theorem needs V(y) > V(y*) near y* (Khalil, 2002, Theorem 4.1). V may have a kink or a
singular Hessian there, so the test uses values. It minimises the gap V(y) − V(y*) on three spheres
‖(y − y*)/s‖ = r, where s holds the distances that the entries travelled from the starts. The gap
must be positive on the outer and the inner sphere. The third has the radius of the error in y*, and
measures the noise. The test and its thresholds are our own heuristics.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..batching import RunRecord, end_kinds, flatten_rows, map_rows, take
from ..integrate import Status, find_equilibrium
from ..networks import MOST_LINEARISED, AbstractNetwork, State
from ..numerics import by_precision, dot, eigh, largest, machine_eps, select
from ._energy import DecreaseCondition, Energy
from ._sampling import first_states


@dataclass(frozen=True)
class MinimumOptions:
    """The spheres, the descent on them, and the allowances for error."""

    outer: float = 0.03
    """The radius of the outer sphere."""
    inner: float = 0.003
    """That of the inner one."""
    directions: int = 8
    """The number of starting directions on each sphere."""
    steps: int = 60
    """The descent steps from each."""
    large: int = 50
    """With more states than this, Hessians are expensive, and the next two limits apply."""
    few_directions: int = 2
    """The number of starting directions for a large state."""
    few_hessians: int = 3
    """The number of Hessians that its descent evaluates."""
    continuous: float = 0.8
    """V is continuous if its gap on the inner sphere is at most this fraction of the outer's."""
    runs: int = 256
    """The most runs that are compared in pairs, to find the equilibrium that most reach."""
    unmoved: float = 1e-4
    """An entry that moved under this fraction of the longest distance takes that as its scale."""
    error_factor: float = 10
    """The safety factor from a run's error estimate to the error in y*."""
    least_error: tuple[float, float] = (1e-12, 1e-6)
    """The rounding error that is added to it (float64, float32)."""
    value_ulps: float = 16
    """The rounding error of a gap, in machine epsilons of V(y*)."""
    returned: float = 0.2
    """A run that ends within this fraction of the radius has returned to y*."""
    least_restricted: float = 0.3
    """A point that `network.restrict` moves to within this fraction of the radius is left out."""
    newton_lengths: tuple[float, ...] = (0.3, 1, 3)
    """The lengths of Newton's step that are tried together, in place of a line search."""
    polyak_lengths: tuple[float, ...] = (0.03, 0.3, 1, 2, 4)
    """The same for Polyak's step."""


_OPTIONS = MinimumOptions()


class _Gaps(NamedTuple):
    """V − V(y*), or infinity where the condition is not asserted.

    There is a column for each direction, and a row for each sphere: noise, outer and inner.
    """

    initial: np.ndarray
    least: np.ndarray
    """After the descent."""
    centre: np.ndarray
    """V(y*) itself."""


def strict_minimum(
    network: AbstractNetwork, condition: DecreaseCondition, starts: PyTree, runs: RunRecord
) -> bool | None:
    """Test the equilibrium that most starts reach. None if there is none, or it is too large."""
    initial_states, ends = flatten_rows(first_states(network, starts)), flatten_rows(runs.state)
    solved = np.flatnonzero(runs.status == Status.SOLVED)[: _OPTIONS.runs]
    errors = np.asarray(runs.error)
    unfinished = np.flatnonzero((runs.status == Status.UNFINISHED) & np.isfinite(errors))
    rows = solved if solved.size else unfinished[: _OPTIONS.runs]
    if not rows.size or (network.matrix_free and ends.shape[1] > MOST_LINEARISED):
        return None
    scale = np.abs(initial_states[rows] - ends[rows]).max(0)
    scale = np.where(
        scale > _OPTIONS.unmoved * scale.max(), scale, np.fmax(scale, scale.max() or 1)
    )
    # The end with the most neighbours, and of those the most accurate, stands for y*.
    distances = scipy.spatial.distance.cdist(ends[rows] / scale, ends[rows] / scale, "chebyshev")
    row = rows[np.lexsort((errors[rows], -(distances < _OPTIONS.outer).sum(1)))[0]]
    state, t = take((runs.state, runs.t), (row, ...))
    error = _OPTIONS.error_factor * errors[row] + by_precision(*_OPTIONS.least_error)
    if not solved.size and not network.problem.time_varying:
        found = map_rows(find_equilibrium, (network,), take(runs.state, [row]), 1, brief=True)
        state, error, t = take(found, (0, ...))
    if not error < _OPTIONS.inner:
        return None
    count = _OPTIONS.few_directions if scale.size > _OPTIONS.large else _OPTIONS.directions
    directions = np.random.default_rng(0).normal(size=(count, scale.size))
    spheres = np.repeat([error, _OPTIONS.outer, _OPTIONS.inner], count), np.tile(directions, (3, 1))
    shared = (network, condition, np.asarray(t), state, scale)
    spheres = tuple(part.astype(scale.dtype) for part in spheres)
    gaps = map_rows(_minimise_on_sphere, shared, spheres, count, brief=scale.size <= _OPTIONS.large)
    initial, least, centre = (np.reshape(part, (3, -1)) for part in gaps)
    gaps = _Gaps(initial=initial, least=least, centre=centre)
    if not network.problem.time_varying and end_kinds(network, runs, np.array([row]))[1][0]:
        # V may be constant along a curve of equilibria, which the flow finds and descent may miss.
        on_curve = map_rows(
            _gap_at_limit, shared, take(spheres, slice(count, 2 * count)), count, brief=True
        )
        if np.fmin.reduce(on_curve) <= _noise(gaps):
            return False
    return _is_strict(gaps)


def _is_strict(gaps: _Gaps) -> bool | None:
    """None if the condition is asserted nowhere on the outer sphere."""
    if not np.isfinite(gaps.centre).all():
        return False
    if (gaps.least[1] == np.inf).all():
        return None
    if _size(gaps.initial[2]) > _OPTIONS.continuous * _size(gaps.initial[1]):
        return False
    (outer, inner), noise = gaps.least[1:].min(1), _noise(gaps)
    return bool(inner >= -noise and (outer > noise or noise < inner < np.inf))


def _size(gaps: np.ndarray) -> float:
    """The largest magnitude among the gaps where the condition is asserted."""
    return np.abs(gaps[gaps != np.inf]).max(initial=0)


def _noise(gaps: _Gaps) -> float:
    """The variation of V within the error of y*, plus its rounding error."""
    variation = max(_size(gaps.initial[0]), _size(gaps.least[0]))
    return variation + _OPTIONS.value_ulps * machine_eps() * _size(gaps.centre)


def _gap_at_limit(
    network: AbstractNetwork,
    condition: DecreaseCondition,
    t: Array,
    centre: PyTree,
    scale: Array,
    row: tuple[Array, Array],
) -> Array:
    """The gap at the equilibrium that a point of a sphere runs to; infinity if that is y*."""
    (radius, direction), (y, unravel) = row, ravel_pytree(centre)
    start = network.restrict(unravel(y + radius * scale * direction / jnp.linalg.norm(direction)))
    end, error, _ = find_equilibrium(network, start)
    distance = jnp.linalg.norm(_mask(centre) * (ravel_pytree(end)[0] - y) / scale)
    energy = Energy(network, condition, centre).along(centre, end)
    gap = energy.value(t, end) - energy.value(t, centre)
    is_another = distance > jnp.maximum(_OPTIONS.returned * radius, _OPTIONS.error_factor * error)
    return jnp.where(is_another, gap, jnp.inf)


def _mask(state: PyTree) -> Array:
    """1 for each entry, but 0 for a penalty's weight, which any large value leaves at rest."""
    ones = jax.tree.map(jnp.ones_like, state)
    if isinstance(ones, State) and ones.weight is not None:
        ones = replace(ones, weight=0 * ones.weight)
    return ravel_pytree(ones)[0]


def _minimise_on_sphere(
    network: AbstractNetwork,
    condition: DecreaseCondition,
    t: Array,
    centre: PyTree,
    scale: Array,
    row: tuple[Array, Array],
) -> tuple[Array, Array, Array]:
    """Minimise the gap on one sphere. Returns its first and least values, and V(y*).

    Each iteration tries Newton steps in the tangent plane, with the magnitudes of the Hessian's
    eigenvalues (Nocedal and Wright, 2006, section 3.4), and Polyak's (1969) subgradient steps.
    """
    radius, direction = row
    y, unravel = ravel_pytree(centre)
    state, mask = lambda d: unravel(y + radius * scale * d), _mask(centre)
    out = direction / jnp.linalg.norm(direction) * _OPTIONS.outer / radius
    energy = Energy(network, condition, centre).along(centre, state(out), state(-out))
    centre_value = energy.value(t, centre)
    gap = lambda d: energy.value(t, state(d)) - centre_value

    def on_sphere(d: Array) -> tuple[Array, Array]:
        d = mask * d / jnp.linalg.norm(mask * d)
        if condition.candidate is None:
            d = (ravel_pytree(network.restrict(state(d)))[0] - y) / (radius * scale)
        asserted = energy.applies(t, state(d)) & (jnp.linalg.norm(d) > _OPTIONS.least_restricted)
        return d, jnp.where(asserted, jnp.nan_to_num(gap(d), nan=0), jnp.inf)

    def with_fresh_hessian(_: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        values, vectors = eigh(jnp.nan_to_num(jax.hessian(gap)(best[0])))
        values = jnp.abs(values) + machine_eps() * largest(values)
        inverse = lambda v: dot(vectors, dot(v, vectors) / values)
        return jax.lax.fori_loop(
            0, _OPTIONS.steps // hessians, lambda _, best: step(inverse, best), best
        )

    def step(inverse: Callable[[Array], Array], best: tuple[Array, Array]) -> tuple[Array, Array]:
        d, value = best
        gradient = jax.grad(gap)(d)
        descent = d * dot(d, gradient) / dot(d, d) - gradient
        # Newton's step, within the sphere's tangent plane.
        unconstrained, normal = inverse(descent), inverse(d)
        newton = unconstrained - normal * dot(d, unconstrained) / dot(d, normal)
        # Polyak's step, with V(y*) as the target value, makes progress at a kink.
        polyak = descent * jnp.abs(value) / dot(descent, descent)
        moves = [k * newton for k in _OPTIONS.newton_lengths] + [
            k * polyak for k in _OPTIONS.polyak_lengths
        ]
        ds, values = jax.vmap(on_sphere)(d + jnp.stack(moves))
        values = jnp.where(jnp.isfinite(ds).all(1), values, jnp.inf)
        return select(values.min() < value, (ds[values.argmin()], values.min()), best)

    first, hessians = (
        on_sphere(direction),
        _OPTIONS.few_hessians if y.size > _OPTIONS.large else _OPTIONS.steps,
    )
    return first[1], jax.lax.fori_loop(0, hessians, with_fresh_hessian, first)[1], centre_value
