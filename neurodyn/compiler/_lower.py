"""Lowering a traced function to a graph of scalars, and checking the graph against it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from ..numerics._arrays import is_traced
from . import _trial_points
from ._graph import CannotLower, Graph
from ._interpreter import has_own_derivative, holds
from ._numpy_rules import on_host
from ._scalar_rules import ScalarRules


@dataclass(frozen=True)
class Lowered:
    """A function as a graph. `params` are the traced arrays that it closed over."""

    graph: Graph
    outputs: tuple[int, ...]
    params: tuple[tuple[Any, int], ...]
    original: ClosedJaxpr

    @property
    def size(self) -> int:
        return sum(bool(self.graph.nodes[i].args) for i in self.graph.needed(self.outputs))

    def function(self) -> Callable[[Sequence[Any]], tuple]:
        """From every scalar of the arguments, in order, to every scalar of the result."""

        def param(position: int) -> Any:
            array, index = self.params[position]
            value = jnp.ravel(array)[index]
            return value if value.dtype == bool else value.astype(self.graph.dtype)

        run, fixed = self.graph.function(self.outputs, param)
        if not any(holds(eqn, _steers_derivatives) for eqn in self.original.eqns):
            return lambda inputs: run(fixed, inputs)
        steered = jax.custom_jvp(lambda fixed, inputs, traced: run(fixed, inputs))

        @steered.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple:
            values = steered(*primals)
            slopes = jax.jvp(self._by_arrays, primals[1:], tangents[1:])[1]
            none = np.zeros((), jax.dtypes.float0)
            pairs = zip(values, slopes, strict=True)
            return values, tuple(none if v.dtype == bool else slope for v, slope in pairs)

        traced = [c for c in self.original.consts if is_traced(c)]
        return lambda inputs: steered(fixed, tuple(inputs), traced)

    def _by_arrays(self, inputs: Sequence[Any], traced: Sequence[Any]) -> tuple:
        scalars, given = iter(inputs), iter(traced)
        avals: list[Any] = self.original.in_avals
        args = [jnp.array([next(scalars) for _ in range(a.size)], a.dtype) for a in avals]
        args = [arg.reshape(aval.shape) for arg, aval in zip(args, avals, strict=True)]
        consts = [next(given) if is_traced(c) else c for c in self.original.consts]
        results = jaxpr_as_fun(ClosedJaxpr(self.original.jaxpr, consts))(*args)
        return tuple(v for array in results for v in jnp.ravel(array).astype(self.graph.dtype))


def _steers_derivatives(eqn: JaxprEqn) -> bool:
    """The graph holds values alone, and both sides of a branch, so its derivative would differ."""
    return has_own_derivative(eqn) or eqn.primitive.name in ("stop_gradient", "cond")


def lower(
    fn: Callable, *examples: Any, limit: int = 20_000, most: float = np.inf, exact: bool = True
) -> Lowered:
    """Lower `fn` for arguments shaped like `examples`, or raise `CannotLower`.

    Args:
        fn: A function of arrays.
        examples: Its arguments, which may be traced.
        limit: The most nodes to build.
        most: The most operations that the result may need.
        exact: If false, values are taken to be finite, float32 to be as good as float64, and
            integers of 32 bits not to overflow. The caller must then check the result itself.
    """
    closed, rules = jax.make_jaxpr(fn)(*examples), ScalarRules(limit, exact)
    inputs, count = [], 0
    for aval in closed.in_avals:
        shape = aval.shape  # pyright: ignore[reportAttributeAccessIssue]
        inputs.append(rules.leaves("input", count, shape))
        count += inputs[-1].size
    nodes = (node for array in rules.call(closed, inputs) for node in array.ravel())
    outputs = tuple(rules.graph.finish(nodes))
    lowered = Lowered(rules.graph, outputs, tuple(rules.params), closed)
    if lowered.size > most:
        raise CannotLower(f"more than {most:,} scalar operations")
    if exact:
        try:
            with _trial_points.concretely():
                agrees = _agrees(lowered)
        except Exception as error:  # Whatever the cause, a graph is not used unchecked.
            raise CannotLower("a function that cannot be checked") from error
        if not agrees:
            raise CannotLower("a function whose scalar form gives other values")
    return lowered


def _agrees(lowered: Lowered) -> bool:
    closed, eps = lowered.original, float(np.finfo(lowered.graph.dtype).eps)
    points, run = list(_trial_points.points(closed)), on_host(closed)
    place = {id(const): i for i, const in enumerate(closed.consts)}

    def param(position: int) -> np.ndarray:
        array, index = lowered.params[position]
        return np.array([np.ravel(consts[place[id(array)]])[index] for consts, _ in points])

    inputs = np.stack([_trial_points.flattened(args) for _, args in points], 1)
    values = lowered.graph.evaluate(lowered.outputs, list(inputs), param)
    table = np.array([np.broadcast_to(values[i], len(points)) for i in lowered.outputs], float)
    for (consts, args), found in zip(points, table.T, strict=False):
        expected = _trial_points.flattened(run(consts, args))
        size = np.where(np.isfinite(expected), np.abs(expected), 0)
        allowance = eps**0.5 * size + 100 * eps * size.max()
        if _trial_points.within(found, expected, allowance).all():
            continue
        nearby = [
            _trial_points.flattened(run(consts, moved))
            for moved in _trial_points.nudged(args, 100 * eps)
        ]
        if not _trial_points.within(
            found, expected, allowance + 30 * _trial_points.spread(expected, nearby)
        ).all():
            return False
    return True
