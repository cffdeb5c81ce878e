"""Finding the kinks in a traced function, and planning which to round."""

import collections
import enum
import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from ..numerics import ClosedJaxpr
from ._interpreter import bodies, callee, has_own_derivative, interpret, scan_counts
from ._jax_functions import is_smooth_inside, library_call
from ._primitive_parameters import unknown_parameter
from ._rearrange import REARRANGEMENTS
from ._trial_points import is_unruly


class Trait(enum.Flag):
    """What is known of a value, as a function of x."""

    VARIES = enum.auto()
    """It has a slope. A count, a comparison or a rounded number has none."""
    SQUARES = enum.auto()
    """A sum of squares, whose root is a norm."""
    KINKED = enum.auto()
    """Its slope passes through a kink that can be rounded."""
    SWITCHED = enum.auto()
    """It passes through a branch, a sort or a kink that no rule here can smooth."""
    SHARP = enum.auto()
    """It has kinks that must stay, since rounding them would change it by more than their width."""


class Step(NamedTuple):
    """What to do with one equation. `inner` is the plan for a body that must be entered."""

    inputs: list[Trait]
    outputs: list[Trait]
    kink: bool = False
    inner: "Plan | None" = None


Plan = dict[int, Step]
"""By the `id` of each equation."""


class _Fact(NamedTuple):
    trait: Trait
    number: int
    """The same for values that are computed in the same way."""
    factors: frozenset[int]
    """The numbers of the values that it is proportional to, its own included."""


CONSTANT = Trait(0)
_STEPS = {"sign", "floor", "ceil", "round", "argmax", "argmin"}
_STEPS |= {"lt", "le", "gt", "ge", "lt_to", "le_to"}
_SWITCHES = _STEPS | {"rem", "sort", "top_k", "cummax", "cummin"}
_SWITCHES |= {"reduce_window_max", "reduce_window_min"}
_SUMS = {"reduce_sum", "cumsum", "convert_element_type", "copy", "real", *REARRANGEMENTS}
_SUMS |= {"gather", "dynamic_slice"}
_PRODUCTS = {"mul", "dot_general"}
_LINEAR = {"neg", "conj", "copy", "convert_element_type", "triangular_solve", "custom_linear_solve"}
_LINEAR |= {"transpose", "reshape", "squeeze", "broadcast_in_dim"}


def union(traits: Sequence[Trait]) -> Trait:
    return functools.reduce(operator.or_, traits, CONSTANT)


def survey(closed: ClosedJaxpr) -> tuple[Trait, Plan]:
    """The traits of the function's results, and how to round it."""
    surveyor = _Surveyor()
    outputs, plan = surveyor.call(closed, surveyor.arguments(closed))
    return union([fact.trait for fact in outputs]), plan


