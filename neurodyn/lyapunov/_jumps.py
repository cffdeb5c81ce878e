"""Detecting an increase of V that its derivative does not show.

V may be discontinuous, or may hide a slope from automatic differentiation, as `stop_gradient` does.
An increase between two observations could also be the integrator's error. So bisection first
locates it at one point z = (t, y). With ż = (1, F), it is confirmed only if V(z + hż) − V(z − hż)
exceeds both what ∇V predicts and the rounding error. The thresholds are our own heuristics.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..batching import map_rows, take
from ..networks import AbstractNetwork
from ..numerics import by_precision, dot, largest, machine_eps, probe_direction, select
from ._energy import DecreaseCondition, Energy, Increment, WorstCase
from ._report import LyapunovReport, with_worst_cases
from ._trajectories import energy_from


@dataclass(frozen=True)
class JumpOptions:
    """How a jump is located, and the allowances for error."""

    max_suspects: int = 16
    """Only this many of the largest increments are examined, since one counterexample is enough."""
    negligible: tuple[float, float] = (1e-7, 1e-3)
    """An increase under this fraction of V's range may be cancellation error (float64, float32)."""
    bisections: int = 20
    """These locate a jump to a millionth of the step, far less than h."""
    half_width: tuple[float, float] = (1e-3, 3e-2)
    """h, as a fraction of the step (float64, float32)."""
    gradient_factor: float = 4
    """The safety factor on the increase that ∇V predicts, which may peak between the points."""
    perturbation_ulps: float = 16
    """The perturbation of z, in machine epsilons, that estimates the noise in V."""
    noise_factor: float = 10
    """The safety factor on that estimate."""
    value_ulps: float = 100
    """The rounding error of V, in machine epsilons of |V| + |∇V|ᵀ|z|."""


_OPTIONS = JumpOptions()


def with_trajectories(
    report: LyapunovReport, network: AbstractNetwork, condition: DecreaseCondition, found: WorstCase
) -> LyapunovReport:
    """Add a batch of runs to the report. Jump detection is compiled only if V increased."""
    report = with_worst_cases(report, found, condition.rate is not None)
    increments = found.increment
    assert increments is not None
    suspects = np.flatnonzero(
        increments.rise > by_precision(*_OPTIONS.negligible) * increments.scale
    )
    if report.counterexample is not None or not suspects.size:
        return report
    rows = suspects[np.argsort(-increments.rise[suspects], kind="stable")[: _OPTIONS.max_suspects]]
    return with_jumps(
        report, *map_rows(_confirm, (network, condition), take(increments, rows), 1, brief=True)
    )


def with_jumps(
    report: LyapunovReport, rises: np.ndarray, times: np.ndarray, states: PyTree
) -> LyapunovReport:
    """Record the largest confirmed jump, unless the report has a counterexample already."""
    i = rises.argmax()
    if report.counterexample is not None or not rises[i] > 0:
        return report
    failure = f"V rises by {rises[i]:.3g} within a step, which its gradient does not show"
    state = jax.tree.map(np.array, take(states, i))
    return replace(report, counterexample=state, time=float(times[i]), failure=failure)


def _confirm(
    network: AbstractNetwork, condition: DecreaseCondition, increment: Increment
) -> tuple[Array, Array, PyTree]:
    return confirmed_jump(energy_from(network, condition, increment.before[1]), increment)


def confirmed_jump(energy: Energy, increment: Increment) -> tuple[Array, Array, PyTree]:
    """The jump of V confirmed between the increment's two points, or 0; and its time and state."""
    energy = energy.along(increment.before[1], increment.after[1])
    (a, unravel), b = ravel_pytree(increment.before), ravel_pytree(increment.after)[0]
    value = lambda z: energy.value(*unravel(z))

    def bisect(_: int, ends: PyTree) -> PyTree:
        """Keep the half over which V increases more. Each end is a point and V there."""
        (low, below), (high, above) = ends
        middle = ((low + high) / 2, value((low + high) / 2))
        return select(middle[1] - below > above - middle[1], (ends[0], middle), (middle, ends[1]))

    values = jax.vmap(value)(jnp.stack([a, b]))
    z = jax.lax.fori_loop(0, _OPTIONS.bisections, bisect, ((a, values[0]), (b, values[1])))[0][0]
    h = by_precision(*_OPTIONS.half_width) * (increment.after[0] - increment.before[0])
    velocity = lambda z: jnp.append(1, energy.field(*unravel(z)))
    step = h * velocity(z)
    perturbation = 1 + _OPTIONS.perturbation_ulps * machine_eps() * probe_direction(z.size)
    points = jnp.stack([z - step, z + step, (z - step) * perturbation, (z + step) * perturbation])
    values, gradients = jax.vmap(jax.value_and_grad(value))(points)

    rise, ends = values[1] - values[0], points[:2]
    margin = jax.vmap(lambda z: energy.margin(*unravel(z)))(ends).max()
    predicted = (
        _OPTIONS.gradient_factor * jnp.maximum(dot(gradients[:2], step).max(), 0) + 2 * h * margin
    )
    rounding = largest(values) + dot(jnp.abs(gradients[:2]), jnp.abs(z)).max()
    noise = _OPTIONS.noise_factor * largest(values[2:] - values[:2])
    noise += _OPTIONS.value_ulps * machine_eps() * rounding
    # Where the field itself jumps, the flow may not cross at all.
    field_jumps = largest((h * jax.vmap(velocity)(ends) - step)[:, 1:]) > largest(step[1:]) / 2
    applies = jax.vmap(lambda z: energy.applies(*unravel(z)))(ends).all()
    explained = predicted + noise + by_precision(*_OPTIONS.negligible) * increment.scale
    return jnp.where(applies & ~field_jumps & (rise > explained), rise, 0), *unravel(z)
