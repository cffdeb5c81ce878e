"""Variational inequalities and games. The answers are those of SciPy's root finder, or by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from built_in import NETWORKS
from numpy.testing import assert_allclose

import neurodyn as nd

bilinear = nd.examples.load("bilinear")
CORRECTED = [nd.Extragradient, nd.ForwardBackwardForward]
by_name = dict(ids=lambda cls: cls.__name__)
M, Q = np.array([[2.0, 3, 0], [-3, 1, 1], [0, -1, 1]]), np.array([-1.0, 4, -2])
affine = lambda x: M @ x + Q


def test_the_fields_are_the_equations():
    problem, x = nd.VariationalInequality(affine, bounds=(0, 1)), np.array([0.9, 0.1, 0.5])
    y = np.clip(x - 0.2 * affine(x), 0, 1)
    fields = {
        nd.ProjectionNetwork: y - x,
        nd.ProximalFlow: y - x,
        nd.Extragradient: np.clip(x - 0.2 * affine(y), 0, 1) - x,
        nd.ForwardBackwardForward: y - x + 0.2 * (affine(x) - affine(y)),
    }
    for cls, field in fields.items():
        assert_allclose(cls(problem, 3.0, 0.2)(0.0, jnp.asarray(x)), 3 * field, atol=1e-15)


@pytest.mark.parametrize(
    "cls", [nd.Extragradient, pytest.param(nd.ForwardBackwardForward, marks=pytest.mark.slow)]
)
def test_the_rate_on_bilinear_is_alpha_squared(cls):
    result = nd.study(cls(bilinear.problem, 1.0, 0.5), bilinear.starts(0, 32))
    assert result.success.all() and result.lyapunov.holds and not result.lyapunov.inconclusive
    assert_allclose(result.x, 0, atol=1e-6)
    measured = result.decay == "exponential"
    assert measured.mean() > 0.9
    assert_allclose([*result.rate[measured], *result.predicted_rate], 0.25, rtol=0.02)
    assert np.isnan(result.objective).all() and len(result.attractors) == 1


@pytest.mark.slow
def test_the_orbit_is_no_success():
    network = nd.ProjectionNetwork(bilinear.problem, alpha=0.5)
    for x0 in ([1, 1], [1e-9, 0], [1e-20, 0], [1e6, 3]):
        found = nd.solve(network, x0)
        assert not found.success and "Extragradient" in found.message
        assert found.status == "orbiting"
    far = nd.VariationalInequality(lambda x: jnp.stack([x[1] - 1e6, 1e6 - x[0]]))
    for cls in (nd.ProjectionNetwork, nd.PrimalDual):
        assert nd.solve(cls(far), [1e6 + 1, 1e6]).status == "orbiting"
    for t1 in (None, 4 * np.pi, 100.0):
        assert not nd.study(network, bilinear.starts(0, 16), t1).success.any()


def test_the_shipped_answers_are_roots():
    c, beta = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
    price = lambda q: (5000 / q.sum()) ** (1 / 1.1)
    margin = lambda q: c + (q / 5) ** (1 / beta) - price(q) * (1 - q / q.sum() / 1.1)
    root = scipy.optimize.fsolve(margin, np.full(5, 40.0), xtol=1e-13)
    assert_allclose(nd.examples.load("cournot").x, root, atol=1e-7)

    a, b, row = np.array([0.1, 0.12, 0.15]), np.array([0.01, 0.05, 0.01]), [3.25, 1.25, 4.125]
    kkt = np.block([[np.diag(2 * b + 0.01) + 0.01, np.c_[row]], [np.r_[row, 0]]])
    root = np.linalg.solve(kkt, np.r_[3 - a, 100])
    assert_allclose([*nd.examples.load("river-basin").x, 0.57436], root, atol=1e-7)


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("name", ["bilinear", "cournot", "river-basin", "kojima-shindo"])
def test_the_examples(name):
    example = nd.examples.load(name)
    for subject in (example.problem, example.network):
        found = nd.solve(subject, example.x0)
        assert found.success and np.isnan(found.objective) and "none" in repr(found)
        assert_allclose(found.x, example.x, atol=1e-6)
        assert found.kind == {"bilinear": "degenerate", "kojima-shindo": "none"}.get(name, "nash")
        if name == "river-basin":
            assert_allclose(found.ineq_multipliers, [0.57436, 0], atol=1e-6)


@pytest.mark.slow
def test_projection_reaches_both_answers_of_kojima_and_shindo():
    example = nd.examples.load("kojima-shindo")
    regular, on_kink = nd.study(example.network, example.starts(0, 200)).attractors
    assert_allclose([regular.x, on_kink.x], [[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]], atol=1e-6)
    # With x₂ and x₄ held, the Jacobian is [[6, 1], [6, 2]].
    assert_allclose([regular.rate, regular.predicted_rate], 0.1 * (4 - 10**0.5), rtol=0.02)
    assert np.isnan(on_kink.predicted_rate)


@pytest.mark.slow
def test_a_line_of_equilibria_is_one_attractor():
    problem = nd.VariationalInequality(lambda x: jnp.array([1.0, 2.0]) * (x[0] + x[1] - 1))
    (line,) = nd.study(nd.Extragradient(problem), bilinear.starts(0, 60)).attractors
    assert not line.isolated and line.count == 60 and line.x.sum() == pytest.approx(1, abs=1e-6)


def wells(x, tilt):
    return (x[0] ** 2 - 1) ** 2 + tilt * x[0] * x[1]


def follow(x, tilt):
    return (x[1] - x[0]) ** 2


@pytest.mark.slow
def test_each_player_is_told_apart():
    game = nd.Game([wells, follow], args=(0.4,))
    stuck = nd.solve(nd.Extragradient(game, alpha=0.05), [0, 0])
    assert stuck.success and stuck.kind == "not nash"
    assert stuck.players.tolist() == ["maximum", "minimum"]
    assert "Player 0: at a maximum" in repr(stuck)
    found = nd.solve(game, [0, 0])
    assert found.kind == "nash" and found.players.tolist() == ["minimum"] * 2
    assert_allclose(np.abs(found.x), 0.9**0.5, atol=1e-8)
    assert_allclose(found.costs, [0.01 + 0.36, 0], atol=1e-8)


@pytest.mark.slow
def test_a_player_is_judged_by_their_own_moves_alone():
    """The Jacobian is indefinite, but only the second player's own block is."""
    first = lambda x: x[0] @ x[0] + 9 * x[0].sum() * x[1][0]
    second = lambda x: x[1][0] ** 2 + x[1][1] ** 2 - x[1][2] ** 2 + 9 * x[0].sum() * x[1][0]
    found = nd.solve(nd.Game([first, second]), [np.ones(2), np.zeros(3)])
    assert found.players.tolist() == ["minimum", "saddle"] and found.status == "not a minimum"


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("cls", CORRECTED, **by_name)
def test_a_step_that_is_too_long_is_named(cls):
    problem = nd.VariationalInequality(lambda x: x - 1, bounds=(-9, 9))
    for alpha in (1.0, 1.5, 50.0):
        found = nd.solve(cls(problem, alpha=alpha), [0, 3])
        assert found.status == "step too long" and "Lower alpha" in found.message
    assert nd.solve(cls(problem, alpha=0.9), [0, 3]).success
    starts = bilinear.starts(0, 8)
    assert nd.study(cls(problem, alpha=2.0), starts, 5.0).statuses == {"step too long": 8}
    assert nd.study(cls(problem, alpha=0.5), starts, 5.0).statuses == {"unfinished": 8}


