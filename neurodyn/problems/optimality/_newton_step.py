"""One Newton step on the KKT conditions. Its length estimates the distance to a KKT point.

No constraint has to be declared active. As in a primal-dual interior-point method (Nocedal and
Wright, 2006, section 19.3), a constraint with slack s and multiplier w has the linearised equation

    (1 − θ)(c + C·dx) − θ·dw = 0,    θ = s / (s + w),

in scaled units. So θ is 0 for an active constraint and 1 for an inactive one. A bound mixes its
variable's row of stationarity with dx = 0 in the same way.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import (
    DenseKKTSolver,
    KKTSystem,
    KrylovKKTSolver,
    LeastSquaresIterate,
    by_precision,
    dot,
    largest,
    machine_eps,
    magnitude,
    ratio,
    solve_once,
)
from .._flat import Vector
from ._expansion import DenseExpansion, Expansion, MatrixFreeExpansion

# Stands for infinity in a scaled distance. Its square is finite in float32.
_FAR = 1e15
# The dual regularisation (float64, float32), which lets constraints repeat. It is under any usual
# `tol`, and well over rounding.
_REGULARIZATION = (1e-10, 1e-5)
# An iterative solve has converged once its residual is within this multiple of its rounding error.
_RESIDUAL_ROUNDINGS = 10
# The limit on its iterations.
_MAX_ITERATIONS = 3_000


class NewtonStep(NamedTuple):
    x: Vector
    weights: Vector
    """The step in the multipliers of the equalities and inequalities."""
    remainder: Vector
    """The nonlinear part of the change in ∇L, which is what is left of it after the step."""
    contraction: Array
    """The fraction of the KKT residual that is left, along the step. Tiny at a simple root."""
    dual: Array
    """The largest change in the scaled multiplier of an active constraint."""
    solve_error: Array | None
    """From an iterative solve: 0 if it converged, and otherwise an error above `tol`."""


class _ScaledEquations:
    """The Newton equations. Their unknowns are dx / `length` and dw · `multiplier_scale`.

    Stationarity is divided by `size`, and each constraint by `row_scale`.
    """

    def __init__(
        self, e: Expansion, length: Vector, size: Vector, noise: Vector, tol: Array
    ) -> None:
        self.length, self.size, self.ridge = length, size, noise / size / tol
        row_scale, multiplier_scale = e.abs_jacobian_times(length), e.row_norms(size)
        usable = (row_scale > 0) & (multiplier_scale > 0)
        self.row_scale = jnp.where(usable, row_scale, 1)
        self.multiplier_scale = jnp.where(usable, multiplier_scale, 1)
        c = jnp.sign(e.c) * jnp.maximum(jnp.abs(e.c) - e.row_noise, 0)
        c = jnp.clip(c / self.row_scale, -_FAR, _FAR)
        theta = _inactivity(-c, e.w * self.multiplier_scale)
        theta = jnp.where(e.is_equality | (e.c > 0), 0, theta)
        self.active, self.regularization = 1 - theta, theta + by_precision(*_REGULARIZATION)
        if e.prox_point is None:
            self.projection, gradient = _bound_projection(e, length, size), e.lagrangian_gradient
        else:
            self.projection, gradient = _prox_projection(e, length, size), e.residual
        self.rhs = -self.projection(gradient / size, jnp.zeros_like(size)), -(self.active * c)

    def dense(self, e: DenseExpansion) -> KKTSystem:
        length, size = self.length, self.size
        return KKTSystem(
            hessian=e.H * length[None, :] / size[:, None] + jnp.diag(self.ridge),
            jacobian=self.active[:, None] * (e.C * length[None, :] / self.row_scale[:, None]),
            jacobian_t=(e.C / size[None, :] / self.multiplier_scale[:, None]).T,
            regularization=self.regularization,
            projection=self.projection,
        )

    def matrix_free(self, e: MatrixFreeExpansion) -> KKTSystem:
        return KKTSystem(
            hessian=lambda dx: e.linear(dx * self.length)[0] / self.size + self.ridge * dx,
            jacobian=lambda dx: self.active * e.jacobian_times(dx * self.length) / self.row_scale,
            jacobian_t=lambda dw: e.transpose_times(dw / self.multiplier_scale) / self.size,
            regularization=self.regularization,
            projection=self.projection,
        )


def _inactivity(slack: Vector, multiplier: Vector) -> Vector:
    """θ = s / (s + w), and 1 where the multiplier is zero."""
    slack = jnp.clip(slack, 0, _FAR)
    return jnp.where(multiplier > 0, ratio(slack, slack + multiplier), 1)


def _bound_projection(
    e: Expansion, length: Vector, size: Vector
) -> Callable[[Vector, Vector], Vector]:
    """θ·∇L + (1 − θ)·dx, with the θ of each variable's bound."""
    theta = _inactivity(e.slack(e.x) / length, jnp.abs(e.z) / size)
    theta = theta.at[e.flat.fixed].set(0) if e.flat.fixed.size else theta
    return lambda gradient, dx: theta * gradient + (1 - theta) * dx


