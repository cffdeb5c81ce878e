"""Plain ODEs: their equilibria, stability, rates of growth, and the rest of the library."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from legibility import faults
from numpy.testing import assert_allclose, assert_array_equal
from own_networks import heavy_ball

import neurodyn as nd

STARTS = np.random.default_rng(0).uniform(-2, 2, (64, 2))
W = np.array([[0.0, 1], [1, 0]])
# The stable states of ẏ = −y + W tanh 2y are ±(a, a), where a = tanh 2a.
A = scipy.optimize.brentq(lambda a: a - np.tanh(2 * a), 0.5, 2)


def hopfield(t, y, args):
    return -y + args["W"] @ jnp.tanh(args["gain"] * y)


def hopfield_energy(t, y):
    v = jnp.tanh(2 * y)
    return -v @ W @ v / 2 + jnp.sum(y * v - jnp.log(jnp.cosh(2 * y)) / 2)


def linear(t, y, matrix):
    return matrix @ y


HOPFIELD = nd.System(hopfield, dict(W=W, gain=2.0), hopfield_energy)


@pytest.fixture(scope="module")
def memories():
    """The last start lies on the stable manifold of the saddle."""
    return nd.study(HOPFIELD, np.r_[STARTS, [[1.0, -1.0]]], backend="native")


def test_a_hopfield_network_has_two_memories_and_a_saddle(memories):
    assert [a.kind for a in memories.attractors] == ["stable", "stable", "saddle"]
    assert_allclose(memories.x[:-1], A * np.sign(STARTS.sum(1))[:, None] * [1, 1], atol=1e-6)
    assert memories.success.all() and memories.lyapunov.holds and memories.lyapunov.checked
    slowest = 1 - 2 * (1 - A**2)
    for attractor in memories.attractors[:2]:
        assert_allclose([attractor.rate, attractor.predicted_rate], slowest, rtol=0.02)
    speeds = jax.vmap(lambda y: jnp.abs(HOPFIELD(0.0, y)).max())(memories.x)
    assert_allclose(memories.kkt_residual, speeds, atol=1e-15)
    assert "objective" not in str(memories) and "violation" not in str(memories)


@pytest.mark.slow
def test_its_study_is_drawn_and_saved(memories, tmp_path):
    memories.save(tmp_path / "study")
    loaded = nd.Study.load(tmp_path / "study")
    assert str(loaded) == str(memories)
    assert_array_equal(loaded.to_pandas().growth_rate, memories.growth_rate)
    assert not faults(nd.plot.study(loaded))
    key = nd.plot.phase(HOPFIELD, (-2, 2)).get_legend().get_texts()
    assert {"stable", "saddle"} <= {text.get_text() for text in key}


@pytest.mark.parametrize(
    ("matrix", "kind"),
    [
        ([[-1, 50], [0, -1e-4]], "stable"),
        ([[-0.01, 5], [-5, -0.01]], "stable"),
        ([[1, 0], [0, -2]], "saddle"),
        ([[0.1, 5], [-5, 0.1]], "unstable"),
        ([[1, -2], [1, -1]], "neutral"),
    ],
)
def test_the_kind_is_that_of_the_eigenvalues(matrix, kind):
    result = nd.study(nd.System(linear, np.array(matrix, float)), np.zeros((4, 2)))
    assert result.success.all() and result.kind.tolist() == [kind] * 4


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_a_point_that_attracts_from_one_side_is_not_called_stable(double):
    """Every start here falls to the double root at `origin`, which repels on its other side."""
    field = lambda t, y, args: -((y - args[0]) ** 2) / args[1]
    with jax.enable_x64(double):
        for origin, unit in (0.0, 1.0), (3.0, 1.0), (0.0, 1e-6):
            starts = origin + unit * np.array([[0.5], [1], [2], [0]])
            result = nd.study(nd.System(field, (origin, unit)), starts, diagnostics=False)
            assert result.success.any() and set(result.kind[result.success]) == {"neutral"}


@pytest.mark.parametrize(("double", "unit"), [(True, 1e-9), (False, 1e-4)])
def test_each_state_has_its_own_unit(double, unit):
    wells = lambda t, y, a: jnp.array([a[1] * (y[0] - y[0] ** 3 / a[0] ** 2), -2 * y[1]])
    starts = STARTS[:16] * [unit, 1]
    with jax.enable_x64(double):
        result = nd.study(nd.System(wells, (unit, 1.0)), starts, 40.0)
        assert [attractor.kind for attractor in result.attractors] == ["stable", "stable"]
        assert_allclose(result.x[:, 0] / unit, np.sign(starts[:, 0]), rtol=1e-3)
        # The small state is still on its way when the large one has come to rest.
        assert not nd.study(nd.System(wells, (unit, 1e-3)), starts, 40.0).success.any()


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_a_start_on_a_degenerate_equilibrium(double):
    field = lambda t, y, a: jnp.array([a * y[0] ** 3, -y[1]])
    with jax.enable_x64(double):
        for a in 1.0, -1.0, 0.0:
            (point,) = nd.study(nd.System(field, a), np.zeros((1, 2)), diagnostics=False).attractors
            assert point.kind == "neutral" and point.isolated == (a != 0)


def test_a_run_that_leaves_gets_its_rate_of_growth():
    run = lambda matrix, **options: nd.study(
        nd.System(linear, np.array(matrix, float)), STARTS[:4], **options
    )
    saddle = run([[0.5, 3], [0, -2]])
    assert set(saddle.status) == {"diverged"} and "rate of growth 0.5" in str(saddle)
    assert_allclose([saddle.growth_rate, -saddle.rate], 0.5, rtol=0.02)
    spiral = run([[0.01, 20], [-5, 0.01]])
    assert set(spiral.status) == {"growing"} and "max_steps" not in str(spiral)
    assert_allclose([spiral.growth_rate, -spiral.rate], 0.01, rtol=0.02)


@pytest.mark.slow
def test_a_limit_cycle_is_not_solved():
    van_der_pol = lambda t, y, args: [y[1], 0.4 * (1 - y[0] ** 2) * y[1] - y[0]]
    result = nd.study(van_der_pol, 1e-6 * STARTS[:4])
    assert set(result.status) == {"orbiting"} and not result.attractors
    assert result.lyapunov is None and "AugmentedLagrangian" not in str(result)
    assert_allclose(result.growth_rate, 0.2, rtol=0.02)


@pytest.mark.slow
def test_a_field_that_vanishes_for_an_instant_is_not_at_rest():
    forced = lambda t, y, args: jnp.sin(t) * jnp.ones_like(y) - args * y
    assert not nd.study(nd.System(forced, 0.0), STARTS[:4], np.pi).success.any()
    assert not nd.study(nd.System(forced, 1.0), 0 * STARTS[:4], max_steps=500).success.any()
    fading = nd.study(lambda t, y, args: jnp.exp(-t) - 2 * y, STARTS[:4])
    assert fading.success.all() and np.abs(fading.x).max() < 1e-5


@pytest.mark.slow
def test_frozen_eigenvalues_do_not_make_a_point_stable():
    """Markus and Yamabe's matrix always has Re λ = −1/4, and a solution that grows as exp(t/2)."""

    def field(t, y, args):
        v = jnp.array([jnp.cos(t), -jnp.sin(t)])
        return jnp.array([y[1], -y[0]]) - y + 1.5 * v * (v @ y)

    (origin,) = nd.study(field, np.zeros((4, 2)), 5.0).attractors
    assert origin.kind == "unknown" and np.isnan(origin.predicted_rate)


