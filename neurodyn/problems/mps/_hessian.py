"""The Hessian P of ½xᵀPx, from each way of listing it."""

from array import array
from typing import ClassVar

import numpy as np
import scipy

from ._errors import LineError
from ._fields import TRIANGULAR


class Hessian:
    """The entries of one section, whose header is on `line` and may name the objective row."""

    asymmetry: ClassVar[float] = 1e-9
    """Mirrored entries may differ by this fraction, since a product such as BᵀB is rounded."""

    def __init__(self, section: str, row_name: str, line: int, after_end: bool) -> None:
        self.section, self.row_name, self.line = section, row_name, line
        # CPLEX refuses both triangles in QUADOBJ, but COIN-OR writes them there after ENDATA.
        self.may_be_full = section != "QUADOBJ" or after_end
        self.rows, self.columns, self.lines = array("q"), array("q"), array("q")
        self.values = array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)

    def matrix(self, n: int) -> tuple["scipy.sparse.csr_array", str | None]:
        """The symmetric matrix, and a warning if other readers would give another."""
        i, j, values = map(np.asarray, (self.rows, self.columns, self.values))
        self._refuse_repeats(i * n + j, "")
        listed = scipy.sparse.csr_array((values, (i, j)), shape=(n, n))
        if not values.size:
            return listed, None
        mirrored = listed[j, i]
        unmatched = np.flatnonzero(np.abs(values - mirrored) > self.asymmetry * np.abs(values))
        if self.section not in TRIANGULAR:
            for k in unmatched[:1]:
                raise LineError(
                    f"{self.section} lists a whole symmetric matrix, but this entry is "
                    f"{values[k]:.15g} and its mirror image is {mirrored[k]:.15g}. "
                    "One triangle belongs in QUADOBJ.",
                    self.lines[k],
                )
            # CGAL's DMATRIX holds the D of xᵀDx.
            return (2 * listed if self.section == "DMATRIX" else listed), None
        if self.may_be_full and not unmatched.size and values[i != j].any():
            return listed, (
                f"{self.section} lists both triangles, so it is read as the whole matrix. Some "
                "solvers would add the two. Name the section QMATRIX to leave no doubt."
            )
        advice = f" {self.section} lists one triangle. A whole symmetric matrix belongs in QMATRIX."
        self._refuse_repeats(np.maximum(i, j) * n + np.minimum(i, j), advice)
        off = i != j
        return listed + scipy.sparse.csr_array((values[off], (j[off], i[off])), shape=(n, n)), None

    def _refuse_repeats(self, positions: np.ndarray, advice: str) -> None:
        _, first, group = np.unique(positions, return_index=True, return_inverse=True)
        for k in np.flatnonzero(first[group] != np.arange(positions.size))[:1]:
            earlier = self.lines[first[group[k]]]
            raise LineError(f"This repeats the entry of line {earlier}.{advice}", self.lines[k])
