"""Step-size control for a derivative: the variational equation joins the error test.

A state at rest has no error, so its own control lets the steps pass the solver's limit of
stability, and the derivative of those steps explodes. Here each step must also be accurate for two
sensitivities, as in CVODES (Serban and Hindmarsh, 2005). The direction of a reverse derivative is
not known yet, so they take fixed, pseudo-random directions: one in the start, and one in the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._types import Real
from ..compiler import contains_equation, reaches_output
from ..numerics import float_type, largest, machine_eps, probes, select
from ._error_control import Adapted, Proposal, decide, error_norm, flat, result_if
from ._tolerance import ROUNDINGS

# After each step this fraction of the tolerance is added to the start's sensitivity. Otherwise a
# fast mode could decay to zero in it, and an unstable step would go unseen.
_EXCITATION = 0.1
# A forcing such as a²·sin ωt has no first derivative at a = 0, but its second needs short steps. So
# if the field depends on t, a third sensitivity is taken with the data shifted by this fraction.
_SHIFT = 1e-3


def one_step(
    solver: diffrax.AbstractSolver, terms: PyTree, t0: Array, t1: Array, y: PyTree
) -> tuple[PyTree, PyTree, diffrax.RESULTS]:
    """The next state, its estimated error and diffrax's result, with no memory of earlier steps."""
    y1, error, _, _, result = solver.step(
        terms, t0, t1, y, None, solver.init(terms, t0, t1, y, None), False
    )
    return y1, error, result


class _Sensitivities(NamedTuple):
    own: PyTree
    """The memory of the state's control."""
    proposal: Proposal
    values: Array
    """A row for the start's direction, and the others for the data's."""
    leeway: Array


class SensitivityControl(diffrax.AbstractStepSizeController):
    """Accepts a step only if the state's `control` does, and the sensitivities' errors are small.

    Attributes:
        varied: The leaves of the equation's terms that are being differentiated.
        fixed: The other leaves.
        rtol: The relative tolerance of the sensitivities.
        atol: The absolute tolerance of each state, which serves for a unit change in the data.
        leeway: A factor on both, until the sensitivities first shorten a step. Up to then the steps
            are the state's own, which matters where other steps would give another noisy path.
    """

    control: PyTree
    solver: diffrax.AbstractSolver
    varied: PyTree
    fixed: PyTree
    rtol: Array
    atol: Array
    leeway: float = 1.0

    def wrap(self, direction: object) -> "SensitivityControl":
        return self

    def init(self, terms: PyTree, t0: Array, t1: Array, y0: PyTree, *rest: object) -> tuple:  # pyright: ignore[reportIncompatibleMethodOverride]
        end, own = self.control.init(terms, t0, t1, y0, *rest)
        first = _direction(flat(y0))
        dt = jax.lax.stop_gradient(jnp.asarray(t1, float_type()))
        values = jnp.zeros((3 if self._field(y0)[0] else 2, first.size), first.dtype)
        proposal = Proposal(dt, jnp.int32(0))
        return end, _Sensitivities(own, proposal, values.at[0].set(first), self.leeway + 0 * dt)

    def _field(self, y: PyTree) -> tuple[bool, bool]:
        """Whether the field depends on t, and whether any of it has only a reverse derivative."""
        terms = eqx.combine(self.varied, self.fixed)
        closed = jax.make_jaxpr(lambda t: terms.vf(t, y, None))(jnp.zeros(()))
        reverse_only = lambda eqn: eqn.primitive.name == "custom_vjp_call"
        return reaches_output(closed, [True]), any(
            contains_equation(e, reverse_only) for e in closed.jaxpr.eqns
        )

    def _propagate(self, t0: Array, t1: Array, y0: PyTree, values: Array) -> tuple[Array, Array]:
        """The sensitivities after the step, and their errors."""
        data, rebuild = ravel_pytree(self.varied)
        y, unravel = flat(y0), ravel_pytree(y0)[1]

        def step(y: Array, data: Array) -> tuple[Array, Array]:
            terms = eqx.combine(rebuild(data), self.fixed)
            y1, error, _ = one_step(self.solver, terms, t0, t1, unravel(y))
            return ravel_pytree(y1)[0], ravel_pytree(error)[0]

        data = data.astype(y.dtype)
        change = _direction(data) * jnp.where(jnp.isfinite(data), jnp.maximum(jnp.abs(data), 1), 0)
        jvp = _jvp_by_vjp if self._field(y0)[1] else jax.jvp

        def push(row: Array, value: Array) -> tuple[Array, Array]:
            shifted = data + jnp.where(row == 2, _SHIFT * change, 0)
            pushed = jvp(step, (y, shifted), (value, jnp.where(row > 0, change, 0)))[1]
            # The shifted data may be outside the field's domain, and then say nothing.
            return select((row == 2) & ~jnp.isfinite(sum(pushed)).all(), (0 * y, 0 * y), pushed)

        return jax.vmap(push)(jnp.arange(len(values)), values)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        t0: Array,
        t1: Array,
        y0: PyTree,
        y1: PyTree,
        args: None,
        error: PyTree,
        order: Real,
        past: _Sensitivities,
    ) -> Adapted[_Sensitivities]:
        accepted, t, end, jump, own, result = self.control.adapt_step_size(
            t0, t1, y0, y1, args, error, order, past.own
        )
        t0, t1 = jax.lax.stop_gradient((t0, t1))
        values, errors = self._propagate(t0, t1, y0, past.values)
        sizes = jnp.maximum(jnp.abs(past.values), jnp.abs(values))
        absolute = jnp.broadcast_to(self.atol, sizes.shape).at[0].set(self.rtol)
        rounding = ROUNDINGS * machine_eps() * largest(sizes, 1)[:, None]
        norm = jax.vmap(error_norm)(errors, absolute + self.rtol * sizes + rounding).max()
        step = decide(t0, t1, past.proposal, norm / past.leeway, order)

        overruled, both = accepted & ~step.accepted, accepted & step.accepted
        t, own = select(overruled, (t0, past.own), (t, own))
        leeway = jnp.where(overruled | (both & (t + step.next.dt < end)), 1, past.leeway)
        end = jnp.minimum(jnp.where(overruled, t1, end), t + step.next.dt)
        values = values.at[0].add(_EXCITATION * self.rtol * _direction(values[0]))
        now = _Sensitivities(own, step.next, jnp.where(both, values, past.values), leeway)
        return both, t, end, jump, now, result_if(step.stuck, "dt_min_reached", result)


def _direction(like: Array) -> Array:
    return jnp.asarray(probes(like.size)[-1], like.dtype)


def _jvp_by_vjp(fn: Callable, point: tuple, direction: tuple) -> tuple:
    """`jax.jvp` as the transpose of `jax.vjp`, for a function with only a reverse rule."""
    value, vjp = jax.vjp(fn, *point)
    return value, jax.vjp(vjp, jax.tree.map(jnp.zeros_like, value))[1](direction)[0]
