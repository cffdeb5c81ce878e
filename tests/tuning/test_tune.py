import json

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from built_in import NETWORKS, simple_network
from numpy.testing import assert_allclose
from oracles import random_qp

import neurodyn as nd

# On x₃ = 1 the reduced Hessian has eigenvalues 1 and 10.
bowl = nd.Problem(lambda x: (x[0] ** 2 + 10 * x[1] ** 2 + x[2] ** 2) / 2, eq=lambda x: x[2] - 1)
STARTS = np.random.default_rng(0).normal(size=(16, 3))
cubic = nd.examples.load("cubic-sphere")


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("solver", [diffrax.Tsit5(), nd.Rodas4()], ids=["explicit", "rosenbrock"])
def test_the_gradient_matches_finite_differences(solver):
    """One tiny step of plain descent reveals the gradient with respect to the gains' logarithms."""
    descent = optax.sgd(1e-6)

    def run(logs):
        network = nd.GradientProjection(cubic.problem, *np.exp(logs))
        return nd.tune(network, STARTS[:3], 0.3, None, 0.01, descent, 1, solver=solver)

    logs = np.log([0.3, 2.0])
    gradient = (logs - np.log(list(run(logs).gains.values()))) / 1e-6
    differences = [
        (run(logs + d).history[0] - run(logs - d).history[0]) / 2e-4 for d in 1e-4 * np.eye(2)
    ]
    assert_allclose(gradient, differences, rtol=1e-4)


@pytest.mark.parametrize("mu", [0.1, 3.0, 1e9])
def test_the_best_euler_gain(mu):
    result = nd.tune(
        nd.GradientProjection(bowl, mu), STARTS, 5.0, dt=0.1, steps=300 if mu < 9 else 600
    )
    assert_allclose(result.network.mu, 2 / (11 * 0.1), rtol=0.05)
    assert np.isfinite(result.history).all()


@pytest.mark.slow
def test_effort_has_its_known_optimum():
    """For ẋ = −μx from 1, x² ends at exp(−2μt₁), and the effort is μ(1 − exp(−2μt₁))/2."""
    network = nd.GradientProjection(nd.Problem(lambda x: x @ x / 2))
    loss = lambda network, x: x @ x
    result = nd.tune(network, [[1.0]], 2.0, effort=0.1, freeze="rho", loss=loss, steps=200)
    mus = np.linspace(0.1, 5, 5000)
    best = mus[np.argmin(np.exp(-4 * mus) + 0.1 * mus * (1 - np.exp(-4 * mus)) / 2)]
    assert_allclose(result.network.mu, best, rtol=0.01)
    assert result.network.rho == 1


@pytest.mark.slow
def test_bounds_bad_starts_and_line_searches():
    starts = np.r_[STARTS[:3], [[np.nan, 0, 0]]]
    result = nd.tune(
        nd.GradientProjection(bowl),
        starts,
        5.0,
        0.1,
        optimizer=optax.lbfgs(),
        steps=10,
        bounds={"mu": (0.5, 1.25)},
    )
    assert np.isfinite(result.history).all() and result.history.min() < result.history[0]
    assert_allclose(result.network.mu, 1.25)


@pytest.mark.slow
def test_a_matrix_gain_on_a_family(tmp_path):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    P = turn * np.geomspace(1e-3, 1, 6) @ turn.T
    family = [nd.QuadraticProgram(P, -P @ rng.normal(size=6)) for _ in range(24)]
    result = nd.tune(
        nd.GradientProjection(family[0], np.eye(6)),
        rng.normal(size=(18, 6)),
        20.0,
        1.0,
        family=family,
    )
    assert result.held_out[1] < result.held_out[0] - 5
    assert np.array_equal(result.network.problem.q, family[0].q)

    def euler_steps(gain, q):
        x, steps = np.zeros(6), 0
        while np.abs(P @ x + q).max() > 1e-8 * np.abs(q).max() and steps < 50_000:
            x, steps = x - gain @ (P @ x + q), steps + 1
        return steps

    for member in family[18:]:
        q = np.asarray(member.q)
        assert 10 * euler_steps(result.gains["mu"], q) <= euler_steps(np.eye(6) * 2 / 1.002, q)
    result.save(tmp_path / "gains.json")
    assert np.array_equal(
        nd.load_gains(tmp_path / "gains.json", nd.GradientProjection(family[1])).mu,
        result.gains["mu"],
    )
    before, after = nd.plot.tuning(result).lines
    assert after.get_ydata()[-1] < 1e-2 * before.get_ydata()[-1]
    plt.close("all")


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize(
    "mu", [np.array([1.0, 2, 3]), np.array([[2.0, 1, 0], [1, 2, 0.5], [0, 0.5, 1]])]
)
def test_a_metric_keeps_the_equilibria_and_the_law_for_h(mu):
    network = nd.GradientProjection(cubic.problem, mu, 2.0)
    ts = np.linspace(0, 12, 25)
    x = np.asarray(nd.simulate(network, [-1, 1, 1], ts).x)
    assert_allclose((x**2).sum(1) - 1, 2 * np.exp(-2 * ts), atol=1e-7)
    assert_allclose(x[-1], cubic.x, atol=1e-7)
    result = nd.study(network, [[-0.6, 0.64, 0.48]], 1.0)
    assert result.lyapunov.holds
    assert_allclose(result.rate, result.predicted_rate, rtol=0.1)


