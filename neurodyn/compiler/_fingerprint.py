"""A hashable description of a jaxpr, equal for two traces only if they compute the same thing."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..numerics._jaxpr import ClosedJaxpr
from ._interpreter import bind, callee, has_own_derivative

# Custom derivative rules are compared to this order, since the networks use Hessians.
_RULE_ORDER = 2


class HoldsTracer(Exception):
    """A constant of the program is a tracer, which has no value to compare."""


class Fingerprint:
    """`of(item)` describes a jaxpr, an array, a primitive's parameter, or a tuple of those."""

    def __init__(self) -> None:
        self._host_arrays: list[tuple[np.ndarray, Hashable]] = []
        self._described: dict[tuple[Jaxpr, int], Hashable] = {}

    def arrays_unchanged(self) -> bool:
        """A jaxpr shares memory with the NumPy arrays in it, and their owner may write to them."""
        return all(_digest(array) == digest for array, digest in self._host_arrays)

    def of(self, item: Any, order: int = _RULE_ORDER) -> Hashable:
        if isinstance(item, ClosedJaxpr):
            return self.equations(item.jaxpr, order), self.of(item.consts)
        if isinstance(item, Jaxpr):
            return self.equations(item, order)
        if isinstance(item, tuple | list):
            return tuple(self.of(part, order) for part in item)
        if isinstance(item, jax.core.Tracer):
            raise HoldsTracer("a custom derivative rule or a nested jit closes over a traced value")
        if isinstance(item, jax.Array) or (hasattr(item, "__array__") and np.ndim(item)):
            digest = _digest(item)
            if not isinstance(item, jax.Array):
                self._host_arrays.append((item, digest))
            return digest
        if isinstance(item, float | complex | np.generic | np.ndarray):
            # As bytes, NaN equals itself and −0 differs from 0.
            return np.asarray(item).tobytes()
        return item

    def equations(self, jaxpr: Jaxpr, order: int = _RULE_ORDER) -> Hashable:
        """The program without the values that it closes over. Variables are numbered in order."""
        if (jaxpr, order) in self._described:
            return self._described[jaxpr, order]
        numbers: dict[Any, int] = {}

        def atom(var: Any) -> Hashable:
            if isinstance(var, Literal):
                return var.aval, self.of(var.val)
            return numbers.setdefault(var, len(numbers))

        parts: list[Hashable] = [(atom(v), v.aval) for v in (*jaxpr.constvars, *jaxpr.invars)]
        for eqn in jaxpr.eqns:
            operands = tuple(map(atom, (*eqn.invars, *eqn.outvars)))
            parts.append((eqn.primitive.name, self._parameters(eqn, order), operands))
        self._described[jaxpr, order] = found = (*parts, tuple(map(atom, jaxpr.outvars)))
        return found

    def _parameters(self, eqn: JaxprEqn, order: int) -> Hashable:
        # These primitives hold Python functions, which are new objects in every trace.
        if has_own_derivative(eqn):
            rule = self.of(_derivative_rule(eqn), order - 1) if order else None
            return self.of(callee(eqn), 0), rule
        if eqn.primitive.name == "custom_vmap_call":
            return self.of(eqn.params["call"], order)
        return self.of(sorted(eqn.params.items()), order)


def _digest(array: Any) -> Hashable:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    values = np.asarray(jax.random.key_data(array) if is_key else array)
    return array.dtype, values.shape, hashlib.sha256(values.tobytes()).digest()


def _derivative_rule(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """The trace of an equation's custom derivative, or None if it refuses to be differentiated."""
    avals: list[Any] = [var.aval for var in eqn.invars]
    inexact = lambda value: jnp.issubdtype(value.dtype, jnp.inexact)
    first = eqn.params.get("num_consts", 0)
    varied = [i for i, aval in enumerate(avals) if i >= first and inexact(aval)]

    def with_mode(mode: Callable, *args: Any) -> Any:
        def primal(*values: Any) -> list:
            given = dict(enumerate(args)) | dict(zip(varied, values, strict=True))
            return list(filter(inexact, bind(eqn, list(given.values()))))

        return mode(primal, tuple(args[i] for i in varied))

    for mode in (_reverse, _forward):
        try:
            return jax.make_jaxpr(lambda *args, mode=mode: with_mode(mode, *args))(*avals)
        except jax.errors.UnexpectedTracerError as error:
            raise HoldsTracer("a custom derivative rule closes over a traced value") from error
        except (TypeError, ValueError, RuntimeError):
            # A rule may support one mode only, or none. Using it then raises the same error.
            continue
    return None


def _reverse(fn: Callable, primals: tuple) -> Any:
    values, pull_back = jax.vjp(fn, *primals)
    return values, pull_back(values)


def _forward(fn: Callable, primals: tuple) -> Any:
    return jax.jvp(fn, primals, primals)
