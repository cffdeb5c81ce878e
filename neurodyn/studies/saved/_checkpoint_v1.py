"""Whether a checkpoint of format 1 is from this study. The digests and defaults here are frozen.

That format identifies its problem by a digest of a traced program, which no other release can
compute. So the problem is checked against the saved rows: f is evaluated at their ends, and some
of their starts are run again.
"""

import dataclasses
from dataclasses import replace

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ...batching import flatten_rows, map_rows, take
from ...integrate import Rodas4, Settings, Status, first_state, run_network
from ...networks import AbstractNetwork
from ...numerics import by_precision, float_type, machine_eps, probe_direction
from ...problems import Flat, Problem, is_library
from .._rows import Rows
from ._identity import agree, at_points, digest, evenly_spaced_rows, relative_rounding, start_points

# The fields in which gains were looked for, in order.
_GAINS = dict(
    AugmentedLagrangian="rho gain",
    ComplementarityNewton="rho",
    ExponentialGuide="a",
    FeasibleProjection="mu",
    FischerBurmeister="gain",
    FixedTime="network c1 c2",
    GradientProjection="mu rho guide",
    KKTMerit="gain",
    KennedyChua="gain weight",
    Lagrange="gain",
    NewtonFlow="rho guide",
    PowerGuide="a nu",
    PrimalDual="gain",
    ProjectionNetwork="gain alpha",
    SafeGradientFlow="gain alpha",
    SquaredMultiplier="gain",
    SubgradientInclusion="weight gain",
    Zeroing="gain",
)
# The most starts that are run again.
_REPLAYS = 64
# That release ran a start again with a stiff solver after this many explicit steps.
_EXPLICIT_STEPS = 4_000


def _gains(module: eqx.Module, prefix: str = "") -> dict[str, PyTree]:
    """The gains that format 1 digested, by dotted name."""
    ours = [cls for cls in type(module).__mro__ if is_library(cls)]
    names = _GAINS.get(ours[0].__name__, "").split()
    inherited = getattr(ours[0], "__dataclass_fields__", {})
    for field in dataclasses.fields(module):
        tuned = not field.metadata.get("static") and field.metadata.get("gain", True)
        names += [field.name] if tuned and field.name not in inherited else []
    found = {}
    for name in names:
        value = getattr(module, name)
        if isinstance(value, eqx.Module) and not isinstance(value, Problem):
            found |= _gains(value, f"{prefix}{name}.")
        elif eqx.is_inexact_array(value):
            found[prefix + name] = np.asarray(value).tolist()
    return found


def numeric_settings(asked: dict[str, PyTree]) -> dict[str, PyTree]:
    """The horizon, the tolerances and the budget, with the defaults of that release."""
    real = lambda value, default=None: np.asarray(default if value is None else value, float_type())
    tol, rtol, atol = real(asked["tol"], by_precision(1e-6, 1e-3)), asked["rtol"], asked["atol"]
    if rtol is None and atol is None and tol < by_precision(1e-6, 0):
        rtol, atol = max(1e-2 * tol, 1e-14), max(1e-4 * tol, 1e-16)
    return dict(
        t1=None if asked["t1"] is None else real(asked["t1"]).tolist(),
        tol=tol.tolist(),
        rtol=real(rtol, by_precision(1e-8, 1e-5)).tolist(),
        atol=real(atol, by_precision(1e-10, 1e-6)).tolist(),
        max_steps=min(int(asked["max_steps"] or 50_000), 2**30),
    )


def difference(
    saved: dict[str, PyTree],
    network: AbstractNetwork,
    asked: dict[str, PyTree],
    solver: diffrax.AbstractSolver | None,
    starts: PyTree,
) -> str | None:
    """What the digests show to differ, if anything."""
    described = dict(network=type(network).__name__, gains=_gains(network)) | numeric_settings(
        asked
    )
    described["solver"] = None if solver is None else type(solver).__name__
    described |= {name: asked[name] for name in ("precision", "diagnostics", "keep")}
    if saved["identity"]["setting"] != digest(repr(described)):
        return "network, gain or setting"
    return None if saved["identity"]["set of starts"] == digest(starts) else "set of starts"


def _objective(network: AbstractNetwork, like: PyTree, row: tuple[Array, Array]) -> Array:
    """f at a point, and a few hundred rounding errors to each side of it."""
    t, x = row
    step = by_precision(400, 20) * machine_eps() * probe_direction(x.size) * x
    return jax.vmap(Flat(network.problem, like, t).f)(jnp.stack([x, x - step, x + step]))


