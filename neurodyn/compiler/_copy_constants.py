"""Giving a jaxpr its own copies of its constants, before it is cached.

A jaxpr shares memory with the user's NumPy arrays, so a later write to one would change the jaxpr.
An array that JAX converts, as from float64 to float32, has the opposite fault: JAX reuses the
converted values for as long as any jaxpr refers to them, so every new trace would miss the write.
"""

from collections.abc import Iterator, Sequence
from typing import overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import Array

from ..numerics import ClosedJaxpr, is_traced
from ._derivative_rules import RULE_ORDER, TracedRule, traced_rule
from ._interpreter import AnyArray, Atom, callee, contains_equation, is_inexact
from ._jax_functions import library_call

_CUSTOM = ("custom_jvp_call", "custom_vjp_call")


@overload
def copied_array(value: np.ndarray) -> np.ndarray: ...
@overload
def copied_array(value: Array) -> AnyArray: ...
def copied_array(value: AnyArray) -> AnyArray:
    """A copy on the host. Even a JAX array may share the memory of a NumPy one."""
    if is_traced(value) or jnp.issubdtype(value.dtype, jax.dtypes.extended):
        return value
    # JAX's subclass of ndarray records a weak type.
    return np.array(value, subok=True)


def with_copied_constants(closed: ClosedJaxpr, order: int = RULE_ORDER) -> ClosedJaxpr:
    """A deep copy, which includes nested jaxprs, and custom derivative rules up to this order."""
    copies = [value if value is None else copied_array(value) for value in closed.consts]
    return ClosedJaxpr(jaxpr_with_copied_constants(closed.jaxpr, order), copies)


def _parameter(item: object, order: int) -> object:
    if isinstance(item, ClosedJaxpr):
        return with_copied_constants(item, order)
    if isinstance(item, Jaxpr):
        return jaxpr_with_copied_constants(item, order)
    if type(item) is tuple:
        return tuple(_parameter(part, order) for part in item)
    return item


def _atom(atom: Atom) -> Atom:
    if isinstance(atom, Literal) and isinstance(atom.val, np.ndarray):
        return Literal(copied_array(atom.val), atom.aval)
    return atom


def jaxpr_with_copied_constants(jaxpr: Jaxpr, order: int = RULE_ORDER) -> Jaxpr:
    """The same for an open jaxpr, whose constants are literals or lie in nested jaxprs."""
    eqns = [_equation(eqn, order) for eqn in jaxpr.eqns]
    return jaxpr.replace(eqns=eqns, outvars=list(map(_atom, jaxpr.outvars)))


def _equation(eqn: JaxprEqn, order: int) -> JaxprEqn:
    eqn = eqn.replace(invars=list(map(_atom, eqn.invars)))
    if _is_jax_function(eqn):
        return eqn
    if (rule := _rule_with_arrays(eqn, order)) is not None:
        closed = with_copied_constants(rule.closed, order - 1)
        eqn = _with_rule(eqn, TracedRule(closed, rule.constants))
    return eqn.replace(params={k: _parameter(v, order) for k, v in eqn.params.items()})


def _is_jax_function(eqn: JaxprEqn) -> bool:
    """Library functions read no user's array, and JAX caches their jaxprs by identity."""
    return library_call(eqn) is not None and not getattr(callee(eqn), "consts", ())


def _rule_with_arrays(eqn: JaxprEqn, order: int) -> TracedRule | None:
    """The equation's custom derivative rule, if it has one that closes over an array."""
    if not order or eqn.primitive.name not in _CUSTOM or _is_jax_function(eqn):
        return None
    if (rule := traced_rule(eqn)) is None:
        return None

    def has_arrays(inner: JaxprEqn) -> bool:
        return bool(getattr(callee(inner), "consts", ()) or _rule_with_arrays(inner, order - 1))

    nested = any(contains_equation(inner, has_arrays) for inner in rule.closed.eqns)
    return rule if rule.closed.consts or nested else None


def _with_rule(eqn: JaxprEqn, rule: TracedRule) -> JaxprEqn:
    """The equation, with this trace in place of the user's Python rule."""
    operands = [var.aval for var in eqn.invars]
    results = [var.aval for var in eqn.outvars]
    # JAX keeps the functions below, so they must not close over the old equation.
    primal = jaxpr_as_fun(with_copied_constants(eqn.params["call_jaxpr"], 0))
    is_forward = eqn.primitive.name == "custom_jvp_call"

    def zeros(avals: Sequence) -> list:
        return [jnp.zeros(aval.shape, aval.dtype) for aval in avals]

    def evaluate(args: Sequence, vectors: Sequence) -> tuple[list[Array], Iterator[Array]]:
        # A rule is never given the function's constants, so their values do not matter.
        inputs = (*zeros(operands[: rule.constants]), *args, *filter(is_inexact, vectors))
        values = jaxpr_as_fun(rule.closed)(*inputs)
        return values[: len(results)], iter(values[len(results) :])

    def jvp(args: Sequence, tangents: Sequence) -> tuple:
        outputs, products = evaluate(args, tangents)
        no_tangent = lambda aval: np.zeros(aval.shape, jax.dtypes.float0)
        return outputs, [next(products) if is_inexact(r) else no_tangent(r) for r in results]

    def forward(*args: Array) -> tuple:
        return evaluate(args, zeros(results))[0], args

    def backward(args: Sequence, cotangents: Sequence) -> tuple:
        products = evaluate(args, cotangents)[1]
        return tuple(next(products) if is_inexact(arg) else None for arg in args)

    def call(*values: Array) -> list:
        constants, args = values[: rule.constants], values[rule.constants :]
        body = lambda *args: primal(*constants, *args)
        if is_forward:
            (fn := jax.custom_jvp(body)).defjvp(jvp)
        else:
            (fn := jax.custom_vjp(body)).defvjp(forward, backward)
        return fn(*args)

    traced = jax.make_jaxpr(call)(*operands).jaxpr
    (new,) = traced.eqns
    outer: dict[object, Atom] = dict(zip(traced.invars, eqn.invars, strict=True))
    return eqn.replace(invars=[outer[var] for var in new.invars], params=new.params)
