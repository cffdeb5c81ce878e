"""Finding the kinks in a traced function, and rounding them off."""

import enum
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params
from jaxtyping import Array, PyTree

from ._arrays import by_precision
from ._interpreter import bind, callee, interpret, scan_counts
from ._rearrange import REARRANGEMENTS


class Trait(enum.Flag):
    """What is known of a value, as a function of x."""

    VARIES = enum.auto()
    SQUARES = enum.auto()
    """A sum of squares, whose root is a norm."""
    POSITIVE = enum.auto()
    """A sum of exponentials, of which `logsumexp` takes a harmless `abs`."""
    KINKED = enum.auto()
    SWITCHED = enum.auto()
    """It passes through a branch, a sort or a rounding, which no rule here can smooth."""


_CONSTANT = Trait(0)
_SHAPES = Trait.SQUARES | Trait.POSITIVE
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min"}
_SWITCHES = {"sign", "floor", "ceil", "round", "rem", "sort", "top_k", "cummax", "cummin"}
_SWITCHES |= {"argmax", "argmin", "lt", "le", "gt", "ge", "lt_to", "le_to"}
_SUMS = {"reduce_sum", "cumsum", "convert_element_type", "copy", "real", *REARRANGEMENTS}
# These are smooth, though they are written with abs, max and where.
_SMOOTH_CALLS = {"logaddexp", "logaddexp2", "softplus", "log_sigmoid", "sinc", "xlogy", "_ndtr"}


def traits(fn: Callable, x: PyTree) -> Trait:
    closed = jax.make_jaxpr(fn)(x)
    return _union(_traits(closed, [Trait.VARIES] * len(closed.in_avals)))


def _union(found: Sequence[Trait]) -> Trait:
    return functools.reduce(operator.or_, found, _CONSTANT)


def _traits(closed: ClosedJaxpr, inputs: Sequence[Trait]) -> list[Trait]:
    return interpret(closed, inputs, _trait_rule, lambda _: _CONSTANT)


def _trait_rule(eqn: JaxprEqn, inputs: list[Trait]) -> list[Trait]:
    name, count = eqn.primitive.name, len(eqn.outvars)
    found = _union(inputs) & ~_SHAPES
    if not found or name == "stop_gradient":
        return [_CONSTANT] * count
    if _called(eqn) in _SMOOTH_CALLS:
        return [found] * count
    if _called(eqn) == "hypot":
        return [found | Trait.KINKED]
    if (body := callee(eqn)) is not None:
        return _traits(body, inputs)
    for jaxpr in jaxprs_in_params(eqn.params):
        body = ClosedJaxpr(jaxpr, [None] * len(jaxpr.constvars))
        inner = _union(_traits(body, [Trait.VARIES] * len(jaxpr.invars))) & ~_SHAPES
        if Trait.KINKED in inner and name != "scan":
            inner = inner & ~Trait.KINKED | Trait.SWITCHED
        found |= inner
    if name == "exp" or (name in (*_SUMS, "abs") and all(Trait.POSITIVE in t for t in inputs)):
        return [found | Trait.POSITIVE] * count
    if name in _KINKS or (_is_root(eqn) and Trait.SQUARES in inputs[0]):
        found |= Trait.KINKED
    if name in _SWITCHES:
        found |= Trait.SWITCHED
    return [found | Trait.SQUARES if _is_squares(eqn, inputs) else found] * count


def _called(eqn: JaxprEqn) -> str | None:
    body = callee(eqn)
    return None if body is None else eqn.params.get("name", body.jaxpr.debug_info.func_name)


def _literal(atom: Any) -> Any:
    return float(atom.val) if isinstance(atom, Literal) and not jnp.ndim(atom.val) else None


