"""A differential inclusion on the ℓ₁ exact penalty function, with its kinks smoothed."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    Flat,
    Multipliers,
    Smoothed,
    by_precision,
    convex_between,
    difference,
    dot,
    eigenvalues,
    half_square,
    jacobian,
    largest,
    machine_eps,
    scalar_gain,
    setting,
    solve_gram,
)
from ._base import AbstractNetwork, State


class _Descent(NamedTuple):
    velocity: Array
    """ẋ at κ = 1."""
    g: Array
    lam: Array
    u: Array


class SubgradientInclusion(AbstractNetwork):
    """A network for convex problems with kinks (Ebadi, Hosseini and Jafari).

        ẋ ∈ −κ [Π(∂f + σ Σ θ(gᵢ) ∂gᵢ) + Aᵀ(Ax − b)]

    θ is the unit step and Π projects on the null space of A. ½‖Ax − b‖² decays at a rate of at
    least 2κ λ_min(AAᵀ). Every kink, θ's included, is rounded over the width
    ε(t) = epsilon + smoothing·exp(−decay·κt).

    The weight σ must exceed every multiplier. By default it is a state, with σ̇ ≥ κΣgᵢ⁺, that grows
    geometrically while a constraint is violated. On Ax = b the energy is
    ½‖x − x*‖² + ½((σ* − σ)⁺)², which falls up to O(ε).

    Args:
        problem: `eq` must be affine. Bounds count as inequalities.
        weight: A fixed σ. The published network has 1.
        gain: κ.
        smoothing: The part of ε that dies away. With 0, ε is `epsilon` from the start.
        epsilon: The part that stays: 1e-8, or 1e-4 in float32.
        decay: How fast the first part dies away.
    """

    weight: Array | None
    gain: Array
    smoothing: Array = setting()
    epsilon: Array = setting()
    decay: Array = setting()
    integrator: ClassVar[str] = "rosenbrock"
    needs_objective: ClassVar[bool] = True

    def __init__(
        self,
        problem: Problem,
        weight: ArrayLike | None = None,
        gain: ArrayLike = 1.0,
        smoothing: ArrayLike = 1e-2,
        epsilon: ArrayLike | None = None,
        decay: ArrayLike = 1.0,
    ) -> None:
        self.problem = problem
        self.weight = None if weight is None else scalar_gain(weight, "weight")
        self.gain, self.decay = scalar_gain(gain, "gain"), scalar_gain(decay, "decay")
        self.smoothing = scalar_gain(smoothing, "smoothing", or_zero=True)
        self.epsilon = scalar_gain(
            by_precision(1e-8, 1e-4) if epsilon is None else epsilon, "epsilon"
        )

    def init(self, x0: PyTree) -> PyTree:
        x0 = super().init(x0)
        if not Flat(self.problem, x0).has_affine_equalities():
            raise ValueError(
                "SubgradientInclusion needs affine (linear) equalities, and eq is not affine. "
                "solve(problem) takes kinks together with any equality."
            )
        return State(x0, weight=jnp.ones(())) if self.weight is None else x0

    def kink_width(self, t: ArrayLike) -> Array:
        return self.epsilon + self.smoothing * jnp.exp(-self.decay * self.gain * t)

    def _at(self, t: ArrayLike, state: PyTree) -> tuple[Smoothed, Array]:
        sigma = state.weight if self.weight is None else self.weight
        return Smoothed(self.problem, self.output(state), t, self.kink_width(t)), sigma

    def _descent(self, flat: Smoothed, sigma: Array) -> _Descent:
        (_, g), pullback = jax.vjp(lambda x: (flat.f(x), flat.g(x)), flat.x)
        u = sigma * jax.grad(lambda g: jnp.sum(flat.ramp(g)))(g)
        gradient = pullback((jnp.ones((), g.dtype), u))[0]
        h, A = jacobian(flat.h, flat.x)
        lam = -solve_gram(A, dot(A, gradient))
        return _Descent(velocity=-gradient - dot(lam + h, A), g=g, lam=lam, u=u)

    def __call__(self, t: ArrayLike, state: PyTree, args: PyTree = None) -> PyTree:
        flat, sigma = self._at(t, state)
        descent = self._descent(flat, sigma)
        dx, g = flat.unravel(self.gain * descent.velocity), descent.g
        if self.weight is not None:
            return dx
        # About 1 where gᵢ exceeds both ε and 30‖h‖, and else about 0. A smaller violation may
        # vanish once Ax = b, so it is no reason for σ to grow geometrically.
        over = jnp.maximum(g - flat.epsilon, 0) ** 2
        violated = over / (over + flat.epsilon**2 + 1e3 * jnp.sum(flat.h(flat.x) ** 2))
        growth = jnp.sum(jnp.maximum(g, 0)) + sigma * largest(violated)
        return State(dx, weight=self.gain * growth)

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        value = half_square(difference(self.output(state), self.output(equilibrium)))
        if self.weight is None:
            value += jnp.maximum(equilibrium.weight - state.weight, 0) ** 2 / 2
        return value

    def _on_plane(self, state: PyTree) -> Array:
        flat = Flat(self.problem, self.output(state))
        h, A = jacobian(flat.h, flat.x)
        return jnp.all(jnp.abs(h) <= by_precision(1e-8, 1e-4) * largest(A, 1))

    def lyapunov_applies(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        convex = convex_between(self._at(t, state)[0], self.output(equilibrium))
        return self._on_plane(state) & convex

    def lyapunov_margin(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        """By convexity: what smoothing adds to the penalised objective, plus |λᵀ(Ax − b)|."""
        (flat, sigma), exact = self._at(t, state), Flat(self.problem, self.output(state))
        limit = ravel_pytree(self.output(equilibrium))[0]
        sharp = lambda x: exact.f(x) + sigma * jnp.sum(jnp.maximum(exact.g(x), 0))
        bias = lambda x: jnp.abs(_penalised(flat, sigma, x) - sharp(x))
        off = jnp.abs(dot(self._descent(flat, sigma).lam, flat.h(flat.x)))
        return self.gain * (bias(flat.x) + bias(limit) + off)

    def restrict(self, state: PyTree) -> PyTree:
        flat = Flat(self.problem, self.output(state))
        h, A = jacobian(flat.h, flat.x)
        x = flat.unravel(flat.x - dot(solve_gram(A, h), A))
        return State(x, weight=state.weight) if self.weight is None else x

    def multipliers(self, t: ArrayLike, state: PyTree) -> Multipliers:
        flat, sigma = self._at(t, state)
        descent = self._descent(flat, sigma)
        return flat.split(descent.lam, descent.u)

    def predicted_rate(self, t: ArrayLike, start: PyTree, end: PyTree) -> Array:
        """The slowest smooth mode. Across a kink, of curvature 1/ε, arrival takes finite time."""
        flat, sigma = self._at(t, end)
        A = jacobian(flat.h, flat.x)[1]
        tangent = jnp.eye(flat.x.size) - jax.vmap(lambda a: dot(solve_gram(A, a), A))(A.T)
        hessian = jax.hessian(lambda x: _penalised(flat, sigma, x))(flat.x)
        along, across = map(eigenvalues, (dot(tangent, dot(hessian, tangent)), dot(A.T, A)))
        nonzero = lambda rates: rates > 100 * machine_eps() * largest(rates) + flat.epsilon
        smooth = nonzero(along) & (along < flat.epsilon**-0.5)
        off = nonzero(across) & ~self._on_plane(start)
        least = lambda rates, where: jnp.min(rates, where=where, initial=jnp.inf)
        return self.gain * jnp.minimum(least(along, smooth), least(across, off))

    def advice(self, status: str) -> str:
        if self.weight is None or status not in ("infeasible", "unfinished", "diverged"):
            return ""
        return (
            "A fixed weight is right only if it exceeds every multiplier. "
            "Raise weight, or leave it out so that the network finds its own."
        )


def _penalised(flat: Smoothed, sigma: Array, x: Array) -> Array:
    return flat.f(x) + sigma * jnp.sum(flat.ramp(flat.g(x)))
