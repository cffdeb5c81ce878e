"""A forward dataflow analysis that finds the kinks of a traced function, and plans their smoothing.

The abstract value of each variable is a set of `Trait`s. Value numbering identifies the two factors
of a product such as x·x or xᵀMx, so that its square root is recognised as a norm.
"""

import collections
import enum
import functools
import itertools
import operator
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr
from .._interpreter import (
    Atom,
    aval_of,
    bodies,
    callee,
    has_own_derivative,
    interpret,
    is_inexact,
    scan_counts,
)
from .._jax_functions import is_smooth_inside, library_call
from .._primitive_parameters import unknown_parameter
from .._rearrange import REARRANGEMENTS
from .._trial_points import is_unsafe_to_probe


class Trait(enum.Flag):
    """What is known of a value, as a function of x."""

    VARIES = enum.auto()
    """It has a derivative in x. Integers, comparisons and other step functions have none."""
    SQUARES = enum.auto()
    """It is a sum of squares, so its square root is a norm."""
    KINKED = enum.auto()
    """Its derivative passes through a kink that can be smoothed."""
    SWITCHED = enum.auto()
    """It depends on a branch, a sort, or a kink for which there is no smoothing rule."""
    UNSMOOTHABLE = enum.auto()
    """Its kinks are not smoothed, because the result would not converge to it as ε → 0."""


class EquationPlan(NamedTuple):
    """How to transform one equation."""

    inputs: list[Trait]
    outputs: list[Trait]
    kink: bool = False
    """Whether the equation itself is replaced by a smooth function."""
    inner: "Plan | None" = None
    """The plan for its body, if it is a call or a scan that must be transformed."""


Plan = dict[int, EquationPlan]
"""The plan for each equation of a jaxpr, by the equation's `id`."""


class _Fact(NamedTuple):
    """The abstract value of a variable."""

    trait: Trait
    number: int
    """Its value number, which is equal for values that are computed in the same way."""
    factors: frozenset[int]
    """The value numbers of its linear factors, including its own."""


