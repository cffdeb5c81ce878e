"""A snapshot of a problem or a network, with all of the user's code in it freshly traced.

Every entry point takes one, and gives it to compiled code in place of the user's object. See
`problems/_captured.py` for the method. A snapshot is never handed back to the user.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..networks import AbstractNetwork, State, System
from ..numerics import float_leaves, float_tree, float_type
from ..problems import (
    AbstractRegularizer,
    Call,
    Captured,
    Problem,
    capture,
    check_problem,
    extra_arguments,
    functions,
    is_captured,
    is_library,
    is_traced_function,
    signature,
    traced,
    untraced,
    with_leaves,
)
from ._status import STATUSES

Subject = TypeVar("Subject", bound=Problem | AbstractNetwork)
Module = TypeVar("Module", bound=eqx.Module)

# The fields of our networks that may hold the user's function of t.
_FUNCTIONS_OF_TIME = ("guide", "disturbance")


def current(subject: Subject, x0: PyTree) -> Subject:
    """A snapshot of `subject` as it is now, for starts shaped like `x0`.

    A snapshot is returned as it is.
    """
    if any(map(is_captured, jax.tree.leaves(subject, is_leaf=is_captured))):
        return subject
    copied = lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf
    subject = jax.tree.map(copied, float_leaves(subject))
    x = float_tree(variables(subject, x0), "x0")
    return _problem(subject, x) if isinstance(subject, Problem) else _network(subject, x, {})  # pyright: ignore[reportReturnType]


def original(snapshot: Module) -> Module:
    """The user's own classes and functions again, with the snapshot's gains and `args`."""

    def given(node: PyTree) -> PyTree:
        if is_traced_function(node):
            return untraced(node)
        return original(_own_instance(node)) if isinstance(node, _TracedMethods) else node

    is_snapshot = lambda node: is_traced_function(node) or isinstance(node, _TracedMethods)
    return jax.tree.map(given, snapshot, is_leaf=is_snapshot)


def variables(subject: Problem | AbstractNetwork, x0: PyTree) -> PyTree:
    """The x of a start, which may be a whole `State`."""
    whole = isinstance(subject, AbstractNetwork) and isinstance(x0, State)
    return subject.output(x0) if whole else x0  # pyright: ignore[reportAttributeAccessIssue]


def zeros_like(shapes: PyTree) -> PyTree:
    """Zeros of these shapes, as arguments for a trace. Unlike JAX's, NumPy's compile nothing."""
    zeros = lambda leaf: np.zeros(leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else leaf
    return jax.tree.map(zeros, shapes)


def _time() -> np.ndarray:
    return np.zeros((), float_type())


def _problem(problem: Problem, x: PyTree) -> Problem:
    args = (x, *extra_arguments(problem, _time()))
    changes: dict[str, PyTree] = {
        name: traced(fn, *args) for name, fn in functions(problem).items()
    }
    if (term := problem.regularizer) is not None and not is_library(type(term)):
        # A separable prox also takes one step size for each variable, shaped like x.
        steps = [_time(), x] if term.separable else [_time()]
        calls = dict(__call__=[(x,)], prox=[(x, step) for step in steps], violation=[(x,)])
        changes["regularizer"] = _with_traced_methods([term], AbstractRegularizer, calls)
    return _rebuilt(problem, type(problem), changes)


def _network(
    network: AbstractNetwork, x: PyTree, problems: dict[Hashable, Problem]
) -> AbstractNetwork:
    """`problems` has those traced so far, since a wrapper and its inner network share one."""
    changes: dict[str, PyTree] = {}
    for name, part in _fields(network).items():
        if isinstance(part, Problem):
            # The key is that of the call below: the problem's structure and shapes.
            if (key := signature(_problem, (part,))) not in problems:
                problems[key] = _problem(part, x)
            changes[name] = with_leaves(problems[key], dict(enumerate(jax.tree.leaves(part))))
        elif isinstance(part, AbstractNetwork):
            changes[name] = _network(part, x, problems)
        elif name in _FUNCTIONS_OF_TIME and callable(part) and is_library(type(network)):
            changes[name] = traced(part, _time())
        elif name == "energy" and callable(part) and isinstance(network, System):
            changes[name] = traced(part, _time(), x)
    network = _rebuilt(network, type(network), changes)
    return network if is_library(type(network)) else _own_network(network, x)


def _own_network(network: AbstractNetwork, x: PyTree) -> AbstractNetwork:
    """A user's network. `calls` lists each method of `AbstractNetwork` that computes arrays."""
    t, state = _time(), _state_like(network, x)
    energy = [(t, state, None), (t, state, state)]
    calls = dict(
        init=[(x,)],
        __call__=[(t, state, None)],
        output=[(state,)],
        copies=[(state,)],
        lyapunov=energy,
        lyapunov_applies=energy,
        lyapunov_margin=energy,
        kink_width=[(t,)],
        restrict=[(state,)],
        multipliers=[(t, state)],
        predicted_rate=[(t, state, state)],
        decay_rates=[(t, state)],
        overshoots=[(t, state)],
        refuses=[(x,)],
    )
    forms = [network]
    if type(network).along is not AbstractNetwork.along:
        # `along(states)` returns a network adapted to a trajectory, which may have filled in a
        # field that was None. The methods are called on that network too.
        shapes = eqx.filter_eval_shape(_fitted, network, state)
        forms += [zeros_like(shapes)]
    return _with_traced_methods(forms, AbstractNetwork, calls, (_other_methods, (network, state)))


