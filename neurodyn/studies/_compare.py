"""Several networks on one problem."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import PyTree

from .._types import Real, Seed
from ..batching import Backend, Starts, is_small, make_settings, progress_bar, take, width
from ..drivers import announcing
from ..integrate import (
    LOOSE_TOL,
    MAX_STEPS,
    ErrorFunction,
)
from ..networks import AbstractNetwork, Field, as_network, network_name, refuse_noise
from ..numerics import by_precision, positive, whole
from ..problems import Problem
from ..solving import rivals, start_for
from ._compare_one import entry_of
from ._comparison import Comparison
from ._many_starts import ManyStarts, runs_of


def compare(
    networks: Problem | Sequence[AbstractNetwork | Field] | Mapping[str, AbstractNetwork | Field],
    x0: PyTree = None,
    tol: Real | None = None,
    max_steps: int = MAX_STEPS,
    *,
    starts: PyTree = None,
    count: int | None = None,
    key: Seed | None = None,
    progress: bool | None = None,
    backend: str = "auto",
    error: ErrorFunction | None = None,
) -> Comparison:
    """Run several networks from one start or many: their neurons, settling time, accuracy and work.

    Args:
        networks: A list of networks, or a dictionary from labels to networks. Given a problem, it
            compares the eight general networks, with their default gains; or, for a game, a
            variational inequality or a regulariser, those that take it, with α measured at x0.
        x0: The start, as for `solve`.
        tol: The KKT error that counts as solved: 1e-6, or 1e-3 in float32.
        max_steps: The most steps that each may try, as in `solve` and `study`.
        starts: Many starts in place of x0, as for `study`. The result then has success rates,
            medians with intervals, times at equal effort, `to_pandas()` and `profile()`.
        count: How many starts to draw.
        key: A JAX key or a seed, for drawing them.
        progress: Show a bar for many starts. By default, only on a terminal.
        backend: What runs many starts, as for `study`.
        error: Your own `error(t, x)`, as for `study`. Settling times and plots then use it, and the
            table gains its final value.
    """
    if starts is not None and x0 is not None:
        raise ValueError("Give x0 or starts, not both.")
    if starts is None and (count is not None or key is not None):
        raise ValueError("count and key apply only when starts is a function starts(key, count).")
    if starts is None and backend != "auto":
        raise ValueError("backend applies only to many starts. Give starts, or --starts.")
    if isinstance(networks, Problem):
        first = x0 if starts is None else Starts(starts, count, key, networks).example
        networks = rivals(networks, start_for(networks, first))
    named = (
        [(name, as_network(n)) for name, n in networks.items()]
        if isinstance(networks, Mapping)
        else [(network_name(n), n) for n in map(as_network, networks)]
    )
    if not named:
        raise ValueError("There are no networks to compare.")
    tol = positive(by_precision(*LOOSE_TOL) if tol is None else tol, "tol")
    steps = np.asarray(whole(max_steps, "max_steps"), np.int32)
    for _, network in named:
        refuse_noise(network)
    if starts is None:
        one = lambda name, n: entry_of(str(name), n, start_for(n.problem, x0), tol, steps, error)
        with announcing(progress):
            return Comparison([one(name, network) for name, network in named], float(tol))
    source = Starts(starts, count, key, named[0][1].problem)
    settings = make_settings(None, tol, None, None, max_steps)
    small = is_small(source.count, width(take(source.example, None)))
    with progress_bar(2 * len(named) * source.count, " runs", progress) as bar:
        entries = []
        for name, network in named:
            earlier = sum(type(other) is type(network) for _, other in named[: len(entries)])
            label = (
                f"{name} {earlier + 1}" if earlier and not isinstance(networks, Mapping) else name
            )
            with Backend(backend, small).in_use():
                entries.append(runs_of(str(label), network, source, settings, error, bar.update))
    return ManyStarts(entries, float(tol))
