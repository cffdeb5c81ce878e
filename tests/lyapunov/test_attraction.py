"""`region_of_attraction`: the level is never too high, and every start in the region converges."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flows import BASIN, BOX, LIMIT, SQUARE, P, flow, quadratic, squares, van_der_pol
from scipy.integrate import solve_ivp

import neurodyn as nd


@pytest.fixture(scope="module")
def region():
    return nd.region_of_attraction(van_der_pol, BOX, [0, 0], quadratic)


def test_the_level_of_the_quadratic(region):
    assert region.proved and 0.99 * LIMIT < region.level < LIMIT
    area = np.pi * region.level / np.sqrt(np.linalg.det(P))
    assert abs(region.volume - area) <= region.volume_error < 1e-3 * area
    assert float(re.search(r"V ≤ ([\d.]+)", repr(region))[1]) <= region.level


def test_what_it_contains(region):
    states = np.random.default_rng(0).uniform(-4, 4, (30, 50, 2))
    inside = np.einsum("...i,ij,...j", states, P, states) <= region.level
    assert np.array_equal(region.contains(states), inside) and inside.any()
    assert region.contains([0, 0]) and not region.contains([np.nan, 0])
    assert region.contains(np.zeros((0, 2))).shape == (0,)
    with pytest.raises(ValueError, match="rows of all 2 entries"):
        region.contains(np.zeros((4, 3)))


@pytest.mark.parametrize(
    "units, origin, height, base",
    [
        ((1e-6, 1e5), (0, 0), 1e20, -3),
        ((1e-3, 1e-3), (1e3, 0.7), 1e-9, 1e4),
        ((1e-40,) * 2, 0, 1, 0),
    ],
)
def test_units_and_origins_change_no_level(units, origin, height, base):
    units, origin = np.array(units), np.array(origin)
    own = lambda y: (y - origin) / units
    field = lambda t, y, args: 1e-5 * units * van_der_pol(t, own(y), args)
    candidate = lambda t, y: height * (quadratic(t, own(y)) + base)
    found = nd.region_of_attraction(field, origin + BOX * units, origin + 0 * units, candidate)
    assert 0.99 * LIMIT < found.level / height - base < LIMIT


SPOT = np.array([0.3, -0.4])


@pytest.mark.parametrize(
    "fn, candidate, rate, limit, why",
    [
        (lambda y: -y, squares, 0, 1, "edge of the box"),
        (lambda y: y * (2 * y @ y - 1), squares, 0, 0.5, "stops falling"),
        (lambda y: y * (2 * y @ y - 1), squares, 1, 0.25, "at that rate"),
        (lambda y: y**3 * (2 * y**2 - 1), squares, 0, 0.5, "stops falling"),
        (lambda y: y * (4 * y**2 - 1), lambda t, y: jnp.abs(y).max(), 0, 0.5, "stops falling"),
        (lambda y: -y * (1 + 1 / (y[0] - 0.5) ** 2), squares, 0, 0.25, "divisor"),
        (lambda y: -y * jnp.sqrt(0.5 - y[0]), squares, 0, 0.25, "root"),
        (lambda y: -y, lambda t, y: y @ y + (y[0] > 0.5), 0, 0.25, "jump"),
        (
            lambda y: jnp.where(jnp.sum((y - SPOT) ** 2) < 1e-8, y, -y),
            squares,
            0,
            (0.5 - 1e-4) ** 2,
            "stops falling",
        ),
    ],
)
def test_the_level_stops_just_short_of_the_first_flaw(fn, candidate, rate, limit, why):
    found = nd.region_of_attraction(flow(fn), SQUARE, [0, 0], candidate, rate=rate)
    assert 0.99 * limit < found.level <= limit and why in found.reason


def test_a_second_well_is_never_taken_in():
    """V is lower at x = 1.6 than at 0, so a claim with a rate holds there in name."""
    energy = lambda t, y: y**4 / 4 - 2 * y**3 / 3 + 0.32 * y**2
    field = lambda t, y, args: -y * (y - 0.4) * (y - 1.6)
    for rate in (0, 0.1):
        found = nd.region_of_attraction(field, (-1, 3), 0.0, energy, rate=rate)
        assert not found.contains([0.41, 1.6]).any()


@pytest.mark.parametrize(
    "fn, why",
    [
        (lambda y: y, "unstable"),
        (lambda y: jnp.array([y[1], -y[0]]), "does not surely fall"),
        (lambda y: 0.5 - y, "no equilibrium"),
        (lambda y: -jax.scipy.special.erf(y), "no rule"),
    ],
)
def test_no_region(fn, why):
    found = nd.region_of_attraction(flow(fn), SQUARE, [0, 0])
    assert not found.proved and why in found.reason and found.volume == 0
    assert not found.contains([0, 0]) and repr(found).startswith("No region")


@pytest.mark.parametrize("boxes", [1, 50, 600, 1200])
def test_a_small_budget_gives_a_lower_level(boxes):
    found = nd.region_of_attraction(van_der_pol, BOX, [0, 0], quadratic, max_boxes=boxes)
    assert found.boxes <= boxes and not found.level > LIMIT and "max_boxes" in found.reason


def test_the_volume_of_a_thin_ellipsoid_in_four_dimensions():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4))).Q * [1, 2, 5, 20]
    candidate = lambda t, y: jnp.sum((y @ axes) ** 2)
    found = nd.region_of_attraction(flow(lambda y: -y), (-1, 1), np.zeros(4), candidate)
    limit = 1 / np.linalg.inv(axes @ axes.T).diagonal().max()
    assert 0.98 * limit < found.level <= limit
    volume = np.pi**2 / 2 * found.level**2 / 200
    assert abs(found.volume - volume) <= found.volume_error < 0.05 * volume


def test_the_volume_of_a_ball_in_twelve_dimensions():
    found = nd.region_of_attraction(flow(lambda y: -y), (-1, 1), np.zeros(12), squares)
    volume = np.pi**6 / 720 * found.level**6
    assert abs(found.volume - volume) <= found.volume_error < 0.01 * volume


@pytest.mark.parametrize("lower", [0, 1e-16])
def test_an_equilibrium_on_the_edge(lower):
    found = nd.region_of_attraction(flow(lambda y: -y), (lower, 1), 0.0, squares)
    assert not found.proved and "on the edge of the box" in found.reason


def test_a_well_that_is_as_deep_is_named():
    found = nd.region_of_attraction(
        flow(lambda y: -jnp.sin(y)), (-4, 8), 0.0, lambda t, y: 1 - jnp.cos(y)
    )
    assert not found.proved and "6.28" in found.reason and "second well" in found.reason


def test_a_budget_that_ends_the_learning_is_spent_and_named():
    found = nd.region_of_attraction(van_der_pol, BOX, [0, 0], max_boxes=1000)
    assert found.proved and 990 < found.boxes <= 1000 and "raise max_boxes" in found.reason


@pytest.mark.slow
def test_it_learns_in_float32():
    with jax.enable_x64(False):
        found = nd.region_of_attraction(van_der_pol, BOX, [0, 0])
        assert 0.95 * BASIN < found.volume < BASIN
        assert jax.jit(found.candidate)(0, jnp.array([1.9, 0])) < found.level


@pytest.mark.slow
def test_it_learns_nearly_all_of_van_der_pols_basin():
    found = nd.region_of_attraction(van_der_pol, BOX, [0, 0])
    assert found.proved and 0.95 * BASIN < found.volume < BASIN
    forwards = lambda t, y: [y[1], -y[0] - (y[0] ** 2 - 1) * y[1]]
    cycle = solve_ivp(forwards, (0, 60), [2, 0], t_eval=np.linspace(50, 60, 5000), rtol=1e-10)
    assert not found.contains(cycle.y.T).any()
    states = np.random.default_rng(0).uniform(*BOX, (100_000, 2))
    inside = jax.vmap(lambda y: found.candidate(0.0, y))(states) <= found.level
    assert np.array_equal(found.contains(states), inside) and inside.mean() * 35 > 0.95 * BASIN


@pytest.mark.slow
def test_it_learns_where_the_jacobian_is_zero():
    found = nd.region_of_attraction(flow(lambda y: y**5 - y**3), (-2, 2), [0, 0])
    assert 0.9 * 4 < found.volume < 4 and not found.contains([[1, 0], [0.3, -1], [1, 1]]).any()
