"""What a Lyapunov check must see beyond dV/dt: jumps, hidden slopes, and a V that shows nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_networks import descent, heavy_ball, towards_one, uniform

import neurodyn as nd

pytestmark = pytest.mark.slow

network = descent(lambda x: (x[0] ** 2 + 10 * x[1] ** 2) / 2)
check = lambda V, **options: nd.check_lyapunov(network, uniform(2), V, 5.0, **options)
jump = lambda size: lambda t, x: x @ x + jnp.where(x @ x < 0.5, size, 0)


@pytest.mark.parametrize("options", [dict(samples=0), dict(search=True)])
def test_a_jump_fails(options):
    report = check(jump(10.0), **options)
    assert not report.holds and "V rises by 10 " in repr(report)
    assert report.counterexample @ report.counterexample == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    "candidate",
    [
        jump(0.01),
        lambda t, x: -jnp.floor(x @ x),
        lambda t, x: -jax.lax.stop_gradient(x @ x),
        lambda t, x: x @ x + 10 * jax.nn.sigmoid(1e7 * (0.5 - x @ x)),
        lambda t, x: x @ x + jnp.where(t > 1, 5, 0),
    ],
)
def test_a_rise_that_autodiff_misses_fails(candidate):
    assert "fails: V rises" in repr(check(candidate))


def test_a_study_sees_a_jump_in_the_network_s_own_energy():
    own = towards_one(lambda t, g: -g, lambda g: jump(10.0)(0, g))
    assert "V rises by 10 " in repr(nd.study(own, uniform(2)))


@pytest.mark.parametrize(
    "candidate",
    [
        lambda t, x: 1.0,
        lambda t, x: -t,
        lambda t, x: x[0] ** 2,
        lambda t, x: -1 / (x @ x),
        lambda t, x: jnp.abs(x[0] * x[1]),
    ],
)
def test_a_candidate_that_shows_nothing(candidate):
    report = check(candidate)
    assert report.strict_minimum is False and "no strict minimum at the equilibrium" in repr(report)


@pytest.mark.parametrize(
    "candidate",
    [
        None,
        jump(-10.0),
        lambda t, x: jnp.sum(jnp.abs(x)),
        lambda t, x: x[0] ** 2 + x[1] ** 4,
        lambda t, x: (1e6 + x @ x) - 1e6 + 1e-7 * x[1] ** 2,
    ],
)
def test_a_sound_candidate_holds_with_a_strict_minimum(candidate):
    report = check(candidate)
    assert report.holds and report.strict_minimum and not report.inconclusive


program = nd.QuadraticProgram(np.diag([1, 3, 2]), [1, -4, 1], [0, 1, 0], 0.8, np.ones(3), 1)


@pytest.mark.sample(2)
@pytest.mark.parametrize(
    "kind",
    [
        nd.GradientProjection,
        nd.ComplementarityNewton,
        nd.SubgradientInclusion,
    ],
)
def test_energies_with_a_weight_or_a_smoothing_have_a_strict_minimum(kind):
    starts = uniform(3, count=8)
    starts[:, 2] = 1 - starts[:, :2].sum(1)
    assert nd.check_lyapunov(kind(program), starts, samples=100).strict_minimum


def test_an_energy_that_is_level_along_a_curve_of_minimisers_has_none():
    example = nd.examples.load("trig-box")
    report = nd.check_lyapunov(example.network, example.starts(0, 8), samples=100)
    assert report.holds and report.strict_minimum is False


def test_a_state_that_starts_where_it_ends_is_still_looked_along():
    ball = heavy_ball(lambda x: x @ x, 1.0)
    assert nd.check_lyapunov(ball, uniform(2)).strict_minimum
    blind = nd.check_lyapunov(ball, uniform(2), lambda t, state: state["x"] @ state["x"])
    assert blind.strict_minimum is False


def test_a_check_that_left_out_most_states_says_so_first():
    class _Shy(nd.GradientProjection):
        def lyapunov_applies(self, t, state, equilibrium=None):
            return state[0] > 1.9

    shy = _Shy(network.problem)
    starts = np.append(uniform(2), [[2.0, 2.0]], axis=0)
    for report in (nd.check_lyapunov(shy, starts, t1=5.0), nd.study(shy, starts, 5.0).lyapunov):
        assert report.inconclusive and report.checked
        assert repr(report).startswith("Inconclusive") and "holds" not in repr(report)