def _replay(
    network: AbstractNetwork, settings: Settings, row: tuple[PyTree, Array, Array]
) -> tuple[Array, Array]:
    start, t1, looser = row
    state, refused = first_state(network, start)
    tolerances = dict(rtol=looser * settings.rtol, atol=looser * settings.atol)
    end = run_network(network, state, refused, replace(settings, t1=t1, **tolerances))
    return ravel_pytree(network.output(end.state))[0], end.status


def rows_fit(rows: Rows, network: AbstractNetwork, settings: Settings) -> bool:
    """Whether this network could have given these rows. Their statuses are not checked."""
    return _values_fit(evenly_spaced_rows(rows, 10_000), network) and _paths_fit(
        rows, network, settings
    )


def _values_fit(rows: Rows, network: AbstractNetwork) -> bool:
    like, saved = take(rows.x, (0, ...)), rows.objective
    values, slack = at_points(_objective, network, like, rows.time, flatten_rows(rows.x))
    # At a minimum f may be all rounding error, so its size is taken from the starts too.
    starts = start_points(network, rows.starts)
    sizes = np.abs(at_points(_objective, network, like, np.zeros_like(starts[:, 0]), starts)[0])
    floor = by_precision(1e-13, 1e-6) * np.median(np.nan_to_num(sizes, posinf=0))
    if not agree(saved[:, None], values[:, :1], slack[:, :1] + floor):
        return False
    # But where a tiny f is smooth, its digits count. They tell f from 2f when the minimum is 0.
    f, below, above = values.T
    with np.errstate(invalid="ignore", over="ignore"):
        change = np.abs(above - below)
        smooth = (np.abs(above + below - 2 * f) < 0.05 * change) & (saved != 0)
        wrong = np.abs(saved - f) > change + relative_rounding() * np.abs(f)
    return 2 * np.sum(wrong & smooth) <= np.sum(smooth)


def _rows_to_replay(rows: Rows) -> np.ndarray:
    """Of the runs that did not fail: the extremes, one for each attractor, and an even sample."""
    regular = [Status.SOLVED, Status.UNFINISHED, Status.STALLED, Status.INFEASIBLE]
    # Those that ran out of steps are expensive to run again, so they are a last resort.
    regular += [] if np.isin(rows.status, regular).any() else [Status.MAX_STEPS]
    usable = np.flatnonzero(np.isin(rows.status, regular) & (rows.time > 0))
    if not usable.size:
        return usable
    points = flatten_rows(take((rows.kkt_error, rows.time, rows.x, rows.starts), usable))
    extremes = np.stack([points.argmin(0), points.argmax(0)], 1).ravel()[: _REPLAYS // 4]
    firsts = np.unique(rows.attractor[usable], return_index=True)[1][: _REPLAYS // 4]
    return usable[
        np.unique([*extremes, *firsts, *evenly_spaced_rows(np.arange(usable.size), _REPLAYS // 2)])
    ]


def _paths_fit(rows: Rows, network: AbstractNetwork, settings: Settings) -> bool:
    """Run some starts again to their saved times. A second, coarser run estimates the error."""
    if not (chosen := _rows_to_replay(rows)).size:
        return True
    rows = take(rows, chosen)
    if settings.solver is None and np.median(rows.steps) > _EXPLICIT_STEPS:
        settings = replace(settings, solver=Rodas4())
    ends, rtol = flatten_rows(rows.x), float(settings.rtol)
    # A start on the edge of a basin may end on either side, which a perturbed start shows.
    perturbed = jax.tree.map(lambda leaf: leaf + rtol * np.abs(leaf), rows.starts)
    budget = np.int32(min(4 * int(rows.steps.max()) + 100, 2**30))
    shared, ones = (network, replace(settings, max_steps=np.asarray(budget))), 0 * rows.time + 1
    (x, status), (coarse, coarse_status) = (
        map_rows(_replay, shared, (starts, rows.time, looser * ones), 8, brief=True)
        for starts, looser in ((rows.starts, 1), (perturbed, 10))
    )
    size = lambda points: np.abs(points).max(1)
    with np.errstate(invalid="ignore"):
        floor = 100 * (rtol * size(ends) + settings.atol) + settings.tol * np.median(size(ends))
        near = size(x - ends) <= floor + 10 * size(x - coarse)
    undecided = (status == Status.MAX_STEPS) | (coarse_status == Status.MAX_STEPS)
    undecided |= np.isfinite(size(x)) != np.isfinite(size(coarse))
    return bool((near | undecided).all())
