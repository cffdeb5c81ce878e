"""The termination rule of a run with no final time: stop when it has converged, or never will.

The run is checked every few dozen steps. Once a check passes, it goes on for a limited amount of
work while its error falls, and the best state is returned. It has not converged after all if it
then leaves that state, as it does beside a saddle. It has stalled if y, t and the error all
stagnate.

Work is counted in implicit steps. The explicit steps between two checks count as one.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import select
from ._convergence_tests import FOREVER, Check, KKTTest
from ._loop import AbstractTermination, Block, Observed, Progress, Requests, repeat
from ._status import RUNNING, Status


class _Stagnation(NamedTuple):
    """The last check at which the run had made progress, and what has been tried since."""

    t: Array
    error: Array
    y: Array
    work: Array
    strictness: Array


class Convergence(NamedTuple):
    best: Check
    """The best check that has passed, or the latest if none has."""
    stagnation: _Stagnation
    error: Array
    """That of the latest check."""
    rising: Array
    """Whether the error has risen at every check since the best."""
    work: Array | None
    """Since the last check, for an implicit solver."""
    extra_work: Array
    """Since the run converged."""
    done: Array


@dataclass(frozen=True)
class OnConvergence(AbstractTermination[Convergence]):
    test: KKTTest
    checks_start: ClassVar[bool] = True
    explicit_steps: int = 32
    """Between two checks, each of which costs as much as several steps."""
    implicit_steps: int = 8
    """The same for an implicit solver."""
    time_growth: float = 8
    """This factor in t brings a check forward. Near the limit implicit steps grow tenfold."""
    margin: float = 1e-3
    """A run stops at once if its error is under this fraction of `tol`."""
    extra_work: int = 120
    """The work that a converged run may spend on reaching that margin."""
    patience: int = 4
    """So many checks with no gain use up `extra_work`."""
    stalled_work: int = 200
    """The work without progress after which a run has stalled."""
    tightening_work: int = 20
    """After each such spell without progress, the steps are made one digit more accurate."""
    least_move: float = 100
    """The squared move, in the error norm, that counts as progress and not as local error."""
    least_time_ratio: float = 2
    """Multiplying t by this is progress too."""
    least_error_ratio: float = 0.9
    """So is multiplying the error by this."""

    @property
    def t1(self) -> Array:
        return jnp.asarray(FOREVER)

    @functools.cached_property
    def _check(self) -> Callable[[Progress], Check]:
        """The test is needed for its shapes and for its values, and this traces it once."""
        return jax.jit(lambda p: self.test(p))

    def init(self, p: Progress) -> Convergence:
        no, zero = jnp.array(False), jnp.zeros((), jnp.int32)
        shapes = jax.eval_shape(self._check, p).report
        blank = jax.tree.map(lambda a: jnp.full(a.shape, jnp.inf, a.dtype), shapes)
        return Convergence(
            best=Check(t=p.t, y=p.y, report=blank, converged=no),
            stagnation=_Stagnation(p.t, blank.error, p.y, work=zero, strictness=jnp.ones_like(p.t)),
            error=blank.error,
            rising=no,
            work=None if self.test.stepper.explicit else zero + 1,
            extra_work=zero,
            done=no,
        )

    def advance(
        self, block: Block, now: Observed, memory: Convergence
    ) -> tuple[Observed, Convergence]:
        stepper = self.test.stepper
        steps = stepper.stride * stepper.block
        one = lambda now: block(now, memory.stagnation.strictness)
        if stepper.explicit:
            return repeat(self.explicit_steps // steps, one, now), memory

        def going(carry: tuple[Observed, Array]) -> Array:
            (p, _), work = carry
            early = (work < self.implicit_steps) & (p.t < self.time_growth * now[0].t)
            return (work == 0) | (early & (p.status == RUNNING))

        body = lambda carry: (one(carry[0]), carry[1] + steps)
        later, work = jax.lax.while_loop(going, body, (now, jnp.int32(0)))
        return later, memory._replace(work=work)

    def update(
        self, memory: Convergence, p: Progress, requests: Requests
    ) -> tuple[Convergence, Progress]:
        now, best, work = self._check(p), memory.best, 1 if memory.work is None else memory.work
        had_converged = best.converged & ~self.test.departed(best, now)
        improved = now.converged & (now.report.error < best.report.error)
        keeps_best = had_converged & ~improved

        cost = work * jnp.where(improved | requests.wanted, 1, self.extra_work // self.patience)
        extra_work = jnp.where(had_converged, memory.extra_work + cost, 0).astype(jnp.int32)
        stagnation = self._stagnation(memory.stagnation, now, work)
        stagnant = (p.status == RUNNING) & (stagnation.work > self.stalled_work)
        p = p.stopped_if((p.status == Status.UNFINISHED) | stagnant, Status.STALLED)

        # A run that arrives at full speed goes on to one more check, for an observer to see it
        # stop.
        observed = jnp.where(requests.wanted, had_converged, True)
        done = now.converged & (now.report.error <= self.margin * self.test.tol) & observed
        # Beside a saddle the error can rise for a long time, and still be within `tol`.
        rising = memory.rising & (now.report.error > memory.error)
        done |= (extra_work >= self.extra_work) & ~(keeps_best & rising)
        memory = memory._replace(
            best=select(keeps_best, best, now),
            stagnation=stagnation,
            error=now.report.error,
            rising=rising | ~keeps_best,
            extra_work=extra_work,
            done=(done & jnp.logical_not(requests.needed)) | (p.status != RUNNING),
        )
        return memory, p

    def done(self, memory: Convergence, p: Progress) -> Array:
        return memory.done

    def _stagnation(self, last: _Stagnation, now: Check, work: Array | int) -> _Stagnation:
        distance = self.test.stepper.squared_distance(self.test.flow, last.y, now.y)
        moved, error = distance > self.least_move, now.report.error
        later, lower = now.t > self.least_time_ratio * last.t, self.least_error_ratio * last.error
        progress = moved | later | (error < lower)
        t, error, y = select(
            progress, (now.t, jnp.minimum(last.error, error), now.y), (last.t, last.error, last.y)
        )
        idle = jnp.where(progress, 0, last.work + work).astype(jnp.int32)
        # A run can chatter within the step tolerance, as on a kink, and a finer one frees it.
        due = idle // self.tightening_work > last.work // self.tightening_work
        finer = jnp.minimum(self.test.stepper.strictest, 10 * last.strictness)
        strictness = jnp.where(moved, 1, jnp.where(due, finer, last.strictness))
        return _Stagnation(t=t, error=error, y=y, work=idle, strictness=strictness)
