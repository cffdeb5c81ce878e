"""Differential testing of a GPU's kernel against XLA, on a few whole runs, before it runs a batch.

The two round differently, and a run can amplify that, as it does near the boundary of a basin. To
calibrate the test, XLA runs each start twice, with different small perturbations. The kernel fails
if it differs from XLA much more often than those twin runs differ from each other.
"""

import logging
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import PyTree

from ..compiler.cuda import CudaError, CudaKernel, Gpu
from ..drivers import program_for, split_shared
from ..integrate import Settings, Status
from ..networks import AbstractNetwork
from ..numerics import machine_eps
from ._backend import Backend
from ._chunks import by_xla, count_rows, take
from ._parameterised import ParameterisedStart, without_parameters
from ._record import RunRecord
from ._starts import flatten_rows


@dataclass(frozen=True)
class _GpuTest:
    """The parameters of the test. All are heuristics."""

    runs: int = 64
    """The number of trial runs, in pairs of twins."""
    extra_differences: int = 4
    """The kernel may differ in twice as many runs as the twins do, and in this many more."""
    tolerance_factor: float = 10
    """Two correct runs may end this many tolerances apart."""
    max_start_ratio: float = 100
    """As in the KKT error, a start's magnitude counts as at most this times max(1, |end|). A
    trial from further away is too loose to count for later studies."""
    estimate_rtol: float = 0.05
    """The relative error that is allowed in a rate or an effort."""


_TEST = _GpuTest()

_log = logging.getLogger("neurodyn")
_passed: "weakref.WeakKeyDictionary[CudaKernel, set[Gpu]]" = weakref.WeakKeyDictionary()


def verify_gpu_runs(
    one: Callable,
    network: AbstractNetwork,
    settings: Settings,
    request: PyTree,
    starts: PyTree,
    indices: np.ndarray | None = None,
) -> None:
    """Raise unless the kernel gives XLA's results on each GPU in use. See `run_starts`.

    A kernel that has passed a conclusive trial on a GPU is not tried there again. With
    `indices`, which select each run's noise, `one` takes the pair of a start and its index.
    """
    if not (backend := Backend.current()).gpus:
        return
    static, dynamic = split_shared((network, settings, request))
    given = starts if indices is None else (starts, indices)
    kernel, structure = backend.gpu_kernel(program_for(one, static, dynamic, given))
    passed = _passed.setdefault(kernel, set())
    untried = [gpu for gpu in backend.gpus if gpu not in passed]
    if not untried or kernel in backend.tried:
        return
    chosen = np.linspace(0, count_rows(starts) - 1, _TEST.runs // 2).astype(int).repeat(2)
    whole = lambda rows: rows if indices is None else (rows, indices[chosen])
    reference = lambda rows: by_xla(one, static, dynamic, whole(rows), _TEST.runs, brief=True)
    rows = take(starts, chosen)
    with ThreadPoolExecutor() as pool:
        # The driver compiles while XLA does. A failure here recurs below, where it is raised.
        for gpu in untried:
            pool.submit(kernel.load, gpu)
        rows = _perturbed(rows, np.minimum(_sizes(reference(rows).state), 1))
        expected = reference(rows)
    end, start = _sizes(expected.state), _sizes(without_parameters(rows))
    # A state that ends at zero takes its size from its start.
    size = np.maximum(end, np.minimum(start, _TEST.max_start_ratio * np.maximum(end, 1)))
    twins = take(expected, np.arange(_TEST.runs) ^ 1)
    # A start that was perturbed off its constraints may be refused, which is not sensitivity.
    ran = (expected.steps > 0) & (twins.steps > 0)
    twin_differences = _differences(twins, expected, size, settings)
    limits = {
        what: 2 * np.sum(differs & ran) + _TEST.extra_differences
        for what, differs in twin_differences.items()
    }
    for gpu in untried:
        results = kernel(jax.tree.leaves(dynamic), jax.tree.leaves(whole(rows)), [gpu])
        found = _differences(jax.tree.unflatten(structure, results), expected, size, settings)
        for what, differs in found.items():
            if differs.sum() > limits[what]:
                raise CudaError(
                    f'backend="cuda" is not trusted on {gpu.name}: {what} is not that of XLA in '
                    f"{differs.sum()} of {_TEST.runs} trial runs. "
                    'Use backend="xla", and report this.'
                )
    backend.tried.add(kernel)
    could_fail = lambda runs: np.count_nonzero(runs) > limits["the end state"]
    if not could_fail(expected.steps):
        _log.warning(
            "The GPU's end states could not be checked against XLA's, because the trial runs took "
            "no steps or are too sensitive to their starts."
        )
    elif could_fail(ran & (start < _TEST.max_start_ratio * np.maximum(end, 1))):
        passed.update(untried)


def _sizes(rows: PyTree) -> np.ndarray:
    """The largest finite entry of each row."""
    sizes = np.abs(flatten_rows(rows))
    return sizes.max(1, where=np.isfinite(sizes), initial=0)


def _perturbed(rows: PyTree, least: np.ndarray) -> PyTree:
    """The starts, with each entry x moved away from zero by up to √ε·(|x| + the row's `least`).

    That is far more than rounding, which then does not decide how a symmetry is broken.
    """
    rng = np.random.default_rng(0)

    def move(leaf: np.ndarray) -> np.ndarray:
        size = np.copysign((np.abs(leaf).T + least).T, leaf)
        return (leaf + machine_eps() ** 0.5 * rng.random(leaf.shape) * size).astype(leaf.dtype)

    starts = jax.tree.map(move, without_parameters(rows))
    return rows._replace(x0=starts) if isinstance(rows, ParameterisedStart) else starts


def _differences(
    found: RunRecord, expected: RunRecord, size: np.ndarray, settings: Settings
) -> dict[str, np.ndarray]:
    """For each kind of result, the runs in which it differs by more than its accuracy."""
    tol, both = float(settings.tol), (found, expected)
    allowed = _TEST.tolerance_factor * max(tol, float(settings.rtol)) * size[:, None]
    states = _differ(flatten_rows(found.state), flatten_rows(expected.state), allowed)
    error = np.maximum(found.error, expected.error)
    borderline = (tol / _TEST.tolerance_factor < error) & (error < tol * _TEST.tolerance_factor)
    solved = (found.status == Status.SOLVED) != (expected.status == Status.SOLVED)
    differences = {"the end state": states.any(1), "the status": solved & ~borderline}
    if found.rate is not None:
        ours, theirs = (runs.rate for runs in both)
        allowed = _TEST.estimate_rtol * np.abs(theirs.value) + ours.error + theirs.error
        differences["the rate"] = np.abs(ours.value - theirs.value) > allowed
    if found.predicted_rate is not None:
        ours, theirs = (runs.predicted_rate for runs in both)
        differences["the predicted rate"] = _differ(
            ours, theirs, _TEST.estimate_rtol * np.abs(theirs)
        )
    if found.effort is not None:
        ours, theirs = (runs.effort for runs in both)
        differences["the effort"] = _differ(ours, theirs, _TEST.estimate_rtol * theirs)
    if found.floor is not None:
        ours, theirs = (runs.floor.distance for runs in both)
        allowed = _TEST.estimate_rtol * theirs + tol * size
        differences["the scatter"] = _differ(ours, theirs, allowed)
    if found.finding is not None:
        differences["the Lyapunov check"] = found.finding.violated != expected.finding.violated
    return differences


def _differ(found: np.ndarray, expected: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """NaN is equal to NaN here."""
    with np.errstate(all="ignore"):
        return ~np.isclose(found, expected, 0, np.nan_to_num(allowed), equal_nan=True)
