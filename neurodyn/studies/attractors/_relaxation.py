"""Moving a state off an equilibrium, and letting the flow bring it back to rest."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ...integrate import (
    RUNNING,
    Observer,
    Progress,
    Settings,
    Status,
    position,
    stepper_for,
    strides,
)
from ...networks import AbstractNetwork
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


def relax_start(network: AbstractNetwork, settings: Settings, like: PyTree, row: tuple) -> tuple:
    """It stops early if its present speed would not carry it `still` in the time that is left."""
    y, kick, still, since, span = row
    state = displaced(network, ravel_pytree(like)[1](y), kick)
    stepper = stepper_for(network, state, replace(settings, t1=since + span))
    stride = strides(network, settings, stepper, Observer(), 8 if stepper.explicit else 1)
    place = lambda p: position(network, stepper.flow.state(p.y))

    def advance(p: Progress) -> Progress:
        q = stride((p, None))[0]
        to_come = jnp.abs(place(q) - place(p)) * ((since + span - q.t) / (q.t - p.t))
        rests = (to_come < still).all()
        if not stepper.explicit:
            # Implicit steps grow until rounding alone carries the state far along the set.
            rests |= _is_zero_to_rounding(functools.partial(stepper.flow.field, q.t), q.y)
        return q._replace(status=jnp.where(rests, int(Status.SOLVED), q.status))

    end = jax.lax.while_loop(lambda p: p.status == RUNNING, advance, stepper.start(t=since))
    state = stepper.flow.state(end.y)
    flat = network.judged(end.t, state)[0]
    # A step of no length brings x into a regulariser's domain, which the flow only tends to.
    x = flat.x if flat.problem.regularizer is None else flat.prox(flat.x, 0.0)
    return ravel_pytree(state)[0], position(network, state), flat.objective(x), end.status
