"""The rate at which a run leaves an unstable equilibrium. The truths are eigenvalues."""

import functools
from dataclasses import replace

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_networks import Field

import neurodyn as nd
from neurodyn.batching import make_settings
from neurodyn.integrate import run_network
from neurodyn.studies.rates import GrowthObserver

pytestmark = pytest.mark.slow


def polynomial(t, y, origin, unit, linear, square, cube, forcing):
    """ż = Az + Bz² + Σ Cᵢⱼzⱼ²zᵢ + (a + bt) for z = (y − origin)/unit. One program has all cases."""
    z = (y - origin) / unit
    return unit * (linear @ z + square @ z**2 + (cube @ z**2) * z + forcing[0] + forcing[1] * t)


def case(start, t1, linear=0.0, square=0.0, cube=0.0, forcing=(0, 0)):
    pad = lambda matrix: np.pad(np.atleast_2d(matrix), (0, 3 - len(np.atleast_2d(matrix))))
    start, forcing = np.pad(np.ravel(start), (0, 3 - np.size(start))), np.outer(forcing, [1, 0, 0])
    return start, t1, pad(linear), pad(square), pad(cube), forcing


def skewed(matrix, skew):
    """The same eigenvalues, in a basis whose first two vectors are nearly parallel."""
    basis = np.eye(len(matrix)) + np.pad([[0, 1], [1, 1 / skew]], (0, len(matrix) - 2))
    return basis @ matrix @ np.linalg.inv(basis)


spiral = lambda rate, frequency: np.array([[rate, frequency], [-frequency, rate]])
van_der_pol = lambda mu: dict(linear=[[0, 1], [-1, mu]], cube=[[0, 0], [-mu, 0]])
SPIRAL_SADDLE = [[0.3, 2, 0], [-2, 0.3, 0], [0, 0, -4]]
SQUARE_IN_SECOND = [[0, 0], [1e3, 0]]

GROWING = {
    "until it diverges": (0.5, case(1, 200, 0.5)),
    "until t1": (0.5, case(1, 12, 0.5)),
    "saddle": (0.7, case([1, 1.001, -2], 25, skewed(np.diag([-1, 0.7, -5]), 1))),
    "near a stable manifold": (1, case([1, 1e-5], 30, np.diag([-2, 1]), cube=-np.eye(2))),
    "two unstable modes": (1, case([1, 1e-3], 30, np.diag([0.5, 1]))),
    "stiff saddle": (1, case([1, 1e-3], 10, np.diag([-300, 1]))),
    "spiral": (0.2, case([1e-3, 0], 60, spiral(0.2, 5))),
    "slow spiral": (1, case([1e-3, 0], 15, spiral(1, 0.3))),
    "non-normal spiral": (0.2, case([1e-3, 0], 80, skewed(spiral(0.2, 1), 20))),
    "spiral and a stable mode": (0.3, case([1e-3, 0, 1], 40, skewed(SPIRAL_SADDLE, 2))),
    "repeated mode": (1, case([0, 1e-3], 15, [[1, 1], [0, 1]])),
    "then settles": (1, case(1e-6, 40, 1, cube=-1)),
    "then orbits": (0.5, case([1e-6, 0], 80, **van_der_pol(1))),
    "then orbits, from a node": (2, case([1e-6, 0], 60, **van_der_pol(2.5))),
    "a state that grows as the square": (1, case(1e-4, 9, np.diag([1, -3]), SQUARE_IN_SECOND)),
}
CIRCLE = dict(linear=spiral(1, 3), cube=-np.ones((2, 2)))
NOT_GROWING = {
    "constant speed": case(0, 1e6, forcing=(1, 0)),
    "constant acceleration": case(0, 1e4, forcing=(0, 1)),
    "cubic in time": case([0, 0], 1e3, [[0, 0], [1, 0]], forcing=(0, 1)),
    "blow-up": case(1e-3, 2e3, square=1),
    "stable transient": case([0, 0, 1], 40, [[-1, 100, 0], [0, -1, 100], [0, 0, -1]]),
    "stable spiral": case([1, 0], 60, skewed(spiral(-0.1, 1), 20)),
    "on a stable manifold": case([1, 0], 40, np.diag([-1, 1])),
    "circle": case([1, 0], 60, **CIRCLE),
    "van der Pol's cycle": case([2, 0], 60, **van_der_pol(1)),
    "relaxation cycle": case([2, 0], 60, **van_der_pol(10)),
}


@eqx.filter_jit
def growth(network, start, settings):
    observe = lambda flow, stepper: [GrowthObserver(flow)]
    return run_network(network, start, jnp.array(False), settings, observe).observations[0]


@functools.partial(jax.jit, static_argnames="implicit")
def _growth_of_case(settings, origin, unit, start, t1, *terms, implicit):
    settings = replace(settings, t1=t1, solver=nd.Rodas4() if implicit else diffrax.Tsit5())
    return growth(Field(polynomial, origin, unit, *terms), origin + unit * start, settings)


def rates(cases, implicit, origin=0.0, unit=1.0):
    settings = make_settings(1.0, None, None, None)
    frame = np.broadcast_arrays(origin, unit, np.zeros(3))[:2]
    floats = lambda *parts: (np.asarray(part, settings.tol.dtype) for part in parts)
    return np.array(
        [_growth_of_case(settings, *floats(*frame, *one), implicit=implicit) for one in cases]
    )


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("double", [True, False])
def test_a_growth_rate_is_right_or_unknown(double, implicit):
    truths, cases = zip(*GROWING.values(), strict=True)
    frames = [(0.0, 1.0), (0.0, np.array([1e3, 1e-2, 1])), (np.array([0.5, -3, 40]), 1.0)]
    with jax.enable_x64(double):
        found, ongoing = np.array([rates(cases, implicit, *frame) for frame in frames]).T
        others = np.array([rates(NOT_GROWING.values(), implicit, *frame) for frame in frames])
    found, ongoing = found.T, ongoing.T
    assert not (np.abs(found / truths - 1) > 0.02).any()
    assert np.isnan(others[..., 0]).all() and not others[..., 1].any()
    bounded = [name.startswith(("then", "near")) for name in GROWING]
    np.testing.assert_array_equal(ongoing, np.isfinite(found) & ~np.array(bounded))
    assert np.isfinite(found[0]).all() and np.isfinite(found).mean() > 0.8


def test_a_cycle_with_a_linear_unstable_part_has_no_growth_rate():
    """Each jump of this piecewise-linear relaxation oscillator grows as exp(t)."""
    field = lambda t, y: jnp.array([2 * jnp.clip(y[0], -1, 1) - y[0] - y[1], 1e-3 * y[0]])
    settings = make_settings(5e3, None, None, None)
    assert np.isnan(growth(Field(field), jnp.array([2.0, 0]), settings).rate)


@jax.custom_vjp
def reverse_only(y):
    return y


reverse_only.defvjp(lambda y: (y, None), lambda _, g: (g,))


@pytest.mark.parametrize("field", [reverse_only, lambda y: jax.pure_callback(np.copy, y, y)])
def test_a_field_with_no_forward_derivative_has_no_growth_rate(field):
    settings = make_settings(12.0, None, None, None)
    assert np.isnan(growth(Field(lambda t, y: field(y)), jnp.ones(1), settings).rate)
