"""The KKT error: the one test of success. It knows nothing of networks.

It estimates how far x is from a KKT point, as a share of lengths that follow the problem's units
and origin. docs/statuses.md gives the definition, and says what it cannot see.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ...numerics import by_precision, largest, machine_eps, probe_direction, ratio
from .._flat import Flat, Multipliers, Vector
from .._kinks import is_smooth, rounded
from ._certificate import certificate
from ._copies import disagreement, own_wishes
from ._expansion import ULPS, Dense, Expansion, Probed, bend
from ._lengths import resolution, travel
from ._newton_step import Step, newton_step
from ._rulers import Rulers
from ._subgradient import Foot, bound_share, foot

# A multiple root, as of x⁴, need have only two thirds of the digits: rounding hides the rest.
_EASING = 1.5
# A Newton step leaves (1 − 1/p)^p of a root of order p. That runs from ¼ up to, but not, the 1/e
# of an exponential, which has no root.
_KEPT_LEAST, _KEPT_MOST = 0.2, 0.362
# Reactions that do this many times f's own work must be cancelling each other.
_STRAINED = (1e4, 1e2)
# A scaled multiplier is about 1 if it matters, and a share of a length is about 1 if it is a move.
_NEGLIGIBLE = 1e-3
# By a cusp the residuals fall only as a root of the distance, so they are held to a root of `tol`.
_CUSP_POWER = 0.25
# The share of a swing that counts as a length, so that an overshoot buys no looser answer.
_SWUNG = 0.1
# A run may rest this many roundings of x from the edge of a level stretch.
_EDGE_ULPS = 32


class Way(NamedTuple):
    """How x was reached, which gives the lengths."""

    origin: Vector
    furthest: Vector | None = None
    """Each variable at its furthest from the origin. A rotation gives no other length to one that
    began at its answer."""
    copies: PyTree = None
    """Each agent's own x."""


class Report(NamedTuple):
    """`gaps` and `pulls` have one entry for each equality, each inequality and each variable."""

    error: Array
    residual: Array
    """The error by the residuals alone, without the Newton step."""
    stationarity: Array
    feasibility: Array
    multipliers: Multipliers
    gaps: Vector
    """The scaled distance from each constraint, positive where it is violated."""
    pulls: Vector
    """The scaled size of each multiplier."""
    cusp: Array
    """Whether x is nearly a KKT point, held by constraints whose gradients all but cancel."""
    lengths: Vector
    """What the error in each variable is a share of."""
    scale: Array
    """How much f changes over those lengths."""
    step: tuple[Vector, Vector]
    """The Newton step in x, and in the multipliers of the rows."""
    foot: Foot | None = None
    """With a regulariser, all the rest is about this point, which has its exact zeros."""


def judged_point(flat: Flat, report: Report) -> Flat:
    """The problem at the point that the report is about."""
    return flat if report.foot is None else flat.moved_to(report.foot.x)


def pack(report: Report) -> Vector:
    """A batch returns one array sooner than many."""
    return ravel_pytree(report)[0]


def unpack(vector: Vector, flat: Flat) -> Report:
    x, one = flat.x, flat.x[0]
    rows = jnp.zeros(flat.n_eq + flat.n_ineq, x.dtype)
    each, multipliers = jnp.append(rows, x), Multipliers(rows[: flat.n_eq], rows[flat.n_eq :], x)
    like = Report(one, one, one, one, multipliers, each, each, one > 0, x, one, (x, rows))
    like = like._replace(foot=None if flat.problem.regularizer is None else Foot(x, x, x))
    return ravel_pytree(like)[1](vector)


