"""Turning the equations that a Python loop wrote out into a few on arrays.

Like equations that do not depend on each other become one, under `vmap`, and a running total
becomes one sum. An array is known by where its elements lie, so moving them costs nothing.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun

from ..numerics import ClosedJaxpr, machine_eps
from ._interpreter import bind, bodies, callee, has_own_derivative, interpret
from ._numpy_rules import on_host
from ._primitive_parameters import unknown_parameter
from ._rearrange import REARRANGEMENTS
from ._trial_points import concretely, flattened, is_unruly, nudged, points, spread, within

# A function with more equations than this is worth the search, and so is a call within it.
_LONG = 300
# A total of fewer terms than this keeps its order.
_SHORT_SUM = 8
# Past this many elements the function already works on arrays, and the indices would be a burden.
_MOST_ELEMENTS = 2_000_000
# An element's place is its array's number, and then this many bits of position.
_BITS = 32
# Two orders of summing may differ by this many times what a nudge does.
_NUDGES = 10


class _Unsuited(Exception):
    pass


def length(jaxpr: Jaxpr) -> int:
    """How many equations it has, with each call written out."""

    @functools.cache
    def count(jaxpr: Jaxpr) -> int:
        return sum(1 + sum(map(count, bodies(eqn))) for eqn in jaxpr.eqns)

    return count(jaxpr)


def rerolled(fn: Callable[[], Any]) -> Any:
    """`fn()`, in fewer equations if it is long, and if that gives the same values."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    if length(closed.jaxpr) <= _LONG or closed.effects:
        return fn()
    try:
        short = jax.make_jaxpr(_Plan(closed).run)(*closed.consts)
    except (_Unsuited, TypeError, NotImplementedError):  # No hash, or no rule for `vmap`.
        short = None
    if (
        short is not None
        and 2 * length(short.jaxpr) < length(closed.jaxpr)
        and _same(closed, short)
    ):
        results = jaxpr_as_fun(short)(*closed.consts)
    else:
        results = jaxpr_as_fun(closed)()
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _same(closed: ClosedJaxpr, short: ClosedJaxpr) -> bool:
    long, brief, share = on_host(closed), on_host(short), machine_eps() ** 0.5
    original = lambda given: flattened(long(given, []))

    def agree(given: list) -> Any:
        expected, found = original(given), flattened(brief(short.consts, given))
        if within(found, expected, share * np.abs(expected)).all():
            return True
        nearby = list(map(original, nudged(given, share)))
        return within(
            found, expected, _NUDGES * spread(expected, nearby) + share * np.abs(expected)
        ).all()

    with concretely():
        return all(agree(given) for given, _ in points(closed))


@dataclass(eq=False)
class _Group:
    """One function of each member's operands. Each result stacks those of the members."""

    fn: Callable[..., list]
    results: list[int]
    members: list[list[np.ndarray]] = field(default_factory=list)


@dataclass(eq=False)
class _Total:
    """`earlier` and `term`, joined by `eqn`. It is not worked out until something needs it."""

    eqn: JaxprEqn
    earlier: Any
    term: np.ndarray
    count: int
    continued: bool = False
    places: Any = None


