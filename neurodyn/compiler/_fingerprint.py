"""A hashable key for a jaxpr, equal for two traces only if they compute the same function.

Variables are numbered in order of appearance, so the comparison is up to renaming. Arrays are
compared by a digest of their bytes, and custom derivative rules by their own traces.
"""

import hashlib
from collections.abc import Collection, Hashable

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from ..numerics import ClosedJaxpr
from ._derivative_rules import RULE_ORDER, HoldsTracer, traced_rule
from ._interpreter import AnyArray, Atom, callee, has_own_derivative


class Fingerprint:
    """`of(item)` describes a jaxpr, an array, a primitive's parameter, or a tuple of those."""

    def __init__(self, unlisted: Collection[Var] = ()) -> None:
        """The `unlisted` inputs appear in a description only where they are used."""
        self._unlisted = unlisted
        self._described: dict[tuple[Jaxpr, int], Hashable] = {}

    def of(self, item: object, order: int = RULE_ORDER) -> Hashable:
        if isinstance(item, ClosedJaxpr):
            return self.equations(item.jaxpr, order), self.of(item.consts)
        if isinstance(item, Jaxpr):
            return self.equations(item, order)
        if isinstance(item, tuple | list):
            return tuple(self.of(part, order) for part in item)
        if isinstance(item, jax.core.Tracer):
            raise HoldsTracer("a custom derivative rule or a nested jit closes over a traced value")
        if isinstance(item, jax.Array):
            return _digest(item)
        if hasattr(item, "__array__") and (array := np.asarray(item)).ndim:
            return _digest(array)
        if isinstance(item, float | complex | np.generic | np.ndarray):
            # As bytes, NaN equals itself and −0 differs from 0.
            return np.asarray(item).tobytes()
        return item

    def equations(self, jaxpr: Jaxpr, order: int = RULE_ORDER) -> Hashable:
        """The program without the values that it closes over. Variables are numbered in order."""
        if (jaxpr, order) in self._described:
            return self._described[jaxpr, order]
        numbers: dict[Var, int] = {}

        def atom(var: Atom) -> Hashable:
            if isinstance(var, Literal):
                return var.aval, self.of(var.val)
            return numbers.setdefault(var, len(numbers))

        inputs = (v for v in (*jaxpr.constvars, *jaxpr.invars) if v not in self._unlisted)
        parts: list[Hashable] = [(atom(v), v.aval) for v in inputs]
        for eqn in jaxpr.eqns:
            operands = tuple(map(atom, (*eqn.invars, *eqn.outvars)))
            parts.append((eqn.primitive.name, self._parameters(eqn, order), operands))
        self._described[jaxpr, order] = found = (*parts, tuple(map(atom, jaxpr.outvars)))
        return found

    def _parameters(self, eqn: JaxprEqn, order: int) -> Hashable:
        # These primitives hold Python functions, which are new objects in every trace.
        if has_own_derivative(eqn):
            rule = self.of(traced_rule(eqn), order - 1) if order else None
            return self.of(callee(eqn), 0), rule
        if eqn.primitive.name == "custom_vmap_call":
            return self.of(eqn.params["call"], order)
        return self.of(sorted(eqn.params.items()), order)


def _digest(array: AnyArray) -> Hashable:
    is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    values = np.asarray(jax.random.key_data(array) if is_key else array)
    return array.dtype, values.shape, hashlib.sha256(values.tobytes()).digest()
