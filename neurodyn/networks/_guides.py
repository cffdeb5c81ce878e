"""Guides: functions k(t) that fall from 1 to 0, and set how constraints are approached."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..numerics import float_type, is_traced
from ..problems import as_pytree, check_function
from ._gains import scalar_gain


class ExponentialGuide(eqx.Module):
    """k(t) = exp(−a t), which is the constant gain ρ = a."""

    a: Array

    def __init__(self, a: ArrayLike = 1.0) -> None:
        self.a = scalar_gain(a, "a")

    def __call__(self, t: ArrayLike) -> Array:
        return jnp.exp(-self.a * t)


class PowerGuide(eqx.Module):
    """k(t) = (1 + a t)^−ν."""

    a: Array
    nu: Array

    def __init__(self, a: ArrayLike = 1.0, nu: ArrayLike = 2.0) -> None:
        self.a, self.nu = scalar_gain(a, "a"), scalar_gain(nu, "nu")

    def __call__(self, t: ArrayLike) -> Array:
        return (1 + self.a * t) ** -self.nu


class ArctanGuide(eqx.Module):
    """k(t) = (π/2 − atan t) / (π/2 + atan t)."""

    def __call__(self, t: ArrayLike) -> Array:
        rest = jnp.arctan2(1.0, t)  # π/2 − atan t, without the cancellation at large t.
        return rest / (jnp.pi - rest)


class GuidedGain:
    """The gain ρ(t) of a network that takes either a constant `rho` or a `guide` k(t)."""

    def __init__(self, rho: Array | None, guide: Callable | None) -> None:
        self._rho, self._guide = rho, guide

    @staticmethod
    def parse(
        rho: ArrayLike | None, guide: Callable | None
    ) -> tuple[Array | None, Callable | None]:
        """Check a constructor's `rho` and `guide`, and return them with one of the two None."""
        if guide is None:
            if callable(rho):
                raise TypeError("rho must be a number. Pass a function k(t) as guide.")
            return scalar_gain(1.0 if rho is None else rho, "rho"), None
        if rho is not None:
            raise ValueError("Give rho or guide, not both: a guide k sets ρ(t) = −k'(t)/k(t).")
        if isinstance(guide, ExponentialGuide):
            return guide.a, None
        guide = as_pytree(guide, "guide")
        check_function(guide, jnp.zeros(()), "guide", scalar=True)
        first, later = guide(jnp.zeros(())), guide(jnp.ones(()))
        if not is_traced((first, later)) and not (abs(first - 1) < 1e-6 and 0 <= later < first):
            raise ValueError(
                f"A guide must have k(0) = 1 and fall towards 0, but k(0) = {float(first):g} "
                f"and k(1) = {float(later):g}."
            )
        return None, guide

    def at(self, t: ArrayLike) -> Array:
        """ρ(t) = −k̇/k."""
        if self._guide is None:
            assert self._rho is not None
            return self._rho
        k, slope = jax.value_and_grad(self._guide)(jnp.asarray(t, float_type()))
        # Once k underflows nothing is left to guide, and any positive gain holds the constraints.
        positive = k > jnp.finfo(float_type()).tiny ** 0.9
        return jnp.where(positive, -slope / jnp.where(positive, k, 1), 1)

    def rate(self, t: ArrayLike) -> Array:
        """The exponential rate of k at time t, or NaN if ρ is still falling, as for a power law."""
        now = self.at(t)
        return jnp.where(now < 0.9 * self.at(t / 2), jnp.nan, now)
