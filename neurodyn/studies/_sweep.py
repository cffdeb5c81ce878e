"""Running a grid of gains or data, times many starts, as one batch."""

import os
from collections.abc import Callable, Iterable, Mapping

import diffrax
import jax
import numpy as np
from jaxtyping import PyTree

from .._files import versions
from .._types import Real, Seed
from ..batching import (
    Backend,
    ParameterisedStart,
    RunRecord,
    across_hosts,
    block_size,
    count_rows,
    is_small,
    join,
    progress_bar,
    spread_over,
    take,
    width,
)
from ..integrate import MAX_STEPS, ErrorFunction, Settings, Status, current, raise_if_refused
from ..networks import AbstractNetwork, Field, as_network
from ..numerics import float_type
from ._cells import Cells, figures
from ._grid import ParameterGrid
from ._growing_runs import with_growth
from ._noisy_runs import Noise, run_noisily, with_floors
from ._predictions import reconciled, sampled_predictions
from ._request import Request, describe
from ._sweep_result import Sweep
from ._timed_start import time_starts
from .saved import Checkpoint, digest, evenly_spaced_rows

# With a checkpoint the grid is run in about this many blocks.
_BLOCKS = 16
# Each has at least this many runs.
_LEAST_RUNS = 256


class _SweepCheckpoint(Checkpoint):
    kind, version = "sweep checkpoint", 1


def sweep(
    network: AbstractNetwork | Field,
    starts: PyTree,
    over: Mapping[str, Iterable[PyTree]],
    t1: Real | None = None,
    *,
    tol: Real | None = None,
    rtol: Real | None = None,
    atol: Real | None = None,
    diagnostics: bool = True,
    count: int | None = None,
    key: Seed | None = None,
    keep: bool = True,
    checkpoint: str | os.PathLike | None = None,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: int = MAX_STEPS,
    progress: bool | None = None,
    backend: str = "auto",
    max_step: Real | None = None,
    error: ErrorFunction | None = None,
) -> Sweep:
    """Run every combination of some gains or data from the same starts, as one batch.

    Each cell gets the fraction of starts solved, and their rate, settling time and steps. A cell
    that fails is a row like any other. With noise, each start meets the same noise in every cell.

    Args:
        network: As for `study`. Its fields are replaced, and its constructor is not run again.
        starts: As for `study`.
        over: A list of values for each name. A name is a gain, another number of the network such
            as `sigma`, one of a regulariser, or "args". One inside a wrapper needs no prefix unless
            two share it. Each value of "args" is the problem's args, or a whole problem like it.
            A `System`'s parameters go by their keys in its `args`, or their names in its field.
        t1: The horizon. By default each start runs until it settles.
        tol: As for `study`, like all that follow.
        rtol: The relative tolerance of each step.
        atol: The absolute one.
        diagnostics: With False, no rate is predicted or reported.
        count: How many starts to draw.
        key: For drawing them, and for noise.
        keep: It has no effect, since only each cell's figures are kept.
        checkpoint: A file for progress. If it exists, the sweep resumes from it.
        solver: An adaptive diffrax solver.
        max_steps: The most steps for each start.
        progress: Show a bar. By default, only on a terminal.
        backend: "auto", "native", "xla" or "cuda", as for `study`.
        max_step: The longest step.
        error: Your own `error(t, x)`, for the settling times. The table gains its final value.
    """
    network = as_network(network)
    grid = ParameterGrid(network, over)
    request = Request(t1, tol, rtol, atol, max_steps, solver, max_step, error)
    source, settings, noise = request.resolve(network, starts, count, key)
    rows = join([source.block(first) for first in range(0, source.count, source.size)])
    chosen = Backend(backend, is_small(source.count, width(rows), grid.size))
    marked, cells, file = current(grid.network, source.example), Cells(), None
    options = dict(precision=float_type().name, diagnostics=bool(diagnostics) and noise is None)
    step = block_size(ParameterisedStart(take(rows, slice(1)), grid.changes([0]))) // source.count
    if checkpoint is not None or jax.process_count() > 1:
        tables = [(axis.name, axis.tables) for axis in grid.axes]
        asked = (
            request.asked(network, source, settings, noise) | options | dict(grid=digest(tables))
        )
        file = _SweepCheckpoint(checkpoint, marked, source, settings, asked)
        settings = file.open(cells)
        if cells.done and error is not None and "error" not in cells.blocks[0]:
            raise ValueError(f"The checkpoint {checkpoint} is from a sweep with no error=.")
        step = min(step, max(grid.size // _BLOCKS, _LEAST_RUNS // source.count))
    settings, total = spread_over(marked, settings, source.block(0)), grid.size * source.count

    hosts = jax.process_count()
    shown = progress if jax.process_index() == 0 else False
    with progress_bar(total, " runs", shown) as bar, chosen.in_use():
        bar.update(cells.done * source.count)
        advance = lambda rows: bar.update(min(rows * hosts, total - bar.n))
        while cells.done < grid.size:
            block = np.arange(cells.done, min(cells.done + max(step, 1), grid.size))
            job = (advance, -(-total // hosts), bool(options["diagnostics"]))
            runs, columns = _run_cells(marked, settings, noise, grid, rows, block, *job)
            cells.backend = chosen.ran or cells.backend
            cells.fallback = chosen.fallback or cells.fallback
            cells.add(columns)
            if file is not None:
                if cells.x is None:
                    cells.x = jax.vmap(marked.output)(evenly_spaced_rows(runs.state))
                file.save_if_due(cells, last=cells.done == grid.size)
    columns = join(cells.blocks)
    if columns["statuses"][:, Status.REFUSED].sum() == total:
        raise_if_refused(marked, Status.REFUSED)
    ran = dict(backend=cells.backend, fallback=cells.fallback)
    described = describe(network, settings, noise) | options | ran
    return Sweep(source.count, described, versions(), grid.axes, columns, grid.network)


def _run_cells(
    network: AbstractNetwork,
    settings: Settings,
    noise: Noise | None,
    grid: ParameterGrid,
    starts: PyTree,
    block: np.ndarray,
    advance: Callable[[int], object],
    total: int,
    rates: bool,
) -> tuple[RunRecord, dict[str, np.ndarray]]:
    count, cells = count_rows(starts), len(block)
    indices = np.tile(np.arange(count, dtype=np.uint32), cells)
    rows = ParameterisedStart(take(starts, indices), grid.changes(np.repeat(block, count)))
    predicted = np.full(cells, np.nan)
    if noise is not None:
        run_noisy = lambda rows: run_noisily(network, settings, noise, rows, advance, total)
        runs = with_floors(across_hosts(run_noisy, (rows, indices)), settings.tol, cells)
        return runs, figures(runs, cells, settings.tol) | dict(predicted_rate=predicted)
    runs = across_hosts(lambda rows: time_starts(network, settings, rows, advance, total), rows)
    if rates:
        each = sampled_predictions(network, rows, runs, settings.tol, cells, total)
        runs = with_growth(reconciled(runs, np.repeat(each, count)))
        # A prediction is shown only where it applies to the decay of most starts.
        standing = 2 * np.isnan(runs.predicted_rate).reshape(cells, -1).sum(1) <= count
        predicted = np.where(standing, each, predicted)
    else:
        runs = with_growth(runs)
        runs = runs._replace(rate=runs.rate._replace(value=np.nan * runs.rate.value))
    return runs, figures(runs, cells, settings.tol) | dict(predicted_rate=predicted)
