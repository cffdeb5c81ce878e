"""The jaxpr interpreter. A table of rules makes it a smoother or a lowering to scalars."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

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
    if eqn.primitive.name not in _CALLS:
        return None
    body = eqn.params[_CALLS[eqn.primitive.name]]
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def interpret(
    closed: ClosedJaxpr, args: Sequence[Any], rule: Rule, lift: Callable[[Any], Any] = lambda v: v
) -> list[Any]:
    """Evaluate a jaxpr, with `rule` for each equation and `lift` for each constant."""
    jaxpr = closed.jaxpr
    env = dict(zip(jaxpr.constvars, map(lift, closed.consts), strict=True))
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
