"""Users' functions as pytrees: as they were given, and as they were traced for one call."""

import abc
import operator
from collections.abc import Callable
from dataclasses import dataclass, field

import equinox as eqx
import jax
from jaxtyping import PyTree

from ._captured import Captured, capture

_LIBRARIES = "abc builtins diffrax equinox jax lineax neurodyn optax optimistix typing"


def is_library(cls: type) -> bool:
    """Whether a class is ours or a dependency's, and not the user's."""
    return cls.__module__.partition(".")[0] in _LIBRARIES.split()


class _Function(eqx.Module):
    """A function as a pytree with no leaves, so that plain `jax.jit` and `vmap` accept it."""

    fn: Callable = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fn(*args)


class AbstractBuiltIn(eqx.Module):
    """One of our own functions. It reads no data but its arguments, so it needs no fresh trace."""

    def traced(self, *args: PyTree, **kwargs: PyTree) -> Callable:
        """A copy in which any functions of the user's are traced, for these arguments."""
        return self

    @abc.abstractmethod
    def __call__(self, *args: PyTree, **kwargs: PyTree) -> PyTree: ...


class _BuiltInFunction(_Function, AbstractBuiltIn):
    pass


@dataclass(frozen=True)
class _Uncompared:
    value: Callable = field(compare=False)


class _Anonymous(eqx.Module):
    """A `_Function` whose identity is no part of its pytree structure, or of any cache's key."""

    fn: _Uncompared = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        return self.fn.value(*args)


class _TracedFunction(eqx.Module):
    """Runs the trace of a function. It has that function's leaves, and the captured arrays."""

    _function: Callable
    _captured: Captured

    def __call__(self, *args: PyTree) -> PyTree:
        return self._captured(operator.call, self._function, *args)

    def __getattr__(self, name: str) -> PyTree:
        """A function that is a module keeps its fields, such as a guide's gains."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._function, name)


def as_pytree(fn: object, name: str) -> Callable:
    """The user's function as a pytree. An error calls it `name`."""
    if not callable(fn):
        hint = " Return several constraints from one function." if isinstance(fn, list) else ""
        raise TypeError(f"{name} must be a function, but it is a {type(fn).__name__}.{hint}")
    return _Function(fn) if jax.tree_util.all_leaves([fn]) else fn


def built_in(fn: Callable) -> Callable:
    return _BuiltInFunction(fn)


def traced(fn: Callable, *args: PyTree) -> Callable:
    """`fn` as it is now, for arguments of these shapes. Later changes do not reach the result."""
    if isinstance(fn, AbstractBuiltIn):
        return fn.traced(*args)
    fn = _Anonymous(_Uncompared(fn.fn)) if isinstance(fn, _Function) else fn
    return _TracedFunction(fn, capture([(operator.call, (fn, *args))]))


def is_traced_function(node: object) -> bool:
    return isinstance(node, _TracedFunction)


def untraced(fn: Callable) -> Callable:
    """The inverse of `traced`."""

    def given(node: object) -> object:
        if not isinstance(node, _TracedFunction):
            return node
        inner = node._function
        return _Function(inner.fn.value) if isinstance(inner, _Anonymous) else inner

    return jax.tree.map(given, fn, is_leaf=is_traced_function)


def call(fn: Callable, *args: PyTree) -> PyTree:
    """`fn(*args)` as one nested `jit`, since a solve uses it dozens of times."""
    if type(fn) is _Function:  # No entry point has traced it, as when a network is called by hand.
        fn = traced(fn, *args)
    if isinstance(fn, _TracedFunction):
        return fn._captured(operator.call, fn._function, *args, as_jit=True)
    return _jitted(fn, *args) if isinstance(fn, _BuiltInFunction) else fn(*args)


@eqx.filter_jit
def _jitted(fn: Callable, *args: PyTree) -> PyTree:
    return fn(*args)
