"""Running one function on many rows, such as the starts of a study. Private.

A batch is a pytree of arrays that share their first axis, and a row is one index along it.
`map_rows` runs a batch as a compiled kernel, or in chunks under `vmap`. `Backend` chooses between
those, and `across_hosts` divides a batch among processes.
"""

from ._backend import BACKENDS, Backend, is_small
from ._chunks import (
    chunk_size,
    count_rows,
    join,
    map_rows,
    needs_spectrum,
    take,
    verify_kernel,
)
from ._hosts import across_hosts, check_agreement
from ._one_row import kernel_for_one_row
from ._parameterised import ParameterisedStart, network_and_start, without_parameters
from ._progress import progress_bar
from ._record import RunRecord, record_of
from ._runs import (
    MOST_NATIVE,
    RETRY_STATES,
    end_kinds,
    make_settings,
    run_starts,
    spread_over,
    state_shape,
    state_size,
    users_part,
)
from ._starts import Starts, as_starts, block_size, flatten_rows, width
from ._verify_gpu import verify_gpu_runs

__all__ = [
    "BACKENDS",
    "Backend",
    "MOST_NATIVE",
    "ParameterisedStart",
    "RETRY_STATES",
    "RunRecord",
    "Starts",
    "across_hosts",
    "as_starts",
    "without_parameters",
    "block_size",
    "check_agreement",
    "chunk_size",
    "count_rows",
    "end_kinds",
    "flatten_rows",
    "join",
    "make_settings",
    "map_rows",
    "is_small",
    "kernel_for_one_row",
    "needs_spectrum",
    "network_and_start",
    "progress_bar",
    "record_of",
    "run_starts",
    "spread_over",
    "state_shape",
    "state_size",
    "take",
    "users_part",
    "verify_gpu_runs",
    "verify_kernel",
    "width",
]
