"""Quadratic programs."""

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Numbers, Real
from ..numerics import by_precision, cholesky, dot, host_floats, is_traced, largest
from ._bound_forms import BoundsLike
from ._check import check_size
from ._functions import built_in
from ._problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix


Matrix: TypeAlias = "Numbers | sparray | spmatrix"


class Data(NamedTuple):
    """A QP's arrays, which are its `args`."""

    P: Float[Array, "n n"]
    q: Float[Array, " n"]
    G: Float[Array, "p n"]
    h: Float[Array, " p"]
    A: Float[Array, "m n"]
    b: Float[Array, " m"]
    offset: Float[Array, ""]


def _objective(x: Array, data: Data) -> Array:
    if x.shape != data.q.shape:
        raise ValueError(f"the QP has {data.q.size} variables")
    return dot(x, dot(data.P, x) / 2 + data.q) + data.offset


def _equalities(x: Array, data: Data) -> Array:
    return dot(data.A, x) - data.b


def _inequalities(x: Array, data: Data) -> Array:
    return dot(data.G, x) - data.h


def _part(name: str) -> property:
    return property(lambda self: getattr(self.args[0], name), doc=f"{name}, as an array.")


class QuadraticProgram(Problem):
    """Minimise ½xᵀPx + qᵀx + offset subject to Gx ≤ h, Ax = b and bounds.

    Args:
        P: A positive semidefinite matrix; only its symmetric part counts. None gives a linear
            program. Matrices may be SciPy sparse ones, but they are stored densely.
        q: A vector.
        G: A matrix, or one row.
        h: A vector or a number. It may hold infinity.
        A: A matrix, or one row. Rows may repeat.
        b: A vector or a number.
        bounds: `(lower, upper)`, a pair for each variable, or SciPy's `Bounds`, as for `Problem`.
        offset: A constant added to the objective.
    """

    P = _part("P")
    q = _part("q")
    G = _part("G")
    h = _part("h")
    A = _part("A")
    b = _part("b")
    offset = _part("offset")

    def __init__(
        self,
        P: "Matrix | None",
        q: Numbers,
        G: "Matrix | None" = None,
        h: Numbers | None = None,
        A: "Matrix | None" = None,
        b: Numbers | None = None,
        bounds: BoundsLike = None,
        offset: Real = 0.0,
    ) -> None:
        q = _vector(q, "q")
        n = q.size
        heights = [(getattr(M, "shape", ()) or (0, 0))[:-1] for M in (G, A)]
        check_size(max([n, *getattr(P, "shape", ())]), sum(sum(rows) for rows in heights))
        P = _array(np.zeros((n, n)) if P is None else P, "P")
        P = P.reshape(1, 1) if P.size == 1 else P
        if P.shape != (n, n) or n == 0:
            raise ValueError(
                f"P has shape {P.shape}, but q has {n} entries, so it must be {(n, n)}."
            )
        (G, h), (A, b) = _rows(G, h, "Gh", n), _rows(A, b, "Ab", n)
        offset = _array(offset, "offset").reshape(())
        arrays = dict(P=(P + P.T) / 2, q=q, G=G, h=h, A=A, b=b, offset=offset)
        data = Data(**{name: jnp.asarray(array) for name, array in arrays.items()})
        eq = built_in(_equalities) if b.size else None
        ineq = built_in(_inequalities) if h.size else None
        super().__init__(built_in(_objective), eq, ineq, bounds, (data,))
        self.box.indices(q)

    def default_start(self) -> Array:
        return jnp.clip(jnp.zeros_like(self.q), *self.box.vectors(self.q))

    def _unlimited(self, g: Array) -> Array:
        """This reads the data and not g, so that the traced Jacobian does not depend on x."""
        return self.h == jnp.inf


def _array(value: Matrix, name: str) -> np.ndarray | Array:
    densify = getattr(value, "toarray", None)
    array = host_floats(value if densify is None else densify(), name)
    if not is_traced(array):
        bad = ~np.isfinite(np.asarray(array)) & ~((array == np.inf) & (name == "h"))
        for index in np.argwhere(bad)[:1]:
            raise ValueError(
                f"{name}{index.tolist() or ''} is {array[tuple(index)]}; it must be finite."
            )
    return array


def _vector(value: Numbers, name: str) -> np.ndarray | Array:
    array = _array(value, name)
    if array.size and max(array.shape, default=1) != array.size:
        raise ValueError(f"{name} must be a vector, but it has shape {array.shape}.")
    return array.ravel()


def _rows(
    matrix: "Matrix | None", rhs: Numbers | None, names: str, n: int
) -> tuple[np.ndarray | Array, Array]:
    if (matrix is None) != (rhs is None):
        raise ValueError(f"{names[0]} and {names[1]} must be given together.")
    matrix = _array([] if matrix is None else matrix, names[0])
    rhs = _vector([] if rhs is None else rhs, names[1])
    if matrix.ndim < 2 or matrix.size == 0:
        matrix = matrix.reshape((1, -1) if matrix.size else (0, n))
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(f"{names[0]} has shape {matrix.shape}, but it needs {n} columns, like q.")
    if rhs.size not in (1, len(matrix)):
        raise ValueError(
            f"{names[0]} has {len(matrix)} rows, but {names[1]} has {rhs.size} entries."
        )
    return matrix, jnp.broadcast_to(rhs, len(matrix))


def is_convex(
    P: Float[Array, "n n"],
    data_error: tuple[float, float] = (1e-4, 1e-3),
    least_diagonal: tuple[float, float] = (1e-10, 1e-3),
) -> Array:
    """Whether P + δ·diag(|P|) has a Cholesky factor. Each pair is for float64 and for float32.

    Args:
        P: A symmetric matrix.
        data_error: δ, which allows for data that were printed to about five digits.
        least_diagonal: A diagonal entry counts as at least this fraction of the largest entry.
    """
    size = largest(P)
    diagonal = jnp.maximum(jnp.abs(jnp.diag(P)), by_precision(*least_diagonal) * size)
    margin = by_precision(*data_error) * jnp.where(size > 0, diagonal, 1)
    return jnp.isfinite(jnp.diag(cholesky(P + jnp.diag(margin)))).all()