def kkt(
    flat: Flat,
    guess: Multipliers | None,
    way: Way | Vector,
    tol: Array,
    epsilon: Any = None,
) -> Report:
    """Judge `flat.x`, reached by this way or from this start. Wrong multipliers cannot pass.

    On a kink the certificate also needs a subgradient. The gradient of the problem smoothed by
    `epsilon` is one, up to what the smoothing adds to each function, so that counts as error too.
    A regulariser's subgradient comes from a proximal step, whose length counts too. So does the
    distance to each of the agents' copies of x.
    """
    given, exact, flat = flat.x, flat, rounded(flat, epsilon)
    way = way if isinstance(way, Way) else Way(way)
    origin, copies, moved = way.origin, way.copies, _moved(flat, way, tol)
    multipliers, found = certificate(flat, guess, moved), None
    if flat.problem.regularizer is not None:
        found = foot(flat, multipliers.of_rows, moved)
        exact, flat = exact.moved_to(found.x), flat.moved_to(found.x)
        moved = _moved(flat, way, tol)
        multipliers = multipliers._replace(bound=bound_share(flat, found))
    e = (Probed if exact.probed else Dense)(flat, multipliers, found)
    r = Rulers(e, exact, origin, moved, tol, epsilon)

    # Across a kink no float may balance the slope. The Newton step still sees a slope along it.
    unmet = e.residual if epsilon is None else jnp.maximum(jnp.abs(e.residual) - r.near.grain, 0)
    if not flat.problem.has_objective:
        # An operator may be level beyond its root, and then only rounding gives a size.
        rounding = _EDGE_ULPS * machine_eps() * e.bending(jnp.abs(e.x))
        unmet = jnp.where(jnp.abs(unmet) <= rounding, 0, unmet)
    imbalance = _share(unmet if found is None else jnp.abs(unmet) + found.doubt, r.believed)
    step = newton_step(e, r.length, r.size, r.noise, tol, largest(imbalance) ** _EASING <= tol)
    alone = jnp.abs(e.residual) > r.diagonal * jnp.abs(step.x) / 2
    flattening = alone & _multiple_root(ratio(step.left[0], e.residual))
    stationarity = largest(jnp.where(flattening, imbalance**_EASING, imbalance))
    row_gaps = _row_gaps(e, r)
    gaps = jnp.concatenate([row_gaps, _bound_gaps(e, r)])
    feasibility = largest(jnp.maximum(gaps, 0))
    row_pulls = jnp.abs(e.weights) * e.steepest(r.size)
    pulls = jnp.concatenate([row_pulls, jnp.abs(e.bound) / r.size])
    slack = jnp.minimum(jnp.abs(e.slack(e.x)), r.length)
    apart = jnp.concatenate([jnp.abs(row_gaps), slack / r.length])
    complementarity = largest(jnp.minimum(pulls, apart)[flat.n_eq :])
    spans = r.near.rows(e.spans(r.length))
    bias = largest(_share(r.added[1], spans))
    residual = largest(jnp.stack([stationarity, feasibility, complementarity, bias]))

    # Huge multipliers make a tiny breach worth a lot, as at a cusp.
    value = _share(e.worth(jnp.minimum(jnp.abs(e.c), spans), slack) + r.added[0], r.scale)
    errors = [residual, value, largest(_distance(e, r, step, flattening))]
    # Linear constraints always have multipliers, however large (Nocedal and Wright, Lemma 12.7).
    bends = bend(flat, e.x, r.length * probe_direction(e.x.size))
    curved = largest(e.weights * bends) > _NEGLIGIBLE * r.scale
    # Nearly parallel rows can hold to `tol` far from where they meet, and only the step in the
    # multipliers shows it. float32's `tol` is loose enough for that to happen with ordinary data.
    if by_precision(False, True) and epsilon is None:
        errors += [jnp.where(curved, 0, _share(step.dual, 1) ** 2)]
    errors += [] if step.unfound is None else [step.unfound]
    errors += [] if found is None else [_stepped(given, found, r)]
    errors += [] if copies is None else [largest(_share(disagreement(flat, copies), r.length))]
    error = largest(jnp.stack(errors))
    error = jnp.where(_on_plateau(e, r, exact), 1, error)
    error = jnp.where(jnp.isfinite(e.f + jnp.sum(e.x) + r.scale + error), error, jnp.inf)
    strained = largest(e.reactions * r.length) > by_precision(*_STRAINED) * r.scale
    # What a step leaves may be only rounding, and so any share of a small residual.
    felt = (row_pulls > _NEGLIGIBLE) & (jnp.abs(step.left[1]) > e.row_noise)
    tangent = (_multiple_root(ratio(step.left[1], e.c)) & felt).any()
    cusp = (strained | tangent) & curved & (residual < tol**_CUSP_POWER)
    parts = (residual, stationarity, feasibility, multipliers, gaps, pulls, cusp)
    return Report(error, *parts, r.length, r.scale, (step.x, step.weights), found)


