"""Zhang's zeroing network, on the KKT conditions of a problem that varies in time."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    AbstractMultiplierNetwork,
    by_precision,
    half_square,
    is_traced,
    kkt_residual,
    newton_direction,
    optional,
    scalar_gain,
    setting,
)
from ._base import State


class Zeroing(AbstractMultiplierNetwork):
    """Follows the optimum of a problem that varies in time, with no lag (Zhang).

        Ψ = (∇ₓL, h, φ_ε(u, −g)),    (∂Ψ/∂y)ẏ = −γ·act(Ψ) − ιz − ∂Ψ/∂t,    ż = Ψ

    Each entry of Ψ obeys Ψ̇ = −γ·act(Ψ) − ι∫Ψ, so the energy ½‖Ψ‖² + ½ι‖z‖² falls. The smoothing is
    ε(t) = epsilon + exp(−2γt). Success is judged at the final time.

    Args:
        problem: It may vary in time. ∂Ψ/∂y must stay regular along the way.
        gain: γ.
        power: act(Ψ) = sign(Ψ)|Ψ|^power. With 1 the rate is γ; under 1 it arrives in finite time.
        feedforward: With False, the problem's own ∂/∂t is left out, and the network lags.
        epsilon: The smoothing that stays.
        integral: ι, the integral action of Jin, Zhang and Li, under which a constant disturbance
            leaves no error. The rate is then that of the slower root of s² + γs + ι. With 0 there
            is no state z, and the attribute is None.
    """

    gain: Array
    power: float = eqx.field(static=True)
    feedforward: bool = eqx.field(static=True)
    epsilon: Array = setting()
    integral: Array | None = optional()
    tracks_time: ClassVar[bool] = True

    def __init__(
        self,
        problem: Problem,
        gain: ArrayLike = 10.0,
        power: float = 1.0,
        feedforward: bool = True,
        epsilon: ArrayLike = 1e-16,
        integral: ArrayLike | None = 0.0,
    ) -> None:
        self.problem = problem
        self.gain, self.epsilon = scalar_gain(gain, "gain"), scalar_gain(epsilon, "epsilon")
        with jax.ensure_compile_time_eval():  # The power is static, even under jit.
            self.power, self.feedforward = float(scalar_gain(power, "power")), bool(feedforward)
            iota = scalar_gain(0 if integral is None else integral, "integral", or_zero=True)
            self.integral = iota if is_traced(iota) or iota > 0 else None

    @property
    def integrator(self) -> str:
        return "explicit" if self.power == 1 else "rosenbrock"

    def init(self, x0: PyTree) -> State:
        state = super().init(x0)
        if self.integral is None:
            return state
        return replace(state, z=jnp.zeros_like(ravel_pytree(state)[0]))

    def _residual(self, t: ArrayLike, state: State, problem_time: ArrayLike) -> Array:
        epsilon = self.epsilon + jnp.exp(-2 * self.gain * t)
        return kkt_residual(self.problem, state, epsilon, jnp.asarray(problem_time))

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        t = jnp.asarray(t, float)
        along_time = lambda s: self._residual(s, state, s if self.feedforward else t)
        psi, time_derivative = jax.jvp(along_time, (t,), (jnp.ones_like(t),))
        # The activation is made linear near Ψ = 0, where an integrator would otherwise chatter.
        act = psi * (psi**2 + by_precision(1e-14, 1e-7)) ** ((self.power - 1) / 2)
        integral_term = 0 if self.integral is None else self.integral * state.z
        rhs = -self.gain * act - integral_term - time_derivative
        move = newton_direction(lambda y: self._residual(t, y, t), replace(state, z=None), rhs)
        return move if self.integral is None else replace(move, z=psi)

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        integral_term = 0 if self.integral is None else self.integral * half_square(state.z)
        return half_square(self._residual(t, state, t)) + integral_term

    def lyapunov_applies(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return jnp.array(self.feedforward or not self.problem.time_varying)

    def predicted_rate(self, t: ArrayLike, start: State, end: State) -> Array:
        plain = self.gain * (1 if self.power == 1 else jnp.inf if self.power < 1 else jnp.nan)
        if self.integral is None:
            return plain
        half = self.gain / 2
        root = jnp.sqrt(jnp.maximum(half**2 - self.integral, 0))
        slower = jnp.minimum(half, self.integral / (half + root)) if self.power == 1 else jnp.nan
        return jnp.where(self.integral > 0, slower, plain)
