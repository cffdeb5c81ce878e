"""Running a convergence study."""

import os
from dataclasses import replace
from functools import partial

import diffrax
import jax
import numpy as np
from jaxtyping import PyTree

from .._files import versions
from .._types import Real, Seed
from ..batching import (
    Backend,
    across_hosts,
    count_rows,
    is_small,
    progress_bar,
    run_starts,
    spread_over,
    take,
    width,
)
from ..drivers import static_result
from ..integrate import MAX_STEPS, STATUSES, ErrorFunction, Rodas4, current, raise_if_refused
from ..lyapunov import DecreaseCondition, with_trajectories
from ..networks import (
    AbstractNetwork,
    Field,
    as_network,
    has_energy,
    is_system,
    unperturbed,
)
from ..numerics import float_leaves, float_type
from ..problems import Flat
from ..solving import advice_for
from ._growing_runs import with_growth
from ._noisy_runs import run_noisily, with_floors
from ._one_start import measure_start
from ._predictions import start_program, with_predictions
from ._request import Request, describe
from ._rerun import Rerun
from ._result import Study
from ._totals import Totals
from .attractors import stopped_near_saddles
from .rates import DECAYS
from .saved import Checkpoint


def study(
    network: AbstractNetwork | Field,
    starts: PyTree,
    t1: Real | None = None,
    tol: Real | None = None,
    rtol: Real | None = None,
    atol: Real | None = None,
    diagnostics: bool = True,
    *,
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
) -> Study:
    """Run a network from many starts: where they end, how fast, and whether the energy fell.

    It uses every core, every device, and every process that `jax.distributed` has joined. A start
    that fails gets a status, and raises nothing. A `Noisy` network needs `t1`, and gets the floor
    of its error in place of rates and energies.

    Args:
        network: Any network, a `System`, or a function `field(t, y, args)`.
        starts: One row for each start, or a function `starts(key, count)` that draws them.
        t1: The horizon. By default each start runs until it settles.
        tol: The KKT error that counts as solved: 1e-6, or 1e-3 in float32.
        rtol: The relative tolerance of each step: 1e-8, or 1e-5 in float32.
        atol: The absolute one: 1e-10, or 1e-6 in float32.
        diagnostics: With False, rates and energies are skipped.
        count: How many starts to draw.
        key: A JAX key or a seed, for drawing them, and for the noise of a `Noisy` network.
        keep: With False only the summary is kept, and memory does not grow with the count.
        checkpoint: A file for progress. If it exists, the study resumes from it.
        solver: An adaptive diffrax solver. By default the network's own, and `Rodas4` for a start
            that takes more than 4,000 steps.
        max_steps: The most steps for each start.
        progress: Show a bar. By default, only on a terminal.
        backend: "native" is a vectorised kernel for the CPU, and "cuda" gives each start a
            thread of an NVIDIA GPU. Either raises if it cannot run. "xla" is plain JAX, on every
            device. "auto" is "native" where that can run, and otherwise `Study.fallback` says why.
        max_step: The longest step. By default it is t1/256 if the field depends on t.
        error: Your own measure `error(t, x)`, such as the distance to a known answer. Settling
            times, plots and tables then use its magnitude. Success is still decided by the KKT
            test.
    """
    network = as_network(network)
    request = Request(t1, tol, rtol, atol, max_steps, solver, max_step, error)
    source, settings, noise = request.resolve(network, starts, count, key)
    chosen = Backend(backend, is_small(source.count, width(take(source.example, None))))
    diagnostics = diagnostics and noise is None
    given, network = float_leaves(network), current(network, source.example)
    totals, file = Totals(bool(keep)), None
    options = dict(precision=float_type().name, diagnostics=bool(diagnostics), keep=bool(keep))
    if checkpoint is not None or jax.process_count() > 1:
        asked = request.asked(network, source, settings, noise) | options
        file = Checkpoint(checkpoint, network, source, settings, asked)
        settings = file.open(totals)

    hosts, condition = jax.process_count(), DecreaseCondition() if diagnostics else None
    shown = progress if jax.process_index() == 0 else False
    with progress_bar(source.count, " starts", shown) as bar, chosen.in_use():
        bar.update(totals.done)
        advance = lambda rows: bar.update(min(rows * hosts, source.count - bar.n))
        per_host = -(-source.count // hosts)
        one = measure_start if condition is None else start_program(network, source.example)
        run = lambda rows: run_starts(one, network, settings, condition, rows, advance, per_host)
        retry = lambda rows: run_starts(
            one, network, replace(settings, solver=Rodas4()), condition, rows
        )
        while totals.done < source.count:
            rows = source.block(totals.done)
            if settings.spread is None:
                settings = spread_over(network, settings, source.block(0) if totals.done else rows)
            if noise is None:
                runs = across_hosts(run, rows)
            else:
                indices = np.arange(totals.done, totals.done + count_rows(rows), dtype=np.uint32)
                noisy = partial(
                    run_noisily, network, settings, noise, advance=advance, total=per_host
                )
                runs = with_floors(across_hosts(noisy, (rows, indices)), settings.tol)
            if not totals.done:
                raise_if_refused(network, runs.status)
            drift = network if noise is None else unperturbed(network)
            labels = totals.label(drift, settings, rows, runs)
            if (stuck := stopped_near_saddles(network, settings, runs, totals.groups, labels)).size:
                runs = runs.overwritten(stuck, across_hosts(retry, take(rows, stuck)))
                labels = totals.label(drift, settings, rows, runs)
            if condition is not None:
                runs = with_growth(with_predictions(network, rows, runs, settings.tol))
            totals.backend = chosen.ran or totals.backend
            totals.fallback = chosen.fallback or totals.fallback
            totals.add(rows, runs, labels)
            if condition is not None and has_energy(network):
                totals.lyapunov = with_trajectories(
                    totals.lyapunov, network, condition, runs.finding
                )
            if file is not None:
                file.save_if_due(totals, last=totals.done == source.count)
    ran = dict(backend=totals.backend, fallback=totals.fallback)
    described = describe(given, settings, noise) | options | ran
    result = _finish(given, network, totals, described)
    # A checkpoint's back end may be one that this machine lacks.
    result._rerun = Rerun(network, settings, noise, chosen.ran or chosen.asked, chosen.small)
    return result


@static_result
def _advice(network: AbstractNetwork, x: PyTree) -> tuple[str, ...]:
    return advice_for(network.advice, Flat(network.problem, x), network.kink_width(0.0) is not None)


def _finish(
    given: AbstractNetwork, network: AbstractNetwork, totals: Totals, described: dict
) -> Study:
    rows = totals.finished_rows(described["diagnostics"])
    order = sorted(range(len(totals.groups)), key=lambda i: -totals.groups[i].count)
    rows = rows._replace(attractor=np.append(np.argsort(order), -1)[rows.attractor])
    counts = lambda names, sums: {name: int(n) for name, n in zip(names, sums, strict=True) if n}
    statuses, advice = counts(STATUSES, totals.statuses), {}
    if is_system(network):
        advice = {status: network.advice(status) for status in STATUSES}
    elif set(statuses) != {"solved"}:
        advice = dict(zip(STATUSES, _advice(network, take(rows.x, (0, ...))), strict=True))
    attractors = [totals.groups[i].attractor(totals.done) for i in order if totals.groups[i].count]
    lyapunov = totals.lyapunov if described["diagnostics"] and has_energy(network) else None
    decays = counts(DECAYS, totals.decays)
    return Study(
        count=totals.done,
        attractors=attractors,
        lyapunov=lyapunov,
        statuses=statuses,
        decays=decays,
        settings=described,
        versions=versions(),
        network=given,
        _advice=advice,
        _rows=rows,
        _remarks=totals.remarks,
    )