class _Surveyor:
    def __init__(self) -> None:
        self._count = itertools.count()
        self._numbers: dict[Any, int] = collections.defaultdict(lambda: next(self._count))

    def fact(self, trait: Trait, key: Any = None, factors: frozenset = frozenset()) -> _Fact:
        try:
            number = next(self._count) if key is None else self._numbers[key]
        except TypeError:  # A parameter that cannot be hashed.
            number = next(self._count)
        return _Fact(trait, number, factors | {number} if Trait.VARIES in trait else frozenset())

    def arguments(self, closed: ClosedJaxpr) -> list[_Fact]:
        return [
            self.fact(Trait.VARIES if _is_inexact(v) else CONSTANT) for v in closed.jaxpr.invars
        ]

    def call(self, closed: ClosedJaxpr, inputs: Sequence[_Fact]) -> tuple[list[_Fact], Plan]:
        plan: Plan = {}
        hidden = _hidden_kinks(closed)

        def rule(eqn: JaxprEqn, facts: list[_Fact]) -> list[_Fact]:
            outputs, kink, inner = self.rule(eqn, facts, id(eqn) in hidden)
            plan[id(eqn)] = Step([f.trait for f in facts], [f.trait for f in outputs], kink, inner)
            return outputs

        return interpret(closed, inputs, rule, lambda v: self.fact(CONSTANT, _key(v))), plan

    def rule(
        self, eqn: JaxprEqn, facts: list[_Fact], hidden: bool
    ) -> tuple[list[_Fact], bool, Plan | None]:
        name, inputs = eqn.primitive.name, [fact.trait for fact in facts]
        found, kink, factors = union(inputs) & ~Trait.SQUARES, False, frozenset()
        if name == "stop_gradient":
            found = CONSTANT
        elif Trait.VARIES in found and not is_smooth_inside(eqn):
            understood, hypot = unknown_parameter(eqn) is None, library_call(eqn) == "hypot"
            if understood and not hypot and (entered := self.enter(eqn, facts)) is not None:
                return entered[0], False, entered[1]
            kink = hypot or (not hidden and _is_kink(eqn, inputs))
            found |= Trait.KINKED if kink and understood else CONSTANT
            found |= Trait.SWITCHED if name in _SWITCHES or (kink and not understood) else CONSTANT
            found |= CONSTANT if hypot else self.sealed(eqn)
            found |= Trait.SQUARES if _is_squares(eqn, facts) else CONSTANT
            kink, factors = kink and understood, _factors(name, facts)
        key = (name, tuple(eqn.params.items()), *(fact.number for fact in facts))
        flat = found & Trait.SWITCHED
        if name == "convert_element_type" and Trait.VARIES in found:
            flat |= Trait.SWITCHED
        traits = [found if _is_inexact(v) and name not in _STEPS else flat for v in eqn.outvars]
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
            # The rule is dropped with the kink that it was written for. A loop would need it.
            return None if is_unruly(eqn) else self.call(body, facts)
        # The rule may give a slope even to a step.
        passed = union([fact.trait for fact in facts]) & ~Trait.SQUARES
        pairs = zip(own, eqn.outvars, strict=True)
        return [f._replace(trait=f.trait | passed) if _is_inexact(v) else f for f, v in pairs], None

    def scan(self, eqn: JaxprEqn, facts: list[_Fact]) -> tuple[list[_Fact], Plan]:
        fixed, carried = scan_counts(eqn)
        carry = [fact.trait & ~Trait.SQUARES for fact in facts[fixed : fixed + carried]]
        while True:
            inputs = [*facts[:fixed], *map(self.fact, carry), *facts[fixed + carried :]]
            outputs, plan = self.call(eqn.params["jaxpr"], inputs)
            grown = [(a | b.trait) & ~Trait.SQUARES for a, b in zip(carry, outputs, strict=False)]
            if grown == carry:
                return [self.fact(t) for t in carry + [f.trait for f in outputs[carried:]]], plan
            carry = grown

    def sealed(self, eqn: JaxprEqn) -> Trait:
        """What is inside a branch, a loop or the like, where nothing is rounded."""
        nested = [ClosedJaxpr(j, [None] * len(j.constvars)) for j in bodies(eqn)]
        inner = union([f.trait for b in nested for f in self.call(b, self.arguments(b))[0]])
        return Trait.SWITCHED if inner & (Trait.KINKED | Trait.SWITCHED) else CONSTANT


def _is_inexact(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _key(constant: Any) -> Any:
    if constant is None:
        return None
    if isinstance(constant, jax.Array) or np.size(constant) > 1000:
        return id(constant)
    return np.shape(constant), np.asarray(constant).tobytes()


def literal(atom: Any) -> float | None:
    real = isinstance(atom, Literal) and not jnp.ndim(atom.val) and not jnp.iscomplexobj(atom.val)
    return float(atom.val) if real else None


def _exponent(eqn: JaxprEqn) -> float | None:
    if eqn.primitive.name == "pow":
        return literal(eqn.invars[1])
    return {"square": 2, "sqrt": 0.5, "integer_pow": eqn.params.get("y")}.get(eqn.primitive.name)


def _hidden_kinks(closed: ClosedJaxpr) -> set[int]:
    """Each `abs` that is only squared, which is smooth, or that only makes a pole, as in log|u|."""
    shown = {v for v in closed.jaxpr.outvars if not isinstance(v, Literal)}
    for eqn in closed.jaxpr.eqns:
        name, exponent = eqn.primitive.name, _exponent(eqn) or 1
        hides = name == "log" or name in _STEPS or exponent == 2 or exponent < 0
        read = [] if hides else eqn.invars[:1] if name == "div" else eqn.invars
        shown.update(v for v in read if not isinstance(v, Literal))
    eqns = closed.jaxpr.eqns
    return {id(e) for e in eqns if e.primitive.name == "abs" and e.outvars[0] not in shown}


def _is_kink(eqn: JaxprEqn, inputs: list[Trait]) -> bool:
    name = eqn.primitive.name
    if name in ("max", "min"):
        neutral = -jnp.inf if name == "max" else jnp.inf
        return not jnp.iscomplexobj(eqn.outvars[0].aval) and neutral not in map(literal, eqn.invars)
    if name in ("reduce_max", "reduce_min"):
        before, after = (v.aval.size for v in (eqn.invars[0], eqn.outvars[0]))  # pyright: ignore
        return before > after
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
