"""The result of `solve`."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from ..numerics._arrays import is_traced
from ..problems._kind import KINDS
from ._status import STATUSES, explain, named


class Solution(eqx.Module):
    """The result of `solve`. Under `vmap` every attribute gains a leading axis.

    Attributes:
        x: The answer, or the last point of a failed run.
        objective: f(x).
        success: Whether the KKT error is within the tolerance.
        kkt_error: The largest scaled residual of stationarity, feasibility and complementarity.
        eq_multipliers: λ in L = f + λᵀh + uᵀg, as a flat vector.
        ineq_multipliers: u, for `ineq` alone.
        bound_multipliers: One for each variable: positive at an upper bound, negative at a lower.
        steps: How many steps were tried.
        time: The network's own time at the end.
        network: The name of the network that ran.
    """

    x: PyTree
    objective: Array
    success: Array
    kkt_error: Array
    eq_multipliers: Array
    ineq_multipliers: Array
    bound_multipliers: Array
    steps: Array
    time: Array
    status_code: Array
    kind_code: Array
    _worst: Array
    network: str = eqx.field(static=True)
    _advice: tuple[str, ...] = eqx.field(static=True)

    @property
    def status(self) -> Any:
        """One of `STATUSES`. While JAX is tracing, it is the position in that tuple."""
        return named(self.status_code, STATUSES)

    @property
    def kind(self) -> Any:
        """One of `KINDS`, from the reduced Hessian; "unknown" after a failure."""
        return named(self.kind_code, KINDS)

    @property
    def message(self) -> Any:
        """The status in a sentence, with what to try."""
        if is_traced(self.status_code):
            raise TypeError("A message is text, so it cannot be read while JAX is tracing.")
        texts = np.vectorize(self._explain, otypes=[object])(self.status_code, self._worst)
        return texts.item() if texts.ndim == 0 else texts

    def _explain(self, code: int, worst: int) -> str:
        extra = self._advice[code]
        if STATUSES[code] == "infeasible":
            m, p = self.eq_multipliers.shape[-1], self.ineq_multipliers.shape[-1]
            name = f"the equality eq[{worst}]" if worst < m else f"the inequality ineq[{worst - m}]"
            name = name if worst < m + p else f"the bound on x[{worst - m - p}]"
            extra = f"The constraint most at fault is {name}. {extra}"
        return explain(STATUSES[code], extra)

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Solution(traced, network={self.network})"
        if self.success.ndim:
            solved = int(self.success.sum())
            return f"Solution({solved} of {self.success.size} solved by {self.network})"
        with np.printoptions(precision=8, suppress=True, threshold=40):
            x = str(eqx.tree_pformat(self.x, short_arrays=False))
            x = str(np.asarray(self.x)) if eqx.is_array(self.x) else x
        head = f"a {self.kind} point" if self.kind == "degenerate" else f"a {self.kind}"
        lines = [
            f"{self.network}: {self.status}" + (f", at {head}" if self.success else ""),
            f"  x          {x}",
            f"  objective  {float(self.objective):.10g}",
            f"  KKT error  {float(self.kkt_error):.1e} after {int(self.steps):,} steps",
        ]
        return "\n".join(lines if self.success else [*lines, f"  {self.message}"])
