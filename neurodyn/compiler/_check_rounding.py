"""Checking that a rounded function tends to the original as its kinks narrow."""

import collections
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..numerics import ClosedJaxpr, float_type, is_traced, probe_direction
from . import _trial_points
from ._derivative_rules import HoldsTracer
from ._find_kinks import Plan
from ._fingerprint import Fingerprint
from ._numpy_rules import on_host
from ._round_kinks import Rounding, plain

# One solve traces the same function dozens of times.
_verdicts: collections.OrderedDict[Any, bool] = collections.OrderedDict()
_lock = threading.Lock()
_REMEMBERED = 128
# What JAX raises for an operation with no reverse derivative.
_NO_DERIVATIVE = (NotImplementedError, ValueError)


def rounds_faithfully(closed: ClosedJaxpr, plan: Plan) -> bool:
    with _trial_points.concretely():
        if (verdict := _verdicts.get(key := _key(closed))) is None:
            verdict = _check(closed, plan)
    with _lock:
        _verdicts[key] = verdict
        if len(_verdicts) > _REMEMBERED:
            _verdicts.popitem(last=False)
    return verdict


def _key(closed: ClosedJaxpr) -> Hashable:
    """Equal for two traces of one function. Traced data get stand-ins, so they do not count."""
    known, fingerprint = [None if is_traced(c) else c for c in closed.consts], Fingerprint()
    try:
        return float_type(), fingerprint.equations(closed.jaxpr, 1), fingerprint.of(known)
    except HoldsTracer:
        return object()


def _with_slope(fn: Callable, *example: Any) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """From `fn(consts, args, ε)`, its values and the gradient of a mixture of the finite ones."""

    def both(consts: Sequence, args: Sequence, epsilon: Any) -> tuple:
        def mixture(args: Sequence) -> tuple:
            results = [jnp.ravel(a) for a in fn(consts, args, epsilon)]
            parts = [p for a in results for p in ([a.real, a.imag] if jnp.iscomplexobj(a) else [a])]
            values = jnp.concatenate([part.astype(float_type()) for part in parts])
            weights = probe_direction(values.size)
            return jnp.sum(jnp.where(jnp.isfinite(values), values, 0) * weights), values

        slopes, values = jax.grad(mixture, has_aux=True, allow_int=True)(args)
        return values, [slope for slope in slopes if slope.dtype != jax.dtypes.float0]

    closed = jax.make_jaxpr(both)(*example)
    run = on_host(closed)

    def evaluate(consts: Sequence, args: Sequence, epsilon: float) -> tuple:
        values, *slopes = run(closed.consts, [*consts, *args, float_type().type(epsilon)])
        return _trial_points.flattened(values), _trial_points.flattened(slopes)

    return evaluate


def _check(closed: ClosedJaxpr, plan: Plan) -> bool:
    def rounded(consts: Sequence, args: Sequence, epsilon: Any) -> list:
        rounding = Rounding(epsilon, probing=True)
        results = rounding.call(closed, plan, [*map(plain, args)], [*map(plain, consts)])
        return [result.soft for result in results]

    points = list(_trial_points.points(closed))
    example = (*points[0], float_type().type(1))
    try:
        sharp = _with_slope(
            lambda consts, args, _: _trial_points.original(closed, consts, args), *example
        )
        expected = [sharp(*point, 0.0) for point in points]
    except _NO_DERIVATIVE:  # The original has no gradient, so there is nothing to hold it to.
        return True
    try:
        soft = _with_slope(rounded, *example)
    except _NO_DERIVATIVE as error:
        reason = str(error).partition("\n")[0]
        text = f"A function's kinks stay sharp, since its rounded form has no gradient: {reason}"
        warnings.warn(text, stacklevel=2)
        return False
    return _tends_to(soft, sharp, points, expected)


def _tends_to(soft: Callable, sharp: Callable, points: list, expected: list) -> bool:
    double = all(a.dtype != np.float32 for a in points[0][1]) and float_type() == np.float64
    widths, tol = ((1e-4, 1e-6, 1e-30), 1e-6) if double else ((1e-1, 1e-2, 1e-9), 1e-3)
    slopes_agree = []
    for (consts, args), (value, slope) in zip(points, expected, strict=True):
        (wide, _), (narrow, _), (limit, limit_slope) = (soft(consts, args, w) for w in widths)
        allowance = tol * (1 + np.abs(value))
        # A steep function magnifies the width, but then its error still falls with the width.
        errors = np.nan_to_num(np.abs(np.stack([wide, narrow]) - value), nan=1e300)
        found, allowance = np.stack([narrow, limit]), np.maximum(allowance, 0.999 * errors)
        if not _trial_points.within(found, value, allowance).all():
            nearby = [sharp(consts, moved, 0.0)[0] for moved in _trial_points.nudged(args, tol**2)]
            if not _trial_points.within(
                found, value, allowance + 30 * _trial_points.spread(value, nearby)
            ).all():
                return False
        if np.isfinite(value).any() and np.isfinite(slope).all():
            if not np.isfinite(limit_slope).all():
                return False
            room = 10 * tol * (1 + np.abs(slope).max(initial=0))
            slopes_agree.append(_trial_points.within(limit_slope, slope, room).all())
    # On a kink the two may take different subgradients, so not every point need agree.
    return any(slopes_agree) or not slopes_agree
