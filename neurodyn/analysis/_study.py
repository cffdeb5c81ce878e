"""Running a convergence study."""

from typing import Any

import diffrax
import numpy as np

from ..integrate._batch import count_rows, progress_bar, take
from ..integrate._simulate import raise_if_refused
from ..integrate._solve import advice_for
from ..integrate._status import STATUSES
from ..networks._base import AbstractNetwork, check_network
from ..numerics._arrays import float_leaves
from ..problems._flat import Flat
from ._attractors import Group, assign
from ._energy import Claim
from ._rates import DECAYS, UNMEASURED
from ._result import Rows, Study
from ._sweep import as_starts, make_settings, sweep
from ._verdict import LyapunovReport, with_findings


def study(
    network: AbstractNetwork,
    starts: Any,
    t1: Any = None,
    tol: Any = None,
    rtol: Any = None,
    atol: Any = None,
    diagnostics: bool = True,
    *,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: int = 50_000,
    progress: bool | None = None,
) -> Study:
    """Run a network from many starts: where they end, how fast, and whether the energy fell."""
    check_network(network)
    network, starts = float_leaves(network), as_starts(starts)
    settings = make_settings(t1, tol, rtol, atol, max_steps, solver)
    count = count_rows(starts)
    with progress_bar(count, " starts", progress) as bar:
        m = sweep(network, settings, Claim() if diagnostics else None, starts, bar.update)
    raise_if_refused(network, m.status)
    groups: list[Group] = []
    labels = assign(groups, network, m, float(settings.tol), None)
    order = sorted(range(len(groups)), key=lambda i: -groups[i].count)
    labels = np.append(np.argsort(order), -1)[labels]
    rates = m[7:10] if diagnostics else (*np.full((2, count), np.nan), np.full(count, UNMEASURED))
    rows = Rows(
        starts,
        m.x,
        m.objective,
        m.status,
        m.error,
        m.steps,
        m.t,
        rates[0],
        rates[1],
        rates[2],
        labels,
    )
    tally = lambda codes, names: {names[i]: int(n) for i, n in enumerate(np.bincount(codes)) if n}
    described = dict(network=type(network).__name__, t1=None if t1 is None else float(t1))
    return Study(
        count,
        [groups[i].attractor(count) for i in order],
        with_findings(LyapunovReport(), m.finding) if diagnostics else None,
        tally(rows.status, STATUSES),
        tally(rows.decay, DECAYS),
        described,
        network,
        _advice(network, take(m.x, (0, ...)), set(tally(rows.status, STATUSES))),
        rows,
    )


def _advice(network: AbstractNetwork, x: Any, seen: set[str]) -> dict[str, str]:
    if seen <= {"solved"}:
        return {}
    smoothing = network.kink_width(0.0) is not None
    texts = advice_for(network.advice, Flat(network.problem, x), smoothing)
    return {status: text for status, text in zip(STATUSES, texts, strict=True) if status in seen}
