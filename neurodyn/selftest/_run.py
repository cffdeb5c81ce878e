"""Running the self-test's checks, and saying what failed."""

import time
import traceback
from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import numpy as np

from ..compiler.cuda import CudaError, local_gpus
from ._checks import CHECKS, CUDA_CHECKS, Check, Claim


@dataclass
class Outcome:
    check: str
    precision: str
    seconds: float = 0.0
    remarks: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    traceback: str | None = None

    @property
    def passed(self) -> bool:
        return not self.failures


def available() -> tuple[dict[str, Check], str | None]:
    """The checks that this machine can run, and why those of the CUDA kernel are not among them."""
    try:
        local_gpus()
    except CudaError as error:
        return CHECKS, str(error)
    return CHECKS | CUDA_CHECKS, None


def outcomes(checks: dict[str, Check]) -> Iterator[Outcome]:
    """Every check, in float64 and then in float32."""
    for precision in ("float64", "float32"):
        for name, check in checks.items():
            with jax.enable_x64(precision == "float64"):
                outcome = _run(check, Outcome(name, precision))
            yield outcome


def _run(check: Check, outcome: Outcome) -> Outcome:
    begin = time.perf_counter()
    try:
        for item in check():
            if isinstance(item, str):
                outcome.remarks.append(item)
            elif failure := _failure(item):
                outcome.failures.append(failure)
    except Exception as error:  # It is reported, and the other checks still run.
        first_line = str(error).partition("\n")[0]
        outcome.failures.append(f"it raised {type(error).__name__}: {first_line}")
        outcome.traceback = traceback.format_exc()
    outcome.seconds = time.perf_counter() - begin
    return outcome


def _failure(claim: Claim) -> str | None:
    """The worst entry, if it is out of tolerance. NaN is worst of all."""
    found, expected = np.broadcast_arrays(np.asarray(claim.found, float), claim.expected)
    errors = np.abs(found - expected)
    if errors.max() <= claim.tolerance:
        return None
    worst = errors.argmax()
    margin = f" ± {claim.tolerance:.2g}" if claim.tolerance else ""
    return (
        f"{claim.what}: found {found.flat[worst]:.7g}, expected {expected.flat[worst]:.7g}{margin}"
    )
