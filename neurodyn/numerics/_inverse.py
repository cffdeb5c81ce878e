"""The inverse of a linear map that may be ill-conditioned or singular, with a test of its accuracy.

Forming a matrix rounds away what the map's products with vectors still hold: 10⁸(u − v) + 2u is
exact where u = v, but 10⁸ + 2 is not a float32. So the map is applied again, to the singular
vectors of its own matrix, and that product is factorised. This is Rump's preconditioning (2009),
which about squares the condition number that can be reached.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._arrays import by_precision, largest, machine_eps, ratio
from ._krylov import Linear
from ._lapack import svd
from ._linalg import dot
from ._ruiz import equilibrate

# A singular value under this multiple (float64, float32) of ε² is zero. Those of a KKT matrix are
# the squares of its constraints', so this means rows that are dependent to within 1e-12 or 1e-6.
_ZERO_SINGULAR_VALUE = (2e7, 1e2)
# Multiples of a vector whose products are rounded differently. Fewer would sometimes
# underestimate the scatter.
_MULTIPLES = (1.1, 1.19, 1.3, 1.43, 1.57, 1.7, 1.81, 1.9)
# A singular value whose estimates scatter by this fraction of it is only rounding error.
_MAX_SCATTER = 0.2


def _columns(linear: Linear, matrix: Array) -> Array:
    return jax.vmap(linear, 1, 1)(matrix)


class Inverse(NamedTuple):
    """A⁺ = right·left, and left·A·right is the identity in each direction that is kept.

    Attributes:
        left: Its rows are zero for a direction that is not kept.
        right: Likewise its columns.
        undetermined: Which unknowns a null vector of A changes, so that Ay = b does not fix them.
        left_null: Rows that span the left null space. Ay = b is solvable only if b is normal to it.
        scale: The factor that equilibrates each equation.
        scatter: The relative rounding error of the product in each direction.
    """

    left: Array
    right: Array
    undetermined: Array
    left_null: Array
    scale: Array
    scatter: Array

    @staticmethod
    def zero(like: Array) -> "Inverse":
        """One that keeps no direction."""
        square, zeros = jnp.zeros((like.size, like.size), like.dtype), jnp.zeros_like(like)
        return Inverse(
            left=square,
            right=square,
            undetermined=zeros > 0,
            left_null=square,
            scale=zeros,
            scatter=zeros,
        )

    def __call__(self, b: Array) -> Array:
        return dot(self.right, dot(self.left, b))

    def projected(self, linear: Linear) -> Array:
        """left·B·right, for another map B."""
        return dot(self.left, _columns(linear, self.right))

    def effect(self, change: Array) -> Array:
        """The relative error in each unknown, from this error in left·A·right."""
        rows = ratio(self.right, largest(self.right, 1)[:, None])
        norm = lambda matrix: jnp.linalg.norm(matrix, axis=1)
        return ratio(norm(dot(rows, change)), norm(rows))

    def error(self, linear: Linear) -> Array:
        """The relative error in each unknown, if this is used as the inverse of a nearby map."""
        change = self.projected(linear) - jnp.diag(largest(self.left, 1) > 0)
        return jnp.maximum(self.effect(change), self.effect(jnp.diag(self.scatter)))


def invert(linear: Linear, like: Array) -> Inverse:
    """For a square map of vectors like this one. It has no derivative."""
    eps, identity = machine_eps(), jnp.eye(like.size, dtype=like.dtype)
    matrix = _columns(linear, identity)
    # Poor scaling must not look like singularity.
    scale, unit = equilibrate(
        lambda right: largest(matrix * right[None, :], 1),
        lambda left: largest(matrix * left[:, None], 0),
        like,
    )
    u, values, vt = svd(scale[:, None] * matrix * unit[None, :])
    weights = 1 / jnp.sqrt(jnp.maximum(values, eps))
    left, right = weights[:, None] * u.T * scale[None, :], unit[:, None] * vt.T * weights[None, :]

    def product(multiple: Array) -> Array:
        return dot(left, _columns(linear, multiple * right)) / multiple

    samples = jax.lax.map(product, jnp.array(_MULTIPLES, like.dtype))
    u, values, vt = svd(samples.mean(0))
    scatter = jax.vmap(lambda sample: jnp.sum(u * dot(sample, vt.T), 0))(samples).std(0, ddof=1)
    dropped = (values < by_precision(*_ZERO_SINGULAR_VALUE) * eps) | (
        scatter > _MAX_SCATTER * values
    )
    left, right = dot(u.T, left), dot(right, vt.T)

    normalised = lambda rows: ratio(rows, largest(rows, 1)[:, None]) * dropped[:, None]
    undetermined = largest(normalised(right.T / unit[None, :]), 0) > eps**0.5
    left_null = normalised(left / scale[None, :]) * scale[None, :]
    weights = jnp.where(dropped, 0, 1 / jnp.sqrt(values))
    left, right = weights[:, None] * left, right * weights[None, :]
    return Inverse(
        left=left,
        right=right,
        undetermined=undetermined,
        left_null=left_null,
        scale=scale,
        scatter=scatter * weights**2,
    )
