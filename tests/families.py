"""Hundreds of seeded problems of one shape, each in its own units, run as one native kernel.

A rule that matters for one start in fifty shows in such a batch, at the cost of one compilation.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from disguises import disguise

import neurodyn as nd
from neurodyn.batching import map_rows
from neurodyn.problems.optimality import KINDS


def each(fn, *columns):
    """`fn` of each row of these arrays, which are first rounded to JAX's precision."""
    rows = jax.tree.map(lambda a: np.asarray(a, jax.dtypes.canonicalize_dtype(float)), columns)
    return map_rows(_unpacked, (fn,), rows, 64)


def _unpacked(fn, row):
    return fn(*row)


def stacked(rows):
    return jax.tree.map(lambda *parts: np.stack(parts), *rows)


def disguises(rng, count, size, strength=0.5):
    """Float32 has the digits only for weaker ones."""
    strength *= 1 if jax.config.jax_enable_x64 else 0.4
    rows = stacked(disguise(rng, size, strength) for _ in range(count))
    return jax.tree.map(lambda a: a.astype(jax.dtypes.canonicalize_dtype(float)), rows)


def in_units(d, objective, eq=None, ineq=None, bounds=None):
    """The problem in x, for functions and bounds of z."""
    return nd.Problem(
        lambda x: d.a * objective(d.z(x)) + d.b,
        eq and (lambda x: d.p * eq(d.z(x))),
        ineq and (lambda x: d.q[0] * ineq(d.z(x))),
        bounds and tuple(d.x(np.array(side, float)) for side in bounds),
    )


class Ends(NamedTuple):
    x: np.ndarray
    objective: np.ndarray
    status: np.ndarray
    kind: np.ndarray


@functools.cache
def _solver(pose):
    def solve(*row):
        result = nd.solve(*pose(*row), max_steps=3_000)
        return result.x, result.objective, result.status_code, result.kind_code

    return solve


def solve_each(pose, *columns):
    """`pose` takes a row, and gives a problem or a network, and its start."""
    x, objective, status, kind = each(_solver(pose), *columns)
    return Ends(x, objective, np.array(nd.STATUSES)[status], np.array(KINDS)[kind])