def test_simulate_takes_a_field_and_differentiates_by_args():
    ts = np.array([0.5, 1.0])
    assert_allclose(nd.simulate(lambda t, y, args: -t * y, 2.0, ts).x, 2 * np.exp(-(ts**2) / 2))
    end = lambda k: nd.simulate(nd.System(lambda t, y, a: -a[0] * y ** a[1], (k, 1)), 2.0, ts).x[1]
    assert_allclose(jax.grad(end)(3.0), -2 * np.exp(-3), rtol=1e-6)


@pytest.mark.slow
def test_a_sweep_crosses_a_bifurcation():
    system = nd.System(lambda t, y, args: args["mu"] * y, dict(mu=-1.0))
    table = nd.sweep(system, STARTS[:8], dict(mu=[-2, -1, 0.5]), 20.0).to_pandas()
    assert table.status.tolist() == ["solved", "solved", "growing"]
    assert_allclose(table.rate, [2, 1, -0.5], rtol=0.02)
    assert_allclose(table.settling_time[:2], np.log(1e6) / np.array([2, 1]), rtol=0.01)


class Leak(eqx.Module):
    rate: jax.Array

    def __call__(self, t, y, args):
        return -self.rate * y


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "name"),
    [(nd.System(lambda t, y, k: -k * y, 1.0), "args"), (Leak(jnp.array(1.0)), "field.rate")],
    ids=["args", "module"],
)
def test_tune_finds_the_parameter(system, name, tmp_path):
    """From 1, y(1) = exp(−k) is 0.1 at k = ln 10."""
    loss = lambda network, y: jnp.sum((y - 0.1) ** 2)
    tuned = nd.tune(system, np.ones((2, 1)), 1.0, loss=loss)
    assert_allclose(tuned.gains[name], np.log(10), rtol=0.01)
    tuned.save(tmp_path / "gains")
    assert_allclose(nd.load_gains(tmp_path / "gains", system)(0.0, 1.0), -np.log(10), rtol=0.01)