@pytest.mark.slow
def test_a_way_down_with_no_curvature_is_found():
    own = lambda x, a, b: a * x[0] ** 3 + b * x[0] ** 4
    game = lambda *data: nd.Game([own, idle], bounds=(-1, 1), args=data)
    for data, kind in (((0.0, -1.0), "maximum"), ((1.0, 0.0), "saddle")):
        assert nd.solve(nd.Extragradient(game(*data)), [0, 0.5]).players[0] == kind
        for x0 in ([0, 0.5], [0.5, 0.5]):
            found = nd.solve(game(*data), x0)
            assert found.kind == "nash" and abs(found.x[0]) == pytest.approx(1)
    found = nd.solve(game(0.0, 1.0), [0.5, 0.5])
    assert found.success and found.players.tolist() == ["degenerate", "minimum"]


def idle(x, a, b):
    return x[1] ** 2


@pytest.mark.slow
def test_a_variable_that_starts_at_its_answer_and_swings():
    """The distance is exp(−t/4), and the second variable's length is a tenth of its swing."""
    (entry,) = nd.compare([bilinear.network], [1, 0]).entries
    assert 4 * np.log(1e6) * 0.9 < entry.settling_time < 4 * np.log(1e8)
    assert nd.study(bilinear.network, [[1, 0], [1, 1e-9], [1, 1]], 80.0).success.all()
    assert nd.solve(bilinear.problem, [1, 0]).success


