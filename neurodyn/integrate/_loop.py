"""The run loop: `run(dynamics, stepper, termination, observers)`.

A stepper advances the state of the dynamics, observers accumulate statistics of the trajectory so
that it need not be stored, and a termination rule says when to stop. The loop is traced for one
start: `vmap` batches it, and the kernels compile that same program.

Tests cost more than steps, so the loop has three levels. A stride is a few steps, after which the
observers are updated. A block is a few strides, after which they may take a more expensive sample.
The termination rule takes as many blocks as it likes between two of its own checks.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..numerics import machine_eps, ratio
from ._flow import Flow
from ._orbit import Ranges
from ._status import RUNNING, Status

Memory = TypeVar("Memory")
Carry = TypeVar("Carry")


class Progress(NamedTuple):
    """The state of a run between two steps. A stepper leaves None in what it does not keep."""

    t: Array
    dt: Array
    """The next step to try."""
    y: Array
    solver_state: PyTree
    steps: Array
    """How many were tried."""
    status: Array
    """`RUNNING` or a `Status`. It is `UNFINISHED` at the final time, whatever has been achieved."""
    tiny_steps: Array | None = None
    """How many steps were too short to change t."""
    increment: Array | None = None
    """What the last step of an implicit solver added to y."""
    ranges: Ranges | None = None
    """The recent range of each state, for the detection of orbits."""
    furthest: Array | None = None
    """The value of each state at its furthest from the start."""
    effort: Array | None = None
    """∫‖ẏ‖² dt."""

    def stopped_if(self, condition: Array, status: Status) -> "Progress":
        return self._replace(status=jnp.where(condition, status, self.status).astype(jnp.int32))


class Stride(NamedTuple):
    """A few steps. If they were adaptive, it has the local error that each state was allowed."""

    before: Progress
    after: Progress
    usual: Array
    """The tolerance if no observer had asked for a finer one."""
    tolerance: Array

    @staticmethod
    def uncontrolled(before: Progress, after: Progress) -> "Stride":
        """For a stepper with no tolerance. Its states are as good as their rounding."""
        rounding = machine_eps() * jnp.abs(after.y)
        return Stride(before, after, usual=rounding, tolerance=rounding)


class AbstractStepper(abc.ABC):
    """A method of advancing the state."""

    stride: int = 1
    """The number of steps in a stride."""
    block: int = 1
    """The number of strides in a block."""

    @abc.abstractmethod
    def init(self, flow: Flow) -> Progress:
        """The run at its start."""

    @abc.abstractmethod
    def advance(
        self, flow: Flow, p: Progress, t1: Array, strictness: Array | float, ceiling: Array | None
    ) -> Stride:
        """Try one stride, and do not pass t1.

        A stepper with error control divides its tolerance by `strictness`, and keeps it under
        `ceiling`. A rule that takes several strides between its checks needs a stepper that leaves
        a stopped run as it is.
        """

    def velocity(self, flow: Flow, stride: Stride) -> tuple[Array, Array, Array]:
        """A time within the stride, ẏ at that time, and the length of a step."""
        before, after = stride.before, stride.after
        h = after.t - before.t
        return before.t + h / 2, (after.y - before.y) / jnp.where(h > 0, h, 1), h

    # A test of convergence also reads the next four.

    @property
    def explicit(self) -> bool:
        """Whether steps are cheap and stay short at an equilibrium."""
        return True

    @property
    def strictest(self) -> Array | float:
        """The greatest `strictness` that has any effect."""
        return 1.0

    def extrapolated(self, flow: Flow, p: Progress) -> Array:
        """About where one more step leads."""
        return p.y + p.dt * flow.field(p.t, p.y)

    def squared_distance(self, flow: Flow, y0: Array, y1: Array) -> Array:
        """The mean square of y1 − y0, in units of the error of a step: by default, its rounding."""
        return jnp.mean(ratio(y1 - y0, machine_eps() * jnp.maximum(abs(y0), abs(y1))) ** 2)


class Observer(Generic[Memory]):
    """Accumulates a statistic of the trajectory in a memory of fixed size."""

    sample_every: int | None = None
    """The number of strides that it wants between two calls of `sample`, if it defines that."""

    def init(self) -> Memory: ...

    def update(self, memory: Memory, stride: Stride, /) -> Memory:
        """Called after each stride."""
        return memory

    def sample(self, memory: Memory, p: Progress, /) -> Memory:
        """Called after each block, for work that costs more than a stride."""
        return memory

    def tolerance(self, memory: Memory, /) -> Array | None:
        """The largest local error of each state that it accepts in the next stride, if any."""
        return None

    def wants_more(self, memory: Memory, /) -> Array | bool:
        """Whether a run that has converged should go on a little, as more data would help."""
        return False

    def needs_more(self, memory: Memory, /) -> Array | bool:
        """Whether a run that has converged must go on, as the statistic is not yet valid."""
        return False

    def finish(self, memory: Memory, /) -> PyTree:
        """The statistic."""
        return memory


class Requests(NamedTuple):
    """Whether any observer `wants_more` or `needs_more`."""

    wanted: Array | bool
    needed: Array | bool


Observed = tuple[Progress, tuple[PyTree, ...]]
"""A run, and the memory of each of its observers."""
Block = Callable[[Observed, Array | float], Observed]
"""A function that takes one block of steps, with a given strictness."""


class AbstractTermination(Generic[Memory]):
    """A rule for when to stop. By default a run goes on until its status is not `RUNNING`."""

    t1: Array
    """The time that no step passes."""
    checks_start: bool = False
    """Whether `update` is also called on the start, before any step."""

    def init(self, p: Progress, /) -> Memory: ...

    def advance(self, block: Block, now: Observed, memory: Memory, /) -> tuple[Observed, Memory]:
        """Take the blocks of steps that lie between two calls of `update`."""
        return block(now, 1.0), memory

    def update(self, memory: Memory, p: Progress, requests: Requests, /) -> tuple[Memory, Progress]:
        """Check the run. To stop it, change its status, or define `done`."""
        return memory, p

    def done(self, memory: Memory, p: Progress, /) -> Array:
        return p.status != RUNNING

    def loop(
        self, going: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        """A rule that knows the number of passes can give a loop with a reverse derivative."""
        return jax.lax.while_loop(going, body, carry)


class Run(NamedTuple, Generic[Memory]):
    last: Progress
    termination: Memory
    """The termination rule's last memory."""
    observations: tuple[PyTree, ...]
    """What each observer's `finish` returned."""


