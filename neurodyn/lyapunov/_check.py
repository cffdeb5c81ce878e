"""`check_lyapunov`: numerical evidence for the conditions of Lyapunov's theorem.

The decrease condition is tested along trajectories (`_observer.py`), at sampled states
(`_sampling.py`) and by optimisation (`_counterexamples.py`). `_minimum.py` tests positivity.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._types import Real, Seed
from ..batching import Backend, as_starts, make_settings, run_starts, spread_over, take
from ..integrate import current, first_state, raise_if_refused, zeros_like
from ..networks import AbstractNetwork, Field, as_network, has_energy
from ..numerics import positive, random_key, whole
from ..problems import as_pytree, check_function, traced
from ._counterexamples import search_counterexamples
from ._energy import DecreaseCondition
from ._jumps import with_jumps, with_trajectories
from ._minimum import strict_minimum
from ._report import LyapunovReport, with_worst_cases
from ._sampling import SamplingBox
from ._trajectories import observe_start

# A limit on samples × state size, since all the samples are in memory at once.
_MOST_NUMBERS = 30_000_000


def check_lyapunov(
    network: AbstractNetwork | Field,
    starts: PyTree,
    candidate: Callable[[Array, PyTree], Array] | None = None,
    t1: Real | None = None,
    search: bool = False,
    *,
    rate: Real | None = None,
    region: PyTree = None,
    samples: int = 10_000,
    key: Seed | None = None,
) -> LyapunovReport:
    """Check that a function V never rises along the flow, and is least at the equilibrium.

    These are the conditions of Lyapunov's theorem (Khalil, 2002, Theorem 4.1). For ẏ = F(t, y),
    dV/dt = ∂V/∂t + ∇VᵀF is found by automatic differentiation along the trajectory from each start,
    and at states sampled from a box. V's values are compared too, which detects a discontinuity.
    A network's own function is checked only where the network asserts that it decreases.

    Args:
        network: Any network, a `System`, or a function `field(t, y, args)`.
        starts: One row for each start.
        candidate: A function `fn(t, state)` to check everywhere, in place of the network's own.
        t1: How long each trajectory runs; by default until it settles.
        search: Also maximise dV/dt by gradient ascent within the box, to find what sampling misses,
            and fail if V is lower anywhere in it than at the equilibrium.
        rate: Check the stronger claim dV/dt ≤ −rate·V.
        region: Bounds on x in the sampled box, in any form that `Problem` takes. By default the
            box is the least that holds every start and every limit.
        samples: How many states to sample; fewer if they would hold over 30 million numbers.
        key: A JAX key or a seed, for the samples.
    """
    network = as_network(network)
    if candidate is None and not has_energy(network):
        raise ValueError("This System has no energy to check. Give it one, or pass a candidate.")
    starts, key = as_starts(starts, network.problem), random_key(key)
    samples = whole(samples, "samples", least=0)
    rate = None if rate is None else positive(rate, "rate")
    network = current(network, take(starts, (0, ...)))
    if candidate is not None:
        given = as_pytree(candidate, "candidate")
        state = jax.eval_shape(lambda x: first_state(network, x)[0], take(starts, 0))
        check_function(lambda y: given(jnp.zeros(()), y), state, "candidate", scalar=True)
        candidate = traced(given, 0.0, zeros_like(state))
    condition = DecreaseCondition(candidate=candidate, rate=rate)
    settings = spread_over(network, make_settings(t1, None, None, None), starts)
    with Backend().in_use():
        runs = run_starts(observe_start, network, settings, condition, starts)
        raise_if_refused(network, runs.status)
        report = with_trajectories(LyapunovReport(), network, condition, runs.finding)
        box = SamplingBox.around(network, condition, starts, runs, region)
        if box is None:
            return report
        if samples or search:
            points = box.draw(key, min(max(samples, 256 * search), 1 + _MOST_NUMBERS // box.size))
            report = with_worst_cases(report, box.check(points), rate is not None)
            report = with_jumps(report, *box.jumps(points))
            report = search_counterexamples(box, points, report) if search else report
        return replace(report, strict_minimum=strict_minimum(network, condition, starts, runs))
