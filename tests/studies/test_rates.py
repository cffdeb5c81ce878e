"""Rates and kinds of decay. The truths are eigenvalues and closed-form solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_networks import MODES, draw
from own_networks import descent, heavy_ball, towards_one, uniform

import neurodyn as nd
from neurodyn.studies.rates import DECAYS, SpeedHistory, fit_rate
from neurodyn.studies.rates._level_crossings import add_sample, no_crossings

pytestmark = pytest.mark.slow

stiff_bowl = lambda x: (x[0] ** 2 + 10 * x[1] ** 2) / 2
swinging = nd.Problem(lambda x: 0.1 * x @ x, eq=lambda x: x - 1)
# Its derivative is (x² + 1e-5)(x + 3).
passage = lambda x: jnp.sum(x**4 / 4 + x**3 + 1e-5 * (x**2 / 2 + 3 * x))

RATES = {
    "fast primal-dual swing": (
        nd.AugmentedLagrangian(swinging, rho=0.2, gain=100.0),
        uniform(1),
        0.2,
    ),
    "light friction": (heavy_ball(lambda x: 50 * x @ x, 0.4), uniform(1), 0.2),
    "heavy ball": (heavy_ball(lambda x: 5 * jnp.sum((x - 1) ** 2), 1.0), uniform(2), 0.5),
    "years": (descent(lambda x: jnp.sum(((x - 2020) ** 2 - 0.25) ** 2)), uniform(1, 2019, 2021), 2),
    "far": (descent(lambda x: jnp.sum((x - 1e6) ** 2) / 2), uniform(2) + 1e6, 1),
    "tiny": (descent(lambda x: x @ x / 2), 1e-9 * uniform(2), 1),
    "slow passage": (descent(passage), uniform(1, 0.1, 2), 9),
    "slow mode": (descent(lambda x: (x[0] ** 2 + 1e-7 * x[1] ** 2) / 2), uniform(2), 1e-7),
}


@pytest.mark.parametrize("name", RATES)
def test_rate(name):
    network, starts, truth = RATES[name]
    result = nd.study(network, starts)
    assert result.success.all() and result.decays == {"exponential": len(starts)}
    np.testing.assert_allclose(result.rate, truth, rtol=0.05)
    np.testing.assert_allclose(result.predicted_rate, truth, rtol=1e-3)
    assert np.mean(np.abs(result.rate - truth) <= result.rate_error) >= 0.9
    assert "disagree" not in repr(result)


def _studies(sizes, networks, t1=None):
    """For each mode, the shares by which the rates are off, and by which they claim to be."""
    rng, found = np.random.default_rng(5), {mode: [] for mode in MODES}
    for size in sizes:
        for mode in MODES * networks:
            network, rate, starts = draw(rng, size, mode, 8)
            result = nd.study(network, starts, t1 and t1 / rate)
            found[mode].append([np.abs(result.rate / rate - 1), result.rate_error / rate])
    return {mode: np.concatenate(parts, axis=1) for mode, parts in found.items()}


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    ("sizes", "networks", "t1"),
    [
        ((2, 5), 16, None),
        ((3, 4, 6, 7, 8), 12, None),
        ((2, 4, 8), 20, 25),
    ],
)
def test_random_linear_networks(sizes, networks, t1):
    found = _studies(sizes, networks, t1)
    close = [off < (0.1 if mode == "repeated" else 0.05) for mode, (off, _) in found.items()]
    off, claimed = np.concatenate(list(found.values()), axis=1)
    assert np.mean(close) >= 0.95 and np.mean(off > 0.2) < 0.01
    assert np.mean(off <= claimed) >= 0.9 and np.nanmedian(claimed) < 0.05


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    ("sizes", "networks", "t1"), [((2, 5), 16, None), ((3, 8), 12, None), ((2, 4), 20, 25)]
)
def test_random_linear_networks_in_float32(sizes, networks, t1):
    """Rounding leaves half the fall, so fewer starts get a rate. Those that do must be right."""
    with jax.enable_x64(False):
        found = _studies(sizes, networks, t1)
    off, claimed = np.concatenate(list(found.values()), axis=1)
    measured = np.isfinite(off)
    assert measured.mean() > 0.6 and np.mean(off[measured] > 0.2) < 0.01 and not (off > 0.35).any()
    assert np.mean((off <= claimed)[measured]) >= 0.9


def test_a_slow_mode_that_rounding_hides_leaves_no_rate_of_a_faster_one():
    """From x₁ = 0.003 the mode with the rate 1 is under the other until float32 runs out."""
    f = lambda x: ((x[0] + x[1] - 6) ** 2 + 2 * (x[0] - x[1]) ** 2) / 4
    slow = np.geomspace(3e-3, 1, 32)[:, None]
    with jax.enable_x64(False):
        result = nd.study(descent(f), 3 + slow + np.array([1, -1]))
    assert np.isfinite(result.rate[-1]) and not (np.abs(result.rate - 1) > 0.25).any()


power = lambda p: lambda t, g: -jnp.sign(g) * jnp.abs(g) ** p


@pytest.mark.parametrize(
    ("field", "decay"),
    [
        (power(0.5), "finite time"),
        (power(0.2), "finite time"),
        (power(0.9), "finite time"),
        (lambda t, g: -jnp.sign(g), "finite time"),
        (lambda t, g: -g / (g**2 + 1e-14) ** 0.25, "finite time"),
        (lambda t, g: -((1 + t) ** 2) * g, "faster than exponential"),
        (lambda t, g: -(1 + t) * g, "faster than exponential"),
        (lambda t, g: -3 * g / (1 + t), "slower than exponential"),
        (lambda t, g: -g / jnp.sqrt(1 + t), "slower than exponential"),
        (power(3), "slower than exponential"),
    ],
)
def test_kind_of_decay(field, decay):
    result = nd.study(towards_one(field), uniform(1))
    assert result.decays == {decay: 32} and np.isnan(result.rate).all()
    assert np.isnan(result.predicted_rate).all() and decay in repr(result)


def test_a_claim_of_finite_time_does_not_outvote_the_trajectory():
    class _Boastful(nd.GradientProjection):
        def predicted_rate(self, t, start, end):
            return jnp.array(jnp.inf)

    result = nd.study(_Boastful(nd.Problem(stiff_bowl)), uniform(2))
    assert result.decays == {"exponential": 32} and "disagree for 32 starts" in repr(result)


def test_the_summary_gives_the_rate_of_unfinished_starts():
    result = nd.study(
        descent(stiff_bowl), lambda key, n: uniform(2, 1, 2, n), 8.0, count=9, keep=False
    )
    assert "9 unfinished starts were converging at the rate 1," in repr(result)


def test_starts_that_miss_the_slowest_mode_disagree_with_theory():
    result = nd.study(descent(stiff_bowl), uniform(2) * (np.arange(32) % 4 > 0)[:, None] + [0, 3])
    assert "disagree for 8 starts, such as 10 against 1." in repr(result)
    np.testing.assert_allclose(result.attractors[0].rate_spread, (1, 10), rtol=0.01)


def test_a_fall_too_short_to_judge_is_not_measured():
    result = nd.study(descent(stiff_bowl), uniform(2, 1, 2), 0.4)
    assert result.decays == {"not measured": 32} and np.isnan(result.rate_error).all()


def test_the_summary_says_why_it_has_no_rate_and_where_a_far_point_is():
    result = nd.study(descent(moved_bowl, args=(1e9 + 1,)), uniform(2) + 1e9, tol=1e-3)
    assert "was not measured for" in repr(result) and "(1000000001, 1000000001)" in repr(result)


def test_single_precision():
    with jax.enable_x64(False):
        plain = nd.study(descent(stiff_bowl), uniform(2))
        swung = nd.study(heavy_ball(lambda x: 5 * jnp.sum((x - 1) ** 2), 1.0), uniform(2))
    for result, truth in ((plain, 1), (swung, 0.5)):
        off = np.abs(result.rate / truth - 1)
        assert np.mean(off < 0.1) > 0.85 and not (off > 0.2).any()


moved_bowl = lambda x, centre: jnp.sum((x - centre) ** 2) / 2


@pytest.mark.parametrize(("double", "centres"), [(False, (0, 10, 100)), (True, (1e6, 1e8))])
def test_a_fall_that_rounding_cuts_short_gives_a_true_rate_or_none(double, centres):
    """Under a friction of 2 the ball's rate is half the friction; near 2 one swing is the fall."""
    results, truths = [], []
    with jax.enable_x64(double):
        for centre in map(float, centres):
            starts = uniform(2) + centre
            results.append(nd.study(descent(moved_bowl, args=(centre,)), starts))
            truths.append(1.0)
            for friction in (2.0, 1.9, 1.8, 1.6, 1.4, 1.0, 0.1):
                ball = heavy_ball(moved_bowl, friction, args=(centre,))
                results.append(nd.study(ball, starts, max_steps=4_000))
                truths.append(friction / 2)
    rate, error, decay = (
        np.array([getattr(result, name) for result in results])
        for name in ("rate", "rate_error", "decay")
    )
    off, measured = np.abs(rate - np.array(truths)[:, None]), np.isfinite(rate)
    assert measured[0].mean() > 0.9 and np.mean((off <= error)[measured]) >= 0.9
    assert np.mean(off > 0.2 * np.array(truths)[:, None]) < 0.01
    assert np.isin(decay, ["exponential", "not measured"]).mean() > 0.99


