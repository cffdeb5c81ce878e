"""Analyses and transformations that must see inside a function that calls external ones.

Smoothing, for example, must find each `abs` in the user's code, and a driver sees none of it.
So the whole function is made an external one, whose body is filled in once the user's is known. An
analysis of it is put as a question, as in `_assumptions.py`. A transformation of it is one more
external function, which is transformed and compiled after each edit.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar, cast

import jax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun
from jaxtyping import Array

from ..._types import Real
from ...numerics import ClosedJaxpr, is_traced
from .._axes import over_axes
from .._fingerprint import Fingerprint
from .._interpreter import (
    bind,
    bodies,
    callee,
    has_own_derivative,
    interpret,
    merged,
    selected,
    shaped,
)
from ._assumptions import ask
from ._functions import Environment, ExternalFunction, Types
from ._primitive import EXTERNAL, call_external

T = TypeVar("T", bound=Hashable)


def _externals(eqns: Sequence[JaxprEqn]) -> set[ExternalFunction]:
    @functools.cache
    def inside(jaxpr: Jaxpr) -> set[ExternalFunction]:
        return among(jaxpr.eqns)

    def among(eqns: Sequence[JaxprEqn]) -> set[ExternalFunction]:
        own = {eqn.params["function"] for eqn in eqns if eqn.primitive is EXTERNAL}
        return own.union(*(inside(body) for eqn in eqns for body in bodies(eqn)))

    return among(eqns)


def calls_external(closed: ClosedJaxpr) -> bool:
    return bool(_externals(closed.eqns))


@dataclass(frozen=True)
class _Outlined(ExternalFunction):
    """A jaxpr. Its arguments are the tracers that the jaxpr closed over, and then its inputs."""

    closed: ClosedJaxpr = field(compare=False)
    """With None for each of those tracers."""
    fingerprint: Hashable = field(hash=False)
    """Two are equal if their fingerprints are. It is too long to hash at every lookup."""
    signature: tuple[Types, Types]
    needed: tuple[int, ...]
    """The numbers of the declared functions that it calls."""

    @property
    def types(self) -> tuple[Types, Types]:
        return self.signature

    @property
    def numbers(self) -> tuple[int, ...]:
        return self.needed

    def evaluate(self, environment: Environment, args: Sequence[Array]) -> Sequence[Array]:
        def rule(eqn: JaxprEqn, values: list[Array]) -> Sequence[Array]:
            if eqn.primitive is EXTERNAL:
                fn = lambda *own: environment.call(eqn.params["function"], own)
                return over_axes(fn, eqn.params["axes"])(*values)
            if not _externals([eqn]):
                return bind(eqn, values)
            if (body := callee(eqn)) is None or has_own_derivative(eqn):
                # Inlining would drop a loop or a derivative rule. The program is compiled whole.
                raise NotImplementedError(f"an external function inside {eqn.primitive.name}")
            return interpret(body, values, rule)

        was_tracer = [value is None for value in self.closed.consts]
        tracers, inputs = args[: sum(was_tracer)], args[sum(was_tracer) :]
        consts = merged(was_tracer, tracers, selected(self.closed.consts, was_tracer, False))
        return interpret(self.closed, inputs, rule, consts=consts)


def _type_of(value: Array) -> ShapedArray:
    return ShapedArray((aval := shaped(jax.typeof(value))).shape, aval.dtype)


def _outlined(closed: ClosedJaxpr) -> tuple[_Outlined, list[Array]]:
    """The external function, and the tracers that are its first arguments."""
    tracers = list(filter(is_traced, closed.consts))
    consts = [None if is_traced(value) else value for value in closed.consts]
    blank, fingerprint = ClosedJaxpr(closed.jaxpr, consts), Fingerprint()
    key = fingerprint.equations(blank.jaxpr), fingerprint.of(consts)
    arguments = (*map(_type_of, tracers), *map(shaped, closed.in_avals))
    numbers = {number for function in _externals(closed.eqns) for number in function.numbers}
    types = arguments, tuple(map(shaped, closed.out_avals))
    return _Outlined(blank, key, types, tuple(sorted(numbers))), tracers


def _closed_over(fn: Callable, first: Sequence[Array], rest: Sequence) -> ClosedJaxpr:
    """The jaxpr of `fn(*first, *rest)`, as a function of `rest`."""
    return jax.make_jaxpr(lambda *rest: fn(*first, *rest))(*rest)


def _analysis_of_last(closed: ClosedJaxpr, analysis: Callable[[ClosedJaxpr], T], count: int) -> T:
    """The analysis of a jaxpr as a function of its last `count` inputs.

    The others are data, which an analysis expects as closed-over values. They must be tracers, so
    that the answer holds for any data. The outer trace is made only to supply those.
    """
    data, inputs = closed.in_avals[:-count], closed.in_avals[-count:]
    answers = []

    def with_tracers(data: Sequence[Array]) -> None:
        answers.append(analysis(_closed_over(jaxpr_as_fun(closed), data, inputs)))

    jax.make_jaxpr(with_tracers)(data)
    return answers[0]


def analysed(analysis: Callable[[ClosedJaxpr], T], closed: ClosedJaxpr) -> T:
    """`analysis(closed)`, for a jaxpr that may call external functions."""
    if not calls_external(closed):
        return analysis(closed)
    return cast(T, ask(_analysis_of_last, _outlined(closed)[0], analysis, len(closed.in_avals)))


@dataclass(frozen=True)
class _Transformed(ExternalFunction):
    """Its arguments are those of the original, and then the transformation's own."""

    transformation: Callable[..., Sequence[Array]]
    original: _Outlined
    parameters: Types

    @property
    def types(self) -> tuple[Types, Types]:
        return self.original.types[0] + self.parameters, self.original.types[1]

    @property
    def numbers(self) -> tuple[int, ...]:
        return self.original.numbers

    def evaluate(self, environment: Environment, args: Sequence[Array]) -> Sequence[Array]:
        given, parameters = args[: -len(self.parameters)], args[-len(self.parameters) :]
        count = len(self.original.closed.in_avals)
        tracers, inputs = given[:-count], given[-count:]
        closed = _closed_over(lambda *own: environment.call(self.original, own), tracers, inputs)
        return self.transformation(closed, inputs, *parameters)


def transformed(
    transformation: Callable[..., Sequence[Array]],
    closed: ClosedJaxpr,
    args: Sequence[Array],
    *parameters: Real,
) -> Sequence[Array]:
    """`transformation(closed, args, *parameters)`, for a jaxpr that may call external functions.

    There must be at least one parameter, and the results must have the types of the jaxpr's.
    """
    if not calls_external(closed):
        return transformation(closed, args, *parameters)
    original, tracers = _outlined(closed)
    arrays = list(map(jax.numpy.asarray, parameters))
    function = _Transformed(transformation, original, tuple(map(_type_of, arrays)))
    return call_external(function, [*tracers, *args, *arrays])
