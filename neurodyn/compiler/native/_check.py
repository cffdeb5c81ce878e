"""Comparing a kernel with the function that it was made from, at a few rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...numerics import ClosedJaxpr, float_type, machine_eps
from .._numpy_evaluation import on_host
from .._trial_points import concretely, perturbed, spread, within
from ._kernel import Kernel

# Two orders of rounding may differ by this many times what a nudge does.
_NUDGES = 10


def agrees(kernel: Kernel, closed: ClosedJaxpr, shared: Sequence[Any], rows: Sequence[Any]) -> bool:
    """Whether rounding, or a jump close by, explains every difference between the two."""
    # The kernel goes first: Ctrl-C can end an endless loop there, and cannot in JAX.
    found, run, share = kernel(shared, rows), on_host(closed), machine_eps() ** 0.5

    def original(row: Sequence[Any]) -> list[np.ndarray]:
        return [np.asarray(part, float) for part in run(closed.consts, [*shared, *row])]

    def near(row: list, ours: list) -> bool:
        expected = original(row)
        sizes = (np.abs(e).max(where=np.isfinite(e), initial=0) for e in expected)
        # NumPy keeps the denormal numbers that the kernel and XLA flush.
        allowed = [share * size + np.finfo(float_type()).tiny ** 0.5 for size in sizes]
        if all(within(*each).all() for each in zip(ours, expected, allowed, strict=True)):
            return True
        nearby = zip(*map(original, perturbed(row, share, machine_eps())), strict=True)
        each = zip(ours, expected, allowed, nearby, strict=True)
        return all(within(f, e, a + _NUDGES * spread(e, n)).all() for f, e, a, n in each)

    with concretely():
        return all(near([a[i] for a in rows], [a[i] for a in found]) for i in range(len(rows[0])))
