"""A network as it was when it ran, for plots that are drawn after its data may have changed."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import PyTree

from ..integrate._current import current, variables
from ..networks._base import AbstractNetwork
from ..problems._problem import extra_arguments, functions, stamp_of, stamped


class _Replay(eqx.Module):
    """One of a problem's functions, with the same leaves, that runs an earlier trace of it."""

    fn: Callable
    run: Callable = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.run(self.fn, *args)


def _recorded(fn: Callable, *args: Any) -> Callable:
    closed, shapes, static = eqx.filter_make_jaxpr(lambda fn, *args: fn(*args))(fn, *args)
    consts = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    run = jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, consts))
    structure = jax.tree.structure(shapes)

    def replay(*given: Any) -> Any:
        # A time may come as a Python float.
        inputs = [v for v in jax.tree.leaves(given) if eqx.is_array(v) or isinstance(v, float)]
        return eqx.combine(jax.tree.unflatten(structure, run(*inputs)), static)

    return replay


def _copied(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


class AsRun:
    """`marked` is the network for the run that is about to begin."""

    def __init__(self, network: AbstractNetwork, x0: PyTree) -> None:
        self._x0 = _copied(x0)
        self.marked = current(_copied(network), x0)
        self._version, problem = stamp_of(self.marked.problem), self.marked.problem
        if self._version.digest is not None and not self._version.notes:
            args = (variables(network, x0), *extra_arguments(problem, jnp.zeros(())))
            found = {name: _recorded(fn, *args) for name, fn in functions(problem).items()}
            self._version.notes.update(found)

    def network(self) -> AbstractNetwork | None:
        """The network that ran, or None if it has changed in a part that was not recorded."""
        network, runs = stamped(self.marked, None), self._version.notes
        where = lambda network: [getattr(network.problem, name) for name in runs]
        replays = list(map(_Replay, where(network), runs.values()))
        for choice in network, eqx.tree_at(where, network, replays):
            choice = current(choice, self._x0)
            if stamp_of(choice.problem).same_as(self._version):
                return choice
        return None
