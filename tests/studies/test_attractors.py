"""Counting attractors: planted wells and curves must come back, in any units."""

import jax.numpy as jnp
import numpy as np
import pytest
from own_networks import descent, heavy_ball, uniform
from scipy.stats import binomtest

import neurodyn as nd
from neurodyn.batching import _starts

pytestmark = pytest.mark.slow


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


def _check_alike(moved, plain):
    assert moved.success.all() and same_partition(moved.attractor, plain.attractor)
    for a, b in set(zip(moved.attractor, plain.attractor, strict=True)):
        a, b = moved.attractors[a], plain.attractors[b]
        assert (a.share, a.isolated, a.kind) == (b.share, b.isolated, b.kind)
        assert a.predicted_rate == pytest.approx(b.predicted_rate, rel=1e-3)
    # Far from the origin a start has fewer digits to fall through, and its rate may go unmeasured.
    assert np.mean(np.abs(moved.rate / plain.rate - 1) < 0.02) > 0.95
    assert not (np.abs(moved.rate - plain.rate) > moved.rate_error + plain.rate_error).any()


@pytest.mark.parametrize("seed", range(6))
def test_planted_rings_and_wells(seed):
    rng = np.random.default_rng(seed)
    radii = np.cumsum(rng.uniform(0.3, 0.8, 3) * [seed % 2, 1, 1] + [0, 0.4, 0])
    ring, angle = rng.integers(3, size=120), rng.uniform(0, 2 * np.pi, 120)
    # Each start lies nearer to its own ring than any ridge does.
    size = np.abs(radii[ring] + rng.choice([-1, 1], 120) * rng.uniform(0.02, 0.06, 120))
    z = size[:, None] * np.stack([np.cos(angle), np.sin(angle) / np.sqrt(2)], 1)
    moved, plain = _disguised(planted, rng, z, radii)
    assert same_partition(plain.attractor, ring)
    assert sum(a.isolated for a in plain.attractors) == (radii[0] == 0)
    _check_alike(moved, plain)


@pytest.mark.parametrize("seed", range(6))
def test_planted_lines_and_lattices(seed):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.5, 2) * np.array([1, 2 * (seed % 2)])
    z = rng.uniform(-10, 10, (150, 2))
    moved, plain = _disguised(lattice, rng, z, weights)
    assert same_partition(plain.attractor, np.round(z / np.pi) @ [1, 10 * (seed % 2)])
    assert {a.isolated for a in plain.attractors} == {bool(seed % 2)}
    np.testing.assert_allclose([a.rate for a in plain.attractors], 2 * weights[0], rtol=0.02)
    _check_alike(moved, plain)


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
