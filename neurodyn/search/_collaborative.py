"""Collaborative search: a swarm whose members are runs of a network."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Real, Seed
from ..batching import Backend, RunRecord, flatten_rows, make_settings, progress_bar, run_starts
from ..integrate import STATUSES, Settings, Status, current, explain, raise_if_refused
from ..networks import AbstractNetwork, check_network
from ..numerics import numpy_generator, whole
from ..problems import Flat
from ..problems.optimality import unpack
from ..solving import Swarm
from ..studies import measure_start
from ._result import Search, search_box

_EVALUATIONS_A_STEP = 6


def collaborative_search(
    network: AbstractNetwork,
    bounds: PyTree = None,
    key: Seed | None = None,
    *,
    particles: int = 64,
    patience: int = 30,
    rounds: int = 200,
    tol: float | None = None,
    progress: bool | None = None,
) -> Search:
    """Look for the global minimum of a constrained problem that has many local ones.

    The method is that of Wang and co-workers. In each round every particle runs the network to an
    equilibrium. Their starts then take a particle-swarm step towards their own and the group's
    best. A particle that reaches the group's best, or its own again, is scattered by the chaotic
    map. Only points that pass the KKT test count, so the answer is feasible.

    Args:
        network: The local solver.
        bounds: The finite box in which starts lie, in any form that `Problem` takes; by default
            the problem's bounds. It is no constraint, so a run may leave it.
        key: A JAX key or a seed.
        particles: How many runs make a round.
        patience: Stop after this many rounds with no gain.
        rounds: The most rounds.
        tol: The KKT error that counts as solved, as for `study`.
        progress: Show a bar. By default, only on a terminal.
    """
    check_network(network)
    if not network.problem.has_objective:
        raise ValueError(
            "A search looks for the least objective, and this problem has none. To find its "
            "answers, run a study from many starts."
        )
    lower, upper, unravel = search_box(network.problem.bounds if bounds is None else bounds)
    network = current(network, unravel(lower))
    lower, upper = np.asarray(lower), np.asarray(upper)
    shape, width = (whole(particles, "particles"), lower.size), upper - lower
    patience, fine = whole(patience, "patience"), make_settings(None, tol, None, None, 4_000)
    # Rounds need only tell minima apart, so they stop early. The best points are finished at the
    # end.
    rough = make_settings(None, max(fine.tol, 1e-3), 1e-5, 1e-6, 4_000)

    def settle(starts: np.ndarray, settings: Settings) -> tuple[np.ndarray, ...]:
        rows = jax.tree.map(np.asarray, jax.vmap(unravel)(starts.astype(lower.dtype)))
        with Backend().in_use():
            runs = run_starts(measure_start, network, settings, None, rows)
        if not spent:
            raise_if_refused(network, runs.status)
        spent.append(_EVALUATIONS_A_STEP * int(runs.steps.sum()))
        values = np.where(runs.status == Status.SOLVED, runs.objective, np.inf)
        if np.isinf(values).all():
            statuses.extend(runs.status[_feasible(network, runs, fine.tol)])
        return flatten_rows(runs.x), values, runs.violation

    # The status of each run that ended at a feasible point, in the rounds that solved none.
    statuses: list[int] = []
    rng = numpy_generator(key)
    swarm, history, spent, visited, idle = Swarm(lower, upper, shape[0], rng), [], [], [], 0

    with progress_bar(whole(rounds, "rounds"), " rounds", progress) as bar:
        while len(history) < rounds and idle < patience:
            ends, values, _ = settle(swarm.starts, rough)
            least = values.min()
            idle = 0 if least + 1e-4 * abs(least) < swarm.personal_value.min() else idle + 1
            better = swarm.advance(ends, values)
            history.append(swarm.personal_value.min())
            visited.append(ends)
            bar.update()

            # Scatter at many scales, and often in few coordinates: the next minimum down tends to
            # be a neighbour.
            best, lost = swarm.best, np.isinf(swarm.personal_value)
            near = lambda points, ends=ends: (np.abs(ends - points) <= 1e-3 * width).all(1)
            crowded = near(best) | (near(swarm.personal_best) & ~better) | lost
            moved = rng.random(shape) < rng.uniform(2 / shape[1], 1 + 2 / shape[1], (shape[0], 1))
            reach = 10 ** rng.uniform(-1.2, -0.2, (shape[0], 1)) * moved
            reach = np.where(lost[:, None], 1, reach) * width
            low, high = np.clip([best - reach, best + reach], lower, upper)
            swarm.scatter(crowded, (low + (high - low) * swarm.chaos)[crowded])
            swarm.starts = np.clip(swarm.starts, lower, upper)

    own, own_value, violations = settle(swarm.personal_best, fine)
    found = bool(np.isfinite(own_value.min()))
    x = unravel(np.where(found, own[own_value.argmin()], np.nan).astype(lower.dtype))
    value = float(own_value.min()) if found else np.nan
    return Search(
        x,
        value,
        found,
        sum(spent),
        np.maximum([*history, value], value),
        np.cumsum(spent),
        np.concatenate(visited),
        float(violations[own_value.argmin()]) if found else np.nan,
        _shortfall="" if found else _shortfall(statuses),
    )


def _feasible(network: AbstractNetwork, runs: RunRecord, tol: Real) -> np.ndarray:
    """Whether each run ended at a feasible point with a finite value, by the verdict's scales."""
    breach = np.asarray(_scaled_violations(network, runs.x, runs.report))
    return np.isfinite(runs.objective) & ((runs.violation == 0) | (breach <= tol))


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, 0))
def _scaled_violations(network: AbstractNetwork, x: PyTree, report: Array) -> Array:
    return unpack(report, Flat(network.problem, x)).feasibility


def _shortfall(statuses: list[int]) -> str:
    """How the runs that reached feasible points most often failed; "" if none reached one."""
    if not statuses:
        return ""
    usual = STATUSES[np.bincount(statuses).argmax()]
    return f'Their runs most often ended as "{usual}": {explain(usual)}'
