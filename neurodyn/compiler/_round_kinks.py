"""Evaluating a traced function with its kinks rounded off, by the plan that `survey` made.

A value behind a kink is computed twice. Its slope comes from the rounded one. Every count,
comparison and index is taken from the sharp one, so that each choice is the original's.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..numerics import ClosedJaxpr
from ._find_kinks import Plan, Step, Trait, union
from ._interpreter import bind, callee, interpret, scan_counts
from ._soft_kinks import soft_clip, soft_max, soft_norm, soft_reduce
from ._trial_points import tame_bind, tamed


class Value(NamedTuple):
    soft: Any
    sharp: Any
    floor: tuple[int, Any, Any] | None = None
    """(s, u, c), if s times this value is max(u, c) for a constant c: one half of a clip."""


def plain(array: Any) -> Value:
    return Value(array, array)


class Rounding:
    def __init__(self, epsilon: Any, probing: bool = False) -> None:
        """With `probing`, loops and callbacks are replaced as `_probe.original` replaces them."""
        self.epsilon, self.probing = epsilon, probing
        self.bind = tame_bind if probing else bind

    def call(
        self, closed: ClosedJaxpr, plan: Plan, inputs: Sequence[Value], consts: Any = None
    ) -> list[Value]:
        rule = lambda eqn, values: self.rule(eqn, plan[id(eqn)], values)
        return interpret(
            closed, inputs, tamed(rule, plain) if self.probing else rule, plain, consts
        )

    def rule(self, eqn: JaxprEqn, step: Step, inputs: list[Value]) -> list[Value]:
        if Trait.KINKED not in union(step.inputs + step.outputs):
            return list(map(plain, self.bind(eqn, [value.soft for value in inputs])))
        if step.inner is not None:
            if (body := callee(eqn)) is not None:
                return self.call(body, step.inner, inputs)
            return self.scan(eqn, step.inner, inputs)
        sharp = self.bind(eqn, [_still(value.sharp) for value in inputs])
        if Trait.KINKED not in union(step.outputs):
            return list(map(plain, sharp))
        if step.kink:
            soft, floor = self.round_off(eqn, step, inputs)
            return [Value(soft.astype(sharp[0].dtype), sharp[0], floor)]
        soft = self.bind(eqn, [value.soft for value in inputs])
        triples = zip(soft, sharp, step.outputs, strict=True)
        return [Value(a, b) if Trait.KINKED in trait else plain(b) for a, b, trait in triples]

    def round_off(self, eqn: JaxprEqn, step: Step, inputs: list[Value]) -> tuple[Array, Any]:
        name, e = eqn.primitive.name, self.epsilon
        arrays = [jnp.asarray(value.soft) for value in inputs]
        # ε² would vanish in half precision.
        arrays = [a if a.dtype.itemsize >= 4 else a.astype(jnp.float32) for a in arrays]
        a, moves = arrays[0], [Trait.VARIES in trait for trait in step.inputs]
        s = -1 if name.endswith("min") else 1
        match name:
            case "abs":
                return soft_norm([a.real, a.imag] if jnp.iscomplexobj(a) else [a], e), None
            case "sqrt":
                return jnp.sqrt(a + e**2), None
            case "pow":
                return (a + e**2) ** inputs[1].soft, None
            case "reduce_max" | "reduce_min":
                return s * soft_reduce(s * a, eqn.params["axes"], e), None
            case "clamp" if moves[0] or moves[2]:
                return -soft_max(-soft_max(arrays[1], a, e), -arrays[2], e), None
            case "clamp":
                return soft_clip(arrays[1], jnp.minimum(a, arrays[2]), arrays[2], e), None
            case "max" | "min" if all(moves):
                return s * soft_max(s * a, s * arrays[1], e), None
            case "max" | "min":
                u, c = (s * arrays[moves.index(flag)] for flag in (True, False))
                match inputs[moves.index(True)].floor:
                    case (sign, inner, bound) if sign == -s:
                        return s * soft_clip(-inner, c, jnp.maximum(-bound, c), e), None
                return s * soft_max(u, c, e), (s, u, c)
        return soft_norm([jnp.asarray(v, jnp.result_type(*arrays)) for v in arrays], e), None

    def scan(self, eqn: JaxprEqn, plan: Plan, inputs: list[Value]) -> list[Value]:
        (fixed, carried), params = scan_counts(eqn), eqn.params
        pairs = lambda values: [(value.soft, _still(value.sharp)) for value in values]

        def step(carry: list, items: list) -> tuple[list, list]:
            values = inputs[:fixed] + [Value(*pair) for pair in carry + items]
            outputs = pairs(self.call(params["jaxpr"], plan, values))
            return outputs[:carried], outputs[carried:]

        start, rows = pairs(inputs[fixed : fixed + carried]), pairs(inputs[fixed + carried :])
        options = dict(length=params["length"], reverse=params["reverse"])
        carry, stacked = jax.lax.scan(step, start, rows, **options)
        return [Value(*pair) for pair in carry + stacked]


def _still(array: Any) -> Any:
    """With no slope, which on a kink might be NaN."""
    return jax.lax.stop_gradient(array) if isinstance(array, jax.Array) else array