def _fitted(network: AbstractNetwork, state: PyTree) -> AbstractNetwork:
    """`network.along`, for a trajectory of two states."""
    return network.along(jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), state))


def _state_like(network: AbstractNetwork, x: PyTree) -> PyTree:
    try:
        return zeros_like(jax.eval_shape(lambda x: network.init(x), x))
    except Exception:
        # `init` may call a faulty function of the problem, which has a clearer message.
        check_problem(network.problem, x, dense=not network.matrix_free)
        raise


def _other_methods(network: AbstractNetwork, state: PyTree) -> tuple:
    """The results of the methods that run untraced, as they return text or take many states."""
    leaves = jax.tree.leaves(_fitted(network, state), is_leaf=is_captured)
    fitted = [leaf for leaf in leaves if not is_captured(leaf)]
    return network.integrator, [*map(network.advice, STATUSES)], fitted


class _TracedMethods:
    """The base of each class that `_subclass` makes."""

    _captured: Captured
    _own_class: type


def _with_traced_methods(
    forms: list[Module], base: type, calls: dict[str, list[tuple]], *compared: Call
) -> Module:
    """An instance of a subclass in which each of these methods runs its trace.

    `forms` has the module, and then any copies of another structure on which the methods are
    called. `base`'s own definitions only call other methods, and are left alone.
    """
    module, cls = forms[0], type(forms[0])
    names = tuple(name for name in calls if getattr(cls, name) is not getattr(base, name))
    each = [
        (getattr(cls, name), (form, *args))
        for form in forms
        for name in names
        for args in calls[name]
    ]
    subclass = _subclass(cls, tuple((name, len(calls[name][0])) for name in names))
    return _rebuilt(module, subclass, dict(_captured=capture(each, compared)))


@functools.lru_cache(maxsize=256)
def _subclass(cls: type, methods: tuple[tuple[str, int], ...]) -> type:
    """`methods` has the name of each, and its number of arguments."""

    def replaying(name: str, count: int) -> Callable:
        def method(self: Any, *args: PyTree) -> PyTree:
            # A caller may leave out `args` or `equilibrium`, which are traced as None.
            args += (None,) * (count - len(args))
            return self._captured(getattr(cls, name), _own_instance(self), *args)

        return method

    namespace = {name: replaying(name, count) for name, count in methods} | dict(
        __module__=__name__,
        __annotations__={"_captured": Captured},
        _captured=eqx.field(kw_only=True, repr=False),
        _own_class=cls,
    )
    # A `class` statement with a computed name, through equinox's metaclass.
    return type(cls)(cls.__name__, (cls, _TracedMethods), namespace)


def _own_instance(module: Any) -> Any:
    return _rebuilt(module, module._own_class, {})


def _fields(module: eqx.Module) -> dict[str, PyTree]:
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}


def _rebuilt(module: eqx.Module, cls: type[Module], changes: dict[str, PyTree]) -> Module:
    """An instance of `cls` with the module's fields and these changes. No constructor is run."""
    new = object.__new__(cls)
    for field in dataclasses.fields(cls):
        value = changes[field.name] if field.name in changes else getattr(module, field.name)
        object.__setattr__(new, field.name, value)
    return new
