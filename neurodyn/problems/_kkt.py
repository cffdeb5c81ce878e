"""The KKT error: the one test of success. It knows nothing of networks.

It estimates how far x is from a KKT point, as a share of lengths that follow the problem's units
and origin. docs/statuses.md gives the definition, and says what it cannot see.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import largest, machine_eps, probe_direction, ratio
from ..numerics._linalg import dot
from ._bounds import inside
from ._certificate import certificate
from ._expansion import ULPS, Expansion
from ._flat import Flat, Multipliers, Vector
from ._kinks import kink_advice, rounded
from ._lengths import Start, lengths, travel, work
from ._newton_step import Step, newton_step
from ._warm_start import held_work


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
    strain: Array
    """How many times harder the constraints push than f does. It is huge at a cusp."""
    lengths: Vector
    """What the error in each variable is a share of."""
    scale: Array
    """How much f changes over those lengths."""
    step: tuple[Vector, Vector]
    """The Newton step in x, and in the multipliers of the rows."""


def kkt(
    flat: Flat, guess: Multipliers | None, origin: Vector, tol: Array, epsilon: Any = None
) -> Report:
    """Judge `flat.x`, reached from `origin`. A wrong guess of the multipliers cannot pass.

    On a kink the certificate also needs a subgradient. The gradient of the problem smoothed by
    `epsilon` is one, up to what the smoothing adds to each function, so that counts as error too.
    """
    exact, flat = flat, rounded(flat, epsilon)
    moved = travel(flat.x, origin, tol)
    multipliers = certificate(flat, guess, moved)
    e = Expansion(flat, multipliers)
    start, centre_slope = _far_points(e, origin)
    added = _smoothing(exact, epsilon)
    length, scale = _measures(e, exact, start, moved, added, tol)

    near = _Surroundings(e, length, tol)
    noise = near.noise + (0 if epsilon is None else _kink_noise(e, exact, added[0], length))
    size, believed = _gradient_sizes(e, near, length, scale, tol)
    noise += machine_eps() * (2 * size + 2 * ULPS * jnp.minimum(e.forces, size))
    step = newton_step(e, length, size, noise, tol)

    stationarity = largest(_eased(_share(e.residual, believed), step.left[0], e.residual))
    gaps, slacks, spans = _distances(e, near, start, step, length, moved, tol)
    feasibility = largest(jnp.maximum(gaps, 0))
    row_pulls = largest(e.weights[:, None] * e.C / size[None, :], 1)
    pulls = jnp.concatenate([row_pulls, jnp.abs(e.bound) / size])
    complementarity = largest(jnp.minimum(pulls, slacks)[flat.n_eq :])
    bias = largest(_share(added[1], spans))
    residual = largest(jnp.stack([stationarity, feasibility, complementarity, bias]))

    # Huge multipliers make a tiny breach worth a lot, as at a cusp.
    off = jnp.minimum(jnp.abs(e.c), spans), jnp.minimum(jnp.abs(e.slack(e.x)), length)
    value = _share(e.worth(*off) + added[0], scale)
    distance = largest(_eased(_share(step.x, length), step.second, step.x))
    # Where exp or tanh has saturated the gradient is exactly zero, and x is at no answer.
    blank = (e.slope == 0) & (near.slope_change.max(0) == 0) & (kink_advice(exact, False) == "")
    plateau = (blank & (e.gradient == 0) & ((start.gradient != 0) | (centre_slope != 0))).any()
    error = largest(jnp.stack([residual, value, distance, plateau.astype(value.dtype)]))
    error = jnp.where(jnp.isfinite(e.f + jnp.sum(e.x) + scale + error), error, jnp.inf)
    strain = largest(e.reactions * length) / scale
    parts = (residual, stationarity, feasibility, multipliers, gaps, pulls, strain)
    return Report(error, *parts, length, scale, (step.x, step.weights))


def _share(value: Array, size: Array) -> Array:
    """|value| / size while that is small, and never over 1."""
    return ratio(jnp.abs(value), size + jnp.abs(value))


def _eased(error: Vector, after: Vector, before: Vector) -> Vector:
    """Ask for fewer digits at a multiple root, as of x⁴, which no method finds to more.

    A Newton step leaves (1 − 1/p)^p of a root of order p: from ¼ up to, but not, the 1/e of an
    exponential, which has no root.
    """
    kept = ratio(after, before)
    return jnp.where((kept > 0.2) & (kept < 0.362), error**1.5, error)


def _far_points(e: Expansion, origin: Vector) -> tuple[Start, Vector]:
    """The problem at the start, and ∇f at a point that has nothing to do with the run."""
    at = lambda x: Start(x, *jax.value_and_grad(e.flat.f)(x), e.flat.rows(x))
    both = jax.vmap(at)(jnp.stack([origin, inside(*e.flat.bounds())]))
    return Start(*(part[0] for part in both)), jnp.nan_to_num(both.gradient[1])


def _smoothing(exact: Flat, epsilon: Any) -> tuple[Array, Vector]:
    """What rounding the kinks adds to f, and to each row."""
    x = exact.x
    if epsilon is None:
        return jnp.zeros((), x.dtype), jnp.zeros(exact.n_eq + exact.n_ineq, x.dtype)
    values = lambda flat: jnp.append(flat.rows(x), flat.f(x))
    width = jnp.asarray(epsilon, x.dtype)
    # A large constant in f can swallow the difference, but not the derivative.
    smooth, rate = jax.jvp(lambda width: values(rounded(exact, width)), (width,), (width,))
    added = jnp.maximum(jnp.abs(smooth - values(exact)), jnp.abs(rate))
    return added[-1], added[:-1]


def _kink_noise(e: Expansion, exact: Flat, added: Array, length: Vector) -> Vector:
    """The slope that a rounded kink leaves on its flat side."""
    return jnp.fmin(jnp.abs(e.gradient - jax.grad(exact.f)(e.x)), 1e3 * added / length)


def _measures(
    e: Expansion, exact: Flat, start: Start, moved: Vector, added: tuple, tol: Array
) -> tuple[Vector, Array]:
    """The length of each variable, and how much f changes over it."""
    scale = work(e, start, moved, tol)
    bias = added[0] + dot(jnp.abs(e.weights), added[1])
    gap = e.worth(e.c, e.slack(e.x)) + bias
    base = lengths(e, moved, jnp.maximum(scale, bias))
    held = held_work(e, exact, start, base, gap, tol, needed=gap > 0.1 * tol * scale)
    scale = jnp.maximum(scale, held)
    return lengths(e, moved, scale), scale


class _Surroundings:
    """∇L and the rows a short way off, and a few units in the last place off, on both sides."""

    def __init__(self, e: Expansion, length: Vector, tol: Array) -> None:
        self.reach, direction = jnp.sqrt(tol), probe_direction(length.size)
        steps = jnp.stack([self.reach * length, 2 * ULPS * machine_eps() * e.x]) * direction[None]
        points = e.x[None] + jnp.concatenate([steps, -steps])
        slopes, rows = jax.vmap(e.equations)(points)
        steps = points - e.x[None]
        linear = dot(steps, e.H.T)
        self.slope_change, self._slope_linear = jnp.abs(slopes - e.slope[None])[::2], linear[0]
        self._row_change, self._row_linear = jnp.abs(rows - e.c[None])[::2], dot(e.C, steps[0])
        scatter = jnp.nan_to_num(jnp.abs(slopes - e.slope[None] - linear)[1::2]).max(0)
        most = 4 * ULPS * machine_eps() * dot(jnp.abs(e.H), jnp.abs(e.x))
        self.noise = jnp.minimum(4 * scatter, most)

    def slopes(self, size: Vector) -> Vector:
        return self._believed(size, self.slope_change, self._slope_linear)

    def rows(self, size: Vector) -> Vector:
        return self._believed(size, self._row_change, self._row_linear)

    def _believed(self, size: Vector, change: Array, linear: Vector) -> Vector:
        """`size`, unless one side changes far less than the derivative says, as an exponential does."""
        least = jnp.fmin(change[0], change[1])
        least = jnp.where(jnp.isfinite(least), least, 0)
        return jnp.where(least < 0.1 * jnp.abs(linear), jnp.minimum(size, least), size)


def _gradient_sizes(
    e: Expansion, near: _Surroundings, length: Vector, scale: Array, tol: Array
) -> tuple[Vector, Vector]:
    """A typical value for each entry of ∇L: by the derivatives, and as far as they are borne out."""
    bending, own = dot(jnp.abs(e.H), length), jnp.abs(e.gradient)
    # What is left of an idle constraint's multiplier is judged beside the forces that matter.
    shared = jnp.where(e.reactions > 0, 1e-4 * largest(own * length), 0)
    shared = jnp.where((own == 0) & (bending == 0), scale, shared) / length
    # Huge multipliers that cancel, or a stiff direction that the run never felt, prove nothing.
    most = jnp.minimum(1e3, tol**-0.5) * (own + scale / length)
    sized = lambda bending: jnp.minimum(e.forces + shared + bending, most)
    return sized(bending), sized(near.slopes(bending))


def _distances(
    e: Expansion,
    near: _Surroundings,
    start: Start,
    step: Step,
    length: Vector,
    moved: Vector,
    tol: Array,
) -> tuple[Vector, Vector, Vector]:
    """Each constraint's signed distance, that which its multiplier answers for, and rows' spans."""
    # A variable that f hardly feels borrows a huge length, which must not excuse a breach.
    own = jnp.minimum(length, jnp.maximum(moved / jnp.cbrt(tol), 100 * machine_eps() / tol))
    stayed = moved <= 1e-3 * length
    began_on = lambda before, now: jnp.abs(before) <= 1e-3 * jnp.abs(now)
    kept = began_on(start.c, e.c) & (stayed[None, :] | (e.C == 0)).all(1)
    spans = dot(jnp.abs(e.C), length)
    breach = jnp.where(kept | (~e.equal & (e.c < 0)), spans, dot(jnp.abs(e.C), own))
    rows = _eased(_share(e.c, near.rows(breach)), step.left[1], e.c)

    lower, upper = e.flat.bounds()
    outside = lambda x: jnp.maximum(lower - x, x - upper)
    now = jnp.maximum(outside(e.x), -1e15 * length)
    walls = _share(now, jnp.where(began_on(outside(start.x), now) | (now < 0), length, own))
    gaps = jnp.concatenate([jnp.where(e.equal, 1, jnp.sign(e.c)) * rows, jnp.sign(now) * walls])
    slack = jnp.clip(e.slack(e.x) / length, -1, 1)
    return gaps, jnp.concatenate([rows, jnp.abs(slack)]), near.rows(spans)
