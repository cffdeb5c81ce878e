"""The jaxpr interpreter. A table of rules makes it a smoother or a lowering to scalars."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]

# Primitives that only call another jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}


def callee(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """The body of a nested `jit`, a checkpoint or a custom derivative rule."""
    body = eqn.params.get(_CALLS.get(eqn.primitive.name, ""))
    return body if body is None or isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def has_own_derivative(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call")


def holds(eqn: JaxprEqn, test: Callable[[JaxprEqn], Any]) -> bool:
    """Whether the equation, or any that is nested in it, passes the test."""
    nested = (inner for jaxpr in jaxprs_in_params(eqn.params) for inner in jaxpr.eqns)
    return bool(test(eqn)) or any(holds(inner, test) for inner in nested)


def interpret(
    closed: ClosedJaxpr,
    args: Sequence[Any],
    rule: Rule,
    lift: Callable[[Any], Any] = lambda v: v,
    consts: Sequence[Any] | None = None,
) -> list[Any]:
    """Evaluate a jaxpr, with `rule` for each equation and `lift` for each constant.

    `consts`, if given, take the place of the values that it closes over, and are not lifted.
    """
    jaxpr, given = closed.jaxpr, map(lift, closed.consts) if consts is None else consts
    env = dict(zip(jaxpr.constvars, given, strict=True))
    env.update(zip(jaxpr.invars, args, strict=True))

    def read(atom: Any) -> Any:
        return lift(atom.val) if isinstance(atom, Literal) else env[atom]

    # Dead equations are skipped, so that they need no rule.
    live = {v for v in jaxpr.outvars if not isinstance(v, Literal)}
    needed = []
    for eqn in reversed(jaxpr.eqns):
        if live.intersection(eqn.outvars):
            needed.append(eqn)
            live.update(v for v in eqn.invars if not isinstance(v, Literal))
    for eqn in reversed(needed):
        env.update(zip(eqn.outvars, rule(eqn, [read(v) for v in eqn.invars]), strict=True))
    return [read(v) for v in jaxpr.outvars]


def bind(eqn: JaxprEqn, values: Sequence[Any]) -> list[Any]:
    """Evaluate one equation as JAX would."""
    result = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
    return list(result) if eqn.primitive.multiple_results else [result]


def scan_counts(eqn: JaxprEqn) -> tuple[int, int]:
    """A scan's numbers of constants and of carries, from the shapes: JAX's parameters vary."""
    body = eqn.params["jaxpr"]

    def unstacked(outer: Any, inner: Any) -> int:
        return sum(v.aval.ndim == aval.ndim for v, aval in zip(outer, inner, strict=True))

    carried = unstacked(eqn.outvars, body.out_avals)
    return unstacked(eqn.invars, body.in_avals) - carried, carried


def reaches_output(closed: ClosedJaxpr, marked: Sequence[bool]) -> bool:
    """Whether any marked input can affect an output."""

    def rule(eqn: JaxprEqn, flags: list[bool]) -> list[bool]:
        if (body := callee(eqn)) is not None:
            return interpret(body, flags, rule, lambda _: False)
        return [any(flags)] * len(eqn.outvars)

    return any(interpret(closed, marked, rule, lambda _: False))
