"""Functions that a driver calls before they are defined, and their jaxprs once they are."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from ...numerics import ClosedJaxpr, full_precision
from .._interpreter import is_inexact, merged, selected

Types = tuple[ShapedArray, ...]
Mask = tuple[bool, ...]


class Definition(NamedTuple):
    """The body of a declared function."""

    function: Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]
    """It takes the data that the function captured, and then its arguments. It is hashable."""
    data: Types


Definitions = tuple[Definition | None, ...]
"""One for each declared function, by its number, or None where it is not needed."""


class Environment(NamedTuple):
    """The definitions, and the values of their data."""

    definitions: Definitions
    data: dict[int, Sequence[Array]]

    def call(self, function: "ExternalFunction", args: Sequence[Array]) -> list[Array]:
        data = [array for number in function.numbers for array in self.data[number]]
        return jaxpr_as_fun(defined(function, restricted(self.definitions, function)))(*data, *args)


class ExternalFunction(ABC):
    """A function from arrays to arrays, in terms of declared functions. It is compared by value."""

    @property
    @abstractmethod
    def types(self) -> tuple[Types, Types]:
        """Those of the arguments, and those of the results."""

    @property
    @abstractmethod
    def numbers(self) -> tuple[int, ...]:
        """Those of the declared functions that it needs."""

    @abstractmethod
    def evaluate(self, environment: Environment, args: Sequence[Array]) -> Sequence[Array]: ...


@dataclass(frozen=True)
class Declared(ExternalFunction):
    number: int
    arguments: Types
    results: Types

    @property
    def types(self) -> tuple[Types, Types]:
        return self.arguments, self.results

    @property
    def numbers(self) -> tuple[int, ...]:
        return (self.number,)

    def evaluate(self, environment: Environment, args: Sequence[Array]) -> Sequence[Array]:
        definition = environment.definitions[self.number]
        assert definition is not None
        return definition.function(environment.data[self.number], args)


@dataclass(frozen=True)
class Jvp(ExternalFunction):
    """(arguments, tangents of the `varied` ones) ↦ tangents of the floating-point results."""

    primal: ExternalFunction
    varied: Mask

    @property
    def types(self) -> tuple[Types, Types]:
        arguments, results = self.primal.types
        return arguments + selected(arguments, self.varied), tuple(filter(is_inexact, results))

    @property
    def numbers(self) -> tuple[int, ...]:
        return self.primal.numbers

    def of_some(self, environment: Environment, args: Sequence[Array], some: Mask) -> Callable:
        """The primal's floating-point results, as a function of some of its arguments."""
        others = selected(args, some, False)
        whole = lambda own: environment.call(self.primal, merged(some, own, others))
        return lambda *own: list(filter(is_inexact, whole(own)))

    def evaluate(self, environment: Environment, args: Sequence[Array]) -> Sequence[Array]:
        primals, tangents = args[: len(self.varied)], tuple(args[len(self.varied) :])
        fn = self.of_some(environment, primals, self.varied)
        return jax.jvp(fn, selected(primals, self.varied), tangents)[1]


@dataclass(frozen=True)
class Transpose(ExternalFunction):
    """(other arguments, cotangents of the `used` results) ↦ cotangents of the `linear` ones."""

    original: ExternalFunction
    linear: Mask
    used: Mask

    @property
    def types(self) -> tuple[Types, Types]:
        arguments, results = self.original.types
        given = selected(arguments, self.linear, False) + selected(results, self.used)
        return given, selected(arguments, self.linear)

    @property
    def numbers(self) -> tuple[int, ...]:
        return self.original.numbers

    def evaluate(self, environment: Environment, args: Sequence[Array]) -> Sequence[Array]:
        original, split = self.original, self.linear.count(False)
        others, cotangents = args[:split], tuple(args[split:])
        if isinstance(original, Jvp) and not any(self.linear[: (count := len(original.varied))]):
            # Reverse mode is applied directly, since a `custom_vjp` has no forward mode.
            some = tuple(merged(original.varied, self.linear[count:], [False] * count))
            fn = original.of_some(environment, others[:count], some)
            used = lambda *own: selected(fn(*own), self.used)
            return jax.vjp(used, *selected(others[:count], some))[1](cotangents)
        whole = lambda own: environment.call(original, merged(self.linear, own, others))
        zeros = (jnp.zeros(aval.shape, aval.dtype) for aval in self.types[1])
        return jax.linear_transpose(lambda *own: selected(whole(own), self.used), *zeros)(
            cotangents
        )


def restricted(definitions: Definitions, function: ExternalFunction) -> Definitions:
    """Only those that the function needs, so that an edit to another leaves it in the caches."""
    return tuple(d if i in function.numbers else None for i, d in enumerate(definitions))


@functools.lru_cache(maxsize=128)
def defined(function: ExternalFunction, definitions: Definitions) -> ClosedJaxpr:
    """The jaxpr whose inputs are the data of each of `function.numbers`, and then the arguments."""
    data = {i: d.data for i, d in enumerate(definitions) if d is not None}

    def evaluate(data: list[Sequence[Array]], args: Sequence[Array]) -> list[Array]:
        environment = Environment(definitions, dict(zip(function.numbers, data, strict=True)))
        return list(function.evaluate(environment, args))

    with full_precision():
        return jax.make_jaxpr(evaluate)([data[i] for i in function.numbers], function.types[0])
