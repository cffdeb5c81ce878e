"""What both kinds of driver share: finding the driver, and compiling the functions that it calls.

An error on the way is only logged, and the program is then compiled as a whole. If the user's code
is at fault, that raises the error again.
"""

import functools
import logging
import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
from jaxtyping import PyTree

from ..compiler.linking import Definitions, ExternalFunction, defined, restricted
from ..compiler.native import Convention, Link, NativeFunction
from ..problems import Linkage, declared
from ._notice import compiling
from ._signature import Signature, program_for, split_shared

D = TypeVar("D")

_log = logging.getLogger("neurodyn")
# Assumptions must not change between their check and the trace that relies on them.
_tracing = threading.RLock()


def _report(error: Exception) -> None:
    _log.info("A program is compiled whole after each edit, because of %r.", error)


def _or_none(make: Callable[..., D], size: int) -> Callable[..., D | None]:
    @functools.lru_cache(maxsize=size)
    def cached(*args: object) -> D | None:
        try:
            with compiling():
                return make(*args)
        except Exception as error:
            return _report(error)

    return cached


def cached_driver(make: Callable[..., D]) -> Callable[..., D | None]:
    """Decorate a function of a `Signature` and any options, which compiles a driver."""
    return _or_none(make, 64)


def find_driver(
    compile_driver: Callable[[Signature], D | None], fn: Callable, shared: tuple, rows: PyTree
) -> tuple[D, list, Linkage] | None:
    """The driver for `fn(*shared, row)`, the arrays that it takes, and the user's functions."""
    with _tracing:
        try:
            linkage = declared(shared)
        except NotImplementedError as error:
            return _report(error)
        if linkage is None:
            return None
        static, dynamic = split_shared(linkage.tree)
        with linkage.assumptions.recorded_from(linkage.definitions):
            driver = compile_driver(program_for(fn, static, dynamic, rows))
    return None if driver is None else (driver, jax.tree.leaves(dynamic), linkage)


@functools.partial(_or_none, size=128)
def _compiled(
    function: ExternalFunction, definitions: Definitions, convention: Convention
) -> NativeFunction:
    closed = defined(function, definitions)
    return NativeFunction(closed, len(closed.in_avals) - len(function.types[0]), convention)


def links_for(
    functions: Iterable[ExternalFunction], linkage: Linkage, convention: Convention
) -> list[Link] | None:
    links = []
    for function in functions:
        compiled = _compiled(function, restricted(linkage.definitions, function), convention)
        if compiled is None:
            return None
        data = [array for number in function.numbers for array in linkage.data[number]]
        links.append(Link(compiled, compiled.constants(data)))
    return links
