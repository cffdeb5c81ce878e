"""Escape from a saddle or a maximum: restart nearby, along a direction of negative curvature."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import largest, probe_direction, ratio
from ..problems import Vector

# About the golden angle, in radians, so that no two seeds give the same direction.
_ANGLE = 2.4


def scrambled_direction(size: int, seed: Array) -> Vector:
    """A fixed direction with no symmetry, and entries of up to 1. Each seed gives another."""
    return jnp.cos(_ANGLE * seed * jnp.sqrt(jnp.arange(1.0, size + 1))) * probe_direction(size)


@dataclasses.dataclass(frozen=True)
class SaddleEscape:
    """Our own schedule of perturbations. They come in pairs, to opposite sides of the point."""

    tries: int = 4
    """Two pairs, since the first may be of the wrong size."""
    size: float = 0.05
    """That of the first pair, in length scales: enough to leave soon, and still local."""
    second_pair: float = 0.1
    """The factor on the second pair. The first may have stepped over a narrow well."""
    tilt: float = 0.01
    """A generic component, since the direction of descent may lie in a plane of symmetry."""

    def perturbation(self, descent: Vector, lengths: Vector, number: Array) -> Vector:
        """The move for the try with this number, counted from 0.

        At a degenerate point no direction of descent is known. It is then zero, and a generic
        direction is taken.
        """
        pair = number // 2
        generic = scrambled_direction(descent.size, pair)
        downhill = ratio(descent, largest(descent / lengths)) + self.tilt * generic * lengths
        direction = jnp.where(largest(descent) > 0, downhill, generic * lengths)
        move = jnp.where(number % 2 == 0, self.size, -self.size) * direction
        return move / jnp.where(pair == 0, 1, 1 / self.second_pair)
