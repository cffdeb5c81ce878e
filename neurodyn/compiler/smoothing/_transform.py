"""Evaluating a traced function with its kinks smoothed, by the plan of `_analysis.py`.

A value that depends on a kink is computed twice: smoothed, and exactly. The result and its
derivatives come from the smoothed value. Comparisons, indices and other discrete results come from
the exact one, so the smoothed function takes the same branches as the original.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..._types import Real
from ...numerics import ClosedJaxpr
from .._interpreter import bind, callee, interpret, scan_counts
from .._trial_points import bind_skipping_unsafe, skipping_unsafe
from ._analysis import EquationPlan, Plan, Trait, trait_union
from ._functions import soft_clip, soft_max, soft_norm, soft_reduce


class HalfClip(NamedTuple):
    """Records that sign·value = max(operand, bound), for a bound that does not depend on x.

    A following `min` or `max` of the other sign completes a clip, which is smoothed as a whole.
    """

    sign: int
    operand: Array
    bound: Array


class ValuePair(NamedTuple):
    """A variable's value in the smoothed function, and in the original."""

    smooth: Array
    exact: Array
    half_clip: HalfClip | None = None


def unsmoothed(array: Array) -> ValuePair:
    return ValuePair(array, array)


class Smoothing:
    """The interpreter's rule for smoothing with the parameter ε."""

    def __init__(self, epsilon: Real, probing: bool = False) -> None:
        """With `probing`, loops and callbacks are replaced as in `_trial_points.original`."""
        self.epsilon, self.probing = epsilon, probing
        self.bind = bind_skipping_unsafe if probing else bind

    def call(
        self,
        closed: ClosedJaxpr,
        plan: Plan,
        inputs: Sequence[ValuePair],
        consts: Sequence[ValuePair] | None = None,
    ) -> list[ValuePair]:
        rule = lambda eqn, values: self.rule(eqn, plan[id(eqn)], values)
        return interpret(
            closed,
            inputs,
            skipping_unsafe(rule, unsmoothed) if self.probing else rule,
            unsmoothed,
            consts,
        )

    def rule(
        self, eqn: JaxprEqn, planned: EquationPlan, inputs: list[ValuePair]
    ) -> list[ValuePair]:
        if Trait.KINKED not in trait_union(planned.inputs + planned.outputs):
            return list(map(unsmoothed, self.bind(eqn, [value.smooth for value in inputs])))
        if planned.inner is not None:
            if (body := callee(eqn)) is not None:
                return self.call(body, planned.inner, inputs)
            return self.scan(eqn, planned.inner, inputs)
        exact = self.bind(eqn, [_no_derivative(value.exact) for value in inputs])
        if Trait.KINKED not in trait_union(planned.outputs):
            return list(map(unsmoothed, exact))
        if planned.kink:
            smooth, half_clip = self.smooth_kink(eqn, planned, inputs)
            return [ValuePair(smooth.astype(exact[0].dtype), exact[0], half_clip)]
        smooth = self.bind(eqn, [value.smooth for value in inputs])
        triples = zip(smooth, exact, planned.outputs, strict=True)
        return [
            ValuePair(a, b) if Trait.KINKED in trait else unsmoothed(b) for a, b, trait in triples
        ]

    def smooth_kink(
        self, eqn: JaxprEqn, planned: EquationPlan, inputs: list[ValuePair]
    ) -> tuple[Array, HalfClip | None]:
        """The smooth replacement of a kink. A minimum is written as −max(−a, −b), with s = −1."""
        name, e = eqn.primitive.name, self.epsilon
        arrays = [jnp.asarray(value.smooth) for value in inputs]
        # ε² would underflow in half precision.
        arrays = [a if a.dtype.itemsize >= 4 else a.astype(jnp.float32) for a in arrays]
        a, varies = arrays[0], [Trait.VARIES in trait for trait in planned.inputs]
        s = -1 if name.endswith("min") else 1
        match name:
            case "abs":
                return soft_norm([a.real, a.imag] if jnp.iscomplexobj(a) else [a], e), None
            case "sqrt":
                return jnp.sqrt(a + e**2), None
            case "pow":
                return (a + e**2) ** inputs[1].smooth, None
            case "reduce_max" | "reduce_min":
                return s * soft_reduce(s * a, eqn.params["axes"], e), None
            case "clamp" if varies[0] or varies[2]:
                return -soft_max(-soft_max(arrays[1], a, e), -arrays[2], e), None
            case "clamp":
                return soft_clip(arrays[1], jnp.minimum(a, arrays[2]), arrays[2], e), None
            case "max" | "min" if all(varies):
                return s * soft_max(s * a, s * arrays[1], e), None
            case "max" | "min":
                u, c = (s * arrays[varies.index(flag)] for flag in (True, False))
                match inputs[varies.index(True)].half_clip:
                    case (sign, inner, bound) if sign == -s:
                        return s * soft_clip(-inner, c, jnp.maximum(-bound, c), e), None
                return s * soft_max(u, c, e), HalfClip(sign=s, operand=u, bound=c)
        # The only other kink is `hypot`.
        return soft_norm([jnp.asarray(v, jnp.result_type(*arrays)) for v in arrays], e), None

    def scan(self, eqn: JaxprEqn, plan: Plan, inputs: list[ValuePair]) -> list[ValuePair]:
        (fixed, carried), params = scan_counts(eqn), eqn.params
        pairs = lambda values: [(value.smooth, _no_derivative(value.exact)) for value in values]

        def body(carry: list, items: list) -> tuple[list, list]:
            values = inputs[:fixed] + [ValuePair(*pair) for pair in carry + items]
            outputs = pairs(self.call(params["jaxpr"], plan, values))
            return outputs[:carried], outputs[carried:]

        start, rows = pairs(inputs[fixed : fixed + carried]), pairs(inputs[fixed + carried :])
        options = dict(length=params["length"], reverse=params["reverse"])
        carry, stacked = jax.lax.scan(body, start, rows, **options)
        return [ValuePair(*pair) for pair in carry + stacked]


def _no_derivative(array: Array) -> Array:
    """Drop the derivative of an exact value, which can be NaN at a kink."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array
