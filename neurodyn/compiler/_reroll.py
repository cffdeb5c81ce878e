"""Loop rerolling: turning the equations that a Python loop unrolled into a few on arrays.

This is superword-level parallelism (Larsen and Amarasinghe, 2000), with groups of any size. Each
equation has a level, one more than the highest level among its operands, so equations of one level
are independent. Those of one level with the same primitive, parameters and types become one
equation under `vmap`. A long chain of additions becomes one sum.

During the analysis a value is an array of addresses. So slicing and reshaping emit nothing, and a
group gathers its operands when it runs.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..numerics import ClosedJaxpr, machine_eps
from ._interpreter import AnyArray, aval_of, bind, bodies, callee, has_own_derivative, interpret
from ._numpy_evaluation import on_host
from ._primitive_parameters import unknown_parameter
from ._rearrange import REARRANGEMENTS
from ._trial_points import (
    concretely,
    flattened,
    is_unsafe_to_probe,
    perturbed,
    points,
    spread,
    within,
)

# An address is an array's number, followed by this many bits for the position in that array.
_BITS = 32


@dataclass(frozen=True)
class _Limits:
    """When rerolling is tried, and when its result is accepted. All are heuristics."""

    min_equations: int = 300
    """Only a longer function is rerolled, and only a longer call within it is inlined."""
    min_sum_terms: int = 8
    """A shorter chain of additions keeps its order."""
    max_elements: int = 2_000_000
    """A larger function already works on arrays, and the gathers would cost more than they save."""
    perturbation_factor: float = 10
    """The values may change by this multiple of the effect of perturbing the inputs by √ε."""


_LIMITS = _Limits()


class _CannotReroll(Exception):
    """The function cannot be rerolled, and is used as it is."""


def equation_count(jaxpr: Jaxpr) -> int:
    """The number of equations, with every call inlined."""

    @functools.cache
    def count(jaxpr: Jaxpr) -> int:
        return sum(1 + sum(map(count, bodies(eqn))) for eqn in jaxpr.eqns)

    return count(jaxpr)


def rerolled(fn: Callable[[], PyTree]) -> PyTree:
    """`fn()`, rerolled if that at least halves its equations and gives the same values."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    if equation_count(closed.jaxpr) <= _LIMITS.min_equations or closed.effects:
        return fn()
    try:
        short = jax.make_jaxpr(_Rerolling(closed).run)(*closed.consts)
    except (_CannotReroll, TypeError, NotImplementedError):  # No hash, or no rule for `vmap`.
        short = None
    if (
        short is not None
        and 2 * equation_count(short.jaxpr) < equation_count(closed.jaxpr)
        and _agree(closed, short)
    ):
        results = jaxpr_as_fun(short)(*closed.consts)
    else:
        results = jaxpr_as_fun(closed)()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _agree(closed: ClosedJaxpr, short: ClosedJaxpr) -> bool:
    """Whether the two agree at the trial points, up to what reordering a sum can explain."""
    evaluate_long, evaluate_short, rtol = on_host(closed), on_host(short), machine_eps() ** 0.5
    original = lambda given: flattened(evaluate_long(given, []))

    def agree(given: list) -> bool | np.bool_:
        expected, found = original(given), flattened(evaluate_short(short.consts, given))
        if within(found, expected, rtol * np.abs(expected)).all():
            return True
        nearby = list(map(original, perturbed(given, rtol)))
        return within(
            found,
            expected,
            _LIMITS.perturbation_factor * spread(expected, nearby) + rtol * np.abs(expected),
        ).all()

    with concretely():
        return all(agree(given) for given, _ in points(closed))


@dataclass(eq=False)
class _Group:
    """Isomorphic equations of one level. `results` numbers the arrays that stack their results."""

    fn: Callable[..., list]
    results: list[int]
    members: list[list[np.ndarray]] = field(default_factory=list)


@dataclass(eq=False)
class _PartialSum:
    """The partial sum `earlier` ± `term`, of `count` terms. It is emitted only if it is used."""

    eqn: JaxprEqn
    earlier: "_Symbol"
    term: np.ndarray
    count: int
    continued: bool = False
    """Whether a longer sum extends this one."""
    addresses: np.ndarray | None = None


_Symbol = np.ndarray | _PartialSum


