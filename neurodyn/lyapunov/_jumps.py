"""Finding a rise in V that autodiff does not show: a jump, or a slope that is hidden from it.

A rise between two looks may be the integrator's error. So it is narrowed to one state, and counts
only if V rises through that state, along the field, by more than its gradient says.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..batching import map_rows, take
from ..networks import AbstractNetwork
from ..numerics import by_precision, dot, largest, machine_eps, probe_direction, select
from ._energy import Claim, Energy, Finding, Leap
from ._report import LyapunovReport, with_findings
from ._trajectories import energy_from

# Only the largest rises are confirmed, since one counterexample is enough.
_SUSPECTS = 16
# The share of V's range under which a rise is put down to terms that cancel in it.
_FLOOR = (1e-7, 1e-3)
# Halvings place a jump to a millionth of a step, far within the stride that then crosses it.
_HALVINGS, _STRIDE = 20, (1e-3, 3e-2)
# A rise must be this many times what the gradient shows, which may peak between the two ends.
_SHOWN = 4
# V's noise: a multiple of what a nudge of a few roundings does to it, and roundings of its terms.
_NUDGE_ULPS, _NOISE, _VALUE_ULPS = 16, 10, 100


def with_trajectories(
    report: LyapunovReport, network: AbstractNetwork, claim: Claim, found: Finding
) -> LyapunovReport:
    """Add what a batch of runs saw. Only a rise in V's values has anything more compiled."""
    report, leaps = with_findings(report, found, claim.rate is not None), found.leap
    suspects = np.flatnonzero(leaps.rise > by_precision(*_FLOOR) * leaps.span)
    if report.counterexample is not None or not suspects.size:
        return report
    rows = suspects[np.argsort(-leaps.rise[suspects], kind="stable")[:_SUSPECTS]]
    return with_leaps(
        report, *map_rows(_confirm, (network, claim), take(leaps, rows), 1, brief=True)
    )


def with_leaps(
    report: LyapunovReport, rises: np.ndarray, times: np.ndarray, states: PyTree
) -> LyapunovReport:
    i = rises.argmax()
    if report.counterexample is not None or not rises[i] > 0:
        return report
    failure = f"V rises by {rises[i]:.3g} within a step, which its gradient does not show"
    state = jax.tree.map(np.array, take(states, i))
    return replace(report, counterexample=state, time=float(times[i]), failure=failure)


def _confirm(network: AbstractNetwork, claim: Claim, leap: Leap) -> tuple:
    return rise_between(energy_from(network, claim, leap.before[1]), leap)


def rise_between(energy: Energy, leap: Leap) -> tuple[Array, Array, PyTree]:
    """The rise that is confirmed on the line between two looks, or 0; and its time and state."""
    energy = energy.along(leap.before[1], leap.after[1])
    (a, unravel), b = ravel_pytree(leap.before), ravel_pytree(leap.after)[0]
    value = lambda z: energy.value(*unravel(z))

    def halve(_: int, ends: tuple) -> tuple:
        (low, below), (high, above) = ends
        middle = ((low + high) / 2, value((low + high) / 2))
        return select(middle[1] - below > above - middle[1], (ends[0], middle), (middle, ends[1]))

    values = jax.vmap(value)(jnp.stack([a, b]))
    z = jax.lax.fori_loop(0, _HALVINGS, halve, ((a, values[0]), (b, values[1])))[0][0]
    h = by_precision(*_STRIDE) * (leap.after[0] - leap.before[0])
    field = lambda t, state: ravel_pytree(energy.network(t, state, None))[0]
    velocity = lambda z: jnp.append(1, field(*unravel(z)))
    stride = h * velocity(z)
    nudge = 1 + _NUDGE_ULPS * machine_eps() * probe_direction(z.size)
    points = jnp.stack([z - stride, z + stride, (z - stride) * nudge, (z + stride) * nudge])
    values, slopes = jax.vmap(jax.value_and_grad(value))(points)

    rise, ends = values[1] - values[0], points[:2]
    margin = jax.vmap(lambda z: energy.margin(*unravel(z)))(ends).max()
    shown = _SHOWN * jnp.maximum(dot(slopes[:2], stride).max(), 0) + 2 * h * margin
    rounding = largest(values) + dot(jnp.abs(slopes[:2]), jnp.abs(z)).max()
    noise = _NOISE * largest(values[2:] - values[:2]) + _VALUE_ULPS * machine_eps() * rounding
    # Where the field itself jumps, the flow may not cross at all.
    turned = largest((h * jax.vmap(velocity)(ends) - stride)[:, 1:]) > largest(stride[1:]) / 2
    applies = jax.vmap(lambda z: energy.applies(*unravel(z)))(ends).all()
    real = applies & ~turned & (rise > shown + noise + by_precision(*_FLOOR) * leap.span)
    return jnp.where(real, rise, 0), *unravel(z)