CONSTANT = Trait(0)
# Larger constants are numbered by identity, and not by value.
_MAX_COMPARED_SIZE = 1000
_STEP_FUNCTIONS = {"sign", "floor", "ceil", "round", "argmax", "argmin"}
_STEP_FUNCTIONS |= {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_SWITCHES = _STEP_FUNCTIONS | {"rem", "sort", "top_k", "cummax", "cummin"}
_SWITCHES |= {"reduce_window_max", "reduce_window_min"}
_SUMS = {"reduce_sum", "cumsum", "convert_element_type", "copy", "real", *REARRANGEMENTS}
_SUMS |= {"gather", "dynamic_slice"}
_PRODUCTS = {"mul", "dot_general"}
_LINEAR = {"neg", "conj", "copy", "convert_element_type", "triangular_solve", "custom_linear_solve"}
_LINEAR |= {"transpose", "reshape", "squeeze", "broadcast_in_dim"}


def trait_union(traits: Sequence[Trait]) -> Trait:
    return functools.reduce(operator.or_, traits, CONSTANT)


def analyse(closed: ClosedJaxpr) -> tuple[Trait, Plan]:
    """The traits of the function's results, and the plan for smoothing it."""
    analysis = _Analysis()
    outputs, plan = analysis.call(closed, analysis.arguments(closed))
    return trait_union([fact.trait for fact in outputs]), plan


class _Analysis:
    """The interpreter's rule for the analysis, with its table of value numbers."""

    def __init__(self) -> None:
        self._count = itertools.count()
        self._numbers: dict[Hashable, int] = collections.defaultdict(lambda: next(self._count))

    def fact(self, trait: Trait, key: Hashable = None, factors: frozenset = frozenset()) -> _Fact:
        try:
            number = next(self._count) if key is None else self._numbers[key]
        except TypeError:  # A parameter that cannot be hashed.
            number = next(self._count)
        return _Fact(trait, number, factors | {number} if Trait.VARIES in trait else frozenset())

    def arguments(self, closed: ClosedJaxpr) -> list[_Fact]:
        return [
            self.fact(Trait.VARIES if is_inexact(v.aval) else CONSTANT) for v in closed.jaxpr.invars
        ]

    def call(self, closed: ClosedJaxpr, inputs: Sequence[_Fact]) -> tuple[list[_Fact], Plan]:
        plan: Plan = {}
        harmless = _harmless_abs(closed)

        def rule(eqn: JaxprEqn, facts: list[_Fact]) -> list[_Fact]:
            outputs, kink, inner = self.rule(eqn, facts, id(eqn) in harmless)
            plan[id(eqn)] = EquationPlan(
                inputs=[f.trait for f in facts],
                outputs=[f.trait for f in outputs],
                kink=kink,
                inner=inner,
            )
            return outputs

        return interpret(closed, inputs, rule, lambda v: self.fact(CONSTANT, _key(v))), plan

    def rule(
        self, eqn: JaxprEqn, facts: list[_Fact], harmless: bool
    ) -> tuple[list[_Fact], bool, Plan | None]:
        """The transfer function: the results, whether this is a kink, and its body's plan."""
        name, inputs = eqn.primitive.name, [fact.trait for fact in facts]
        found, kink, factors = trait_union(inputs) & ~Trait.SQUARES, False, frozenset()
        if name == "stop_gradient":
            found = CONSTANT
        elif Trait.VARIES in found and not is_smooth_inside(eqn):
            understood, hypot = unknown_parameter(eqn) is None, library_call(eqn) == "hypot"
            if understood and not hypot and (entered := self.enter(eqn, facts)) is not None:
                return entered[0], False, entered[1]
            kink = hypot or (not harmless and _is_kink(eqn, inputs))
            found |= Trait.KINKED if kink and understood else CONSTANT
            found |= Trait.SWITCHED if name in _SWITCHES or (kink and not understood) else CONSTANT
            found |= CONSTANT if hypot else self.opaque_trait(eqn)
            found |= Trait.SQUARES if _is_squares(eqn, facts) else CONSTANT
            kink, factors = kink and understood, _factors(name, facts)
        key = (name, tuple(eqn.params.items()), *(fact.number for fact in facts))
        step_trait = found & Trait.SWITCHED
        if name == "convert_element_type" and Trait.VARIES in found:
            step_trait |= Trait.SWITCHED
        traits = [
            found if is_inexact(v.aval) and name not in _STEP_FUNCTIONS else step_trait
            for v in eqn.outvars
        ]
        return [self.fact(trait, (key, i), factors) for i, trait in enumerate(traits)], kink, None

    def enter(self, eqn: JaxprEqn, facts: list[_Fact]) -> tuple[list[_Fact], Plan | None] | None:
        """The results of a call or a scan, and a plan if its body has anything to rewrite."""
        if eqn.primitive.name == "scan":
            return self.scan(eqn, facts)
        if (body := callee(eqn)) is None:
            return None
        if not has_own_derivative(eqn):
            return self.call(body, facts)
        unkinked = [fact._replace(trait=fact.trait & ~Trait.KINKED) for fact in facts]
        own = self.call(body, unkinked)[0]
        if any(Trait.KINKED in fact.trait for fact in own):
            # Smoothing inlines the body, and so drops the custom derivative. A body with a `while`
            # loop cannot be differentiated without it.
            return None if is_unsafe_to_probe(eqn) else self.call(body, facts)
        # A custom rule can give a nonzero derivative even to a step function.
        passed = trait_union([fact.trait for fact in facts]) & ~Trait.SQUARES
        pairs = zip(own, eqn.outvars, strict=True)
        return [
            f._replace(trait=f.trait | passed) if is_inexact(v.aval) else f for f, v in pairs
        ], None

    def scan(self, eqn: JaxprEqn, facts: list[_Fact]) -> tuple[list[_Fact], Plan]:
        """Iterate on the traits of the carries until they reach a fixed point."""
        fixed, carried = scan_counts(eqn)
        carry = [fact.trait & ~Trait.SQUARES for fact in facts[fixed : fixed + carried]]
        while True:
            inputs = [*facts[:fixed], *map(self.fact, carry), *facts[fixed + carried :]]
            outputs, plan = self.call(eqn.params["jaxpr"], inputs)
            grown = [(a | b.trait) & ~Trait.SQUARES for a, b in zip(carry, outputs, strict=False)]
            if grown == carry:
                return [self.fact(t) for t in carry + [f.trait for f in outputs[carried:]]], plan
            carry = grown

    def opaque_trait(self, eqn: JaxprEqn) -> Trait:
        """The trait due to a `cond`, a `while` or the like, whose kinks are not smoothed."""
        nested = [ClosedJaxpr(j, [None] * len(j.constvars)) for j in bodies(eqn)]
        inner = trait_union([f.trait for b in nested for f in self.call(b, self.arguments(b))[0]])
        return Trait.SWITCHED if inner & (Trait.KINKED | Trait.SWITCHED) else CONSTANT


def _key(constant: ArrayLike | None) -> Hashable:
    if constant is None:
        return None
    if isinstance(constant, jax.Array) or np.size(constant) > _MAX_COMPARED_SIZE:
        return id(constant)
    return np.shape(constant), np.asarray(constant).tobytes()


def literal(atom: Atom) -> float | None:
    """The value of an operand that is a real scalar literal."""
    if isinstance(atom, Literal) and not jnp.ndim(atom.val) and not jnp.iscomplexobj(atom.val):
        return float(atom.val)
    return None


def _exponent(eqn: JaxprEqn) -> float | None:
    if eqn.primitive.name == "pow":
        return literal(eqn.invars[1])
    return {"square": 2, "sqrt": 0.5, "integer_pow": eqn.params.get("y")}.get(eqn.primitive.name)


def _harmless_abs(closed: ClosedJaxpr) -> set[int]:
    """Each `abs` that needs no smoothing, as in |u|², or at a pole, as in log|u| or 1/|u|."""
    exposed = {v for v in closed.jaxpr.outvars if not isinstance(v, Literal)}
    for eqn in closed.jaxpr.eqns:
        name, exponent = eqn.primitive.name, _exponent(eqn) or 1
        hides = name == "log" or name in _STEP_FUNCTIONS or exponent == 2 or exponent < 0
        read = [] if hides else eqn.invars[:1] if name == "div" else eqn.invars
        exposed.update(v for v in read if not isinstance(v, Literal))
    eqns = closed.jaxpr.eqns
    return {id(e) for e in eqns if e.primitive.name == "abs" and e.outvars[0] not in exposed}


def _is_kink(eqn: JaxprEqn, inputs: list[Trait]) -> bool:
    name = eqn.primitive.name
    if name in ("max", "min"):
        neutral = -jnp.inf if name == "max" else jnp.inf
        return not jnp.iscomplexobj(eqn.outvars[0].aval) and neutral not in map(literal, eqn.invars)
    if name in ("reduce_max", "reduce_min"):
        return aval_of(eqn.invars[0]).size > aval_of(eqn.outvars[0]).size
    if 0 < (_exponent(eqn) or 1) < 1:
        return Trait.SQUARES in inputs[0] and not jnp.iscomplexobj(eqn.outvars[0].aval)
    return name in ("abs", "clamp")


def _is_squares(eqn: JaxprEqn, facts: list[_Fact]) -> bool:
    name, squares = eqn.primitive.name, [Trait.SQUARES in fact.trait for fact in facts]
    fixed = [Trait.VARIES not in fact.trait for fact in facts]
    if (exponent := _exponent(eqn)) is not None:
        return exponent == 2
    if name in _PRODUCTS:
        # x·x and xᵀMx are sums of squares. x·y is not.
        return bool(facts[0].factors & facts[1].factors) or all(map(operator.or_, squares, fixed))
    if name == "div":
        return squares[0] and fixed[1]
    if name == "add":
        return all(s or literal(atom) == 0 for s, atom in zip(squares, eqn.invars, strict=True))
    return name in _SUMS and any(squares)


def _factors(name: str, facts: list[_Fact]) -> frozenset[int]:
    if name in _PRODUCTS or name in _LINEAR:
        return frozenset().union(*(fact.factors for fact in facts))
    if name in ("add", "sub"):
        return facts[0].factors & facts[1].factors
    return facts[0].factors if name == "div" else frozenset()