@pytest.mark.slow
@pytest.mark.sample(3)
@pytest.mark.parametrize("cls", NETWORKS, ids=lambda cls: cls.__name__)
def test_every_network_can_be_tuned(cls):
    qp = nd.QuadraticProgram(**random_qp(0, n=2, m=0, p=0), bounds=(0, None))
    network = simple_network(cls, 2) or cls(nd.PrimalDual(qp) if cls is nd.FixedTime else qp)
    # Some gains act only once agents have parted, a ball has rolled or a neuron has fired.
    t1 = 1.0 if simple_network(cls, 2) else 1e-3
    start = [1.0 if cls is nd.FeasibleProjection else -1.0, 2.0]
    result = nd.tune(network, [start], t1, dt=t1 / 10, optimizer=optax.sgd(1e-3), steps=1)
    assert result.history[1] < result.history[0]


@pytest.mark.parametrize(
    "options, words",
    [
        ({}, "speeds up the clock"),
        (dict(dt=0.1, freeze="nu"), "the gains are"),
        (dict(dt=0.1, freeze=["mu", "rho"]), "no gain left"),
        (dict(bounds=(2, 1)), "above its upper"),
        (dict(dt=0.1, family=np.ones(4)), "family must be"),
        (dict(dt=9), "at most t1"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        nd.tune(nd.GradientProjection(bowl), STARTS, 5.0, **options)


def test_gain_files(tmp_path):
    path = tmp_path / "gains.json"
    first = dict(
        format="neurodyn-gains",
        format_version=1,
        network="GradientProjection",
        gains={"mu": [1, 2, 3], "guide.a": 4},
    )
    path.write_text(json.dumps(first))
    network = nd.load_gains(path, nd.GradientProjection(bowl, guide=nd.PowerGuide()))
    assert_allclose(jnp.r_[network.mu, network.guide.a], [1, 2, 3, 4])
    for text, words in [
        (json.dumps(first)[:40], "cut short"),
        (json.dumps(first | dict(format_version=2)), "Upgrade"),
        (json.dumps(first | dict(network="NewtonFlow")), "NewtonFlow"),
        (json.dumps(first | dict(gains={"mu": -1})), "positive"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=words):
            nd.load_gains(path, network)


@pytest.mark.slow
def test_the_command(command):
    status, out, _ = command(
        *[
            "tune",
            "least-norm",
            "--dt",
            "0.02",
            "--t1",
            "0.2",
            "--starts",
            "4",
            "--json",
            "--save",
            "g.json",
        ]
    )
    # One Euler step is exact when μ·2·dt = 1 and ρ·dt = 1.
    assert status == 0
    assert_allclose(list(json.loads(out)["gains"].values()), [25, 50], rtol=0.1)
    assert command("tune", "least-norm")[0] == 2
    assert jax.tree.leaves(nd.load_gains("g.json", nd.examples.load("least-norm").network))[-1] > 40


_bowl = nd.Problem(lambda x: (x[0] ** 2 + 10 * x[1] ** 2) / 2)
_corners = np.random.default_rng(0).uniform(-2, 2, (8, 2))


@pytest.mark.slow
@pytest.mark.parametrize("t1", [100.0, 20.0])
def test_a_loss_at_its_floor_says_that_t1_is_too_long(t1):
    with pytest.warns(UserWarning, match=f"t1 = {t1:g} is too long") as caught:
        tuned = nd.tune(nd.GradientProjection(_bowl), _corners, t1, dt=0.1, steps=60)
    assert "too long" in repr(tuned)
    shorter = float(str(caught[0].message).split()[-1].rstrip("."))
    tuned = nd.tune(nd.GradientProjection(_bowl), _corners, shorter, dt=0.1)
    assert tuned.network.mu == pytest.approx(2 / 1.1, rel=0.05) and "too long" not in repr(tuned)


class _Coupled(nd.AbstractNetwork):
    """Euler steps of 0.1 end at the answer at once when gain = 10 and coupling = −9."""

    gain: float = 1.0
    coupling: float = nd.signed(default=0.0)
    power: int = 1

    def __call__(self, t, x, args=None):
        slope = jax.grad(self.problem.objective)(x) ** self.power
        return -(self.gain + self.coupling * jnp.array([0.0, 1.0])) * slope

    def lyapunov(self, t, x, equilibrium=None):
        return self.problem.objective(x)


@pytest.mark.slow
def test_whole_and_signed_gains_are_tuned_and_saved(tmp_path):
    network, miss = _Coupled(_bowl, 1, 0), lambda network, x: x @ x
    tuned = nd.tune(network, _corners, 0.1, dt=0.1, loss=miss, steps=600)
    assert tuned.gains == pytest.approx(dict(gain=10, coupling=-9), rel=0.02)
    tuned.save(tmp_path / "gains.json")
    assert nd.load_gains(tmp_path / "gains.json", network).coupling == tuned.gains["coupling"]
    held = nd.tune(network, _corners, 0.1, dt=0.1, loss=miss, bounds=dict(coupling=(-2, 2)))
    assert held.gains["coupling"] == pytest.approx(-2)


def test_an_undeclared_negative_gain_is_told_how_to_be_declared():
    with pytest.raises(ValueError, match=r"gain must be.*neurodyn\.signed"):
        nd.tune(_Coupled(_bowl, -1.0), _corners, 1.0, dt=0.1)


@pytest.mark.slow
def test_a_gain_that_does_nothing_is_left_alone():
    P = np.array([[100.0, 99], [99, 100]])
    network = nd.GradientProjection(nd.QuadraticProgram(P, np.ones(2)), mu=np.eye(2))
    tuned = nd.tune(network, np.random.default_rng(0).normal(size=(8, 2)), 20.0, 1.0)
    assert_allclose(tuned.gains["mu"], np.linalg.inv(P), 1e-6)
    assert tuned.gains["rho"] == 1
