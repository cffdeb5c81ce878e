"""A solution that JAX can differentiate in either mode, and to any order.

One run chooses the steps. A second takes those steps again, and only it is differentiated: Bock's
internal numerical differentiation (1981). Its loop is nested scans with a checkpoint at each level
(Griewank, 1992), which skip what lies past the last step. A `while_loop` has no reverse derivative,
and diffrax's usual loop has no forward one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..numerics import select
from ._sensitivity_control import one_step

# More levels keep fewer states and skip fewer steps, but take longer to compile.
_LEVELS = 2
# A step's length needs few digits, and every run of a batch has room for the most steps allowed.
_LENGTH_TYPE = jnp.bfloat16


class Mesh(NamedTuple):
    lengths: Array
    """Of each step. It is infinite if the step ends at the next time to be saved."""
    steps: Array
    saved: Array
    """How many of those times the steps reach."""


@custom_vmap
def _batch_max(value: Array) -> Array:
    """The largest over any `vmap`. A branch on it is still skipped in a batch."""
    return jnp.max(value)


@_batch_max.def_vmap
def _(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _batch_max(value), False


def _end(t: Array, length: Array, stop: Array) -> tuple[Array, Array]:
    """Where a step ends, and whether that is the time to be saved."""
    end = jax.lax.stop_gradient(t) + length.astype(t.dtype)
    return jnp.where(end >= stop, stop, end), end >= stop


class _Choosing(NamedTuple):
    t: Array
    proposed: Array
    y: PyTree
    memory: PyTree
    steps: Array
    saved: Array
    tried: Array


def choose_mesh(
    terms: PyTree,
    solver: diffrax.AbstractSolver,
    control: PyTree,
    y0: PyTree,
    ts: Array,
    wanted: Array,
    most: int,
) -> Mesh:
    """The steps that `control` accepts on the way to the first `wanted` times, in `most` tries."""
    order, zero, t0 = solver.error_order(terms), jnp.int32(0), jnp.zeros_like(ts[0])
    going = lambda c: (c.saved < wanted) & (c.tried < most)

    def attempt(carry: tuple[_Choosing, Array]) -> tuple[_Choosing, Array]:
        c, lengths = carry
        stop = ts[jnp.minimum(c.saved, ts.size - 1)]
        length = jnp.where(c.proposed >= stop, jnp.inf, c.proposed - c.t).astype(_LENGTH_TYPE)
        # XLA may skip a conversion that is undone at once, and the replay must take this very step.
        length = jax.lax.optimization_barrier(length)
        t1, arrives = _end(c.t, length, stop)
        y1, error, result = one_step(solver, terms, c.t, t1, c.y)
        results: Any = diffrax.RESULTS
        error = jax.tree.map(lambda e: jnp.where(result == results.successful, e, jnp.inf), error)
        accepted, t, proposed, _, memory, result = control.adapt_step_size(
            c.t, t1, c.y, y1, None, error, order, c.memory
        )
        tried = jnp.where(result == results.successful, c.tried + 1, most)
        counts = c.steps + accepted, c.saved + (accepted & arrives), tried
        after = _Choosing(t, proposed, select(accepted, y1, c.y), memory, *counts)
        return select(going(c), after, c), lengths.at[c.steps].set(length, mode="drop")

    proposed, memory = control.init(terms, t0, ts[-1], y0, None, None, solver.func, order)
    first = _Choosing(t0, proposed, y0, memory, zero, zero, zero), jnp.zeros(most, _LENGTH_TYPE)
    last, lengths = jax.lax.while_loop(lambda c: _batch_max(going(c[0])), attempt, first)
    return Mesh(lengths, last.steps, last.saved)


def replay(
    terms: PyTree, solver: diffrax.AbstractSolver, y0: PyTree, ts: Array, mesh: Mesh
) -> PyTree:
    """The states at `ts`. They are zero at any time that the mesh does not reach."""
    y, unravel = ravel_pytree(y0)

    def step(k: Array, carry: tuple) -> tuple:
        t, y, saved, rows = carry
        live, stop = k < mesh.steps, ts[jnp.minimum(saved, ts.size - 1)]
        t1, arrives = _end(t, jnp.where(live, mesh.lengths[k], 0), stop)
        y = jnp.where(live, ravel_pytree(one_step(solver, terms, t, t1, unravel(y))[0])[0], y)
        rows = rows.at[jnp.where(live & arrives, saved, ts.size)].add(y, mode="drop")
        return t1, y, saved + (live & arrives), rows

    first = jnp.zeros_like(ts[0]), y, jnp.int32(0), jnp.zeros((ts.size, y.size), y.dtype)
    rows = _bounded_loop(step, first, _batch_max(mesh.steps), mesh.lengths.size)[-1]
    return jax.vmap(unravel)(rows)


def _bounded_loop(body: Callable, carry: tuple, count: Array, most: int) -> tuple:
    """`fori_loop(0, count, body, carry)`, for a traced count of at most `most`."""
    width = math.ceil(most ** (1 / _LEVELS))

    def level(span: int, start: Array, carry: tuple) -> tuple:
        if span == 1:
            return body(start, carry)
        part = lambda k, carry: level(span // width, k, carry)
        guarded = lambda carry, k: (jax.lax.cond(k < count, part, lambda _, c: c, k, carry), None)
        starts = start + span // width * jnp.arange(width, dtype=jnp.int32)
        return jax.lax.scan(jax.checkpoint(guarded, prevent_cse=False), carry, starts)[0]

    return level(width**_LEVELS, jnp.int32(0), carry)
