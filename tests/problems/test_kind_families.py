"""The KKT test, and the kind of a point, on seeded families in other units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import disguises, each, in_units, solve_each

import neurodyn as nd
from neurodyn.problems import Flat
from neurodyn.problems.optimality import kkt

pytestmark = pytest.mark.slow


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def error_of(objective, eq=None, ineq=None, width=None):
    def error(d, z, start):
        flat = Flat(in_units(d, objective, eq, ineq), d.x(z))
        return kkt(flat, None, d.x(start), jnp.asarray(1e-6), width).error

    return error


four_rows = lambda z: -jnp.array([z[0], z[1], z[0] - z[1], z[0] + z[1]])
# The answer of each is 0.
ERRORS = {
    "a variable that f hardly feels": error_of(lambda z: z[0] ** 2 + 1e-12 * z[1], lambda z: z[1]),
    "a degenerate vertex": error_of(lambda z: z[0] + 2 * z[1], ineq=four_rows),
}


@pytest.mark.parametrize("name", ERRORS)
def test_only_points_near_the_answer_pass(rng, name):
    count = 4_000
    z = rng.normal(size=(count, 2)) * 10 ** rng.uniform(-10, 0.5, (count, 1))
    z *= rng.integers(2, size=z.shape)
    start = z + rng.normal(size=z.shape) * (rng.random(z.shape) < 0.6)
    passed = each(ERRORS[name], disguises(rng, count, 2, 1.0), z, start) <= 1e-6
    assert np.abs(z[passed]).max() < 0.01
    assert passed[(z == 0).all(1) & (start != z).all(1)].mean() > 0.9


beside_a_wall = error_of(lambda z: 1e-9 * jnp.exp(-1e9 * z[0]) + (z[0] - 1) ** 2 + z[1] ** 2)


def test_a_large_curvature_does_not_excuse_a_slope(rng):
    z, d = np.c_[rng.uniform(-5e-9, 5e-9, 500), np.zeros(500)], disguises(rng, 500, 2)
    assert (each(beside_a_wall, d._replace(c=0 * d.c), z, z + 1) > 1e-6).all()


def minimax(d, z):
    worst = lambda z: jnp.maximum(jnp.abs(z[0] - 1), 2 * jnp.abs(z[1] + 1))
    return in_units(d, worst), d.x(z)


def test_a_kink_between_two_floats(rng, single):
    d, z = disguises(rng, 400, 2, 1.0), rng.uniform(-2, 2, (400, 2))
    z[::4] = [1, -1] + z[::4] * 10 ** rng.uniform(-12, 0, (100, 1))
    assert np.mean(solve_each(minimax, d, z).status == "solved") > 0.98


def sphere_of_minima(d, z):
    return in_units(d, lambda z: (z @ z - 1) ** 2), d.x(z)


def sphere_around_a_kink(d, z):
    return in_units(d, lambda z: z @ z - 2 * jnp.linalg.norm(z)), d.x(z)


def corner(d, z):
    """f curves down only where the constraints, whose multipliers are zero, forbid a move."""
    return in_units(d, lambda z: z @ z + 4 * z[0] * z[1], ineq=lambda z: -z[:2]), d.x(z)


@pytest.mark.parametrize(
    ("pose", "kinds"),
    [
        (sphere_of_minima, {"degenerate"}),
        (sphere_around_a_kink, {"degenerate"}),
        (corner, {"degenerate", "minimum"}),
    ],
)
def test_a_degenerate_minimum(rng, pose, kinds):
    ends = solve_each(pose, disguises(rng, 400, 3), rng.uniform(0, 2, (400, 3)))
    assert (ends.status == "solved").all() and set(ends.kind) <= kinds


def level_plane(normal, start):
    problem = nd.Problem(lambda x: (normal @ x) ** 2, lambda x: normal @ x - 1)
    return nd.GradientProjection(problem), start


def test_a_reduced_hessian_that_is_only_rounding_has_no_sign(rng):
    ends = solve_each(level_plane, rng.uniform(0.5, 2, (200, 3)), rng.normal(size=(200, 3)))
    assert set(ends.kind) == {"degenerate"}


def on_a_bound(d, z, c):
    """At (0, c) the bound has no multiplier, and f falls away from it."""
    objective = lambda z: (z[1] - c) ** 2 + z[0] * (z[1] - c) - z[0] ** 2
    problem = in_units(d, objective, bounds=([0, -2], [1, 2]))
    return nd.ProjectionNetwork(problem, alpha=0.2 * d.u[0] ** 2 / d.a), d.x(z)


def test_a_multiplier_of_the_size_of_the_error_hides_no_saddle(rng):
    d = disguises(rng, 600, 1)
    d = d._replace(u=d.u.repeat(2, 1), c=d.c.repeat(2, 1), b=0 * d.b)
    ends = solve_each(on_a_bound, d, rng.random((600, 2)) * [0, 1], rng.uniform(0.1, 0.9, 600))
    at_the_saddle = d.z(ends.x)[:, 0] < 1e-3
    assert at_the_saddle.sum() > 50 and "minimum" not in ends.kind[at_the_saddle]


def one_sided(d, z, slope, jump, shift):
    """Adding and subtracting `shift` hides the kink from a move of a few roundings."""

    def objective(z):
        right = jax.nn.relu((z[0] + shift) - shift)
        return z[0] ** 2 - slope * right - jnp.where(z[0] > 0, jump, 0)

    return nd.GradientProjection(in_units(d, objective), mu=d.u**2 / d.a), d.x(z)


def test_a_slope_or_a_jump_on_one_side(rng):
    d, z = disguises(rng, 400, 1), -rng.random((400, 1)) * rng.integers(2, size=(400, 1))
    slope = rng.choice([-1, 0, 1], 400) * 10 ** rng.uniform(-2, 0, 400)
    jump, shift = rng.random(400) < 0.25, rng.integers(2, size=400)
    ends = solve_each(one_sided, d._replace(b=0 * d.b), z, slope, jump, shift)
    at_zero, falls = np.abs(d.z(ends.x)[:, 0]) < 1e-3, (slope > 0) | jump
    assert "minimum" not in ends.kind[at_zero & falls]
    assert np.mean(ends.status[at_zero & jump] == "not a minimum") > 0.6
    assert np.mean(ends.status[~falls] == "solved") > 0.95
    assert "not a minimum" not in ends.status[~falls]
