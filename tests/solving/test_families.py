"""`solve` on seeded families. It may fail on a few members, and must be wrong on none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from families import disguises, each, in_units, solve_each, stacked
from oracles import random_qp

import neurodyn as nd

pytestmark = pytest.mark.slow
BOX = ([-2, -2], [2, 2])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def beside_the_origin(rng, count):
    z = rng.uniform(-1, 1, (count, 2)) * 10 ** rng.uniform(-12, 0, (count, 1))
    return z * (rng.random((count, 2)) < 0.5)


def cubic(d, z):
    return in_units(d, lambda z: z[0] ** 3 + z[1] ** 2, bounds=BOX), d.x(z)


@pytest.mark.parametrize("double", [True, False])
def test_an_inflection_is_no_minimum(rng, double):
    with jax.enable_x64(double):
        d = disguises(rng, 400, 2)
        ends = solve_each(cubic, d._replace(b=0 * d.b), beside_the_origin(rng, 400))
    lowest = np.abs(d.z(ends.x) - [-2, 0]).max(1) < 0.01
    assert lowest[ends.kind == "minimum"].all() and np.mean(ends.kind == "minimum") > 0.98


def narrow_wells(d, z, width):
    """The minima are near z₁ = ±width, and f is 2 far from them."""
    near = lambda s: jnp.exp(-((s / 3) ** 2))
    wells = lambda s: 2 + ((s**2 - 1) ** 2 - 2) * near(s)
    return in_units(d, lambda z: wells(z[0] / width) + z[1] ** 2, bounds=BOX), d.x(z)


def test_the_escape_from_a_saddle_finds_a_narrow_well(rng):
    d, z = disguises(rng, 400, 2), beside_the_origin(rng, 400) * [0, 1]
    ends = solve_each(narrow_wells, d._replace(b=0 * d.b), z, 10 ** rng.uniform(-3, 0, 400))
    in_a_well = ends.objective / d.a < 0.95
    assert in_a_well[ends.kind == "minimum"].all() and np.mean(ends.kind == "minimum") > 0.78


def discs(d, z, gap):
    inside = lambda z: (z[0] - jnp.array([1, -1]) * (1 + gap)) ** 2 + z[1] ** 2 - 1
    return in_units(d, lambda z: z[1] + z[0] ** 2, None, inside, ([-3, -3], [4, 4])), d.x(z)


@pytest.mark.parametrize(("double", "closest", "named"), [(True, -3, 0.99), (False, -1.3, 0.75)])
def test_two_discs_meet_or_do_not(rng, double, closest, named):
    gap = rng.choice([-1, 1], 600) * 10 ** rng.uniform(closest, 0, 600)
    z = rng.uniform(-3, 3, (600, 2))
    z[::3] = -3
    with jax.enable_x64(double):
        status = solve_each(discs, disguises(rng, 600, 2, 0.6), z, gap).status
    assert (gap[status == "solved"] < 0).all() and (gap[status == "infeasible"] > 0).all()
    assert np.isin(status, ["solved", "infeasible"]).mean() > named


def falling(z, which):
    """The first five terms have no lower bound. The sixth has a limit, and the last a minimum."""
    u = jnp.where(which > 0, z[0], 1)
    far = 1e16 if jax.config.jax_enable_x64 else 1e8
    unbounded = -u[0], -(u[1] ** 2), -(u[2] ** 9), -jnp.exp(u[3]), -jnp.log(u[4])
    return which @ jnp.array([*unbounded, u[5] ** -0.5, u[6] ** 2 / far - u[6]])


HALF_PLANE = ([0.5, -np.inf], [np.inf, np.inf])


def smooth(d, z, which):
    return in_units(d, lambda z: falling(z, which) + (z[1] - 1) ** 2, bounds=HALF_PLANE), d.x(z)


def kinked(d, z, which):
    return in_units(d, lambda z: falling(z, which) + jnp.abs(z[1]), bounds=HALF_PLANE), d.x(z)


def kinked_on_a_curve(d, z, which):
    objective = lambda z: falling(z, which) + 1e-20 * jnp.abs(z[0] - 1)
    return in_units(d, objective, lambda z: z[1] - jnp.sqrt(z[0]), bounds=HALF_PLANE), d.x(z)


@pytest.mark.parametrize(
    ("pose", "double", "named"),
    [
        (smooth, False, 0.95),
        (kinked, False, 0.75),
        (kinked, True, 0.75),
        (kinked_on_a_curve, True, 0.3),
    ],
)
def test_unbounded_means_that_f_has_no_lower_bound(rng, pose, double, named):
    term = np.arange(210) % 7
    with jax.enable_x64(double):
        ends = solve_each(
            pose, disguises(rng, 210, 2), rng.uniform(1, 3, (210, 2)), np.eye(7)[term]
        )
    assert "solved" not in ends.status[term < 5] and "unbounded" not in ends.status[term >= 5]
    assert np.mean(ends.status[term < 5] == "unbounded") > named and "infeasible" not in ends.status


def degenerate_vertex(d, z):
    rows = lambda z: -jnp.array([z[0], z[1], z[0] - z[1], z[0] + z[1]])
    return in_units(d, lambda z: z[0] + 2 * z[1], ineq=rows), d.x(z)


def test_four_constraints_meet_at_a_vertex_in_float32(rng, single):
    d, z = disguises(rng, 1000, 2), rng.uniform(-2, 2, (1000, 2)) * rng.integers(2, size=(1000, 1))
    ends = solve_each(degenerate_vertex, d, z)
    solved = ends.status == "solved"
    assert solved.mean() > 0.97 and np.abs(d.z(ends.x)[solved]).max() < 0.01


def can(volume, start):
    area, excess = lambda x: x[0] * (x[0] + x[1]), lambda x: np.pi * x[0] ** 2 * x[1] - volume
    return nd.Problem(area, excess, bounds=(0, None)), start


def test_cans_of_any_volume_in_float32(rng, single):
    volume = 10 ** rng.uniform(-3.6, 4.8, 600)
    starts = 10 ** rng.uniform(-3, 3, (600, 2)) * (rng.random((600, 2)) < 0.7)
    ends = solve_each(can, volume, starts)
    assert (ends.status == "solved").all()
    np.testing.assert_allclose(ends.x[:, 0], np.cbrt(volume / 2 / np.pi), rtol=0.01)


def quadratic_program(data, bound):
    return nd.QuadraticProgram(**data, bounds=(-bound, bound)), np.zeros(6)


def planted_qp(seed):
    """In turn: one with a ray of descent, the same with a little curvature, and a tiny answer."""
    rng, data = np.random.default_rng(seed), random_qp(seed, 6, 1, 4, 2 if seed % 3 < 2 else 6)
    P, q, G, h, A, b = data.values()
    if seed % 3 == 2:
        size = 10 ** rng.uniform(-20, 0)
        h = np.abs(h) * np.where(rng.random(4) < 0.5, 5 * size, 1)
        return data | dict(q=size * q, b=size * b, h=h), 1e9
    ray = np.linalg.svd(np.r_[P, A])[2][-1]
    P = P + seed % 3 * 10 ** rng.uniform(-5, -2) * np.eye(6)
    G = G - 2 * np.outer(np.maximum(G @ ray, 0), ray)
    return data | dict(P=P, q=q - (q @ ray + 0.1) * ray, G=G, h=h + 20), np.inf


def test_qps_near_the_limits_of_float32(single):
    status = solve_each(quadratic_program, *stacked(map(planted_qp, range(300)))).status
    assert "solved" not in status[::3] and "unbounded" not in np.r_[status[1::3], status[2::3]]
    assert np.mean(status[2::3] == "solved") > 0.95 and np.mean(status[1::3] == "solved") > 0.5


def entropy(unit, c, z):
    objective = lambda x: jnp.sum(x / unit * (jnp.log(x / unit) + c))
    return nd.Problem(objective, bounds=(0, 9 * unit), regularizer=nd.prox.L1(0.1 / unit)), unit * z


def test_a_splitting_starts_on_the_edge_of_a_domain(rng):
    unit, c = 10 ** rng.uniform(-2, 2, 100), rng.uniform(0.2, 2, (100, 2))
    ends = solve_each(
        entropy, unit, c, rng.uniform(0, 3, (100, 2)) * rng.integers(2, size=(100, 2))
    )
    assert (ends.status == "solved").all()
    np.testing.assert_allclose(ends.x / unit[:, None], np.exp(-1.1 - c), rtol=1e-6)


def saturating(root, start):
    return nd.VariationalInequality(lambda x: jnp.minimum(x - root, 0)), start


def test_an_operator_that_is_zero_beyond_its_root(rng):
    root = 10 ** rng.uniform(-2, 2, (100, 2))
    ends = solve_each(saturating, root, root * (1 - 10 ** rng.uniform(-16, 0, (100, 2))))
    assert (ends.status == "solved").all() and (ends.x > root * (1 - 1e-7)).all()


def shrinkage_slope(c):
    lasso = lambda c: nd.Problem(lambda x: jnp.abs(x).sum() + jnp.sum((x - c) ** 2) / 2)
    return jax.jvp(lambda c: nd.solve(lasso(c), np.zeros(2)).x[0], (c,), (jnp.ones(2),))[1]


def test_the_derivative_beside_a_threshold_is_right_or_nan(rng):
    near = 1 + rng.choice([-1, 1], 300) * 10 ** rng.uniform(-9, -1, 300)
    slopes = each(shrinkage_slope, np.c_[near, 3 * rng.normal(size=300)])
    assert not (np.abs(slopes - (near > 1)) > 0.05).any()
    assert np.isfinite(slopes[np.abs(near - 1) > 1e-4]).all()


def slope_with_zero_multipliers(P, x):
    G = np.eye(4)[:2] + 0.3
    answer = lambda q: nd.solve(nd.QuadraticProgram(P, q, G, G @ x)).x
    return jax.jvp(answer, (-P @ x,), (jnp.ones(4),))[1]


def test_constraints_with_zero_multipliers_leave_a_one_sided_derivative(rng):
    roots = rng.normal(size=(300, 6, 4))
    slopes = each(slope_with_zero_multipliers, roots.mT @ roots, rng.normal(size=(300, 4)))
    assert np.isfinite(slopes).all()


def homogeneous_rows(c, A, b):
    return nd.QuadraticProgram(None, c, A=A, b=b, bounds=(0, None)), np.zeros(12)


def test_constraints_whose_variables_start_and_stay_at_zero(rng):
    A = (rng.random((200, 6, 12)) < 0.25) * rng.uniform(-3, 3, (200, 6, 12))
    x = rng.random((200, 12)) * (rng.random((200, 12)) < 0.3)
    # The reduced costs are positive where x is zero, so x is a minimiser.
    c = np.einsum("kij,ki->kj", A, rng.normal(size=(200, 6))) + rng.random((200, 12)) * (x == 0)
    ends = solve_each(homogeneous_rows, c, A, np.einsum("kij,kj->ki", A, x))
    assert (ends.status == "solved").all()
    np.testing.assert_allclose(ends.objective, (c * x).sum(1), atol=1e-7)
