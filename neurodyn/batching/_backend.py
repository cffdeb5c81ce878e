"""Choosing what runs a batch: a kernel for the CPU, one for NVIDIA's GPUs, or XLA."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax

from ..compiler.cuda import _kernel as cuda
from ..compiler.cuda import local_gpus
from ..compiler.native import Kernel, agrees
from ..compiler.scalars import CannotLower
from ..numerics import platform

BACKENDS = ("auto", "native", "xla", "cuda")
_current: ContextVar["Backend"] = ContextVar("backend")
_log = logging.getLogger("neurodyn")


class Backend:
    """What was asked for, and what `ran`. The smaller jobs that go with a batch follow it,
    except that those of "cuda" use the CPU's kernel, which compiles sooner.

    `alone` says that there is one row, so that compiling is nearly all of the time. `fallback` is
    the reason why "auto" left some or all of the starts to XLA.
    """

    def __init__(self, asked: Any = "auto", alone: bool = False) -> None:
        if not isinstance(asked, str) or asked not in BACKENDS:
            raise ValueError(
                f'backend must be "auto", "native", "xla" or "cuda", but it is {asked!r:.40}.'
            )
        self.asked, self.alone = asked, alone
        self.gpus = local_gpus() if asked == "cuda" else []
        self.tried: set[cuda.Kernel] = set()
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

    def lacks(self, what: str) -> None:
        """The starts need something that a kernel cannot hold."""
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

    def vet(self, program: tuple, shared: list, rows: list) -> None:
        """Leave the batch to XLA unless this program's kernel gives JAX's results on these rows."""
        if not self._may_be_native():
            return
        verdict = _verdict(*program)
        if not verdict:
            try:
                closed = traced(*program)[0]
                verdict.append(agrees(Kernel(closed, len(shared)), closed, shared, rows))
            except CannotLower as error:
                verdict.append(str(error))
        if verdict[0] is not True:
            self.lacks(verdict[0] or "a function whose native form does not give JAX's results")

    def kernel(self, program: tuple, main: bool) -> tuple[Kernel, Any] | None:
        """The CPU's kernel for the arguments of `traced`, and its result's structure; or None.

        `main` says that the program runs the starts themselves.
        """
        found = _kernel(program, "native", self.alone) if self._may_be_native() else None
        if isinstance(found, str) and main:
            self.lacks(found)
        elif isinstance(found, str):
            _log.debug("XLA runs %s, because it holds %s.", program[0].__name__, found)
        found = found if isinstance(found, tuple) else None
        if main and self.ran is None:
            self.ran = "xla" if found is None else "native"
        return found

    def gpu_kernel(self, program: tuple) -> tuple[cuda.Kernel, Any]:
        """As `kernel`, for the starts of "cuda"."""
        if isinstance(found := _kernel(program, "cuda", False), str):
            raise self._refusal(found)
        self.ran = "cuda"
        return found


def join_shared(static: tuple, dynamic: list) -> tuple:
    return jax.tree.unflatten(static[0], eqx.combine(dynamic, list(static[1])))


@functools.lru_cache(maxsize=4)
def traced(fn: Callable, static: tuple, inputs: tuple, double: bool) -> tuple:
    """The jaxpr of `fn` on the shared arrays and one row, and the shapes of its result."""
    shared, row = jax.tree.unflatten(*inputs)
    one = lambda shared, row: fn(*join_shared(static, shared), row)
    return jax.make_jaxpr(one, return_shape=True)(shared, row)


@functools.lru_cache(maxsize=64)
def _verdict(*program: Any) -> list[bool | str]:
    """A place for what `vet` finds, so that it is found once for each program."""
    return []


@functools.lru_cache(maxsize=64)
def _kernel(program: tuple, target: str, alone: bool) -> tuple | str:
    (closed, shapes), inputs = traced(*program), program[2]
    try:
        shared = len(jax.tree.leaves(jax.tree.unflatten(*inputs)[0]))
        make = cuda.Kernel if target == "cuda" else functools.partial(Kernel, alone=alone)
        return make(closed, shared), jax.tree.structure(shapes)
    except CannotLower as error:
        return str(error)
