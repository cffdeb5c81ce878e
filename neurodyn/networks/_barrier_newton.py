"""Continuous Newton's method on an elastic barrier function."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..problems import Problem
from ..toolkit import (
    AbstractMultiplierNetwork,
    Flat,
    Multipliers,
    by_precision,
    dot,
    eigenvalues,
    jacobian,
    scalar_gain,
    setting,
    solve_kkt,
)
from ._base import State

# μ stops at this fraction (float64, float32) of μ₀, near rounding.
_MIN_MU = (1e-13, 1e-6)
# The most that ψ″ counts for in the test of convexity, since rounding would hide H beside more.
_MAX_STIFFNESS = (1e5, 1e3)


class Barrier(NamedTuple):
    """The elastic barrier ψ(c) = min {high·p − low·q − μ ln(pq) : p − q = c, p > 0, q > 0}.

    It is a smoothed ℓ₁ penalty (Gould, Orban and Toint, 2003), whose derivative runs from `low` to
    `high`. With low = 0 it is the logarithmic barrier for c ≤ 0, continued to c > 0. With
    low = −high it holds c at 0.
    """

    mu: Array
    low: Array
    high: Array

    def slacks(self, c: Array) -> tuple[Array, Array]:
        """The p and q that attain the minimum, computed without cancellation."""
        least = self.mu / (self.high - self.low)
        half = jnp.where(c > 0, c, -c) / 2
        far = jnp.hypot(half, least) + half
        near = least * (least / far)
        return least + jnp.where(c > 0, far, near), least + jnp.where(c > 0, near, far)

    def value(self, c: Array) -> Array:
        """The sum of ψ over the rows."""
        p, q = self.slacks(c)
        return jnp.sum(self.high * p - self.low * q - self.mu * (jnp.log(p) + jnp.log(q)))

    def derivative(self, c: Array) -> Array:
        """ψ′(c), the primal estimate of each multiplier."""
        p, q = self.slacks(c)
        return jnp.where(c > 0, self.high - self.mu / p, self.low + self.mu / q)

    def inverse_curvature(self, c: Array, w: Array) -> Array:
        """The primal-dual estimate of 1/ψ″, from the multipliers w. It is exact where w = ψ′(c)."""
        p, q = self.slacks(c)
        return p / (self.high - w) + q / (w - self.low)


class BarrierNewton(AbstractMultiplierNetwork):
    """Continuous Newton's method on an elastic barrier (Gould, Orban and Toint), as μ falls.

        (H + δ + CᵀWC) ẋ = −ρ∇φ,    ẇ = WCẋ + ρ(ψ′(c) − w),    μ = μ₀ exp(−ρt)

    c is (h, g), C its Jacobian, w its multipliers and H the Hessian of L. The energy is
    φ = f + Σψ(cᵢ), where ψ smooths ν|h| and νg⁺ with a logarithmic barrier, and W estimates ψ″. The
    shift δ keeps the matrix positive definite, so φ rises only as μ falls, and no maximum attracts.
    The state holds logits, which keep w in (−ν, ν) for an equality and (0, ν) for an inequality.

    Args:
        problem: Any smooth problem.
        rho: ρ, which is the rate wherever the shift does not act.
        mu: μ₀.
        weight: ν. It must exceed the answer's multipliers.
        shift: The least eigenvalue that δ leaves the matrix with.
    """

    rho: Array
    mu: Array = setting()
    weight: Array = setting()
    shift: Array = setting()
    needs_objective: ClassVar[bool] = True

    def __init__(
        self,
        problem: Problem,
        rho: ArrayLike = 1.0,
        mu: ArrayLike = 1.0,
        weight: ArrayLike = 1e3,
        shift: ArrayLike = 0.01,
    ) -> None:
        self.problem = problem
        self.rho, self.mu = scalar_gain(rho, "rho"), scalar_gain(mu, "mu")
        self.weight, self.shift = scalar_gain(weight, "weight"), scalar_gain(shift, "shift")

    def _barrier(self, t: ArrayLike, state: State) -> tuple[Flat, Barrier, Array]:
        flat, logits = Flat(self.problem, state.x), jnp.concatenate([state.lam, state.u])
        mu = self.mu * (jnp.exp(-self.rho * t) + by_precision(*_MIN_MU))
        low = jnp.where(jnp.arange(logits.size) < flat.m, -self.weight, 0)
        # Logits of zero stand for λ = 0, and for u just under 1.
        u = self.weight * jax.nn.sigmoid(state.u - jnp.log(self.weight))
        w = jnp.concatenate([self.weight * jnp.tanh(state.lam / self.weight), u])
        return flat, Barrier(mu=mu, low=low, high=self.weight + 0 * low), w

    def _newton(self, t: ArrayLike, state: State) -> tuple[Array, Array, Array]:
        """ẋ and ẇ at ρ = 1, and δ."""
        flat, barrier, w = self._barrier(t, state)
        gradient = jax.grad(lambda x: flat.f(x) + dot(w, flat.constraints(x)))
        H, (c, C) = jax.jacfwd(gradient)(flat.x), jacobian(flat.constraints, flat.x)
        D = barrier.inverse_curvature(c, w)
        schur = H + dot(C.T, C / (D + 1 / by_precision(*_MAX_STIFFNESS))[:, None])
        delta = jnp.maximum(self.shift - eigenvalues(schur)[0], 0)
        shifted, residual = H + delta * jnp.eye(len(H)), D * (w - barrier.derivative(c))
        return *solve_kkt(shifted, C, D, -gradient(flat.x), residual), delta

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        (flat, barrier, w), (dx, dw, _) = self._barrier(t, state), self._newton(t, state)
        logits = self.rho * dw * (1 / (w - barrier.low) + 1 / (barrier.high - w))
        lam = self.weight / 2 * logits[: flat.m]
        return State(flat.unravel(self.rho * dx), lam=lam, u=logits[flat.m :])

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        flat, barrier, _ = self._barrier(t, state)
        return flat.f(flat.x) + barrier.value(flat.constraints(flat.x))

    def lyapunov_margin(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return jnp.abs(jax.grad(self.lyapunov)(jnp.asarray(t, float), state))

    def multipliers(self, t: ArrayLike, state: State) -> Multipliers:
        flat, _, w = self._barrier(t, state)
        return flat.split(w[: flat.m], w[flat.m :])

    def predicted_rate(self, t: ArrayLike, start: State, end: State) -> Array:
        return jnp.where(self._newton(t, end)[2] > 0, jnp.nan, self.rho)

    def advice(self, status: str) -> str:
        failed = status in ("infeasible", "singular", "diverged")
        return "Raise weight, which must exceed the multipliers." if failed else ""