class _Plan:
    def __init__(self, closed: ClosedJaxpr) -> None:
        self._levels: list[int] = []
        self._groups: dict[tuple, _Group] = {}
        self._known: dict[tuple, Any] = {}
        self._numbers: dict[np.dtype, tuple[int, list]] = {}
        self._elements = 0
        given = [self._places(self._array(0), 0, var.aval) for var in closed.jaxpr.constvars]
        results = interpret(closed, [], self._rule, self._lift, given)
        self._outputs = list(map(self._settled, results))

    def _array(self, level: int) -> int:
        self._levels.append(level)
        return len(self._levels) - 1

    def _places(self, array: int, member: int, aval: Any) -> np.ndarray:
        self._elements += aval.size
        if self._elements > _MOST_ELEMENTS or not isinstance(aval.dtype, np.dtype):
            raise _Unsuited
        return np.asarray(
            (array << _BITS) + member * aval.size + np.arange(aval.size).reshape(aval.shape)
        )

    def _lift(self, value: Any) -> np.ndarray:
        aval = jax.typeof(value)
        self._places(0, 0, aval)
        value = np.asarray(value, aval.dtype)
        if (key := (value.dtype, value.shape, value.tobytes())) not in self._known:
            if value.dtype not in self._numbers:
                self._numbers[value.dtype] = self._array(0), []
            array, numbers = self._numbers[value.dtype]
            self._known[key] = np.asarray(self._places(array, 0, aval) + len(numbers))
            numbers.extend(value.ravel())
        return self._known[key]

    def _rule(self, eqn: JaxprEqn, args: list) -> list:
        name, body, plain = eqn.primitive.name, callee(eqn), not unknown_parameter(eqn)
        if body is not None and not has_own_derivative(eqn) and length(body.jaxpr) > _LONG:
            return interpret(body, args, self._rule, self._lift)
        if is_unruly(eqn):
            raise _Unsuited
        if not any(var.aval.size for var in eqn.outvars):  # pyright: ignore
            return [np.zeros(var.aval.shape, np.int64) for var in eqn.outvars]  # pyright: ignore
        shapes = {var.aval.shape for var in eqn.invars}  # pyright: ignore
        if name in ("add", "sub") and plain and len(shapes) == 1:
            return [self._total(eqn, *args)]
        args = list(map(self._settled, args))
        if name in REARRANGEMENTS and plain:
            return list(map(np.asarray, REARRANGEMENTS[name](*args, **eqn.params)))
        return self._equation(eqn, args)

    def _equation(self, eqn: JaxprEqn, args: list[np.ndarray]) -> list[np.ndarray]:
        types = tuple((var.aval.shape, var.aval.dtype) for var in eqn.invars)  # pyright: ignore
        kind = (eqn.primitive, types, *sorted(eqn.params.items()))
        return self._join(kind, lambda *args: bind(eqn, args), args, eqn)

    def _join(self, kind: tuple, fn: Callable, args: list[np.ndarray], like: JaxprEqn) -> list:
        if (key := (kind, *(arg.tobytes() for arg in args))) not in self._known:
            level = 1 + max((self._levels[i] for arg in args for i in _arrays(arg)), default=0)
            if (level, kind) not in self._groups:
                self._groups[level, kind] = _Group(fn, [self._array(level) for _ in like.outvars])
            group = self._groups[level, kind]
            pairs = zip(group.results, like.outvars, strict=True)
            self._known[key] = [self._places(i, len(group.members), var.aval) for i, var in pairs]
            group.members.append(args)
        return self._known[key]

    def _total(self, eqn: JaxprEqn, a: Any, b: Any) -> _Total:
        count = lambda x: x.count if isinstance(x, _Total) and not x.continued else 1
        if eqn.primitive.name == "add" and count(b) > count(a):
            a, b = b, a
        total = _Total(eqn, a if count(a) > 1 else self._settled(a), self._settled(b), count(a) + 1)
        if count(a) > 1:
            a.continued = True
        return total

    def _settled(self, value: Any) -> np.ndarray:
        if not isinstance(value, _Total):
            return value
        if value.places is not None:
            return value.places
        links, first = [], value
        while isinstance(first, _Total) and first.places is None:
            links.append(first)
            first = first.earlier
        places = self._settled(first)
        if len(links) < _SHORT_SUM:
            for link in reversed(links):
                places = link.places = self._equation(link.eqn, [places, link.term])[0]
            return places
        terms = lambda name: [link.term for link in links[::-1] if link.eqn.primitive.name == name]
        sides = [np.stack(side) for side in ([places, *terms("add")], terms("sub")) if side]
        kind = ("sum", value.eqn.outvars[0].aval, *map(len, sides))
        value.places = self._join(kind, _sum, sides, value.eqn)[0]
        return value.places

    def run(self, *given: Any) -> list:
        arrays = {i: jnp.ravel(value) for i, value in enumerate(given)}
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
        return [_gather(arrays, places) for places in self._outputs]


def _sum(added: Any, *taken: Any) -> list:
    total = lambda terms: jnp.sum(terms, 0, terms.dtype)
    return [total(added) - total(taken[0]) if taken else total(added)]


def _arrays(places: np.ndarray) -> list[int]:
    return sorted(set((places >> _BITS).ravel().tolist()))


def _gather(arrays: dict[int, Any], places: np.ndarray) -> Any:
    if not (numbers := _arrays(places)):
        raise _Unsuited
    parts = [arrays[number] for number in numbers]
    starts = np.cumsum([0, *map(len, parts)])
    index = starts[np.searchsorted(numbers, places >> _BITS)] + places % (1 << _BITS)
    source, first = parts[0] if len(parts) == 1 else jnp.concatenate(parts), int(index.flat[0])
    if np.array_equal(index.ravel(), first + np.arange(index.size)):
        return source[first : first + index.size].reshape(index.shape)
    return (
        source[index]
        if isinstance(source, np.ndarray)
        else source.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