def test_a_gain_that_swings_has_no_predicted_rate():
    result = nd.study(towards_one(lambda t, g: -(1 + 0.9 * jnp.sin(5 * t)) * g), uniform(1))
    np.testing.assert_allclose(result.rate, 1, rtol=0.05)
    assert np.isnan(result.predicted_rate).mean() > 0.9


def test_an_orbit_stops_early_and_a_slow_run_does_not():
    orbit = nd.study(heavy_ball(lambda x: x @ x / 2, 1e-12), uniform(1, count=20))
    assert orbit.statuses == {"orbiting": 20} and orbit.steps.max() < 4_000
    assert "orbits" in repr(orbit) and not orbit.attractors
    slow = nd.study(heavy_ball(lambda x: x @ x / 2, 0.02), uniform(1, count=20))
    assert slow.success.all()
    np.testing.assert_allclose(slow.rate, 0.01, rtol=0.05)


def test_compare_has_the_budget_of_a_study():
    problem = nd.Problem(lambda x: (x[0] ** 2 + 0.2 * x[1] ** 2) / 2, eq=lambda x: 5 * x[1] - 1)
    (entry,) = nd.compare([nd.Lagrange(problem)], [1.0, 2.0]).entries
    assert entry.status == "solved"
    np.testing.assert_allclose(entry.x, [0, 0.2], atol=1e-5)


def test_a_change_between_close_modes_is_not_a_slower_decay():
    """Each row is the speed of two modes with the rates 1 and 1.9, cut off at its own time."""

    def decay(t1, slow):
        square = lambda t: (slow * jnp.exp(-t) + jnp.exp(-1.9 * t)) ** 2
        step = lambda c, t: (add_sample(c, t, square(t) / square(c.t), jnp.array(True)), None)
        crossings = jax.lax.scan(step, no_crossings(), jnp.linspace(0, t1, 100))[0]
        no, zero = jnp.array(False), jnp.zeros(())
        history = SpeedHistory(
            crossings=crossings,
            speed=square(t1) ** 0.5,
            noise=zero,
            stopped=no,
            distance_after=zero,
        )
        return fit_rate(history, no)[0].decay

    rng = np.random.default_rng(0)
    found = jax.jit(jax.vmap(decay))(rng.uniform(2, 14, 500), 10 ** rng.uniform(-2, 0, 500))
    assert {DECAYS[kind] for kind in found.tolist()} == {"exponential", "not measured"}
