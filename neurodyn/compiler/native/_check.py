"""Differential testing of a kernel against the jaxpr that it was compiled from, at a few rows."""

from collections.abc import Sequence

import numpy as np
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr, float_type, machine_eps
from .._numpy_evaluation import on_host
from .._trial_points import concretely, perturbed, spread, within
from ._kernel import NativeKernel

# The results may differ by this multiple of the effect of perturbing the inputs by √ε.
_PERTURBATION_FACTOR = 10


def kernel_matches_jax(
    kernel: NativeKernel,
    closed: ClosedJaxpr,
    shared: Sequence[ArrayLike],
    rows: Sequence[np.ndarray],
) -> bool:
    """Whether rounding errors, or a nearby discontinuity, explain every difference."""
    # The kernel runs first, since Ctrl-C can end an infinite loop there, and cannot in JAX.
    found, run, rtol = kernel(shared, rows), on_host(closed), machine_eps() ** 0.5

    def original(row: Sequence[ArrayLike]) -> list[np.ndarray]:
        return [np.asarray(part, float) for part in run(closed.consts, [*shared, *row])]

    def near(row: list, ours: list) -> bool:
        expected = original(row)
        sizes = (np.abs(e).max(where=np.isfinite(e), initial=0) for e in expected)
        # NumPy keeps the denormal numbers that the kernel and XLA flush.
        allowed = [rtol * size + np.finfo(float_type()).tiny ** 0.5 for size in sizes]
        if all(within(*each).all() for each in zip(ours, expected, allowed, strict=True)):
            return True
        nearby = zip(*map(original, perturbed(row, rtol, machine_eps())), strict=True)
        each = zip(ours, expected, allowed, nearby, strict=True)
        return all(
            within(f, e, a + _PERTURBATION_FACTOR * spread(e, n)).all() for f, e, a, n in each
        )

    with concretely():
        return all(near([a[i] for a in rows], [a[i] for a in found]) for i in range(len(rows[0])))
