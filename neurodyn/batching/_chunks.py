"""Running one function on many rows: as a kernel, or in chunks under `vmap`."""

import functools
import math
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ..compiler import contains_equation
from ..drivers import (
    SharedStructure,
    Signature,
    join_shared,
    program_for,
    saved,
    split_shared,
    traced,
)
from ..numerics import (
    SERIAL_WORK,
    SPECTRAL_WORK,
    cores,
    default_devices,
    float_type,
    full_precision,
    platform,
)
from ._backend import Backend

# The number of rows on which a kernel is compared with JAX.
_VERIFIED_ROWS = 4

_SPECTRAL = ("eig", "eigh", "svd")

# XLA's options for a job that takes longer to compile than to run. The second is gone after 0.10.
_BRIEF_OPTIONS: dict[str, str | bool | int] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _BRIEF_OPTIONS["xla_cpu_use_fusion_emitters"] = False


@dataclass(frozen=True)
class _ChunkLimits:
    """Heuristic limits on the number of rows that XLA runs at once."""

    cpu_entries: int = 2**21
    """The most array entries in a chunk on a CPU: 16 MB, to fit its cache."""
    device_entries: int = 2**26
    """The same on an accelerator: 512 MB."""
    device_factor: int = 256
    """An accelerator takes this many times as many rows as a CPU."""
    vectors: int = 16
    """The vectors that a matrix-free run holds: an explicit solver's stages, and diagnostics."""
    small_ratio: int = 8
    """The ratio between a CPU's two chunk sizes."""


_LIMITS = _ChunkLimits()


def count_rows(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])


def take(rows: PyTree, index: object) -> PyTree:
    """The batch with every leaf indexed by `index`, as NumPy would."""
    return jax.tree.map(lambda leaf: leaf[index], rows)