@pytest.mark.slow
def test_its_energy_is_checked_and_proved():
    squares = lambda t, y: y @ y
    spiral, shear = np.array([[-1.0, 3], [-3, -1]]), np.array([[-1.0, 9], [0, -1]])
    for matrix, falls in (spiral, True), (shear, False):
        system = nd.System(linear, matrix, squares)
        assert nd.check_lyapunov(system, STARTS[:8], t1=5.0).holds == falls
        assert (
            nd.prove_lyapunov(system, ([-1, -1], [1, 1]), equilibrium=np.zeros(2)).proved == falls
        )
    bare = lambda t, y, args: spiral @ y
    assert nd.check_lyapunov(bare, STARTS[:8], t1=5.0, candidate=squares).holds
    assert nd.prove_lyapunov(
        nd.System(linear, shear), ([-1, -1], [1, 1]), equilibrium=np.zeros(2)
    ).proved


@pytest.mark.slow
def test_the_command(command, tmp_path):
    (tmp_path / "wells.py").write_text(
        "field = lambda t, y, args: args['a'] * y - y**3\n"
        "args, x0 = dict(a=1.0), [0.0]\n"
        "to_two = lambda t, y: abs(y[0]) - 2\n"
    )
    words = ["wells.py", "--starts", 16, "--json"]
    status, text, _ = command("study", *words, "--set", "a=4", "--error", "to_two")
    data = json.loads(text)
    found = sorted((a["kind"], round(a["x"][0], 4)) for a in data["attractors"])
    assert status == 0 and found == [("stable", -2), ("stable", 2)] and data["error"] < 1e-6
    cells = json.loads(command("sweep", *words, "--over", "a=1,3")[1])["cells"]
    assert_allclose([cell["rate"] for cell in cells], [2, 6], rtol=0.02)
    assert command("study", *words, "--network", "PrimalDual")[0] == 2


def test_bad_input_is_named():
    for call, error, words in [
        (lambda: nd.System(lambda y: -y), TypeError, r"field\(t, y, args\)"),
        (lambda: nd.System(linear, energy=jnp.sum.__name__), TypeError, r"energy\(t, y\)"),
        (lambda: nd.study(nd.PrimalDual, STARTS), TypeError, "Expected a network"),
        (lambda: nd.simulate(lambda t, y, a: y[:1], [1, 2], [1]), ValueError, "field must return"),
        (lambda: nd.check_lyapunov(nd.System(linear, W), STARTS), ValueError, "no energy"),
        (lambda: nd.tune(HOPFIELD, STARTS, 1, 0.1, family=[]), ValueError, "family"),
        (lambda: nd.solve(nd.System(lambda t, y, a: t - y), 1.0), ValueError, "depends on t"),
    ]:
        with pytest.raises(error, match=words):
            call()


def by_quadrant(t, y, matrices):
    return jnp.where(y[0] * y[1] < 0, matrices[0] @ y, matrices[1] @ y)


@pytest.mark.slow
def test_stable_pieces_do_not_make_a_stable_kink():
    """Branicky's system (1998) spirals out, although every eigenvalue has the real part −1."""
    pieces = np.array([[[-1, 10], [-100, -1]], [[-1, 100], [-10, -1.0]]])
    kind = lambda pieces: nd.study(nd.System(by_quadrant, pieces), np.zeros((2, 2)), 1.0).kind[0]
    assert kind(pieces) == "neutral" and kind(pieces[[0, 0]]) == "stable"


@pytest.mark.slow
def test_a_velocity_that_starts_and_ends_at_zero():
    spring = nd.System(by_quadrant, np.array([[[0, 1], [-1, -1.0]]] * 2))
    assert nd.study(spring, np.array([[1, 0], [-2, 0.0]]), 40.0).success.all()


@pytest.mark.slow
def test_a_swing_through_the_minimum_is_no_rest():
    ball = heavy_ball(lambda x: x @ x / 2, 0.0)
    assert not nd.study(ball, np.array([[1], [2.0]]), np.pi / 2, diagnostics=False).success.any()


@pytest.mark.slow
def test_a_blow_up_and_the_edge_of_a_domain():
    """ẏ = y³ from 1 ends at t = ½. ẏ = −1 − √y from 0 has no solution at all."""
    field = lambda t, y, args: jnp.where(y > 0.5, y**3, -1 - jnp.sqrt(y))
    result = nd.study(field, np.array([[1], [0.0]]), 1.0, diagnostics=False)
    assert list(result.status) == ["diverged", "singular"]


@pytest.mark.slow
def test_an_unstable_mode_that_is_not_excited_is_no_growth():
    """y = t + 1 solves ẏ = y − t."""
    assert set(nd.study(lambda t, y, args: y - t, np.ones((2, 1)), 8.0).status) == {"unfinished"}


@pytest.mark.slow
def test_a_column_of_starts_that_differs_only_by_rounding_does_not_split_a_ring():
    starts = np.c_[np.linspace(-2, 2, 200), np.resize([0.3, 0.1 + 0.2], 200)]
    result = nd.study(lambda t, y, args: y * (1 - y @ y), starts, diagnostics=False)
    assert len(result.attractors) == 1
