"""Versions of users' functions. JAX knows a function by its identity, and misses new data in it.

A version goes in the static part of a pytree, so every cache of compiled code follows it.
"""

import hashlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import PyTree

from ..numerics._arrays import float_type
from ._closures import Contents, Place, reach

_MOST_RECORDS = 1024


@dataclass(eq=False)
class Version:
    """`digest` is of the traced program; None if it cannot be traced, or closes over a tracer."""

    digest: str | None
    notes: dict = field(default_factory=dict, repr=False)
    """What has been derived from this version, and lasts as long."""

    def same_as(self, other: "Version") -> bool:
        return self is other or (self.digest is not None and self.digest == other.digest)


@dataclass
class _Record:
    version: Version
    places: list[Place] | None
    """None if the functions must be traced on every call."""
    lent: set[Contents]
    """The arrays whose memory the programs that JAX keeps for this version may share."""


_records: dict[Any, _Record] = {}
_lock = threading.Lock()


def version_of(use: Callable, *parts: PyTree) -> Version:
    """The version of `use(*parts)`, which is new only if the program that it traces to is new.

    The values of the arrays among the leaves do not count, since they are the program's inputs.
    """
    leaves, structure = jax.tree.flatten(parts)
    outline = tuple((v.shape, v.dtype) if eqx.is_array(v) else (type(v), v) for v in leaves)
    key = (use, structure, outline, float_type())
    with _lock:
        record = _records.pop(key, None)
    if record is None or record.places is None or not all(p.holds() for p in record.places):
        roots = [*_static_parts(structure), *(v for v in leaves if not eqx.is_array(v))]
        record = _examine(lambda: _Program(use, parts), roots, record)
    with _lock:
        _records[key] = record
        if len(_records) > _MOST_RECORDS:
            del _records[next(iter(_records))]
    return record.version


def forget_versions() -> None:
    with _lock:
        _records.clear()


def _static_parts(structure: Any) -> Iterator:
    if (node := structure.node_data()) is not None:
        yield from node
    for child in structure.children():
        yield from _static_parts(child)


def _examine(trace: Callable[[], "_Program"], roots: list, old: _Record | None) -> _Record:
    places = None if old is not None and old.places is None else reach(roots)
    program = trace()
    if places is not None and not all(place.holds() for place in places):
        # It writes as well as reads. What moves again on a second call, while the program stays
        # the same, is a count or a log, and no data.
        places, first, program = reach(roots), program, trace()
        if places is not None and first.digest == program.digest:
            places = [place if place.holds() else place.steady_part() for place in places]
        else:
            places = None
    version, lent = Version(program.digest), program.lent()
    if old is not None and old.version.same_as(version) and all(a.holds() for a in old.lent):
        version, lent = old.version, lent | old.lent
    del program  # With it go the arrays that were made only for the trace.
    lent = {contents for contents in lent if contents.array() is not None}
    return _Record(version, None if places is None else [*lent.union(places)], lent)


class _Program:
    """A fresh trace: its digest, and the NumPy arrays that it holds."""

    def __init__(self, use: Callable, parts: tuple) -> None:
        self._hash, self._arrays, self._has_rules = hashlib.sha256(), [], False
        self.digest: str | None = None
        try:
            closed, _, static = eqx.filter_make_jaxpr(lambda *parts: use(*parts))(*parts)
            self._add((closed, jax.tree.leaves(static)))
            if self._has_rules:  # A custom derivative is traced only when it is used.
                self._add(_derivative(closed))
            self.digest = self._hash.hexdigest()
        except Exception:  # The real call raises it again, in the user's terms.
            pass

    def lent(self) -> set[Contents]:
        return {Contents.of(array) for array in self._arrays}

    def _add(self, item: Any) -> None:
        if isinstance(item, ClosedJaxpr):
            self._add((item.jaxpr, item.consts))
        elif isinstance(item, Jaxpr):
            self._add_jaxpr(item)
        elif isinstance(item, tuple | list):
            self._hash.update(b"(%d" % len(item))
            for part in item:
                self._add(part)
        elif isinstance(item, jax.core.Tracer):
            raise TypeError("A tracer has no value to compare.")
        elif hasattr(item, "__array__") and not isinstance(item, type):
            self._add_array(item)
        else:
            self._hash.update(repr(item).encode() + b",")

    def _add_array(self, item: Any) -> None:
        is_key = jnp.issubdtype(item.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(item) if is_key else item)
        self._hash.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        if not isinstance(item, jax.Array | np.generic):
            while isinstance(array.base, np.ndarray):
                array = array.base
            self._arrays.append(array)

    def _add_jaxpr(self, jaxpr: Jaxpr) -> None:
        numbers: dict[Any, int] = {}
        name = lambda v: (
            v.val if isinstance(v, Literal) else str(numbers.setdefault(v, len(numbers)))
        )
        self._add([name(v) for v in (*jaxpr.constvars, *jaxpr.invars)])
        for eqn in jaxpr.eqns:
            params = sorted(eqn.params.items())
            if eqn.primitive.name.startswith(("custom_jvp", "custom_vjp")):
                self._has_rules = True
                params = [pair for pair in params if isinstance(pair[1], ClosedJaxpr | Jaxpr)]
            self._add((eqn.primitive.name, params, [name(v) for v in (*eqn.invars, *eqn.outvars)]))
        self._add([name(v) for v in jaxpr.outvars])


def _derivative(closed: ClosedJaxpr) -> ClosedJaxpr:
    def total(inputs: list) -> Any:
        outputs = eqx.filter(jaxpr_as_fun(closed)(*inputs), eqx.is_inexact_array)
        return sum((jnp.sum(output).real for output in jax.tree.leaves(outputs)), jnp.zeros(()))

    inputs = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]  # pyright: ignore[reportAttributeAccessIssue]
    return jax.make_jaxpr(eqx.filter_grad(total))(inputs)
