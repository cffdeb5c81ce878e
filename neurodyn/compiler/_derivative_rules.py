"""Tracing an equation's custom derivative rule, which JAX stores as a Python function.

A jaxpr of the rule can be compared and copied, as the function cannot.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..numerics import ClosedJaxpr
from ._interpreter import bind, is_inexact

# Custom rules are traced to this order of derivative, since the networks use Hessians.
RULE_ORDER = 2


class HoldsTracer(Exception):
    """A constant of the program is a tracer, which has no value to compare."""


class TracedRule(NamedTuple):
    """A Jacobian-vector product, or for `custom_vjp` a vector-Jacobian product.

    `closed` maps (*operands, *vectors) to (*outputs, *products). There is a vector or a product
    for each floating-point output, and for each floating-point operand after the constants.
    """

    closed: ClosedJaxpr
    constants: int
    """How many of the leading operands are values that the function closed over."""


def traced_rule(eqn: JaxprEqn) -> TracedRule | None:
    """The rule as a jaxpr, or None if differentiating the function raises an error."""
    product = _vjp if eqn.primitive.name == "custom_vjp_call" else _jvp
    # Evaluating a jaxpr resets `num_consts` to 0, so the true count is the least that JAX accepts.
    for constants in range(eqn.params.get("num_consts", 0), len(eqn.invars)):
        try:
            return TracedRule(_trace(eqn, product, constants), constants)
        except jax.errors.UnexpectedTracerError as error:
            raise HoldsTracer("a custom derivative rule closes over a traced value") from error
        except (TypeError, ValueError, RuntimeError):
            return None
        except Exception as error:
            if type(error).__name__ != "CustomVJPException":  # JAX does not export the class.
                raise
    return None


def _trace(eqn: JaxprEqn, product: Callable, constants: int) -> ClosedJaxpr:
    avals = [var.aval for var in eqn.invars]
    varied = [i for i, aval in enumerate(avals) if i >= constants and is_inexact(aval)]

    def rule(operands: list, vectors: list) -> tuple:
        def primal(*values: Array) -> tuple[list, list]:
            given = dict(enumerate(operands)) | dict(zip(varied, values, strict=True))
            outputs = bind(eqn, list(given.values()))
            return list(filter(is_inexact, outputs)), outputs

        return product(primal, [operands[i] for i in varied], vectors)

    results = [var.aval for var in eqn.outvars if is_inexact(var.aval)]
    return jax.make_jaxpr(rule)(avals, results if product is _vjp else [avals[i] for i in varied])


def _jvp(fn: Callable, primals: Sequence, tangents: Sequence) -> tuple:
    _, products, outputs = jax.jvp(fn, primals, tangents, has_aux=True)
    return outputs, products


def _vjp(fn: Callable, primals: Sequence, cotangents: Sequence) -> tuple:
    _, pull_back, outputs = jax.vjp(fn, *primals, has_aux=True)
    return outputs, pull_back(cotangents)
