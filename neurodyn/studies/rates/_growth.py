"""The exponential rate σ at which a run leaves an unstable equilibrium.

Near an equilibrium of ẏ = F(t, y) the motion is a sum of modes exp(λt), where each λ is an
eigenvalue of J = ∂F/∂y. After each stride, two steps of Arnoldi's method (1951) from the stride's
displacement give the real part of the λ that dominates the motion. Two steps span the plane of a
complex pair, so an unstable spiral needs no averaging over its turns, however non-normal J is.

That real part is reported as σ if it stays constant over a time T, and if the speed does grow in
that time. Polynomial growth and blow-up in finite time have no constant λ. On a limit cycle, or in
the transient of a stable system, the speed does not keep growing.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...integrate import Flow, Observer, Stride
from ...numerics import float_type, ratio, select


class Growth(NamedTuple):
    rate: Array
    """σ, or NaN."""
    ongoing: Array
    """Whether the run still grew at that rate when it stopped, to within the time 1/σ."""


class _Interval(NamedTuple):
    """A span of time over which the dominant eigenvalue has kept the real part `rate`."""

    rate: Array
    start: Array
    end: Array
    scale: Array
    """The unit of each state in the two speeds. It is fixed, so that they can be compared."""
    first_speed: Array
    largest_speed: Array


class _GrowthMemory(NamedTuple):
    interval: _Interval
    t: Array
    """When the last stride began."""
    rate: Array
    """σ from the intervals that have ended, or NaN."""
    contracted: Array
    """Whether a decaying mode has dominated since then."""
    recurred: Array
    """Whether the run has grown at the same rate again after that, as it does on a cycle."""


@dataclass(frozen=True)
class GrowthObserver(Observer[_GrowthMemory]):
    """Finds σ for the first exponential growth of a run, and NaN if there is none.

    The result is also NaN if JAX cannot differentiate the field in forward mode.

    Attributes:
        flow: The dynamics of the run.
        rtol: The most that the estimate may vary over T, and the largest residual of its Ritz
            pair, both as fractions of σ.
        min_exponent: The least σT.
        min_observed: The least fraction of σT by which the log of the speed must grow. It is under
            1 because the speed of a spiral oscillates.
    """

    flow: Flow
    rtol: float = 0.01
    min_exponent: float = 2.0
    min_observed: float = 0.5

    def init(self) -> _GrowthMemory:
        nan, no = jnp.full((), jnp.nan, float_type()), jnp.array(False)
        scale = jnp.ones_like(self.flow.start)
        empty = _Interval(
            rate=nan, start=nan, end=nan, scale=scale, first_speed=nan, largest_speed=nan
        )
        return _GrowthMemory(interval=empty, t=nan, rate=nan, contracted=no, recurred=no)

    def update(self, memory: _GrowthMemory, stride: Stride) -> _GrowthMemory:
        t, y, scale = stride.before.t, stride.before.y, stride.usual
        field = functools.partial(self.flow.field, t)
        if not has_forward_derivative(field, y):
            return memory
        jacobian = jax.linearize(field, y)[1]
        velocity = (stride.after.y - y) / (stride.after.t - t)
        rate, residual = _dominant_mode(lambda v: jacobian(scale * v) / scale, velocity / scale)
        # A stride with no accepted step gives NaN, and so is skipped too.
        converged = residual < self.rtol * jnp.abs(rate)

        last, memory = memory.interval, memory._replace(t=t)
        speed_in = lambda unit: jnp.sum(jnp.abs(velocity / unit))
        largest = jnp.maximum(last.largest_speed, speed_in(last.scale))
        extended = memory._replace(interval=last._replace(end=t, largest_speed=largest))
        speed = speed_in(scale)
        new = _Interval(
            rate=rate, start=t, end=t, scale=scale, first_speed=speed, largest_speed=speed
        )
        ended = self._end_interval(memory)
        contracted = ended.contracted | ((ended.rate > 0) & (rate < 0))
        restarted = ended._replace(interval=new, contracted=contracted)
        constant = jnp.abs(rate - last.rate) <= self.rtol * last.rate
        return select(converged, select(constant, extended, restarted), memory)

    def _grew(self, interval: _Interval) -> Array:
        exponent = interval.rate * (interval.end - interval.start)
        observed = jnp.log(interval.largest_speed / interval.first_speed)
        return (exponent >= self.min_exponent) & (observed >= self.min_observed * exponent)

    def _end_interval(self, memory: _GrowthMemory) -> _GrowthMemory:
        last, grew = memory.interval, self._grew(memory.interval)
        same = jnp.abs(last.rate - memory.rate) <= 2 * self.rtol * memory.rate
        # Of several unstable modes, a slower one may dominate at first.
        faster = (last.rate > memory.rate) & ~memory.contracted
        return memory._replace(
            rate=jnp.where(grew & (jnp.isnan(memory.rate) | faster), last.rate, memory.rate),
            recurred=memory.recurred | (grew & same & memory.contracted),
        )

    def finish(self, memory: _GrowthMemory) -> Growth:
        last, memory = memory.interval, self._end_interval(memory)
        rate = jnp.where(memory.recurred, jnp.nan, memory.rate)
        recent = last.rate * (memory.t - last.end) < 1
        same = jnp.abs(last.rate - rate) <= 2 * self.rtol * rate
        return Growth(rate=rate, ongoing=self._grew(last) & recent & same)


def has_forward_derivative(field: Callable[[Array], Array], y: Array) -> bool:
    """False if `field` holds a callback, or a function with only a reverse-mode rule."""
    try:
        jax.eval_shape(jax.jacfwd(field), y)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def _dominant_mode(matrix: Callable[[Array], Array], v: Array) -> tuple[Array, Array]:
    """Re θ and ‖Ax − θx‖ for a Ritz pair (θ, x) of A = `matrix` on the span of v and Av.

    Of two real Ritz values it takes the nearer to v's Rayleigh quotient, whose mode is most of v.
    """
    norm = lambda x: jnp.sqrt(jnp.sum(x**2))

    def orthogonalise(x: Array, q: Array) -> tuple[Array, Array]:
        coefficient = jnp.sum(x * q)
        return coefficient, x - coefficient * q

    q1 = v / norm(v)
    h11, w = orthogonalise(matrix(q1), q1)
    h21 = norm(w)
    q2 = jnp.where(h21 > 0, w / h21, 0)
    h12, w = orthogonalise(matrix(q2), q1)
    h22, w = orthogonalise(w, q2)

    # The eigenvalues of the 2 × 2 matrix h. That for θ has the eigenvector (θ − h22, h21).
    half_gap = (h11 - h22) / 2
    discriminant = half_gap**2 + h12 * h21
    root = jnp.sqrt(jnp.maximum(discriminant, 0))
    shift = half_gap + jnp.where(half_gap < 0, -root, root)
    length = jnp.sqrt(shift**2 + jnp.maximum(-discriminant, 0) + h21**2)
    return h22 + shift, norm(w) * ratio(h21, length)