@pytest.mark.slow
def test_tuning_says_when_the_guarantee_is_gone():
    with pytest.warns(UserWarning, match="no longer sure to converge"):
        tuned = nd.tune(bilinear.network, bilinear.starts(0, 4), 3.0, dt=0.1, steps=20)
    assert tuned.network.alpha > 1


NEED_MORE = {nd.BarrierNewton, nd.SubgradientInclusion, nd.Inertial, nd.Consensus, nd.Allocation}


@pytest.mark.parametrize("cls", sorted(NEED_MORE, key=str), **by_name)
def test_a_refusal_says_what_to_use(cls):
    graph = [np.ones((2, 2))] * (cls in (nd.Consensus, nd.Allocation))
    with pytest.raises(ValueError, match=f"{cls.__name__} needs .*(Extragradient|State it as)"):
        cls(bilinear.problem, *graph)


@pytest.mark.slow
@pytest.mark.sample(3)
@pytest.mark.parametrize("cls", [c for c in NETWORKS if c not in NEED_MORE], **by_name)
def test_every_other_network_takes_an_operator(cls):
    bounds_only = cls in (nd.ProjectionNetwork, nd.ProximalFlow, nd.LocallyCompetitive)
    plane = None if bounds_only else lambda x: x.sum()
    problem = nd.VariationalInequality(affine, eq=plane)
    kkt = M if bounds_only else np.block([[M, np.ones((3, 1))], [np.r_[1, 1, 1, 0]]])
    answer = np.linalg.solve(kkt, np.r_[-Q, 0][: len(kkt)])[:3]
    network = cls(nd.PrimalDual(problem)) if cls is nd.FixedTime else cls(problem)
    result = nd.study(network, [[1, -1, 0], [2, 0, -2]])
    assert result.success.all() or cls is nd.KennedyChua
    assert_allclose(result.x, [answer] * 2, atol=1e-3 if cls is nd.KennedyChua else 1e-5)
    assert result.lyapunov.counterexample is None
    of_f = (nd.FeasibleProjection, nd.GradientProjection, nd.KennedyChua, nd.SafeGradientFlow)
    assert result.lyapunov.holds == (cls not in (*of_f, nd.LocallyCompetitive))
    if cls is nd.GradientProjection:
        Z = scipy.linalg.null_space(np.ones((1, 3)))
        assert_allclose(result.predicted_rate, np.linalg.eigvals(Z.T @ M @ Z).real.min())


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("cls", [nd.ProjectionNetwork, nd.ProximalFlow, *CORRECTED], **by_name)
def test_the_energies_fall_for_a_monotone_operator(cls):
    term = None if cls is nd.ProjectionNetwork else nd.prox.L1(0.3)
    problem = nd.VariationalInequality(affine, bounds=(-0.5, 1), regularizer=term)
    alpha = 0.2 if cls in CORRECTED else 3.0
    starts = np.random.default_rng(0).uniform(-0.5, 1, (8, 3))
    report = nd.check_lyapunov(cls(problem, alpha=alpha), starts, search=True, samples=1_000)
    assert report.holds and report.left_out < 0.1 and report.strict_minimum, report


def test_each_players_starts_may_be_a_table():
    from neurodyn.batching._starts import as_starts

    game, tables = bilinear.problem, [np.zeros((5, 2)), np.ones((5, 3))]
    for starts in (tables, [[a, b] for a, b in zip(*tables, strict=True)]):
        assert jax.tree.map(np.shape, as_starts(starts, game)) == [(5, 2), (5, 3)]
    assert as_starts([np.zeros(2), np.ones(2)], game).shape == (2, 2)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: nd.Game(affine), "a function for each player"),
        (lambda: nd.Game([affine, 3]), r"costs\[1\] must be a function"),
        (lambda: nd.VariationalInequality(M), "operator must be a function"),
        (lambda: nd.solve(bilinear.problem, [0, 0, 0]), "has 2 players"),
        (lambda: nd.solve(nd.Game([lambda x: x, jnp.sum]), [0, 0]), r"costs\[0\] must return one"),
        (lambda: nd.solve(nd.VariationalInequality(jnp.sum), [0, 0]), "the shape of x"),
        (lambda: bilinear.problem.objective(0), "has no objective"),
        (lambda: nd.collaborative_search(bilinear.network, (0, 1)), "run a study"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
