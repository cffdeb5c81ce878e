"""What the searches take and return."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._text import point
from ..numerics import is_traced
from ..problems import Bounds

# The stages that a search's history has, and the most evaluations that an int32 can count.
RECORDS, MOST_EVALUATIONS = 200, 2 * 10**9


class Search(eqx.Module):
    """The result of `evolutionary_search`, `chaos_search` or `collaborative_search`.

    Attributes:
        x: The best point found, or NaN if there is none.
        objective: f there.
        success: Whether some point was found. No search can show that it is the global minimum.
        evaluations: Calls of the objective; for a collaborative search, of the network's field.
        history: The best value so far, at stages of the search.
        history_evaluations: The evaluations spent by each stage.
        visited: A sample of the points tried, flattened, in order; NaN after the search ended.
        violation: The largest breach of a constraint or a bound at x, in the problem's own units.
    """

    x: PyTree
    objective: Any
    success: Any
    evaluations: Any
    history: Any
    history_evaluations: Any
    visited: Any
    violation: Any = 0.0
    _chaotic: bool = eqx.field(static=True, default=True)
    _shortfall: str = eqx.field(static=True, default="")
    """Why feasible points, if there were any, were no answer."""

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.objective):
            return f"Search(batch of shape {jnp.shape(self.objective)})"
        spent = f"{int(self.evaluations):,} evaluations"
        if not self.success and self._shortfall:
            return f"No KKT point was found in {spent}, only feasible ones. {self._shortfall}"
        if not self.success:
            return f"No feasible point with a finite value was found in {spent}."
        best = f"Best value {float(self.objective):.10g} at {point(self.x, 10)}, after {spent}."
        return f"{best} The largest violation is {float(self.violation):.2g}."


def search_box(bounds: PyTree, warn: bool = True) -> tuple[Array, Array, Callable[..., PyTree]]:
    """The flat lower and upper ends, and the function that restores a point's structure."""
    box = Bounds.parse(bounds, warn=warn)
    if (like := box.centre()) is None:
        raise ValueError("bounds must give the shape of x, as in [(-5, 5), (-5, 5)].")
    lower, upper = box.vectors(like)
    if not is_traced((lower, upper)) and not np.isfinite(np.asarray(upper - lower)).all():
        raise ValueError("A search needs finite bounds on every variable.")
    return lower, upper, ravel_pytree(like)[1]