def _moved(flat: Flat, way: Way, tol: Array) -> Vector:
    moved = travel(flat, way.origin, tol)
    if way.furthest is not None:
        moved = jnp.maximum(moved, _SWUNG * travel(flat, flat.x + way.furthest - way.origin, tol))
    return moved if way.copies is None else jnp.maximum(moved, own_wishes(flat))


def _share(value: Array, size: Array | float) -> Array:
    """|value| / size while that is small, and never over 1."""
    return ratio(jnp.abs(value), size + jnp.abs(value))


def _stepped(given: Vector, found: Foot, r: Rulers) -> Array:
    """The proximal step to the point that was judged, beyond what rounding explains."""
    rounding = ULPS * (
        jnp.fmin(found.step * r.noise, r.tol * r.length) + ULPS * machine_eps() * jnp.abs(found.x)
    )
    return largest(_share(jnp.maximum(jnp.abs(given - found.x) - rounding, 0), r.length))


def _multiple_root(kept: Array) -> Array:
    """Whether a Newton step that leaves this share of a residual is nearing a multiple root."""
    return (kept > _KEPT_LEAST) & (kept < _KEPT_MOST)


def _distance(e: Expansion, r: Rulers, step: Step, flattening: Array) -> Vector:
    """The Newton step, as a share of each length."""
    # A curvature that is on its way to zero lends too long a length. This one is right for x⁴.
    quartic = jnp.sqrt(jnp.abs(step.x) * jnp.sqrt(r.scale) / jnp.sqrt(r.diagonal))
    shorter = jnp.maximum(r.moved, jnp.fmin(r.length, quartic))
    length = jnp.where(flattening, shorter, r.length)
    # From far enough off, two wells look like one quartic. So easing stops at the user's unit,
    # unless that would ask for more than the last digits of x.
    unit = jnp.maximum(resolution(e.x, r.tol ** (1 / _EASING)), 1)
    eased = _share(step.x, jnp.minimum(length, unit)) ** _EASING
    regular = _share(step.x, length / r.near.overstretch(r.size))
    return jnp.where(flattening | _multiple_root(step.kept), jnp.minimum(eased, regular), regular)


def _row_gaps(e: Expansion, r: Rulers) -> Vector:
    # A start that lay on a constraint, and stayed, leaves no progress by which to judge a breach.
    stayed = e.spans(jnp.where(r.felt & (r.moved <= _NEGLIGIBLE * r.length), 0, 1.0)) == 0
    lenient = ((jnp.abs(r.start.c) <= e.row_noise) & stayed) | (~e.equal & (e.c < 0))
    spans = jnp.where(lenient, e.spans(r.length), e.spans(r.proven))
    return jnp.where(e.equal, 1, jnp.sign(e.c)) * _share(e.c, r.near.rows(spans))


def _bound_gaps(e: Expansion, r: Rulers) -> Vector:
    lower, upper = e.flat.bounds()
    outside = lambda x: jnp.maximum(lower - x, x - upper)
    now = jnp.maximum(outside(e.x), -r.length)
    lenient = ((outside(r.start.x) == 0) & r.felt) | (now < 0)
    return jnp.sign(now) * _share(now, jnp.where(lenient, r.length, r.proven))


def _on_plateau(e: Expansion, r: Rulers, exact: Flat) -> Array:
    """Whether a smooth f is level here and not everywhere: then exp or tanh has only saturated."""
    if not is_smooth(exact):
        return jnp.array(False)
    level = r.near.level & (e.own == 0) & (e.slope == 0) & (e.bending(jnp.ones_like(e.x)) == 0)
    sloping = (jnp.abs(r.start.gradient) > 0) | (jnp.abs(r.elsewhere.gradient) > 0)
    return (level & sloping).any() | (level.all() & (jnp.abs(r.elsewhere.f - e.f) > 0))
