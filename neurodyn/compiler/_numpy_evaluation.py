"""Evaluating a jaxpr on concrete arrays, with NumPy wherever it has the same semantics as JAX.

Compiling a whole function, only to check it at a few points, would take seconds. Here only the
remaining primitives are compiled, one at a time, and JAX caches those.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from ..numerics import ClosedJaxpr
from ._interpreter import AnyArray, aval_of, bind, callee, interpret
from ._primitive_parameters import unknown_parameter
from ._rearrange import REARRANGEMENTS

_SAME_NAME = "add abs sign floor ceil sqrt exp expm1 log log1p sin cos tan sinh cosh tanh square"
_RENAMED = (
    "add_any:add sub:subtract mul:multiply neg:negative max:maximum min:minimum lt:less gt:greater "
    "le:less_equal ge:greater_equal eq:equal ne:not_equal and:bitwise_and or:bitwise_or not:invert "
    "is_finite:isfinite copy:asarray stop_gradient:asarray"
)
_ELEMENTWISE = {name: getattr(np, name) for name in _SAME_NAME.split()}
_ELEMENTWISE |= {a: getattr(np, b) for a, b in (pair.split(":") for pair in _RENAMED.split())}
_REDUCTIONS = {"reduce_sum": np.sum, "reduce_and": np.bitwise_and.reduce}
_REDUCTIONS |= {"reduce_or": np.bitwise_or.reduce}


def _numpy_function(eqn: JaxprEqn) -> Callable[..., Sequence] | None:
    """The equation as a NumPy function, or None if it must be left to JAX."""
    name, params = eqn.primitive.name, eqn.params
    avals = [v.aval for v in (*eqn.invars, *eqn.outvars)]
    kinds = [getattr(getattr(aval, "dtype", None), "kind", "?") for aval in avals]
    if unknown_parameter(eqn) or not set(kinds) <= set("biuf"):
        return None
    if name in REARRANGEMENTS:
        return functools.partial(REARRANGEMENTS[name], **params)
    if name in _ELEMENTWISE:
        return lambda *args: [_ELEMENTWISE[name](*args)]
    if name in _REDUCTIONS:
        return lambda a: [_REDUCTIONS[name](a, tuple(params["axes"]))]
    match name:
        case "optimization_barrier":
            return lambda *args: args
        case "select_n" if kinds[0] == "b" and len(eqn.invars) == 3:
            return lambda which, no, yes: [np.where(which, yes, no)]
        case "convert_element_type" if kinds[0] != "f" or kinds[1] in "bf":
            return lambda a: [a]
        case "div" if kinds[0] == "f":
            return lambda a, b: [a / b]
        case "integer_pow" if kinds[0] == "f":
            return lambda a: [a ** params["y"]]
        case "iota":
            return lambda: [np.indices(params["shape"])[params["dimension"]]]
    return None


def on_host(
    closed: ClosedJaxpr,
) -> Callable[[Sequence, Sequence], list[AnyArray]]:
    """The jaxpr as a function of its closed-over values and its arguments.

    The jaxpr is interpreted once, into a flat list of calls on numbered registers.
    """
    calls: list[tuple[Callable, list[int], list[int]]] = []
    constants: dict[int, AnyArray] = {}
    size = 0

    def registers(count: int) -> list[int]:
        nonlocal size
        size += count
        return list(range(size - count, size))

    def lift(value: AnyArray) -> int:
        constants[register := registers(1)[0]] = value
        return register

    def rule(eqn: JaxprEqn, args: list[int]) -> list[int]:
        if (body := callee(eqn)) is not None and not unknown_parameter(eqn):
            return interpret(body, args, rule, lift)
        results = registers(len(eqn.outvars))
        calls.append((_evaluator(eqn), args, results))
        return results

    given = registers(len(closed.consts) + len(closed.in_avals))
    outputs = interpret(
        closed, given[len(closed.consts) :], rule, lift, given[: len(closed.consts)]
    )

    def run(consts: Sequence, args: Sequence) -> list[AnyArray]:
        env = constants | dict(zip(given, [*consts, *args], strict=True))
        for call, reads, writes in calls:
            env.update(zip(writes, call([env[i] for i in reads]), strict=True))
        return [env[i] for i in outputs]

    return run


def _evaluator(eqn: JaxprEqn) -> Callable[[list], Sequence[AnyArray]]:
    if (function := _numpy_function(eqn)) is None:
        return functools.partial(bind, eqn)
    before, after = ([aval_of(v).dtype for v in side] for side in (eqn.invars, eqn.outvars))
    typed = lambda values, types: [
        np.asarray(v).astype(t, copy=False) for v, t in zip(values, types, strict=True)
    ]
    return lambda args: typed(function(*typed(args, before)), after)
