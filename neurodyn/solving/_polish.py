"""Polishing: the root of the KKT equations at which a solution is differentiated.

A solution is accurate only to `tol`. That can hide a weakly active constraint, and a smoothed kink
does not hold x exactly. So Newton's method refines the point and its active set, and the smoothing
is narrowed until each kink either holds x or has no effect. The linear algebra is left to an
`AbstractJacobianSolver`, which is dense or matrix-free.
"""

import abc
import dataclasses
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import Linear, by_precision, largest, machine_eps, magnitude, probes, select
from ..problems import Vector, is_smooth
from ..problems.optimality import typical_size
from ._driver import AbstractIteration
from ._kkt_equations import KKTEquations, KKTPoint

Factors = TypeVar("Factors")

# A residual, or a move, of this many roundings is clear of rounding error.
CLEAR_ULPS = 100


class Linearisation(NamedTuple):
    at: KKTPoint
    residual: Vector
    jacobian: Linear

    @staticmethod
    def of(equations: KKTEquations, at: KKTPoint) -> "Linearisation":
        residual, jacobian = jax.linearize(lambda y: equations(at._replace(y=y)), at.y)
        return Linearisation(at=at, residual=residual, jacobian=jacobian)


class Polished(NamedTuple, Generic[Factors]):
    at: KKTPoint
    factors: Factors
    """What the solver keeps of the Jacobian there."""
    unknown: Array
    """The entries of y whose derivatives cannot be relied on."""


class AbstractJacobianSolver(abc.ABC, Generic[Factors]):
    """Solves with the Jacobian of the KKT equations, which may be singular, and checks itself."""

    @abc.abstractmethod
    def blank(self, like: Vector) -> Factors:
        """Factors of the right shape, for a problem that was not solved."""

    @abc.abstractmethod
    def newton_step(self, here: Linearisation) -> tuple[Vector, Factors]:
        """J⁺ times the residual, and the factors of J."""

    @abc.abstractmethod
    def errors(
        self,
        equations: KKTEquations,
        before: Linearisation,
        after: Linearisation,
        factors: Factors,
        needed: Array,
    ) -> Vector:
        """The relative error in each unknown, if the Jacobian `before` stands for that `after`."""

    @abc.abstractmethod
    def root(self, equations: KKTEquations, polished: Polished[Factors], needed: Array) -> Vector:
        """`polished.at.y`, with the derivatives of a root of the equations."""

    def undetermined(self, equations: KKTEquations, polished: Polished[Factors]) -> Array:
        """The unknowns that the equations do not fix, if `errors` does not show them."""
        return jnp.array(False)

    def smoothing_bias(
        self, equations: KKTEquations, at: KKTPoint, factors: Factors
    ) -> tuple[Vector, Vector]:
        """The relative bias that smoothing gives each derivative, and dy/d(ln width)."""
        return jnp.zeros_like(at.y), jnp.zeros_like(at.y)


class _State(NamedTuple, Generic[Factors]):
    at: KKTPoint
    best: Polished[Factors]
    bias: Array
    """That of `best`, or infinity unless it is a root at which the solver is accurate."""
    drops: Array
    """How often each constraint has left the active set."""
    newton_steps: Array
    """Those on the present active set and width."""
    iterations: Array
    done: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Polish(AbstractIteration[_State[Factors]]):
    equations: KKTEquations
    solver: AbstractJacobianSolver[Factors]
    first: KKTPoint
    needed: Array
    """If false, no iteration is made."""

    target_error: float = 1e-3
    """One Newton step is enough if it changes the Jacobian by under this fraction."""
    max_error: float = 0.05
    """The largest relative error of the solver. Iterative refinement then converges quickly."""
    target_bias: tuple[float, float] = (1e-6, 1e-4)
    """The relative bias from smoothing (float64, float32) at which narrowing stops."""
    max_bias: float = 0.01
    """The most that is accepted."""
    narrowing: float = 4
    """The width of the smoothing is divided by this each time."""
    max_newton_steps: int = 5
    """On one active set and one width. A simple root needs two or three."""
    max_drops: int = 2
    """A constraint that is dropped and added back this often has a zero multiplier, and stays."""
    max_iterations: int = 40

    def init(self) -> _State[Factors]:
        y, zero = self.first.y, jnp.int32(0)
        return _State(
            at=self.first,
            best=Polished(self.first, self.solver.blank(y), unknown=jnp.zeros(y.size, bool)),
            bias=jnp.full((), jnp.inf, y.dtype),
            drops=0 * self.first.active,
            newton_steps=zero,
            iterations=zero,
            done=~self.needed,
        )

    def step(self, state: _State[Factors]) -> _State[Factors]:
        equations, at = self.equations, state.at
        before = Linearisation.of(equations, at)
        correction, factors = self.solver.newton_step(before)
        stepped = at._replace(y=at.y - correction)
        active = equations.next_active_set(stepped)
        active = jnp.where((state.drops >= self.max_drops) & (active == 0), at.active, active)
        changed = (active != at.active).any()

        # The Jacobian must still fit after the step. Near a multiple root, as of x⁴, it never does.
        after = Linearisation.of(equations, stepped)
        errors = self.solver.errors(equations, before, after, factors, ~changed)
        regular = ~changed & (largest(errors) <= self.max_error)
        # What a second step still changes is rounding.
        converged = regular & ((largest(errors) <= self.target_error) | (state.newton_steps > 0))

        biases, tangent = self.solver.smoothing_bias(equations, at, factors)
        unknown = changed | ~(errors <= self.max_error) | ~(biases <= self.max_bias)
        bias = jnp.where(regular, jnp.nan_to_num(largest(biases), nan=jnp.inf), jnp.inf)
        narrowed = KKTPoint(
            y=stepped.y + (1 / self.narrowing - 1) * tangent,
            active=active,
            width=None if at.width is None else at.width / self.narrowing,
        )
        steps = jnp.where(changed | converged, 0, state.newton_steps + 1)
        unbiased = converged & (bias <= by_precision(*self.target_bias))
        return _State(
            at=select(changed, at._replace(active=active), select(converged, narrowed, stepped)),
            best=select(bias <= state.bias, Polished(stepped, factors, unknown), state.best),
            bias=jnp.minimum(bias, state.bias),
            drops=state.drops + ((active == 0) & (at.active != 0)),
            newton_steps=steps,
            iterations=state.iterations + 1,
            done=unbiased | (steps >= self.max_newton_steps),
        )

    def terminate(self, state: _State[Factors]) -> Array:
        return state.done | (state.iterations >= self.max_iterations)


def is_discontinuous(equations: KKTEquations, at: KKTPoint) -> Array:
    """Whether the equations jump at this point, as on a kink that is not smoothed."""
    if is_smooth(equations.flat, if_rounded=at.width is not None):
        return jnp.array(False)
    here, nudge = Linearisation.of(equations, at), CLEAR_ULPS * machine_eps() * typical_size(at.y)
    change = lambda v: jnp.abs(equations(at._replace(y=at.y + v * nudge)) - here.residual)
    directions = probes(at.y.size)
    changes = jax.lax.map(change, jnp.concatenate([directions, -directions]))
    return (changes > CLEAR_ULPS * magnitude(here.jacobian, nudge)[None, :]).any()
