from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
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
    solve_general,
)
from ._base import State

# μ stops at the first, near rounding. The test of convexity takes no row as stiffer than the other.
_LEAST_MU, _STIFFEST = (1e-13, 1e-6), (1e5, 1e3)


class Barrier(NamedTuple):
    """ψ(c) is the least of high·p − low·q − μ ln(pq), over p − q = c with p, q > 0.

    It is a rounded penalty, whose slope runs from `low` to `high`. With low = 0 it is the
    logarithmic barrier for c ≤ 0, carried on past the wall. With low = −high it holds c at 0.
    """

    mu: Array
    low: Array
    high: Array

    def slacks(self, c: Array) -> tuple[Array, Array]:
        """p and q, with no cancelling."""
        least = self.mu / (self.high - self.low)
        half = jnp.where(c > 0, c, -c) / 2
        far = jnp.hypot(half, least) + half
        near = least * (least / far)
        return least + jnp.where(c > 0, far, near), least + jnp.where(c > 0, near, far)

    def value(self, c: Array) -> Array:
        """The sum of ψ over the rows."""
        p, q = self.slacks(c)
        return jnp.sum(self.high * p - self.low * q - self.mu * (jnp.log(p) + jnp.log(q)))

    def slope(self, c: Array) -> Array:
        """ψ′, which is what c says that its multiplier should be."""
        p, q = self.slacks(c)
        return jnp.where(c > 0, self.high - self.mu / p, self.low + self.mu / q)

    def give(self, c: Array, w: Array) -> Array:
        """How far each row yields to a unit change in its multiplier w. It is 1/ψ″ where w = ψ′."""
        p, q = self.slacks(c)
        return p / (self.high - w) + q / (w - self.low)


class BarrierNewton(AbstractMultiplierNetwork):
    """Continuous Newton's method on an elastic barrier (Gould, Orban and Toint), as μ falls.

        (H + δ + CᵀWC) ẋ = −ρ∇φ,    ẇ = WCẋ + ρ(ψ′(c) − w),    μ = μ₀ exp(−ρt)

    c is (h, g), C its Jacobian, w its multipliers and H the Hessian of L. The energy is
    φ = f + Σψ(cᵢ), where ψ rounds ν|h| and νg⁺ with a logarithmic barrier, and W estimates ψ″. The
    shift δ keeps the matrix positive, so only the fall of μ can raise φ, and no maximum attracts.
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
        self, problem: Problem, rho: Any = 1.0, mu: Any = 1.0, weight: Any = 1e3, shift: Any = 0.01
    ) -> None:
        self.problem = problem
        self.rho, self.mu = scalar_gain(rho, "rho"), scalar_gain(mu, "mu")
        self.weight, self.shift = scalar_gain(weight, "weight"), scalar_gain(shift, "shift")

    def _barrier(self, t: Any, state: State) -> tuple[Flat, Barrier, Array]:
        flat, logits = Flat(self.problem, state.x), jnp.concatenate([state.lam, state.u])
        mu = self.mu * (jnp.exp(-self.rho * t) + by_precision(*_LEAST_MU))
        low = jnp.where(jnp.arange(logits.size) < flat.m, -self.weight, 0)
        # Logits of zero stand for λ = 0, and for u just under 1.
        u = self.weight * jax.nn.sigmoid(state.u - jnp.log(self.weight))
        w = jnp.concatenate([self.weight * jnp.tanh(state.lam / self.weight), u])
        return flat, Barrier(mu, low, self.weight + 0 * low), w

    def _newton(self, t: Any, state: State) -> tuple[Array, Array, Array]:
        """ẋ and ẇ at ρ = 1, and δ."""
        flat, barrier, w = self._barrier(t, state)
        slope = jax.grad(lambda x: flat.f(x) + dot(w, flat.constraints(x)))
        H, (c, C) = jax.jacfwd(slope)(flat.x), jacobian(flat.constraints, flat.x)
        give = barrier.give(c, w)
        stiff = dot(C.T, C / (give + 1 / by_precision(*_STIFFEST))[:, None])
        added = jnp.maximum(self.shift - eigenvalues(H + stiff)[0], 0)
        # Each row is divided through, since its give runs from nearly zero to nearly infinity.
        rows = jnp.concatenate([C, -jnp.diag(give)], 1) / (1 + give)[:, None]
        matrix = jnp.concatenate([jnp.concatenate([H + added * jnp.eye(len(H)), C.T], 1), rows])
        rhs = jnp.concatenate([-slope(flat.x), give / (1 + give) * (w - barrier.slope(c))])
        return *jnp.split(solve_general(matrix, rhs), [len(H)]), added  # pyright: ignore

    def __call__(self, t: Any, state: State, args: Any = None) -> State:
        (flat, barrier, w), (dx, dw, _) = self._barrier(t, state), self._newton(t, state)
        logits = self.rho * dw * (1 / (w - barrier.low) + 1 / (barrier.high - w))
        lam = self.weight / 2 * logits[: flat.m]
        return State(flat.unravel(self.rho * dx), lam=lam, u=logits[flat.m :])

    def lyapunov(self, t: Any, state: State, equilibrium: PyTree = None) -> Array:
        flat, barrier, _ = self._barrier(t, state)
        return flat.f(flat.x) + barrier.value(flat.constraints(flat.x))

    def lyapunov_margin(self, t: Any, state: State, equilibrium: PyTree = None) -> Array:
        return jnp.abs(jax.grad(self.lyapunov)(jnp.asarray(t, float), state))

    def multipliers(self, t: Any, state: State) -> Multipliers:
        flat, _, w = self._barrier(t, state)
        return flat.split(w[: flat.m], w[flat.m :])

    def predicted_rate(self, t: Any, start: State, end: State) -> Array:
        return jnp.where(self._newton(t, end)[2] > 0, jnp.nan, self.rho)

    def advice(self, status: str) -> str:
        failed = status in ("infeasible", "singular", "diverged")
        return "Raise weight, which must exceed the multipliers." if failed else ""
