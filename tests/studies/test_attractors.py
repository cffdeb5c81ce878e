"""Counting attractors: planted wells and curves must come back, in any units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_networks import descent, heavy_ball, towards_one, uniform
from scipy.stats import binomtest

import neurodyn as nd
from neurodyn.batching import _starts
from neurodyn.studies.attractors import Group, nearest_labels

pytestmark = pytest.mark.slow


@pytest.fixture(params=["float64", "float32"])
def double(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param == "float64"


def same_partition(a, b):
    pairs = set(zip(a.tolist(), b.tolist(), strict=True))
    return len(pairs) == len(set(a.tolist())) == len(set(b.tolist()))


@pytest.mark.parametrize(("centre", "half"), [(2020, 0.5), (0, 1e-4), (1e6, 0.5)])
def test_two_wells(centre, half):
    f = lambda x, centre, half: jnp.sum((((x - centre) / half) ** 2 - 1) ** 2)
    starts = centre + half * uniform(1)
    result = nd.study(descent(f, args=(float(centre), half)), starts)
    assert result.success.all() and same_partition(result.attractor, starts[:, 0] > centre)
    first, second = (line.split()[-1] for line in repr(result).splitlines()[3:5])
    assert first != second
    for a in result.attractors:
        interval = binomtest(a.count, 32).proportion_ci(method="wilson")
        np.testing.assert_allclose(a.share_interval, interval)


def close_wells(x, half, centre, unit):
    z = (x - centre) / unit
    return (z[0] ** 2 - half**2) ** 2 + z[1] ** 2


quadratic = lambda x, P, q: x @ P @ x / 2 - q @ x


def _wells_study(half, z, centre=0.0, unit=1.0, **options):
    problem = nd.Problem(close_wells, args=(half, centre, unit))
    return nd.study(nd.GradientProjection(problem, mu=unit**2), centre + unit * z, **options)


def _check_sides(result, half, z, centre=0.0, unit=1.0):
    """The flow keeps the sign of x₁, and ends at ±half."""
    assert result.success.all() and [a.kind for a in result.attractors] == ["minimum"] * 2
    wells = np.array([(a.x[0] - centre) / unit for a in result.attractors])
    np.testing.assert_allclose(wells[result.attractor], half * np.sign(z[:, 0]), rtol=0.1)
    assert [a.count for a in result.attractors] == np.bincount(result.attractor).tolist()


@pytest.mark.parametrize("half", [0.05, 0.02, 0.005])
def test_close_wells_get_their_own_starts_in_any_order_and_units(half, single):
    z, rng = uniform(2, count=200), np.random.default_rng(1)
    _check_sides(_wells_study(half, z), half, z)
    # One start is 1e-4 from the ridge, which is the error that a step may make.
    z[:, 0] += 1e-3 * np.sign(z[:, 0])
    for frame in ((0.0, 1.0), (0.0, 1e-3), (3.0, 1.0), (-0.2, 0.1)):
        _check_sides(_wells_study(half, z, *frame), half, z, *frame)
        z = rng.permutation(z)


def test_close_wells_get_their_own_starts_when_t1_cuts_the_runs_short(single):
    z = uniform(2, 0.1, 2, 200) * np.resize([1, -1, -1], 200)[:, None]
    result = _wells_study(0.02, z, t1=250.0)
    solved, wells = result.success, np.array([a.x[0] for a in result.attractors])
    assert solved.sum() > 50 and np.abs(result.x[:, 0]).min() > 0.025
    expected = 0.02 * np.sign(z[solved, 0])
    np.testing.assert_allclose(wells[result.attractor[solved]], expected, rtol=0.02)


@pytest.mark.parametrize("condition", [1e2, 1e3, 1e4])
def test_rounding_does_not_split_the_minimum_of_a_quadratic(condition, single):
    turn, z = np.array([[0.8, -0.6], [0.6, 0.8]]), uniform(2, count=200)
    P = turn @ np.diag([1, condition]) @ turn.T
    for centre, unit in ((0.3, 1.0), (100.0, 1.0), (0.01, 1e-3)):
        problem = nd.Problem(quadratic, args=(P, P @ np.full(2, centre)))
        result = nd.study(nd.GradientProjection(problem), centre + unit * z, diagnostics=False)
        assert len(result.attractors) == 1


@pytest.mark.parametrize("block", [7, 64])
def test_close_wells_get_their_own_starts_across_blocks(block, single, monkeypatch, tmp_path):
    """The first blocks reach only one well, and the study is broken off after one of them."""
    monkeypatch.setattr(_starts, "_BLOCK_ROWS", block)
    z = uniform(2, count=200)
    z, served = z[np.argsort(z[:, 0])], _starts.Starts.block
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(_starts.Starts, "block", lambda own, done: served(own, done // (not done)))
        _wells_study(0.02, z, checkpoint=tmp_path / "c")
    assert (tmp_path / "c").exists()
    _check_sides(_wells_study(0.02, z, checkpoint=tmp_path / "c"), 0.02, z)
    assert [a.count for a in _wells_study(0.02, z, keep=False).attractors] == [113, 87]


def test_stiff_wells_that_rounding_might_blur_together_stay_apart(single):
    turn, z = np.array([[0.8, -0.6], [0.6, 0.8]]), uniform(2, -7.5, 7.5, 200)
    args = (np.full(2, 1e3), np.ones(2), 1.0, 0.0, turn, np.array([1, 2e3]))
    z = z * [1, 0.1] + 0.1 * np.sign(np.sin(2 * z)) * [-1, 0]
    result = nd.study(descent(lattice, args=args), 1e3 + z @ turn, diagnostics=False)
    ends = np.round((result.x - 1e3) @ turn.T / np.pi) @ [1, 10]
    assert result.success.mean() > 0.9
    assert same_partition(result.attractor[result.success], ends[result.success])


def test_a_field_with_no_derivative_still_has_its_attractor():
    field = lambda t, g: -jax.pure_callback(np.copy, g, g, vmap_method="broadcast_all")
    result = nd.study(towards_one(field), uniform(1, count=4), diagnostics=False)
    assert [(a.kind, a.count) for a in result.attractors] == [("minimum", 4)]


def test_an_end_goes_to_the_nearest_point_and_never_to_a_set():
    rng, unit = np.random.default_rng(0), np.array([1e-6, 1e3])
    places, ends = rng.normal(size=(9, 2)), rng.normal(size=(300, 2))
    groups = [Group(None, unit * place, 0.0, "minimum", unit, 0.0) for place in places]
    groups[8].spread, first = True, rng.integers(-1, 9, 300)
    nearest = np.linalg.norm(ends[:, None] - places[:8], axis=2).argmin(1)
    expected = np.where((first == -1) | (first == 8), first, nearest)
    assert (nearest_labels(groups, first, unit * ends) == expected).all()


four_wells = lambda x, centre, weights: weights @ ((x - centre) ** 2 - 1) ** 2


@pytest.mark.parametrize("centre", [0.0, 100.0, 1000.0])
@pytest.mark.parametrize("stiffness", [0.01, 1.0, 1000.0])
def test_a_slow_start_by_a_saddle_leaves_it(centre, stiffness, single):
    """Each entry keeps its side of the centre. The first start is the slowest at 1,000."""
    rng = np.random.default_rng(0)
    aside = 10 ** rng.uniform(-2.3, -1, 100) * rng.choice([-1, 1], 100)
    z = np.c_[aside, 1 + 10 ** rng.uniform(-4, 0, 100) * rng.choice([-0.9, 1], 100)]
    z[0] = 0.0147, 1.0138
    network = descent(four_wells, args=(centre, np.array([1, stiffness])))
    for solver in (None, nd.Rodas4()):
        result = nd.study(network, centre + z, solver=solver)
        assert [a.kind for a in result.attractors] == ["minimum"] * 2
        np.testing.assert_allclose(result.x - centre, np.sign(z), atol=0.05)


def test_a_start_on_a_saddles_stable_manifold_stays(single):
    starts = 1000 + np.c_[np.zeros(100), np.linspace(0.1, 2, 100)]
    result = nd.study(descent(four_wells, args=(1000.0, np.ones(2))), starts)
    assert [(a.kind, a.count) for a in result.attractors] == [("saddle", 100)]


def test_separate_flat_minima():
    starts = uniform(2, -7.5, 7.5, 500)
    result = nd.study(descent(lambda x: jnp.sum(jnp.sin(x) ** 4)), starts)
    assert len(result.attractors) == 25 and all(a.isolated for a in result.attractors)
    assert same_partition(result.attractor, np.round(starts / np.pi) @ [1, 5])


circles = lambda x: ((x @ x - 1) * (x @ x - 4)) ** 2 / 20


@pytest.mark.parametrize("count", [10, 300])
def test_two_circles_at_one_value(count):
    starts = uniform(2, count=count)
    result = nd.study(descent(circles), starts)
    assert same_partition(result.attractor, (starts**2).sum(1) > 2.5)
    assert not any(a.isolated for a in result.attractors)
    np.testing.assert_allclose(sorted(a.rate for a in result.attractors), [3.6, 14.4], rtol=0.01)


def ellipses(x, squash):
    s = x[0] ** 2 + (squash * x[1]) ** 2
    return ((s - 1) * (s - 4)) ** 2 / (1 + s) ** 3


@pytest.mark.parametrize("squash", [30.0, 100.0])
def test_thin_ellipses_are_whole_and_a_gradient_flow_does_not_orbit(squash):
    """Starts fall onto the long sides, and a line between those does not fall onto a tip."""
    starts = uniform(2, count=210)[60:] / [1, squash]
    result = nd.study(descent(ellipses, args=(squash,)), starts)
    assert result.success.all()
    assert same_partition(result.attractor, ((result.x * [1, squash]) ** 2).sum(1) > 2.5)


def test_a_narrow_ridge_that_one_line_found_is_not_stepped_over_by_the_next():
    ridge = lambda x: 1e-4 * jnp.maximum(1 - (100 * x[0]) ** 2, 0) ** 3
    f = lambda x: ridge(x) + jnp.maximum(x[0] ** 2 - 4, 0) ** 3 + x[1] ** 2
    starts = uniform(2, count=60)
    assert same_partition(nd.study(descent(f), starts).attractor, starts[:, 0] > 0)


def test_pieces_that_a_later_block_joins_become_one(monkeypatch, tmp_path):
    """The first block lies at two ends of a diameter, whose line crosses the inner circle."""
    monkeypatch.setattr(_starts, "_BLOCK_ROWS", 2)
    angles = np.array([0, 4, 1, 3, 2, 6, 5, 7]) * np.pi / 4
    starts = 2.1 * np.stack([np.cos(angles), np.sin(angles)], 1)
    for _ in range(2):
        result = nd.study(descent(circles), starts, checkpoint=tmp_path / "c")
        assert [a.count for a in result.attractors] == [8] and not result.attractor.any()


def test_a_ball_that_crosses_a_maximum_has_not_settled_there():
    network = heavy_ball(lambda x: jnp.sum((x**2 - 1) ** 2) / 4, 0.1)
    result = nd.study(network, uniform(1, 1.5, 2.5, 300))
    np.testing.assert_allclose(sorted(a.x[0] for a in result.attractors), [-1, 1], atol=1e-5)
    assert result.decays == {"exponential": 300}


def planted(x, centre, unit, height, offset, turn, radii):
    """Minima at f = 0 on rings about a point. A radius of 0 plants a well there."""
    z = turn @ ((x - centre) / unit)
    s = z[0] ** 2 + 2 * z[1] ** 2
    rings = jnp.prod(jnp.tanh(s - radii[1:] ** 2) ** 2)
    middle = jnp.where(radii[0] > 0, jnp.tanh(s - radii[0] ** 2) ** 2, jnp.tanh(s))
    return offset + height * middle * rings * (1 + s / 4)


def lattice(x, centre, unit, height, offset, turn, weights):
    """Wells where both weights are positive, and parallel lines where one is 0."""
    return offset + height * weights @ jnp.sin(turn @ ((x - centre) / unit)) ** 2


def _disguised(f, rng, z, *args):
    """A study in other units, with the gain that makes it the same flow; and the plain one."""
    angle = rng.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    unit, height = 10 ** rng.uniform(-6, 6, 2), 10 ** rng.uniform(-6, 6)
    moved = (unit * rng.uniform(-1e3, 1e3, 2), unit, height, height * rng.uniform(-100, 100))
    for centre, unit, height, offset in (moved, (np.zeros(2), np.ones(2), 1.0, 0.0)):
        problem = nd.Problem(f, args=(centre, unit, height, offset, turn, *args))
        network = nd.GradientProjection(problem, mu=unit**2 / height)
        yield nd.study(network, centre + unit * (z @ turn))


def _check_alike(moved, plain, double):
    solved = moved.success
    assert plain.success.all() and solved.mean() >= (1 if double else 0.98)
    assert same_partition(moved.attractor[solved], plain.attractor[solved])
    for a, b in set(zip(moved.attractor[solved], plain.attractor[solved], strict=True)):
        a, b = moved.attractors[a], plain.attractors[b]
        assert (a.isolated, a.kind) == (b.isolated, b.kind)
        assert 0 <= b.count - a.count <= (~solved).sum()
        assert a.predicted_rate == pytest.approx(b.predicted_rate, rel=1e-3 if double else 0.05)
    # Far from the origin a start has fewer digits to fall through, and its rate may go unmeasured.
    assert not double or np.mean(np.abs(moved.rate / plain.rate - 1) < 0.02) > 0.95
    differ = np.abs(moved.rate - plain.rate) > moved.rate_error + plain.rate_error
    assert differ.mean() <= (0 if double else 0.1)


def _around_rings(rng, seed):
    radii = np.cumsum(rng.uniform(0.3, 0.8, 3) * [seed % 2, 1, 1] + [0, 0.4, 0])
    ring, angle = rng.integers(3, size=120), rng.uniform(0, 2 * np.pi, 120)
    # Each start lies nearer to its own ring than any ridge does.
    size = np.abs(radii[ring] + rng.choice([-1, 1], 120) * rng.uniform(0.02, 0.06, 120))
    z = size[:, None] * np.stack([np.cos(angle), np.sin(angle) / np.sqrt(2)], 1)
    return radii, ring, z


@pytest.mark.parametrize("seed", range(6))
def test_planted_rings_and_wells(seed, double):
    radii, ring, z = _around_rings(rng := np.random.default_rng(seed), seed)
    moved, plain = _disguised(planted, rng, z, radii)
    assert same_partition(plain.attractor, ring)
    assert sum(a.isolated for a in plain.attractors) == (radii[0] == 0)
    _check_alike(moved, plain, double)


@pytest.mark.parametrize("seed", [6, 8, 15, 18])
def test_rings_stay_whole_and_apart_where_float32_has_few_digits_left(seed, single):
    radii, _, z = _around_rings(rng := np.random.default_rng(seed), seed)
    result = next(_disguised(planted, rng, z, radii))
    centre, unit, _, _, turn, _ = result.network.problem.args
    ends = (result.x[result.success] - centre) / unit @ turn.T
    ring = np.abs(np.sqrt(ends**2 @ np.array([1, 2]))[:, None] - radii).argmin(1)
    assert result.success.mean() > 0.9 and same_partition(result.attractor[result.success], ring)


@pytest.mark.parametrize("seed", range(6))
def test_planted_lines_and_lattices(seed, double):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2) * np.array([1, 2 * (seed % 2)])
    z = rng.uniform(-10, 10, (150, 2))
    moved, plain = _disguised(lattice, rng, z, weights)
    assert same_partition(plain.attractor, np.round(z / np.pi) @ [1, 10 * (seed % 2)])
    assert {a.isolated for a in plain.attractors} == {bool(seed % 2)}
    off = np.abs(np.array([a.rate for a in plain.attractors]) / (2 * weights[0]) - 1)
    assert (off < 0.02).all() if double else np.mean(off < 0.05) > 0.5
    assert not (np.abs(np.r_[moved.rate, plain.rate] / (2 * weights[0]) - 1) > 0.2).any()
    _check_alike(moved, plain, double)


ring = dict(objective=lambda x: x[2] ** 2, eq=lambda x: x @ x - 1)
face = dict(objective=lambda x: x[2] + 0 * x[0], bounds=(-1, 1))
valley = dict(objective=lambda x: jnp.abs(x[0]) + jnp.abs(x[1] - x[2]))


@pytest.mark.sample(3)
@pytest.mark.parametrize(
    ("network", "problem"),
    [
        (nd.AugmentedLagrangian, ring),
        (nd.GradientProjection, ring),
        (nd.ProjectionNetwork, face),
        (nd.FeasibleProjection, ring),
        (nd.SubgradientInclusion, valley),
    ],
)
def test_a_connected_set_is_one_attractor(network, problem):
    starts = uniform(3)
    if network is nd.FeasibleProjection:
        starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    result = nd.study(network(nd.Problem(**problem)), starts)
    assert [(a.count, a.isolated) for a in result.attractors] == [(32, False)]
