"""Dividing rows among the processes that `jax.distributed` has connected."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from ._chunks import count_rows, take


def gather(tree: PyTree) -> PyTree:
    """Every process's rows, in order, on every process."""
    from jax.experimental.multihost_utils import process_allgather

    return jax.tree.map(np.array, process_allgather(tree, tiled=True))


def across_hosts(fn: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """`fn(rows)`, with an equal part computed by each process. All must make the same call."""
    hosts, count = jax.process_count(), count_rows(rows)
    if hosts == 1:
        return fn(rows)
    per_host = -(-count // hosts)
    own = np.minimum(per_host * jax.process_index() + np.arange(per_host), count - 1)
    return take(gather(fn(take(rows, own))), slice(count))


def check_agreement(digest: str, what: str, tables: list, agree: Callable[..., bool]) -> None:
    """Raise on every process, unless all have this digest, and tables that `agree` in pairs."""
    digests = gather(np.frombuffer(digest.encode(), np.uint8)[None])
    if (digests != digests[0]).any() or not all(
        agree(take(everyone, 0), take(everyone, host))
        for everyone in gather(take(tables, None))
        for host in range(1, len(digests))
    ):
        raise ValueError(f"The processes differ in their {what}. All must run the same study.")
