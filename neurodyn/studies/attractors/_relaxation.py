"""Moving a state off an equilibrium, and letting the flow bring it back to rest."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ...integrate import (
    FOREVER,
    AbstractTermination,
    Flow,
    Progress,
    Requests,
    Settings,
    Status,
    position,
    run,
    stepper_for,
)
from ...networks import AbstractNetwork, is_system
from ...numerics import dot, machine_eps


def displaced(network: AbstractNetwork, state: PyTree, move: Array) -> PyTree:
    """The state with its x moved. Going through `init` keeps whatever ties the rest to x."""
    (y, unravel), (x, as_x) = ravel_pytree(state), ravel_pytree(network.output(state))
    both = jax.vmap(lambda x: ravel_pytree(network.init(as_x(x)))[0])(jnp.stack([x, x + move]))
    return network.restrict(unravel(y + jnp.nan_to_num(both[1] - both[0])))


def _is_zero_to_rounding(field: Callable[[Array], Array], y: Array) -> Array:
    """Oettli and Prager's test: |F(y)| ≤ ε·|J|·|y|, entry by entry."""
    velocity, slopes = field(y), jax.jacfwd(field)(y)
    return (jnp.abs(velocity) <= machine_eps() * dot(jnp.abs(slopes), jnp.abs(y))).all()


@dataclass(frozen=True)
class _WhenStill(AbstractTermination[tuple[Array, Array]]):
    """Stops, as solved, once the present speed would move x by less than `distance` before t1.

    Its memory is t and x at the last check.
    """

    network: AbstractNetwork
    flow: Flow
    t1: Array
    distance: Array
    explicit: bool

    def init(self, p: Progress) -> tuple[Array, Array]:
        return p.t, position(self.network, self.flow.state(p.y))

    def update(
        self, memory: tuple[Array, Array], p: Progress, requests: Requests
    ) -> tuple[tuple[Array, Array], Progress]:
        (t0, x0), (t, x) = memory, self.init(p)
        still = (jnp.abs(x - x0) * ((self.t1 - t) / (t - t0)) < self.distance).all()
        if not self.explicit:
            # Implicit steps grow until rounding alone carries the state far along the set.
            still |= _is_zero_to_rounding(functools.partial(self.flow.field, t), p.y)
        return (t, x), p.stopped_if(still, Status.SOLVED)


def relax_start(network: AbstractNetwork, settings: Settings, like: PyTree, row: tuple) -> tuple:
    """Move x, and run for a while. Returns y, x, the objective and the status at the end.

    The row has y, the move, the distance that counts as no motion, the first time and the duration.
    """
    y, move, distance, t0, duration = row
    if is_system(network):
        # Starts that were all at rest give no time scale, so the flow is followed to its end.
        duration = jnp.where(duration > 0, duration, FOREVER)
    flow, t1 = Flow(network, displaced(network, ravel_pytree(like)[1](y), move)), t0 + duration
    stepper = stepper_for(network, flow, replace(settings, t1=t1))
    stepper = replace(stepper, stride=8 if stepper.explicit else 1)
    rule = _WhenStill(network, flow, t1, distance, stepper.explicit)
    end = run(flow, stepper, rule, first=stepper.init(flow, t0)).last
    state = flow.state(end.y)
    flat = network.judged(end.t, state)[0]
    # A step of no length brings x into a regulariser's domain, which the flow only tends to.
    x = flat.x if flat.problem.regularizer is None else flat.prox(flat.x, 0.0)
    return ravel_pytree(state)[0], position(network, state), flat.objective(x), end.status
