"""Choosing what runs a batch: a kernel for the CPU, one for NVIDIA's GPUs, or XLA."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar

from jaxtyping import PyTree

from ..compiler.cuda import CudaKernel, local_gpus
from ..drivers import (
    BoundKernel,
    Compiled,
    Signature,
    compile_or_explain,
    linked_kernel,
    native_mismatch,
    whole_kernel,
)
from ..numerics import platform

BACKENDS = ("auto", "native", "xla", "cuda")
# A small job has at most this many starts.
_FEW_STARTS = 2_000
# Its runs have at most this many variables in all.
_FEW_NUMBERS = 100_000
_current: ContextVar["Backend"] = ContextVar("backend")
_log = logging.getLogger("neurodyn")


def is_small(starts: int, variables: int, repeats: int = 1) -> bool:
    """Whether a job that runs each start `repeats` times is `Backend.small`.

    Calls make a run 1.5 to 3 times slower than inlining does, and save about a second after each
    edit. The choice depends on sizes alone, so the same job always gives the same bits.
    """
    return starts <= _FEW_STARTS and starts * repeats * variables <= _FEW_NUMBERS


class Backend:
    """The choice of back end for one job, and a record of what ran it.

    The smaller jobs that go with a batch use the same back end, except that those of "cuda" use the
    CPU's kernel, which compiles faster.

    Attributes:
        asked: One of `BACKENDS`.
        small: Whether the job takes less time to run than to compile. Its kernels then call the
            user's functions, which they otherwise inline.
        alone: Whether there is only one row, so that nearly all the time is compile time.
        gpus: The GPUs to use, for "cuda".
        ran: The back end that ran the starts, once that is known.
        fallback: The reason why "auto" left some or all of the starts to XLA.
    """

    def __init__(self, asked: str = "auto", small: bool = False, alone: bool = False) -> None:
        if not isinstance(asked, str) or asked not in BACKENDS:
            raise ValueError(
                f'backend must be "auto", "native", "xla" or "cuda", but it is {asked!r:.40}.'
            )
        self.asked, self.small, self.alone = asked, small, alone
        self.gpus = local_gpus() if asked == "cuda" else []
        self.tried: set[CudaKernel] = set()
        """The GPU kernels that this job has compared with XLA."""
        self.ran: str | None = None
        self.fallback: str | None = None

    @staticmethod
    def current() -> "Backend":
        return _current.get(Backend())

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def unsupported(self, what: str) -> None:
        """The starts need a feature that kernels lack. Raises if a kernel was demanded."""
        if self.asked in ("native", "cuda"):
            raise self._refusal(what)
        self._fall_back(f"the run, with its derivatives, needs {what}")

    def _refusal(self, what: str) -> ValueError:
        return ValueError(
            f'backend="{self.asked}" cannot run this, because it holds {what}. '
            'Use backend="auto", which falls back to XLA.'
        )

    def _fall_back(self, reason: str) -> None:
        if self.asked == "auto" and self.fallback is None:
            self.fallback = reason
            _log.info("XLA runs in place of the native kernel, because %s.", reason)
        self.ran = self.ran or "xla"

    def _may_be_native(self) -> bool:
        if self.asked == "auto" and platform() != "cpu":
            self._fall_back(f"JAX's default device is a {platform().upper()}, and not a CPU")
        return self.asked != "xla" and self.ran != "xla"

    def verify(self, fn: Callable, shared: tuple, rows: PyTree) -> None:
        """Leave the batch to XLA unless this function's kernel agrees with JAX on these rows."""
        if self._may_be_native() and (failure := native_mismatch(fn, shared, rows)) is not None:
            self.unsupported(failure)

    def kernel(self, fn: Callable, shared: tuple, rows: PyTree, main: bool) -> BoundKernel | None:
        """The CPU's kernel for `fn(*shared, row)`, or None if XLA must run it.

        `main` says that it runs the starts themselves.
        """
        found = None
        if self._may_be_native():
            found = linked_kernel(fn, shared, rows, self.alone) if self.small else None
            found = found or self._whole_kernel(fn, shared, rows, main)
        if main and self.ran is None:
            self.ran = "xla" if found is None else "native"
        return found

    def _whole_kernel(
        self, fn: Callable, shared: tuple, rows: PyTree, main: bool
    ) -> BoundKernel | None:
        if not isinstance(found := whole_kernel(fn, shared, rows, self.alone), str):
            return found
        if main:
            self.unsupported(found)
        else:
            _log.debug("XLA runs %s, because it holds %s.", fn.__name__, found)
        return None

    def gpu_kernel(self, program: Signature) -> Compiled[CudaKernel]:
        """As `kernel`, for the starts of "cuda"."""
        if isinstance(found := _cuda_kernel(program), str):
            raise self._refusal(found)
        self.ran = "cuda"
        return found


@functools.lru_cache(maxsize=64)
def _cuda_kernel(program: Signature) -> Compiled[CudaKernel] | str:
    return compile_or_explain(program, CudaKernel)
