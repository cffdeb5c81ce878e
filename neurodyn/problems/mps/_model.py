"""The problem that a file states, and the `QuadraticProgram` that it becomes."""

from dataclasses import dataclass

import numpy as np
import scipy

from .._check import check_size
from .._quadratic import QuadraticProgram


@dataclass(eq=False)
class Model:
    """Minimise sense · (½xᵀPx + qᵀx + offset), with limits on Cx and on x.

    `notes` has the line and the text of each warning.
    """

    sense: int
    P: "scipy.sparse.csr_array"
    q: np.ndarray
    offset: float
    C: "scipy.sparse.csr_array"
    row_lower: np.ndarray
    row_upper: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    notes: list[tuple[int, str]]

    def same_problem(self, other: "Model") -> bool:
        dense = ("sense", "q", "offset", "row_lower", "row_upper", "lower", "upper")
        if not all(np.array_equal(getattr(self, name), getattr(other, name)) for name in dense):
            return False
        return not ((self.P - other.P).count_nonzero() or (self.C - other.C).count_nonzero())

    def program(self) -> QuadraticProgram:
        check_size(self.q.size, self.row_lower.size)
        low, high = self.row_lower, self.row_upper
        equal = low == high
        above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
        return QuadraticProgram(
            P=self.sense * self.P,
            q=self.sense * self.q,
            G=scipy.sparse.csr_array(scipy.sparse.vstack([self.C[above], -self.C[below]])),
            h=np.concatenate([high[above], -low[below]]),
            A=self.C[equal],
            b=high[equal],
            bounds=(self.lower, self.upper),
            offset=self.sense * self.offset,
        )
