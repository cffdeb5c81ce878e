"""Replacing `sinc` by its closed form sin(πx)/(πx), for proofs and circuits.

JAX 0.12 computes it by argument reduction and a polynomial. That is more accurate near its zeros,
but cannot be written as an elementary formula. The replacement must precede differentiation.
"""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..numerics import ClosedJaxpr
from ._interpreter import aval_of, bind, callee, contains_equation, has_own_derivative, interpret
from ._jax_functions import library_call

_enabled = contextvars.ContextVar("closed forms", default=False)


@contextlib.contextmanager
def closed_forms() -> Iterator[None]:
    """A context in which `with_closed_forms` makes the replacement."""
    token = _enabled.set(True)
    try:
        yield
    finally:
        _enabled.reset(token)


def with_closed_forms(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The jaxpr with `sinc` replaced, if a proof or a circuit is being built; else as it is."""
    if not (_enabled.get() and any(contains_equation(eqn, _is_sinc) for eqn in closed.eqns)):
        return closed
    return jax.make_jaxpr(lambda *args: interpret(closed, args, _rule))(*closed.in_avals)


def _is_sinc(eqn: JaxprEqn) -> bool:
    """Parts of the derivative of `sinc` carry the same name, so the body is compared too."""
    if library_call(eqn) != "sinc" or len(eqn.invars) != 1:
        return False
    (fresh,) = jax.make_jaxpr(lambda x: jnp.sinc(x))(eqn.invars[0].aval).eqns
    return str(callee(eqn)) == str(callee(fresh))


def _rule(eqn: JaxprEqn, args: list[Array]) -> list[Array]:
    if _is_sinc(eqn):
        return [_sinc(jnp.asarray(args[0], aval_of(eqn.outvars[0]).dtype))]
    if (body := callee(eqn)) is not None and not has_own_derivative(eqn):
        return interpret(body, args, _rule)
    return bind(eqn, args)


def _sinc(x: Array) -> Array:
    angle = np.pi * jnp.where(x == 0, 1, x)
    return jnp.where(x == 0, 1, jnp.sin(angle) / angle)
