"""The unscaled KKT residual: the figure that textbooks define and papers quote.

It depends on the units of x, f and the constraints, so it is reported and never decides success.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import dot, largest
from .._flat import Flat
from .._kinks import sharp
from ._report import Report


def kkt_residual(flat: Flat, report: Report) -> Array:
    """max(‖∇ₓL‖∞, ‖h‖∞, ‖max(g, 0)‖∞, ‖min(u, −g)‖∞) at `flat.x`, with the report's multipliers.

    L = f + λᵀh + uᵀg, and g includes the bounds. The result is infinite if x is not finite.

    - With an operator F, ∇f is replaced by F.
    - With a regulariser r, ∇ₓL is replaced by the proximal gradient residual
      x − prox(x − ∇ₓL), with a unit step. It is zero exactly when −∇ₓL is a subgradient of r. The
      bounds are then part of the proximal map, and not of L.
    - If the network rounds kinks, pass `rounded(flat, width)`, as to `curvature`. ∇ₓL is then that
      of the rounded functions, which approximates a subgradient. The values of h and g are always
      those of the unrounded ones.
    - For agents who each hold a copy, `flat.x` is their mean. Their disagreement is not included.
    """
    x, exact, multipliers = flat.x, sharp(flat), report.multipliers
    gradient = jax.grad(lambda x: flat.f(x) + dot(multipliers.of_rows, flat.rows(x)))(x)
    terms = [exact.eq(x), jnp.minimum(multipliers.ineq, -exact.ineq(x))]
    # Since u ≥ 0, |min(u, −g)| is the violation wherever g > 0.
    lower, upper = flat.bounds()
    if (regularizer := flat.problem.regularizer) is None:
        at_lower = jnp.minimum(jnp.maximum(-multipliers.bound, 0), x - lower)
        at_upper = jnp.minimum(jnp.maximum(multipliers.bound, 0), upper - x)
        terms += [gradient + multipliers.bound, at_lower, at_upper]
    else:
        # The proximal point is within the bounds, so the distance to it covers their violation.
        outside = jnp.reshape(regularizer.violation(flat.like), 1).astype(x.dtype)
        terms += [x - flat.prox(x - gradient), outside]
    return jnp.where(jnp.isfinite(x).all(), largest(jnp.concatenate(terms)), jnp.inf)
