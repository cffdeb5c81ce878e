"""A problem or a network as it is now, whatever has changed in the data that its functions read."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..networks._base import AbstractNetwork, State
from ..numerics._arrays import float_leaves
from ..problems._closures import is_library
from ..problems._problem import Problem, own_code, stamped
from ..problems._version import version_of
from ._status import STATUSES

Subject = TypeVar("Subject", bound=Problem | AbstractNetwork)


def current(subject: Subject, x0: PyTree, *others: tuple[Callable, PyTree]) -> Subject:
    """`subject`, marked so that no code compiled for other data is used. For every entry point.

    The mark is good for one call, so the result is not for handing back to the user.

    Args:
        subject: A problem or a network.
        x0: One start. Only its shapes count.
        others: Pairs `(use, fn)`, for the user's other functions that will be compiled with the
            network. `use(fn, network, state)` calls `fn`, and is defined once.
    """
    subject = float_leaves(subject)
    if (subject if isinstance(subject, Problem) else subject.problem)._version is not None:
        subject = stamped(subject, None)
    others = tuple(pair for pair in others if pair[1] is not None)
    return stamped(subject, version_of(_exercise, subject, x0, others))


def variables(subject: Problem | AbstractNetwork, x0: PyTree) -> PyTree:
    """The x of a start, which may be a whole `State`."""
    whole = isinstance(subject, AbstractNetwork) and isinstance(x0, State)
    return subject.output(x0) if whole else x0  # pyright: ignore[reportAttributeAccessIssue]


def _exercise(subject: Problem | AbstractNetwork, x0: PyTree, others: tuple) -> list:
    """Call all of the user's code, and little of ours."""
    problem = subject if isinstance(subject, Problem) else subject.problem
    t, x = jnp.zeros(()), variables(subject, x0)
    results: list = list(own_code(problem, x, t).values())
    if isinstance(subject, Problem):
        return results
    parts = _parts(subject)
    own_class = any(isinstance(p, AbstractNetwork) and not is_library(p.__module__) for p in parts)
    if own_class or others or any(map(callable, parts[1:])):
        state = x0 if isinstance(x0, State) else subject.init(x0)
        results += [state, subject(t, state, None)]
        results += [use(fn, subject, state) for use, fn in others]
        results += _hooks(subject, t, x, state) if own_class else []
    return results


def _parts(node: Any) -> list:
    """This node and those below it, short of any problem."""
    children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
    inner = [c for c in children if c is not node and not isinstance(c, Problem)]
    return [node, *(part for child in inner for part in _parts(child))]


def _hooks(network: AbstractNetwork, t: Any, x: PyTree, state: PyTree) -> list:
    energy = (t, state, state)
    arguments = dict(
        output=(state,),
        lyapunov=energy,
        lyapunov_applies=energy,
        lyapunov_margin=energy,
        copies=(state,),
        overshoots=(t, state),
        kink_width=(t,),
        restrict=(state,),
        along=(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], state),),
        multipliers=(t, state),
        predicted_rate=energy,
        decay_rates=(t, state),
        refuses=(x,),
    )
    results: list = [network.integrator, *map(network.advice, STATUSES)]
    for name, given in arguments.items():
        # The defaults only call the other methods.
        if getattr(type(network), name) is not getattr(AbstractNetwork, name):
            result = getattr(network, name)(*given)
            results.append([leaf for leaf in jax.tree.leaves(result) if not callable(leaf)])
    return results