class _Rerolling:
    """The groups of a jaxpr's equations. `run` evaluates them, level by level."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self._levels: list[int] = []
        self._groups: dict[tuple, _Group] = {}
        self._constants: dict[tuple, np.ndarray] = {}
        self._emitted: dict[tuple, list[np.ndarray]] = {}
        self._numbers: dict[np.dtype, tuple[int, list]] = {}
        self._elements = 0
        given = [self._addresses(self._array(0), 0, aval_of(var)) for var in closed.jaxpr.constvars]
        results = interpret(closed, [], self._rule, self._lift, given)
        self._outputs = list(map(self._materialise, results))

    def _array(self, level: int) -> int:
        self._levels.append(level)
        return len(self._levels) - 1

    def _addresses(self, array: int, member: int, aval: ShapedArray) -> np.ndarray:
        """The addresses of one member's elements, in the array that stacks a group's results."""
        self._elements += aval.size
        if self._elements > _LIMITS.max_elements or not isinstance(aval.dtype, np.dtype):
            raise _CannotReroll
        return np.asarray(
            (array << _BITS) + member * aval.size + np.arange(aval.size).reshape(aval.shape)
        )

    def _lift(self, value: ArrayLike) -> np.ndarray:
        aval = jax.typeof(value)
        self._addresses(0, 0, aval)
        data = np.asarray(value, aval.dtype)
        if (key := (data.dtype, data.shape, data.tobytes())) not in self._constants:
            if data.dtype not in self._numbers:
                self._numbers[data.dtype] = self._array(0), []
            array, numbers = self._numbers[data.dtype]
            self._constants[key] = np.asarray(self._addresses(array, 0, aval) + len(numbers))
            numbers.extend(data.ravel())
        return self._constants[key]

    def _rule(self, eqn: JaxprEqn, args: list) -> list:
        name, body, plain = eqn.primitive.name, callee(eqn), not unknown_parameter(eqn)
        if (
            body is not None
            and not has_own_derivative(eqn)
            and equation_count(body.jaxpr) > _LIMITS.min_equations
        ):
            return interpret(body, args, self._rule, self._lift)
        if is_unsafe_to_probe(eqn):
            raise _CannotReroll
        if not any(aval_of(var).size for var in eqn.outvars):
            return [np.zeros(aval_of(var).shape, np.int64) for var in eqn.outvars]
        shapes = {aval_of(var).shape for var in eqn.invars}
        if name in ("add", "sub") and plain and len(shapes) == 1:
            return [self._extend_sum(eqn, *args)]
        args = list(map(self._materialise, args))
        if name in REARRANGEMENTS and plain:
            return list(map(np.asarray, REARRANGEMENTS[name](*args, **eqn.params)))
        return self._equation(eqn, args)

    def _equation(self, eqn: JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        types = tuple((aval.shape, aval.dtype) for aval in map(aval_of, eqn.invars))
        kind = (eqn.primitive, types, *sorted(eqn.params.items()))
        return self._join(kind, lambda *args: bind(eqn, args), args, eqn)

    def _join(self, kind: tuple, fn: Callable, args: list[np.ndarray], like: JaxprEqn) -> list:
        """Add an equation to the group of its kind and level. A duplicate is computed once."""
        if (key := (kind, *(arg.tobytes() for arg in args))) not in self._emitted:
            level = 1 + max((self._levels[i] for arg in args for i in _arrays(arg)), default=0)
            if (level, kind) not in self._groups:
                self._groups[level, kind] = _Group(fn, [self._array(level) for _ in like.outvars])
            group = self._groups[level, kind]
            pairs = zip(group.results, like.outvars, strict=True)
            self._emitted[key] = [
                self._addresses(i, len(group.members), aval_of(var)) for i, var in pairs
            ]
            group.members.append(args)
        return self._emitted[key]

    def _extend_sum(self, eqn: JaxprEqn, a: _Symbol, b: _Symbol) -> _PartialSum:
        count = lambda x: x.count if isinstance(x, _PartialSum) and not x.continued else 1
        if eqn.primitive.name == "add" and count(b) > count(a):
            a, b = b, a
        total = _PartialSum(
            eqn, a if count(a) > 1 else self._materialise(a), self._materialise(b), count(a) + 1
        )
        if isinstance(a, _PartialSum) and count(a) > 1:
            a.continued = True
        return total

    def _materialise(self, value: _Symbol) -> np.ndarray:
        """The addresses of a value. A pending sum is emitted first."""
        if not isinstance(value, _PartialSum):
            return value
        if value.addresses is not None:
            return value.addresses
        links, first = [], value
        while isinstance(first, _PartialSum) and first.addresses is None:
            links.append(first)
            first = first.earlier
        addresses = self._materialise(first)
        if len(links) < _LIMITS.min_sum_terms:
            for link in reversed(links):
                addresses = link.addresses = self._equation(link.eqn, [addresses, link.term])[0]
            return addresses
        terms = lambda name: [link.term for link in links[::-1] if link.eqn.primitive.name == name]
        sides = [np.stack(side) for side in ([addresses, *terms("add")], terms("sub")) if side]
        kind = ("sum", value.eqn.outvars[0].aval, *map(len, sides))
        addresses = value.addresses = self._join(kind, _sum, sides, value.eqn)[0]
        return addresses

    def run(self, *given: Array) -> list:
        arrays: dict[int, AnyArray] = {i: jnp.ravel(value) for i, value in enumerate(given)}
        arrays |= {i: np.array(numbers, dtype) for dtype, (i, numbers) in self._numbers.items()}
        for _, group in sorted(self._groups.items(), key=lambda item: item[0][0]):
            columns = [np.stack(column) for column in zip(*group.members, strict=True)]
            axes = [None if (column == column[:1]).all() else 0 for column in columns]
            pairs = zip(columns, axes, strict=True)
            args = [
                _gather(arrays, column if axis == 0 else column[0, ...]) for column, axis in pairs
            ]
            fn = jax.vmap(group.fn, tuple(axes)) if 0 in axes else group.fn
            arrays.update(zip(group.results, map(jnp.ravel, fn(*args)), strict=True))
        return [_gather(arrays, addresses) for addresses in self._outputs]


def _sum(added: Array, *subtracted: Array) -> list:
    total = lambda terms: jnp.sum(terms, 0, terms.dtype)
    return [total(added) - total(subtracted[0]) if subtracted else total(added)]


def _arrays(addresses: np.ndarray) -> list[int]:
    return sorted(set((addresses >> _BITS).ravel().tolist()))


def _gather(arrays: Mapping[int, AnyArray], addresses: np.ndarray) -> AnyArray:
    if not (numbers := _arrays(addresses)):
        raise _CannotReroll
    parts = [arrays[number] for number in numbers]
    starts = np.cumsum([0, *map(len, parts)])
    index = starts[np.searchsorted(numbers, addresses >> _BITS)] + addresses % (1 << _BITS)
    source, first = parts[0] if len(parts) == 1 else jnp.concatenate(parts), int(index.flat[0])
    if np.array_equal(index.ravel(), first + np.arange(index.size)):
        return source[first : first + index.size].reshape(index.shape)
    return (
        source[index]
        if isinstance(source, np.ndarray)
        else source.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
