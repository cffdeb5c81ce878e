"""A jaxpr interpreter that is generic in the kind of value, and some queries built on it.

`interpret` calls a rule for each equation. With a rule on arrays it evaluates or rewrites the
function, with one on graph nodes it lowers it, and with one on flags it is a dataflow analysis.
"""

import functools
import weakref
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, jaxprs_in_params
from jax.typing import ArrayLike
from jaxtyping import Array

from ..numerics import ClosedJaxpr
from ._axes import Axes, over_axes

T = TypeVar("T")
Rule = Callable[[JaxprEqn, list[T]], Sequence[T]]
"""Maps an equation and the values of its operands to the values of its results."""
Atom = Var | Literal
AnyArray = Array | np.ndarray

# Primitives that only call another jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}
# From JAX 0.11 some functions, such as `searchsorted`, stay whole in a trace, as a "hijax"
# primitive with a derivative rule of its own.
_HIJAX = "call_hi_primitive"
_expansions: dict[int, ClosedJaxpr] = {}
# The primitive of `_native_call.py`.
NATIVE_CALL = "native_call"
# Primitives that index, and which of their operands are the indices.
_INDICES = {
    "gather": slice(1, 2),
    "scatter": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
}


def shaped(aval: AbstractValue) -> ShapedArray:
    """The abstract value of an array. Tokens and references are refused."""
    if not isinstance(aval, ShapedArray):
        raise TypeError(f"{aval} is not the type of an array")
    return aval


def aval_of(atom: Atom) -> ShapedArray:
    """The shape and dtype of an equation's operand or result."""
    return shaped(atom.aval)


def is_inexact(value: object) -> bool:
    """Whether an array, or an abstract value, is of a floating-point or complex type."""
    dtype = getattr(value, "dtype", None)
    return dtype is not None and jnp.issubdtype(dtype, jnp.inexact)


def selected(items: Sequence, mask: Sequence[bool], wanted: bool = True) -> tuple:
    """The items whose flag is `wanted`."""
    return tuple(item for item, flag in zip(items, mask, strict=True) if flag == wanted)


def merged(mask: Sequence[bool], if_true: Sequence, if_false: Sequence) -> list:
    """The inverse of `selected`."""
    sides = iter(if_false), iter(if_true)
    return [next(sides[flag]) for flag in mask]


def callee(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """The body of a nested `jit`, a checkpoint, a custom derivative rule or a hijax primitive."""
    if eqn.primitive.name == _HIJAX:
        return _expansion(eqn)
    if eqn.primitive.name == NATIVE_CALL:
        types = tuple(var.aval for var in eqn.invars)
        return _mapped(eqn.params["body"], eqn.params["axes"], types)
    body = eqn.params.get(_CALLS.get(eqn.primitive.name, ""))
    return body if body is None or isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


@functools.lru_cache(maxsize=16)
def _mapped(body: ClosedJaxpr, axes: Axes, types: tuple[AbstractValue, ...]) -> ClosedJaxpr:
    return jax.make_jaxpr(over_axes(jaxpr_as_fun(body), axes))(*types) if axes else body


def _expansion(eqn: JaxprEqn) -> ClosedJaxpr:
    """A hijax primitive in ordinary primitives. Cached, since callers know equations by `id`."""
    (primitive,) = eqn.params.values()
    if id(primitive) not in _expansions:
        traced = jax.jit(lambda *args: bind(eqn, args)).trace(*(v.aval for v in eqn.invars))
        _expansions[id(primitive)] = traced.lojax.jaxpr
        weakref.finalize(primitive, _expansions.pop, id(primitive), None)
    return _expansions[id(primitive)]


def bodies(eqn: JaxprEqn) -> list[Jaxpr]:
    """Every jaxpr that is nested directly in the equation."""
    if eqn.primitive.name == _HIJAX:
        return [_expansion(eqn).jaxpr]
    return list(jaxprs_in_params(eqn.params))


def has_own_derivative(eqn: JaxprEqn) -> bool:
    """Whether the equation is differentiated by a custom rule, and not through its body."""
    return eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call", _HIJAX)


def contains_equation(eqn: JaxprEqn, test: Callable[[JaxprEqn], object]) -> bool:
    """Whether the equation, or any that is nested in it, passes the test."""
    nested = (inner for jaxpr in bodies(eqn) for inner in jaxpr.eqns)
    return bool(test(eqn)) or any(contains_equation(inner, test) for inner in nested)


def interpret(
    closed: ClosedJaxpr,
    args: Sequence[T],
    rule: Rule[T],
    lift: Callable[..., T] = lambda v: v,
    consts: Sequence[T] | None = None,
) -> list[T]:
    """Evaluate a jaxpr, with `rule` for each live equation and `lift` for each constant.

    `consts`, if given, replace the values that the jaxpr closes over, and are not lifted.
    """
    jaxpr, given = closed.jaxpr, map(lift, closed.consts) if consts is None else consts
    env = dict(zip(jaxpr.constvars, given, strict=True))
    env.update(zip(jaxpr.invars, args, strict=True))

    def read(atom: Atom) -> T:
        return lift(atom.val) if isinstance(atom, Literal) else env[atom]

    # Dead code elimination, so that an unused operation needs no rule.
    live = {v for v in jaxpr.outvars if not isinstance(v, Literal)}
    needed = []
    for eqn in reversed(jaxpr.eqns):
        if live.intersection(eqn.outvars):
            needed.append(eqn)
            live.update(v for v in eqn.invars if not isinstance(v, Literal))
    for eqn in reversed(needed):
        env.update(zip(eqn.outvars, rule(eqn, [read(v) for v in eqn.invars]), strict=True))
    return [read(v) for v in jaxpr.outvars]


def bind(eqn: JaxprEqn, values: Sequence[ArrayLike]) -> list[Array]:
    """Evaluate one equation as JAX would."""
    result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """A scan's numbers of constants and of carries, from the shapes: JAX's parameters vary."""
    body = eqn.params["jaxpr"]

    def unstacked(outer: Sequence[Atom], inner: Sequence[ShapedArray]) -> int:
        return sum(aval_of(v).ndim == aval.ndim for v, aval in zip(outer, inner, strict=True))

    carried = unstacked(eqn.outvars, body.out_avals)
    return unstacked(eqn.invars, body.in_avals) - carried, carried


def _is_integer(var: Atom) -> bool:
    return getattr(getattr(var.aval, "dtype", None), "kind", None) in ("b", "i", "u")


def index_constants(closed: ClosedJaxpr) -> set[int]:
    """The positions of the closed-over values from which integer operations make an index."""
    found: set[int] = set()

    def rule(eqn: JaxprEqn, sources: list[frozenset[int]]) -> list[frozenset[int]]:
        if (body := callee(eqn)) is not None:
            return interpret(body, sources, rule, lambda _: frozenset())
        if (operands := _INDICES.get(eqn.primitive.name.partition("-")[0])) is not None:
            found.update(*sources[operands])
        return [frozenset().union(*sources) if _is_integer(v) else frozenset() for v in eqn.outvars]

    given = [frozenset([i] * _is_integer(v)) for i, v in enumerate(closed.jaxpr.constvars)]
    if any(given):
        interpret(closed, [frozenset()] * len(closed.in_avals), rule, lambda _: frozenset(), given)
    return found