def run(
    dynamics: Flow,
    stepper: AbstractStepper,
    termination: AbstractTermination[Memory],
    observers: Sequence[Observer] = (),
    first: Progress | None = None,
) -> Run[Memory]:
    """Run from the start of the dynamics, or resume from `first`."""

    def stride(now: Observed, strictness: Array | float) -> Observed:
        p, each = now[0], list(zip(observers, now[1], strict=True))
        asked = [most for o, memory in each if (most := o.tolerance(memory)) is not None]
        ceiling = functools.reduce(jnp.minimum, asked) if asked else None
        taken = stepper.advance(dynamics, p, termination.t1, strictness, ceiling)
        return taken.after, tuple(observer.update(memory, taken) for observer, memory in each)

    def block(now: Observed, strictness: Array | float) -> Observed:
        p, memories = repeat(stepper.block, lambda now: stride(now, strictness), now)
        return p, tuple(o.sample(m, p) for o, m in zip(observers, memories, strict=True))

    def body(carry: tuple[Observed, Memory, Array]) -> tuple[Observed, Memory, Array]:
        now, memory, begun = carry
        ahead = termination.advance(block, now, memory)
        # To check the start inside the loop, and not before it, compiles the check only once.
        if checks_start:
            # A leaf that the steps did not touch needs no selection.
            pick = lambda new, old: new if new is old else jnp.where(begun, new, old)
            ahead = jax.tree.map(pick, ahead, (now, memory))
        (p, memories), memory = ahead
        wanted = needed = False
        for observer, own in zip(observers, memories, strict=True):
            wanted, needed = wanted | observer.wants_more(own), needed | observer.needs_more(own)
        memory, p = termination.update(memory, p, Requests(wanted, needed))
        return (p, memories), memory, jnp.array(True)

    checks_start = termination.checks_start
    first = stepper.init(dynamics) if first is None else first
    now = first, tuple(observer.init() for observer in observers)
    going = lambda carry: ~termination.done(carry[1], carry[0][0])
    carry = now, termination.init(first), jnp.array(not checks_start)
    (last, memories), memory, _ = termination.loop(going, body, carry)
    return Run(last, memory, tuple(o.finish(m) for o, m in zip(observers, memories, strict=True)))


def repeat(times: int, body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    return body(carry) if times == 1 else jax.lax.fori_loop(0, times, lambda _, c: body(c), carry)


class AtFinalTime(AbstractTermination[None]):
    """Stops at t1, or when the stepper fails."""

    def __init__(self, t1: Array) -> None:
        self.t1 = t1


def reach(flow: Flow, stepper: AbstractStepper, p: Progress, t: Array) -> tuple[Progress, Array]:
    """The run carried on to t, and its state then, which is NaN after a failure."""
    status = jnp.where(p.status == Status.UNFINISHED, RUNNING, p.status).astype(jnp.int32)
    p = run(flow, stepper, AtFinalTime(t), first=p._replace(status=status)).last
    return p, jnp.where(p.t >= t, p.y, jnp.nan)


def states_at(
    flow: Flow, stepper: AbstractStepper, ts: Array, first: Progress | None = None
) -> tuple[Array, Progress]:
    """A row for the state at each of the rising times `ts`, NaN after a failure; and the end."""
    first = stepper.init(flow) if first is None else first
    last, rows = jax.lax.scan(functools.partial(reach, flow, stepper), first, ts)
    return rows, last
