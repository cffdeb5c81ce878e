"""`solve` as a method for `scipy.optimize.minimize`."""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._types import Numbers
from ..problems import Problem, from_pairs
from ._solve import solve

if TYPE_CHECKING:
    from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

_Constraint: TypeAlias = "LinearConstraint | NonlinearConstraint | dict"


def scipy_method(
    fun: Callable,
    x0: Numbers,
    args: tuple = (),
    jac: object = None,
    hess: object = None,
    hessp: object = None,
    bounds: "Bounds | Sequence[tuple[float | None, float | None]] | None" = None,
    constraints: "_Constraint | Sequence[_Constraint] | None" = (),
    callback: Callable | None = None,
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **unknown: object,
) -> "OptimizeResult":
    """Pass this as `method` to `scipy.optimize.minimize`. It computes in float64.

    The functions must be ones that JAX can trace. Derivatives come from autodiff, so `jac` and
    `hess` are not used. `bounds` is a `Bounds` or a list of pairs. Constraints are
    `LinearConstraint`, `NonlinearConstraint` or dictionaries. The options are `tol`, `maxiter` and
    `disp`; any other only warns. The run is compiled whole, so `callback` is called once, at the
    end.
    """
    from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

    if unknown:
        text = f"Unknown options {sorted(unknown)} are ignored. Use tol, maxiter and disp."
        warnings.warn(text, OptimizeWarning, stacklevel=3)
    objective = lambda x: fun(x, *args)
    if getattr(jac, "__self__", None) is fun:
        # With jac=True, SciPy wraps the function in a cache that JAX cannot trace.
        objective = lambda x: fun.fun(x, *args)[0]  # pyright: ignore[reportFunctionMemberAccess]
    if bounds is not None and not isinstance(bounds, Bounds):
        bounds = from_pairs(bounds)
    listed = constraints if isinstance(constraints, Sequence) else [constraints]
    ranges = [_as_range(constraint) for constraint in listed if constraint is not None]
    eq = lambda x: [_sides(*one, x)[0] for one in ranges]
    ineq = lambda x: [_sides(*one, x)[1] for one in ranges]
    with jax.enable_x64(True):
        problem = Problem(objective, eq if ranges else None, ineq if ranges else None, bounds)
        found = solve(problem, x0, tol, maxiter)
        violations = [jnp.abs(h) for h in eq(found.x)] + ineq(found.x)
        result = OptimizeResult(
            x=np.array(found.x),
            fun=float(found.objective),
            jac=np.array(jax.grad(lambda x: jnp.sum(objective(x)))(found.x)),
            success=bool(found.success),
            status=int(found.status_code),
            message=found.message,
            nit=int(found.steps),
            maxcv=max([0.0, *(float(np.max(rows, initial=0)) for rows in violations)]),
            kkt_error=float(found.kkt_error),
            kind=found.kind,
        )
        if disp:
            print(found)
    if callback is not None:
        whole = set(inspect.signature(callback).parameters) == {"intermediate_result"}
        callback(result if whole else result.x)
    return result


def _as_range(constraint: _Constraint) -> tuple[Callable, Numbers, Numbers]:
    """Any of SciPy's constraints as lower ≤ fn(x) ≤ upper."""
    if isinstance(constraint, dict):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in constraint:
            raise ValueError('A constraint dictionary needs "fun", and a "type" of "eq" or "ineq".')
        extra = constraint.get("args", ())
        return lambda x: constraint["fun"](x, *extra), 0.0, 0.0 if kind == "eq" else np.inf
    if (matrix := getattr(constraint, "A", None)) is not None:
        A = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
        return lambda x: jnp.asarray(A, x.dtype) @ x, constraint.lb, constraint.ub
    if (fun := getattr(constraint, "fun", None)) is not None:
        return fun, constraint.lb, constraint.ub
    raise TypeError(f"{constraint!r:.40} is not a constraint that SciPy knows.")


def _sides(fn: Callable, lower: Numbers, upper: Numbers, x: Array) -> tuple[Array, Array]:
    """lower ≤ fn(x) ≤ upper, as equalities h = 0 and inequalities g ≤ 0."""
    value = jnp.ravel(jnp.asarray(fn(x)))
    lower, upper = (
        np.broadcast_to(np.asarray(side, float), value.shape) for side in (lower, upper)
    )
    equal = lower == upper
    below, above = (
        (value - upper)[~equal & (upper < np.inf)],
        (lower - value)[~equal & (lower > -np.inf)],
    )
    return (value - lower)[equal], jnp.concatenate([below, above])
