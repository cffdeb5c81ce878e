"""The loop that every method shares, and the restart loop that every solver shares.

As in optimistix, an iterative method is three functions of a state: `init`, `step` and `terminate`.
`iterate` runs one. A solver makes attempts, each of which is a run of such a method or of a
network, followed by the KKT test. `run_solver` repeats them, counts their steps, and keeps the
best. A solver only says how to make an attempt, which of two is better, and where to restart.
"""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..integrate import Outcome
from ..numerics import select
from ..problems.optimality import Curvature

State = TypeVar("State")


class AbstractIteration(abc.ABC, Generic[State]):
    """An iterative method. Its state is a pytree of arrays."""

    @abc.abstractmethod
    def init(self) -> State:
        """The first state."""

    @abc.abstractmethod
    def step(self, state: State) -> State:
        """One iteration."""

    @abc.abstractmethod
    def terminate(self, state: State) -> Array:
        """Whether to stop."""


def iterate(method: AbstractIteration[State]) -> State:
    """The last state."""
    return jax.lax.while_loop(lambda state: ~method.terminate(state), method.step, method.init())


class Attempt(NamedTuple):
    """The result of one run. A solver leaves out the fields that it does not use."""

    end: Outcome
    curvature: Curvature | None = None
    """Which kind of KKT point the end is."""
    kink_width: Array | None = None
    """The width over which kinks were smoothed at the end."""
    objective: Array | None = None


class History(NamedTuple):
    """What the attempts so far have come to."""

    best: Attempt
    """It holds zeros before the first attempt."""
    attempts: Array
    since_best: Array
    """How many attempts were made after the best one."""
    steps: Array
    """The steps of all of them."""


class AbstractSolver(abc.ABC, Generic[State]):
    """A way to solve one problem. Its state says how the next attempt is to be made."""

    restarts: ClassVar[bool] = True
    """If false, it makes one attempt, and the last four methods are not called."""

    @abc.abstractmethod
    def init(self) -> tuple[State, Array]:
        """The first state, and the steps that were spent on finding it."""

    @abc.abstractmethod
    def step(self, state: State, budget: Array) -> tuple[State, Attempt]:
        """Make an attempt of at most `budget` steps."""

    def rejects(self, kind: Array) -> Array:
        """Whether a KKT point of this kind does not count as a solution."""
        return jnp.array(False)

    def is_better(self, state: State, attempt: Attempt, history: History) -> Array:
        """Whether the attempt replaces `history.best`. The first always does."""
        raise NotImplementedError

    def restart(self, state: State, attempt: Attempt, history: History) -> State:
        """The state for the next attempt. `history` includes this one."""
        raise NotImplementedError

    def terminate(self, state: State) -> Array:
        """Whether to make no further attempt."""
        raise NotImplementedError

    def finish(self, state: State, history: History) -> Attempt:
        """The attempt to report. What other attempts showed may change its status."""
        return history.best


class _RestartLoop(AbstractIteration[tuple[State, History]]):
    def __init__(self, solver: AbstractSolver[State], max_steps: Array) -> None:
        self.solver, self.max_steps = solver, max_steps
        # `init` needs the shape of an attempt. With `jit`, it and the loop share one trace.
        self.attempt = jax.jit(solver.step)

    def init(self) -> tuple[State, History]:
        state, steps = self.solver.init()
        shapes = jax.eval_shape(self.attempt, state, self.max_steps - steps)[1]
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return state, History(
            best=blank, attempts=jnp.int32(0), since_best=jnp.int32(0), steps=steps
        )

    def step(self, state: tuple[State, History]) -> tuple[State, History]:
        own, history = state
        own, attempt = self.attempt(own, self.max_steps - history.steps)
        better = (history.attempts == 0) | self.solver.is_better(own, attempt, history)
        history = History(
            best=select(better, attempt, history.best),
            attempts=history.attempts + 1,
            since_best=jnp.where(better, 0, history.since_best + 1),
            steps=history.steps + attempt.end.steps,
        )
        return self.solver.restart(own, attempt, history), history

    def terminate(self, state: tuple[State, History]) -> Array:
        return self.solver.terminate(state[0])


def run_solver(solver: AbstractSolver[State], max_steps: Array) -> Attempt:
    """The best attempt, with the steps of all of them."""
    if not solver.restarts:
        return solver.step(solver.init()[0], max_steps)[1]
    state, history = iterate(_RestartLoop(solver, max_steps))
    best = solver.finish(state, history)
    return best._replace(end=best.end._replace(steps=history.steps))
