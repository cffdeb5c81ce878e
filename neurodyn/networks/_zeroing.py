from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..problems._problem import Problem
from ..toolkit import (
    AbstractMultiplierNetwork,
    by_precision,
    half_square,
    kkt_residual,
    newton_direction,
    scalar_gain,
    setting,
)
from ._base import State


class Zeroing(AbstractMultiplierNetwork):
    """Follows the optimum of a problem that varies in time, with no lag (Zhang).

        Ψ = (∇ₓL, h, φ_ε(u, −g)),    (∂Ψ/∂y)ẏ = −γ·act(Ψ) − ∂Ψ/∂t

    Each entry of Ψ obeys Ψ̇ = −γ·act(Ψ), so the energy ½‖Ψ‖² falls. The smoothing is
    ε(t) = epsilon + exp(−2γt). Success is judged at the final time.

    Args:
        problem: It may vary in time. ∂Ψ/∂y must stay regular along the way.
        gain: γ.
        power: act(Ψ) = sign(Ψ)|Ψ|^power. With 1 the rate is γ; under 1 it arrives in finite time.
        feedforward: With False, the problem's own ∂/∂t is left out, and the network lags.
        epsilon: The smoothing that stays.
    """

    gain: Array
    power: float = eqx.field(static=True)
    feedforward: bool = eqx.field(static=True)
    epsilon: Array = setting()
    tracks_time: ClassVar[bool] = True

    def __init__(
        self,
        problem: Problem,
        gain: Any = 10.0,
        power: float = 1.0,
        feedforward: bool = True,
        epsilon: Any = 1e-16,
    ) -> None:
        self.problem = problem
        self.gain, self.epsilon = scalar_gain(gain, "gain"), scalar_gain(epsilon, "epsilon")
        with jax.ensure_compile_time_eval():  # The power is static, even under jit.
            self.power, self.feedforward = float(scalar_gain(power, "power")), bool(feedforward)

    @property
    def integrator(self) -> str:
        return "explicit" if self.power == 1 else "rosenbrock"

    def _residual(self, t: Any, state: State, problem_time: Any) -> Array:
        epsilon = self.epsilon + jnp.exp(-2 * self.gain * t)
        return kkt_residual(self.problem, state, epsilon, problem_time)

    def __call__(self, t: Any, state: State, args: Any = None) -> State:
        t = jnp.asarray(t, float)
        moving = lambda s: self._residual(s, state, s if self.feedforward else t)
        psi, drift = jax.jvp(moving, (t,), (jnp.ones_like(t),))
        # The power turns linear at the very end, where an integrator would chatter for ever.
        act = psi * (psi**2 + by_precision(1e-14, 1e-7)) ** ((self.power - 1) / 2)
        return newton_direction(lambda y: self._residual(t, y, t), state, -self.gain * act - drift)

    def lyapunov(self, t: Any, state: State, equilibrium: PyTree = None) -> Array:
        return half_square(self._residual(t, state, t))

    def lyapunov_applies(self, t: Any, state: State, equilibrium: PyTree = None) -> Array:
        return jnp.array(self.feedforward or not self.problem.time_varying)

    def predicted_rate(self, t: Any, start: State, end: State) -> Array:
        return self.gain * (1 if self.power == 1 else jnp.inf if self.power < 1 else jnp.nan)