def join(parts: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def chunk_size(rows: int, states: int, most: int = 256, dense: bool = True) -> int:
    """How many of these rows XLA runs at once on each device. `most` is the limit on a CPU.

    A chunk runs as long as its slowest member, and on a CPU it should fit in the cache. Memory
    bounds it too: a row holds a Jacobian if it is `dense`, and otherwise a few vectors.

    Each size is compiled separately. So an accelerator, whose idle lanes cost little, has one size
    for any number of rows. A CPU has a second, for jobs that would leave the first mostly empty.
    """
    entries = states**2 if dense else _LIMITS.vectors * states
    if platform() != "cpu":
        return _power_of_two(min(_LIMITS.device_factor * most, _LIMITS.device_entries // entries))
    full = _power_of_two(min(most, _LIMITS.cpu_entries // entries))
    return full if rows > full else max(full // _LIMITS.small_ratio, 1)


def _power_of_two(limit: int) -> int:
    return 1 << (max(limit, 1).bit_length() - 1)


def chunk_function(
    fn: Callable, static: SharedStructure, mesh: Mesh | None = None
) -> jax.stages.Wrapped:
    """A jitted function of the shared arrays and a chunk of rows, spread over the mesh."""

    def chunk(dynamic: list, rows: PyTree) -> PyTree:
        with full_precision():
            return jax.vmap(lambda row: fn(*join_shared(static, dynamic), row))(rows)

    if mesh is None:
        return jax.jit(chunk)
    whole, split = PartitionSpec(), PartitionSpec("rows")
    spread = jax.shard_map(
        chunk, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.jit(spread, in_shardings=(NamedSharding(mesh, whole), NamedSharding(mesh, split)))


def needs_spectrum(fn: Callable, shared: tuple, rows: PyTree) -> bool:
    """Whether `fn(*shared, row)` takes eigenvalues or singular values by LAPACK."""
    return _needs_spectrum(program_for(fn, *split_shared(shared), rows))


@functools.lru_cache(maxsize=32)
def _needs_spectrum(program: Signature) -> bool:
    spectral = lambda eqn: eqn.primitive.name in _SPECTRAL
    search = lambda: any(contains_equation(eqn, spectral) for eqn in traced(program)[0].eqns)
    return saved(search, "spectrum", program)


@functools.lru_cache(maxsize=32)
def _compile(chunk: Signature, devices: tuple, brief: bool) -> tuple[jax.stages.Compiled, int]:
    """The function compiled for a whole chunk, and how many threads may call it at once."""
    mesh = _mesh(devices)
    lowered = chunk_function(chunk.fn, chunk.static, mesh).lower(*chunk.arguments())
    if devices[0].platform != "cpu":
        return lowered.compile(), 2 if mesh is None else 1
    threads = 1 if mesh is not None or _spreads_lapack(lowered.as_text()) else cores()
    return lowered.compile(_BRIEF_OPTIONS if brief else None), threads


def _mesh(devices: tuple) -> Mesh | None:
    return Mesh(np.array(devices), ("rows",)) if len(devices) > 1 else None


def _spreads_lapack(program: str) -> bool:
    """Whether the program has a batched LAPACK call that XLA would spread over its thread pool.

    `numerics/_lapack.py` avoids such calls, but a user's function or solver may make them.
    """
    for name, types in re.findall(r"@lapack_.(\w+?)_ffi.* : \((.*)\) ->", program):
        *batch, m, n = max(
            ([1, 1, *map(int, size.split("x"))] for size in re.findall(r"<([\dx]+)x\D", types)),
            key=math.prod,
        )
        columns = re.findall(r"(\d+)x\D", types)[-1]
        work = m * n * (int(columns) if name == "trsm" else min(m, n))
        heavy = SPECTRAL_WORK if name in ("syevd", "geev", "gesdd", "gesvd") else 1
        if math.prod(batch) > 1 and math.prod(batch) * work * heavy > SERIAL_WORK:
            return True
    return False


def verify_kernel(fn: Callable, shared: tuple, rows: PyTree) -> None:
    """`Backend.verify` for `fn(*shared, row)`, on a few of the rows."""
    few = take(rows, np.arange(0, count_rows(rows), -(-count_rows(rows) // _VERIFIED_ROWS)))
    Backend.current().verify(fn, shared, few)


def map_rows(
    fn: Callable,
    shared: tuple,
    rows: PyTree,
    chunk: int,
    advance: Callable | None = None,
    brief: bool = False,
    main: bool = False,
) -> PyTree:
    """`fn(*shared, row)` for each row, as NumPy arrays.

    `advance` is called with each count of finished rows. On XLA each local device takes `chunk`
    rows at a time, and a `brief` job favours compile time over run time. For `main`, see
    `Backend.kernel`.
    """
    backend = Backend.current()
    if main and backend.gpus:
        static, dynamic = split_shared(shared)
        kernel, structure = backend.gpu_kernel(program_for(fn, static, dynamic, rows))
        arrays = jax.tree.leaves(dynamic), jax.tree.leaves(rows)
        return jax.tree.unflatten(structure, kernel(*arrays, backend.gpus, advance))
    if (native := backend.kernel(fn, shared, rows, main)) is not None:
        return native(rows, cores(), advance)
    return by_xla(fn, *split_shared(shared), rows, chunk, advance, brief)


def by_xla(
    fn: Callable,
    static: SharedStructure,
    dynamic: list,
    rows: PyTree,
    chunk: int,
    advance: Callable | None = None,
    brief: bool = False,
) -> PyTree:
    """`map_rows` on XLA, with the shared arguments from `split_shared`."""
    count, devices = count_rows(rows), tuple(default_devices()[: 1 if brief else None])
    mesh, chunk = _mesh(devices), chunk * len(devices)
    place = None if mesh is None else NamedSharding(mesh, PartitionSpec())
    dynamic = jax.device_put(jax.tree.map(np.asarray, dynamic), place)
    # The last chunk repeats its last row, so that every chunk has one shape.
    piece = lambda first: take(rows, np.minimum(np.arange(first, first + chunk), count - 1))
    double = float_type() == np.float64
    leaves, structure = jax.tree.flatten((dynamic, piece(0)))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    signature = Signature(fn=fn, static=static, structure=structure, shapes=shapes, double=double)
    compiled, threads = _compile(signature, devices, brief)

    def work(first: int) -> PyTree:
        with jax.enable_x64(double):  # The caller's setting may be local to its thread.
            result = compiled(dynamic, piece(first))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[: count - first], result)

    parts = []
    pool = ThreadPoolExecutor(threads)
    try:
        for part in pool.map(work, range(0, count, chunk)):
            parts.append(part)
            if advance is not None:
                advance(count_rows(part))
    finally:
        pool.shutdown(cancel_futures=True)
    return join(parts)