def _prox_projection(
    e: Expansion, length: Vector, size: Vector
) -> Callable[[Vector, Vector], Vector]:
    """The linearisation of x − prox(x − step·∇L), with rows of size 1: a semismooth Newton step."""
    assert e.prox_point is not None
    derivative, gain = e.prox_point.derivative(e.flat), e.prox_point.step * size
    by_gradient = lambda gradient: derivative(gain * gradient) / length
    by_x = lambda dx: dx - derivative(dx * length) / length
    norms = magnitude(by_gradient, jnp.ones_like(size)) + magnitude(by_x, jnp.ones_like(size))
    return lambda gradient, dx: (by_gradient(gradient) + by_x(dx)) / norms


def newton_step(
    e: Expansion, length: Vector, size: Vector, noise: Vector, tol: Array, needed: Array
) -> NewtonStep:
    """The step from the point of the expansion.

    Args:
        e: The problem to second order.
        length: The scale of each variable.
        size: The scale of each entry of ∇L.
        noise: The rounding error in each entry of ∇L. A ridge keeps a gradient of this size from
            giving a step longer than `tol`, however small the curvature is.
        tol: The tolerance on dx / `length`.
        needed: A matrix-free solve is expensive, so it iterates only if this is true.
    """
    s, solve_error = _ScaledEquations(e, length, size, noise, tol), None
    if isinstance(e, DenseExpansion):
        scaled = DenseKKTSolver(solve=solve_once).factor(s.dense(e))(*s.rhs)
        scaled_dx, scaled_dw = scaled.dx, scaled.dw
    else:
        assert isinstance(e, MatrixFreeExpansion)
        scaled_dx, scaled_dw, solve_error = _solve_iteratively(s, e, noise / size, tol, needed)

    if not e.flat.problem.has_common_scale:
        # An ODE's Jacobian may vanish at an exact zero, where the step is still 0.
        scaled_dx = jnp.where((s.rhs[0] == 0).all(), 0, scaled_dx)
    dx, dw = scaled_dx * length, scaled_dw / s.multiplier_scale
    gradient, c = e.equations(e.x + dx)
    remainder = (
        gradient - e.lagrangian_gradient - e.hessian_times(dx),
        c - e.c - e.jacobian_times(dx),
    )
    direction = dx, s.active * dw
    if e.flat.problem.can_rotate:
        # With a skew Jacobian the step is orthogonal to the residual, so project on the residual.
        direction = e.residual / size / size, s.active * e.c / s.row_scale / s.row_scale
    along = lambda gradient, c: dot(direction[0], gradient) + dot(direction[1], c)
    return NewtonStep(
        x=dx,
        weights=dw,
        remainder=remainder[0],
        contraction=ratio(along(*remainder), along(e.residual, e.c)),
        dual=largest(s.active * scaled_dw),
        solve_error=solve_error,
    )


def _solve_iteratively(
    s: _ScaledEquations, e: MatrixFreeExpansion, noise: Vector, tol: Array, needed: Array
) -> tuple[Vector, Vector, Array]:
    """dx, dw and `solve_error`. It stops early once it has shown that dx is longer than `tol`."""
    rounding = jnp.append(noise, jnp.zeros_like(e.c))
    floor = _RESIDUAL_ROUNDINGS * rounding + _RESIDUAL_ROUNDINGS * machine_eps()
    excess = lambda at: largest(at.residual / floor)

    def least_correction(at: LeastSquaresIterate) -> Array:
        """If Ad = r, then rᵀr = (Aᵀr)ᵀd, so that ‖d‖∞ ≥ rᵀr / ‖Aᵀr‖₁."""
        return ratio(dot(at.residual, at.residual), jnp.sum(jnp.abs(at.normal_residual)))

    def keep_going(at: LeastSquaresIterate) -> Array:
        short = largest(at.x[: noise.size]) + least_correction(at) <= tol
        return needed & (excess(at) > 1) & short

    solver = KrylovKKTSolver(keep_going, atol=jnp.min(floor), max_iterations=_MAX_ITERATIONS)
    step = solver.factor(s.matrix_free(e))(*s.rhs)
    last = step.last_iterate
    assert last is not None
    # If A is ill-conditioned the correction may have any size, so only convergence can pass.
    error = jnp.fmin(jnp.maximum(least_correction(last), tol * (1 + jnp.log(excess(last)))), 1)
    return step.dx, step.dw, jnp.where(excess(last) <= 1, 0, error)
