"""One start, watched for how soon it settles and at what cost, in one compiled function."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..batching import count_rows, posed, run_starts
from ..integrate import (
    AdaptiveStepper,
    Observer,
    Progress,
    Settings,
    Status,
    Stride,
    first_state,
    run_network,
)
from ..lyapunov import Claim, energy_from
from ..networks import AbstractNetwork
from ._settling import Crossing, Settling, settling_times
from .rates import Speedometer, TrackingError, fit


class Timed(NamedTuple):
    state: PyTree
    t: Any
    status: Any
    error: Any
    steps: Any
    explicit: Any
    crossing: Crossing
    effort: Any
    """∫‖ẏ‖² dt."""
    rate: Any
    tail: Any
    predicted_rate: Any = None
    settling_time: Any = None


class Pace(eqx.Module):
    """With `fine`, steps keep the tail true. Without, they are the fewest that the run needs."""

    fine: Any


class _Clock(Observer):
    reviews = True

    def __init__(
        self,
        network: AbstractNetwork,
        state: PyTree,
        stepper: AdaptiveStepper,
        tol: Array,
        fine: Array,
    ) -> None:
        self.fine = fine
        self.settling, self.explicit = Settling(network, stepper, tol), stepper.explicit
        self.speed: Any = (
            TrackingError(energy_from(network, Claim(), state), stepper)
            if network.problem.time_varying
            else Speedometer(network, stepper)
        )

    def init(self) -> tuple:
        return self.speed.init(), self.settling.init(), jnp.zeros(())

    def update(self, notes: tuple, stride: Stride) -> tuple:
        return self.speed.update(notes[0], stride), self.settling.update(notes[1], stride), notes[2]

    def review(self, notes: tuple, p: Progress) -> tuple:
        return notes[0], self.settling.review(notes[1], p), p.effort

    def tolerance(self, notes: tuple) -> Any:
        asked = self.speed.tolerance(notes[0])
        return None if asked is None else jnp.where(self.fine, asked, jnp.inf)

    def wants_more(self, notes: tuple) -> Any:
        return self.speed.wants_more(notes[0]) & self.fine

    def needs_more(self, notes: tuple) -> Any:
        return self.settling.needs_more(notes[1])

    def finish(self, notes: tuple) -> tuple:
        crossing = self.settling.finish(notes[1])
        return self.speed.finish(notes[0]), jnp.array(self.explicit), crossing, notes[2]


def time_start(network: AbstractNetwork, settings: Settings, pace: Pace, row: PyTree) -> Timed:
    network, x0 = posed(network, row)
    state, refused = first_state(network, x0)
    watch = lambda stepper: _Clock(network, state, stepper, settings.tol, pace.fine)
    end = run_network(network, state, refused, settings, watch)
    rate, tail = fit(end.notes[0], end.status == Status.SOLVED)
    cut = (end.status == Status.SOLVED) & end.notes[2].held & (end.steps >= settings.max_steps)
    status = jnp.where(cut, Status.MAX_STEPS, end.status)
    ends = (end.state, end.t, status.astype(jnp.int8), end.report.error, end.steps)
    return Timed(*ends, *end.notes[1:], rate=rate, tail=tail)


def time_starts(
    network: AbstractNetwork,
    settings: Settings,
    starts: PyTree,
    advance: Any = None,
    total: int | None = None,
) -> Timed:
    """The runs, with their settling times. A `Backend` must be in use."""
    total = total or count_rows(starts)
    runs = run_starts(time_start, network, settings, Pace(np.array(True)), starts, advance, total)
    return runs._replace(settling_time=settling_times(network, settings, starts, runs, total))
