"""The stability of an equilibrium, by Lyapunov's indirect method (Khalil, 2002, theorem 4.7).

It is stable if every eigenvalue of the field's Jacobian has a negative real part, and unstable if
one has a positive real part. It is a saddle if there are both, and neutral if they do not decide.

The equilibrium is known only to within a radius r. At a multiple root, such as that of ẏ = −y², the
Jacobian there has an eigenvalue of order r, whose sign means nothing. So the eigenvalues are found
at the distances r and 4r, in several directions. A real part counts only if it has one sign at all
of them, and does not change much between the two distances.

On a kink the Jacobian depends on the direction, and stable pieces can make an unstable whole
(Branicky, 1998). If the Jacobian depends on t, its eigenvalues do not decide (Markus and Yamabe,
1960).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics import by_precision, dot, eigvals, largest, machine_eps, probe_direction, probes
from .._equilibrium_condition import EquilibriumCondition
from .._flat import Flat, jacobian
from ._report import Report


class Modes(NamedTuple):
    """How many eigenvalues surely have a positive real part, and how many a negative one."""

    growing: Array
    decaying: Array
    singular: Array
    """Whether one may be zero, as it is on a curve of equilibria."""
    known: Array


@dataclass(frozen=True)
class StabilityTest:
    newton_steps: float = 10
    """r covers this many Newton steps. One step covers 1/p of the distance to a root of order p."""
    least_real_part: tuple[float, float] = (1e-12, 1e-5)
    """In float64 and float32: under this fraction of the largest |λ|, a real part is rounding."""
    kink_ratio: float = 20
    """A real part decides nothing unless it is this many times any jump in the Jacobian."""
    most_states: int = 2_000
    """With more, the eigenvalues are not computed, and the kind is "unknown"."""

    def modes(self, problem: EquilibriumCondition, flat: Flat, report: Report) -> Modes:
        if (size := flat.x.size) > self.most_states or problem.jacobian_reads_time(flat.like):
            return Modes(
                growing=jnp.array(0),
                decaying=jnp.array(0),
                singular=jnp.array(True),
                known=jnp.array(False),
            )
        step, lengths, eps = report.step.x, report.lengths, machine_eps()
        # Rounding hides a double root over √ε of a length, even where the Newton step is zero.
        radius = (self.newton_steps * largest(step / lengths) + eps**0.5) * lengths
        radius += self.newton_steps * eps * jnp.abs(flat.x)
        signs = np.ones(size), (-1) ** np.arange(size), np.sign(probes(size)[-1])
        directions = np.unique(signs, axis=0).astype(flat.x.dtype)
        moves = np.concatenate([directions, -directions]) * radius

        def spectrum(move: Array) -> tuple[Array, Array, Array]:
            # The similarity transform by the lengths keeps the eigenvalues, and evens out units.
            matrix = -jacobian(flat.gradient, flat.x + move)[1] * lengths / lengths[:, None]
            finite = jnp.isfinite(matrix).all()
            values = eigvals(jnp.where(finite, matrix, 0))
            parts = jnp.where(finite, jnp.sort(values.real), jnp.nan)
            return parts, jnp.abs(values), dot(matrix, jnp.asarray(probe_direction(size)))

        parts, moduli, products = jax.lax.map(spectrum, jnp.concatenate([moves, 4 * moves]))
        near, far = jnp.split(parts, 2)
        # The field may be undefined on one side of an equilibrium, and those points are ignored.
        outside = jnp.isnan(near) | jnp.isnan(far)
        steady = jnp.abs(far - near) < jnp.abs(near) / 2
        if size > 1:
            # With one state there are only two directions, and both have been tried.
            steady &= self.kink_ratio * _jump(*jnp.split(products, 2)) < jnp.abs(near)
        floor = by_precision(*self.least_real_part) * jnp.max(moduli)
        count = lambda sign: jnp.sum((steady & (sign * near > floor) | outside).all(0))
        least_near, least_far = jnp.split(jnp.min(moduli, 1), 2)
        singular = (
            (least_near <= floor) | (jnp.abs(least_far - least_near) > least_near / 2)
        ).any()
        return Modes(singular=singular, growing=count(1), decaying=count(-1), known=~outside.all())


def _jump(near: Array, far: Array) -> Array:
    """The jump in Jv, from a row of it for each direction at the distances r and 4r.

    Its range over the directions is in proportion to the distance if J is differentiable.
    """
    near, far = (jnp.nanmax(rows, 0) - jnp.nanmin(rows, 0) for rows in (near, far))
    return largest(jnp.where(near > far / 2, near, 0))