def _is_root(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    return name == "sqrt" or (name == "pow" and _literal(eqn.invars[1]) == 0.5)


def _is_squares(eqn: JaxprEqn, inputs: list[Trait]) -> bool:
    name, squares = eqn.primitive.name, [Trait.SQUARES in trait for trait in inputs]
    if name in ("square", "integer_pow", "pow"):
        return (_literal(eqn.invars[1]) if name == "pow" else eqn.params.get("y", 2)) == 2
    if name in ("mul", "dot_general") and all(inputs):
        return name == "dot_general" or eqn.invars[0] is eqn.invars[1]
    if name in ("mul", "dot_general", "div"):
        return any(squares) and not all(inputs)
    if name == "add":
        return all(s or _literal(atom) == 0 for s, atom in zip(squares, eqn.invars, strict=True))
    return name in _SUMS and any(squares)


def soft_max(a: Array, b: Any, epsilon: Any) -> Array:
    """(a + b + √((a − b)² + ε²))/2, written so that it neither cancels nor minds an infinite b."""
    far = by_precision(1e100, 1e15)
    gap = jnp.where(a > b, a - b, b - a)
    gap = jnp.where(gap > far, far, gap)
    return jnp.where(a > b, a, b) + epsilon**2 / (2 * (jnp.sqrt(gap**2 + epsilon**2) + gap))


def _soft_reduce(values: Array, axes: Sequence[int], epsilon: Any) -> Array:
    """Pairs, then pairs of pairs. Unlike log-sum-exp, this lets a solver feel a kink coming."""
    values = jnp.moveaxis(values, tuple(axes), tuple(range(len(axes))))
    values = values.reshape(-1, *values.shape[len(axes) :])
    while (half := len(values) // 2) > 0:
        paired = soft_max(values[:half], values[half : 2 * half], epsilon)
        values = jnp.concatenate([paired, values[2 * half :]])
    return values[0]


class _Value(NamedTuple):
    array: Any
    trait: Trait


def smoothed(fn: Callable, x: PyTree, epsilon: Any) -> PyTree:
    """`fn(x)` with every kink in x rounded over a width ε. Kinks in the data are left alone."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(x)
    inputs = [_Value(leaf, Trait.VARIES) for leaf in jax.tree.leaves(x)]
    outputs = _Smoother(epsilon).call(closed, inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), [out.array for out in outputs])


class _Smoother:
    def __init__(self, epsilon: Any) -> None:
        self.epsilon = epsilon

    def call(self, closed: ClosedJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
        return interpret(closed, inputs, self.rule, lambda array: _Value(array, _CONSTANT))

    def rule(self, eqn: JaxprEqn, inputs: list[_Value]) -> list[_Value]:
        arrays = [value.array for value in inputs]
        before = [value.trait & ~Trait.KINKED for value in inputs]
        after = _trait_rule(eqn, before)
        dtype: Any = getattr(eqn.outvars[0].aval, "dtype", None)
        body, named = callee(eqn), _called(eqn)
        if body is not None and named != "hypot" and Trait.KINKED in _union(after):
            # A custom derivative rule is dropped with the kink that it was written for.
            return self.call(body, inputs)
        if Trait.KINKED not in _union(after):
            results = bind(eqn, arrays)
        elif eqn.primitive.name == "scan":
            results = self.scan(eqn, arrays, before)
        elif jnp.issubdtype(dtype, jnp.floating) and not jnp.iscomplexobj(arrays[0]):
            results = [self.round_off(eqn, arrays).astype(dtype)]
        else:
            results = bind(eqn, arrays)
        return [_Value(*pair) for pair in zip(results, after, strict=True)]

    def round_off(self, eqn: JaxprEqn, arrays: list) -> Array:
        e, a = self.epsilon, arrays[0]
        match eqn.primitive.name:
            case "abs":
                return jnp.sqrt(a**2 + e**2)
            case "sqrt" | "pow":
                return jnp.sqrt(a + e**2)
            case "max":
                return soft_max(a, arrays[1], e)
            case "min":
                return -soft_max(-a, -arrays[1], e)
            case "clamp":
                return -soft_max(-soft_max(arrays[1], a, e), -arrays[2], e)
            case "reduce_max":
                return _soft_reduce(a, eqn.params["axes"], e)
            case "reduce_min":
                return -_soft_reduce(-a, eqn.params["axes"], e)
        return jnp.sqrt(a**2 + arrays[1] ** 2 + e**2)  # hypot

    def scan(self, eqn: JaxprEqn, arrays: list, known: list[Trait]) -> list:
        (fixed, carried), params = scan_counts(eqn), eqn.params
        end = fixed + carried
        known = known[:fixed] + [Trait.VARIES] * (end - fixed) + known[end:]

        def step(carry: list, items: list) -> tuple[list, list]:
            inputs = list(map(_Value, arrays[:fixed] + carry + items, known))
            outputs = [value.array for value in self.call(params["jaxpr"], inputs)]
            return outputs[: end - fixed], outputs[end - fixed :]

        options = dict(length=params["length"], reverse=params["reverse"])
        carry, stacked = jax.lax.scan(step, arrays[fixed:end], arrays[end:], **options)
        return carry + stacked
