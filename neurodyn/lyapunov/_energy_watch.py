"""Watching a Lyapunov claim along one trajectory: dV/dt at each look, and V from look to look."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..integrate import AdaptiveStepper, Observer, Stride
from ..numerics import float_type, select
from ._energy import Energy, Finding, Glance, Leap


class _Notes(NamedTuple):
    finding: Finding
    last: Array
    """V at the last look, or NaN if nothing was claimed there."""
    margin: Array


class EnergyWatch(Observer):
    def __init__(self, energy: Energy, stepper: AdaptiveStepper) -> None:
        self.energy, self.flow = energy, stepper.flow
        self._glance = jax.jit(lambda t, y: energy.glance(t, stepper.flow.state(y)))

    def init(self) -> _Notes:
        zero, count, y = jnp.zeros((), float_type()), jnp.zeros((), jnp.int32), self.flow.start
        leap = Leap(zero, zero, (zero, y), (zero, y))
        blank = Finding(zero - jnp.inf, jnp.array(False), zero, y, count, count, leap)
        notes = _Notes(blank, zero + jnp.nan, zero)
        sound = jnp.abs(self.flow.field(zero, y)).sum() < jnp.inf
        return self._look(notes, (zero, y), (zero, y), sound)

    def update(self, notes: _Notes, stride: Stride) -> _Notes:
        before, after = ((p.t, p.y) for p in stride[:2])
        return self._look(notes, before, after, after[0] > before[0])

    def _look(self, notes: _Notes, before: tuple, after: tuple, seen: Array) -> _Notes:
        found, now = notes.finding, Glance(*self._glance(*after))
        counts = seen & now.applies
        higher = (now.suspect == found.violated) & (now.change > found.worst)
        worse = (now.suspect & ~found.violated) | higher
        worst = select(counts & worse, (now.change, now.suspect, *after), found[:4])

        step = now.value - notes.last
        rise = step - jnp.maximum(now.margin, notes.margin) * (after[0] - before[0])
        span = jnp.where(counts, jnp.fmax(found.leap.span, jnp.abs(step)), found.leap.span)
        leap = Leap(rise, span, before, after)
        leap = select(counts & (rise > found.leap.rise), leap, found.leap)._replace(span=span)
        tallies = found.checked + counts, found.left_out + (seen & ~now.applies)
        last = (jnp.where(now.applies, now.value, jnp.nan), now.margin)
        return _Notes(Finding(*worst, *tallies, leap), *select(seen, last, notes[1:]))

    def finish(self, notes: _Notes) -> Finding:
        found, state = notes.finding, self.flow.state(notes.finding.state)
        violated = found.violated & self.energy.violated(found.t, state)
        before, after = ((t, self.flow.state(y)) for t, y in found.leap[2:])
        leap = found.leap._replace(before=before, after=after)
        if (fitted := self.energy.along(before[1], after[1])) is not self.energy:
            rise = fitted.value(*after) - fitted.value(*before)
            leap = leap._replace(rise=jnp.minimum(rise, leap.rise))
        return found._replace(state=state, violated=violated, leap=leap)
