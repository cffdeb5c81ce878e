"""A numerical test that a smoothed function and its gradient converge to the original as ε → 0.

They need not: smoothing drops custom derivative rules, and can move a value out of the domain of a
later operation. The test compares the two functions at the points of `_trial_points.py`.
"""

import collections
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._types import Real
from ...numerics import ClosedJaxpr, float_type, is_traced, probe_direction
from .. import _trial_points
from .._derivative_rules import HoldsTracer
from .._fingerprint import Fingerprint
from .._numpy_evaluation import on_host
from ._analysis import Plan
from ._transform import Smoothing, unsmoothed

# Results are cached, since one solve traces the same function dozens of times.
_results: collections.OrderedDict[Hashable, bool] = collections.OrderedDict()
_lock = threading.Lock()
_CACHE_SIZE = 128
# What JAX raises for an operation with no reverse derivative.
_NO_DERIVATIVE = (NotImplementedError, ValueError)


@dataclass(frozen=True)
class _ConvergenceTest:
    """The parameters of the test. All are heuristics."""

    epsilons: tuple[float, float, float]
    """Three decreasing values of ε. The last stands for the limit."""
    tol: float
    """An error in a value v passes if it is at most tol·(1 + |v|)."""
    decrease: float = 0.999
    """So does an error of at most this fraction of the error at the previous ε."""
    perturbation_factor: float = 30
    """This multiple of the effect of perturbing x by the fraction tol² is allowed as well."""
    gradient_factor: float = 10
    """The tolerance for gradients, as a multiple of `tol`."""


_FLOAT64_TEST = _ConvergenceTest(epsilons=(1e-4, 1e-6, 1e-30), tol=1e-6)
_FLOAT32_TEST = _ConvergenceTest(epsilons=(1e-1, 1e-2, 1e-9), tol=1e-3)


def converges_to_original(closed: ClosedJaxpr, plan: Plan) -> bool:
    with _trial_points.concretely():
        if (converges := _results.get(key := _key(closed))) is None:
            converges = _check(closed, plan)
    with _lock:
        _results[key] = converges
        if len(_results) > _CACHE_SIZE:
            _results.popitem(last=False)
    return converges


def _key(closed: ClosedJaxpr) -> Hashable:
    """Equal for two traces of one function. Traced data are replaced, so they are left out."""
    known, fingerprint = [None if is_traced(c) else c for c in closed.consts], Fingerprint()
    try:
        return float_type(), fingerprint.equations(closed.jaxpr, 1), fingerprint.of(known)
    except HoldsTracer:
        return object()


def _with_gradient(fn: Callable, *example: PyTree) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """From `fn(consts, args, ε)`: its values, and the gradient of a weighted sum of them."""

    def both(consts: Sequence, args: Sequence, epsilon: Real) -> tuple:
        def weighted_sum(args: Sequence) -> tuple:
            results = [jnp.ravel(a) for a in fn(consts, args, epsilon)]
            parts = [p for a in results for p in ([a.real, a.imag] if jnp.iscomplexobj(a) else [a])]
            values = jnp.concatenate([part.astype(float_type()) for part in parts])
            weights = probe_direction(values.size)
            return jnp.sum(jnp.where(jnp.isfinite(values), values, 0) * weights), values

        gradients, values = jax.grad(weighted_sum, has_aux=True, allow_int=True)(args)
        return values, [gradient for gradient in gradients if gradient.dtype != jax.dtypes.float0]

    closed = jax.make_jaxpr(both)(*example)
    run = on_host(closed)

    def evaluate(consts: Sequence, args: Sequence, epsilon: float) -> tuple:
        values, *gradients = run(closed.consts, [*consts, *args, float_type().type(epsilon)])
        return _trial_points.flattened(values), _trial_points.flattened(gradients)

    return evaluate


def _check(closed: ClosedJaxpr, plan: Plan) -> bool:
    def smoothed(consts: Sequence, args: Sequence, epsilon: Real) -> list:
        smoothing = Smoothing(epsilon, probing=True)
        results = smoothing.call(closed, plan, [*map(unsmoothed, args)], [*map(unsmoothed, consts)])
        return [result.smooth for result in results]

    points = list(_trial_points.points(closed))
    example = (*points[0], float_type().type(1))
    try:
        exact = _with_gradient(
            lambda consts, args, _: _trial_points.original(closed, consts, args), *example
        )
        expected = [exact(*point, 0.0) for point in points]
    except _NO_DERIVATIVE:  # The original has no gradient, so there is nothing to compare.
        return True
    try:
        smooth = _with_gradient(smoothed, *example)
    except _NO_DERIVATIVE as error:
        reason = str(error).partition("\n")[0]
        text = f"A function's kinks are not smoothed, since the result has no gradient: {reason}"
        warnings.warn(text, stacklevel=2)
        return False
    return _tends_to(smooth, exact, points, expected)


def _tends_to(smooth: Callable, exact: Callable, points: list, expected: list) -> bool:
    double = all(a.dtype != np.float32 for a in points[0][1]) and float_type() == np.float64
    test = _FLOAT64_TEST if double else _FLOAT32_TEST
    epsilons, tol = test.epsilons, test.tol
    gradients_agree = []
    for (consts, args), (value, gradient) in zip(points, expected, strict=True):
        (wide, _), (narrow, _), (limit, limit_gradient) = (
            smooth(consts, args, w) for w in epsilons
        )
        allowance = tol * (1 + np.abs(value))
        # A steep function amplifies the error of smoothing, but that error still decreases with ε.
        errors = np.nan_to_num(np.abs(np.stack([wide, narrow]) - value), nan=1e300)
        found, allowance = np.stack([narrow, limit]), np.maximum(allowance, test.decrease * errors)
        if not _trial_points.within(found, value, allowance).all():
            nearby = [
                exact(consts, moved, 0.0)[0] for moved in _trial_points.perturbed(args, tol**2)
            ]
            allowance = allowance + test.perturbation_factor * _trial_points.spread(value, nearby)
            if not _trial_points.within(found, value, allowance).all():
                return False
        if np.isfinite(value).any() and np.isfinite(gradient).all():
            if not np.isfinite(limit_gradient).all():
                return False
            gradient_tol = test.gradient_factor * tol * (1 + np.abs(gradient).max(initial=0))
            gradients_agree.append(
                _trial_points.within(limit_gradient, gradient, gradient_tol).all()
            )
    # On a kink the two may take different subgradients, so not every point need agree.
    return any(gradients_agree) or not gradients_agree
