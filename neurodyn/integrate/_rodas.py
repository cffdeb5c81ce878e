"""A Rosenbrock solver for diffrax."""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from .._types import Real
from ..numerics import dot, lu_solver


def _rows(*rows: list[float]) -> np.ndarray:
    return np.array([row + [0.0] * (6 - len(row)) for row in rows])


_GAMMA = 0.25
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
# For stages 2 to 6: their times, weights of ∂f/∂t, and weights of earlier stages.
_TIMES = np.array([0.386, 0.21, 0.63, 1.0, 1.0])
_TIME_WEIGHTS = np.array([-0.1043, 0.1035, -0.0362, 0.0, 0.0])
_A = _rows(
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _LAST,
    [*_LAST, 1.0],
)
_C = _rows(
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ],
)
# The step, and the two corrections that make the dense output cubic.
_OUT = _rows(
    [*_LAST, 1.0, 1.0],
    [
        10.12623508344586,
        -7.487995877610167,
        -34.80091861555747,
        -7.992771707568823,
        1.025137723295662,
    ],
    [
        -0.6762803392801253,
        6.087714651680015,
        16.43084320892478,
        24.76722511418386,
        -6.594389125716872,
    ],
)


class _Cubic(diffrax.AbstractLocalInterpolation):
    t0: Real
    t1: Real
    y0: PyTree
    y1: PyTree
    second: PyTree
    third: PyTree

    def evaluate(self, t0: Real, t1: Real | None = None, left: bool = True) -> PyTree:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        span = self.t1 - self.t0
        fraction = jnp.asarray((t0 - self.t0) / jnp.where(span == 0, 1, span))

        def blend(y0: Array, y1: Array, second: Array, third: Array) -> Array:
            s = fraction.astype(y0.dtype)
            return (1 - s) * y0 + s * (y1 + (1 - s) * (second + s * third))

        return jax.tree.map(blend, self.y0, self.y1, self.second, self.third)


class Rodas4(diffrax.AbstractAdaptiveSolver):
    """The Rosenbrock method RODAS (Hairer and Wanner, 1996, section VI.4), for stiff equations.

    It has order 4, is L-stable, and has an error estimate and a dense output of order 3. A step
    takes one Jacobian by autodiff and one LU factorisation, with no Newton iteration. The field may
    depend on time. Pass it to `simulate`, `solve`, `study` or `diffrax.diffeqsolve`.
    """

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable] = _Cubic

    def order(self, terms: PyTree) -> int:
        return 4

    def init(self, terms: PyTree, t0: Real, t1: Real, y0: PyTree, args: PyTree) -> None:
        return None

    def func(self, terms: PyTree, t0: Real, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Real,
        t1: Real,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple:
        y, unravel = ravel_pytree(y0)
        control = terms.contr(t0, t1)
        constant = lambda table: jnp.asarray(table, y.dtype)

        def increment(fraction: Array, y: Array) -> Array:
            t = t0 + fraction * (t1 - t0)
            return ravel_pytree(terms.vf_prod(t, unravel(y), args, control))[0].astype(y.dtype)

        jacobian, first = jax.jacfwd(lambda y: (increment(constant(0), y),) * 2, has_aux=True)(y)
        # This costs nothing where the field does not read t.
        by_time = jax.jvp(lambda fraction: increment(fraction, y), (constant(0),), (constant(1),))[
            1
        ]
        solve = lu_solver(jnp.eye(y.size, dtype=y.dtype) / _GAMMA - jacobian)

        def stage(k: Array, row: tuple) -> tuple[Array, None]:
            i, time, weight, a, c = row
            return k.at[i].set(
                solve(increment(time, y + dot(a, k)) + dot(c, k) + weight * by_time)
            ), None

        k = jnp.zeros((6, y.size), y.dtype).at[0].set(solve(first + _GAMMA * by_time))
        k = jax.lax.scan(
            stage, k, (jnp.arange(1, 6), *map(constant, (_TIMES, _TIME_WEIGHTS, _A, _C)))
        )[0]
        change, second, third = (dot(constant(weights), k) for weights in _OUT)
        y1 = unravel(y + change)
        dense = dict(y0=y0, y1=y1, second=unravel(second), third=unravel(third))
        return y1, unravel(k[5]), dense, None, diffrax.RESULTS.successful
