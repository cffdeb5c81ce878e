"""The smooth networks against their exact laws and independently computed values."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd

MINIMUM, SADDLE = (-0.5159686241, 0.8566074824, 0), (0.9755294492, 0.2198688102, 0)
GUIDES = {
    "constant": (dict(rho=2.0), lambda t: np.exp(-2 * t)),
    "power": (dict(guide=nd.PowerGuide(3.0, 1.5)), lambda t: (1 + 3 * t) ** -1.5),
    "arctan": (
        dict(guide=nd.ArctanGuide()),
        lambda t: (np.pi / 2 - np.arctan(t)) / (np.pi / 2 + np.arctan(t)),
    ),
    "own": (dict(guide=lambda t: 1 / jnp.cosh(t)), lambda t: 1 / np.cosh(t)),
}
TS = np.linspace(0, 3, 13)
cubic = nd.examples.load("cubic-sphere")


@pytest.mark.parametrize(
    "starts, x, f, lam, kind",
    [
        (
            [(-1, 0, 0), (0, -1, 0), (2, 2, 0), (-2, 2, 0), (-2, -2, 0), (1, -1, 0.1)],
            MINIMUM,
            -9.8089092626,
            16.5826892609,
            "minimum",
        ),
        ([(1, 0, 0), (1, -1, 0)], SADDLE, 4.3870551290, -3.5985922728, "saddle"),
    ],
)
def test_cubic_sphere_limits(starts, x, f, lam, kind):
    for start in starts:
        result = nd.solve(cubic.network, start)
        assert result.success and result.kind == kind
        assert_allclose(result.x, x, atol=1e-9)
        assert_allclose([result.objective, *result.eq_multipliers], [f, lam], atol=1e-8)


@pytest.mark.parametrize(
    "name, x, spectrum",
    [("cubic-sphere", MINIMUM, (33.131, 33.165)), ("cubic-sphere", SADDLE, (-7.197, 10.124))],
)
def test_reduced_hessian(name, x, spectrum):
    rates = np.sort(nd.examples.load(name).network.decay_rates(0.0, jnp.array(x)))
    assert_allclose(rates, np.sort([2.0, *(2 * np.array(spectrum))]), atol=2e-3)


def test_one_point_of_a_trajectory():
    path = nd.simulate(cubic.network, [2, 2, 0], [0.1], rtol=1e-11, atol=1e-13)
    assert path.status == "finished"
    assert_allclose(path.x[0], (-1.2405234902, 2.2786436188, 0), atol=1e-8)


def test_a_network_is_a_diffrax_term():
    term, y0 = diffrax.ODETerm(cubic.network), cubic.network.init([2, 2, 0])
    ys = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 0.1, 1e-4, y0).ys
    assert_allclose(ys[0], (-1.2405234902, 2.2786436188, 0), atol=1e-8)


@pytest.mark.slow
def test_trig_box_limits():
    starts = [(1, 0, 0, 1), (0.8, 0.8, 0.6, 0.6), (-2, -2, 1, 1), (2, 2, 2, 2)]
    limits = [
        (1, 0.815044, 0, 0.579399),
        (0.801415, 0.787345, 0.598108, 0.616513),
        (0, -0.996572, 1, 0.082733),
        (0.703076, 0.776056, 0.711115, 0.630664),
    ]
    example = nd.examples.load("trig-box")
    assert_allclose(nd.study(example.network, starts, example.t1).x, limits, atol=1e-5)


@pytest.mark.slow
@pytest.mark.sample(2)
@pytest.mark.parametrize(
    "name, lam",
    [
        ("box-volume", [0.2886751346]),
        ("hs50", [0, 0, 0]),
        ("least-norm", None),
        ("cubic-disc", None),
    ],
)
def test_known_answers(name, lam):
    example = nd.examples.load(name)
    result = nd.solve(example.network, example.x0)
    assert result.success and result.kind == "minimum"
    assert_allclose(result.x, example.x, atol=1e-8)
    assert_allclose(result.objective, example.objective, atol=1e-9)
    if lam is not None:
        assert_allclose(result.eq_multipliers, lam, atol=1e-8)


@pytest.mark.slow
def test_spiral_follows_the_published_path():
    example = nd.examples.load("spiral")
    x = nd.simulate(example.network, example.x0, [50.0], solver=nd.Rodas4()).x[0]
    assert abs(x[2] - 0.905) < 2e-3 and 1e-6 < example.problem.objective(x) < 1e-4


@pytest.mark.parametrize("guide", GUIDES)
def test_gradient_projection_scales_h_by_the_guide(guide):
    options, k = GUIDES[guide]
    network = nd.GradientProjection(cubic.problem, mu=2.0, **options)
    x = np.asarray(nd.simulate(network, [1.5, -1, 0.5], TS).x)
    assert_allclose((x**2).sum(1) - 1, 2.5 * k(TS), atol=1e-6)


@pytest.mark.slow
@pytest.mark.sample(2)
@pytest.mark.parametrize("guide", GUIDES)
def test_newton_flow_scales_h_and_the_gradient_by_the_guide(guide):
    options, k = GUIDES[guide]
    network = nd.NewtonFlow(cubic.problem, shift=None, **options)
    states = nd.simulate(network, [-0.7, 1.0, 0.2], TS, rtol=1e-10).states
    x = np.asarray(states.x)
    slope = jax.vmap(jax.grad(cubic.problem.objective))(x) + 2 * states.lam * x
    residual = np.column_stack([slope, (x**2).sum(1) - 1])
    assert_allclose(residual, np.outer(k(TS), residual[0]), atol=1e-6)
    energy = jax.vmap(network.lyapunov)(TS, states)
    assert_allclose(energy, k(TS) ** 2 * (residual[0] ** 2).sum() / 2, atol=1e-6)


def test_the_shift_keeps_the_law_for_h():
    network = nd.NewtonFlow(nd.examples.load("box-volume").problem, rho=2.0)
    x = np.asarray(nd.simulate(network, [1.0, -2, 3], TS, rtol=1e-10).x)
    assert_allclose((x**2).sum(1) - 1, 13 * np.exp(-2 * TS), atol=1e-6)


def test_feasible_projection_stays_feasible_and_descends_as_stated():
    network = nd.FeasibleProjection(cubic.problem, mu=2.0)
    xs = nd.simulate(network, [0.6, 0, 0.8], TS / 20).x
    assert_allclose((xs**2).sum(1), 1, atol=1e-6)
    for x in xs:
        gradient = jax.grad(cubic.problem.objective)(x)
        tangent = gradient - x * (x @ gradient) / (x @ x)
        assert_allclose(gradient @ network(0.0, x), -2 * tangent @ tangent, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "call", [lambda n, x: n.init(x), nd.solve, lambda n, x: nd.simulate(n, x, [1.0])]
)
def test_feasible_projection_refuses_an_infeasible_start(call):
    with pytest.raises(ValueError, match="GradientProjection"):
        call(nd.FeasibleProjection(cubic.problem), [2.0, 2, 0])


def test_projection_network_never_leaves_its_set():
    f = cubic.problem.objective
    x = nd.simulate(nd.ProjectionNetwork(nd.Problem(f, bounds=(-0.5, [1, 0.25]))), [1, 0], TS).x
    assert (x >= -0.5 - 1e-6).all() and (x <= np.array([1, 0.25]) + 1e-6).all()
    x = nd.simulate(nd.ProjectionNetwork(nd.Problem(f), ball=([1, 1], 0.5)), [1, 0.5], TS).x
    assert np.linalg.norm(x - 1, axis=1).max() <= 0.5 + 1e-6


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("network", [nd.GradientProjection, nd.FeasibleProjection, nd.NewtonFlow])
def test_slacks_are_hidden_and_leave_a_boundary(network):
    # The start lies on two bounds that the answer has left.
    objective = lambda x: jnp.sum((x["u"] - jnp.array([2.0, 0.5])) ** 2) + (x["c"] - 3) ** 2
    problem = nd.Problem(
        objective, ineq=lambda x: x["c"] - 2, bounds=({"u": 0, "c": None}, {"u": 1, "c": None})
    )
    result = nd.solve(network(problem), {"u": [0, 0], "c": 0})
    assert result.success
    assert_allclose([*result.x["u"], result.x["c"]], [1, 0.5, 2], atol=1e-7)
    assert_allclose(result.ineq_multipliers, [2], atol=1e-6)


@pytest.mark.slow
def test_newton_flow_finds_maxima_unless_shifted():
    example = nd.examples.load("box-volume")
    # The share depends on the first multiplier, which is drawn from the same range as x.
    lam = np.random.default_rng(1).uniform(-10, 10, (400, 1))
    starts = nd.State(example.starts(1, 400), lam=lam)
    plain = nd.study(nd.NewtonFlow(example.problem, rho=10.0, shift=None), starts, 3.0)
    # 43% of 200 independently computed starts; three standard errors of the difference.
    assert abs((plain.kind == "maximum").mean() - 0.43) < 0.13
    shifted = nd.study(nd.NewtonFlow(example.problem, rho=10.0, shift=0.1), starts, 3.0)
    assert (shifted.kind == "minimum").all()


def test_the_multipliers_have_their_term_in_h():
    problem = nd.Problem(lambda x: x @ x / 2, eq=lambda x: x[0] - 10)
    at = lambda t=0.0, **gains: (
        nd.GradientProjection(problem, **gains).multipliers(t, jnp.array([9.0, 0])).eq
    )
    assert_allclose([at(), at(mu=2.0, rho=6.0)], [[-10], [-12]])
    assert_allclose(at(1.0, guide=nd.PowerGuide(1.0, 1.0)), -9.5)


def test_the_default_shift_does_not_depend_on_the_size_of_f():
    bowl = lambda c: nd.Problem(lambda x, c: c * x @ x, lambda x, c: x[0] - 1, args=(np.array(c),))
    end = lambda c, **shift: nd.simulate(nd.NewtonFlow(bowl(c), **shift), [1, 1], [5.0]).x[0, 1]
    assert_allclose([end(c) for c in (0.005, 1e-12, 1e9)], np.exp(-5), rtol=1e-7)
    assert_allclose(end(0.005, shift=0.1), np.exp(-0.5), rtol=1e-7)
    assert_allclose(end(0.005, shift="published"), np.exp(-5), rtol=1e-7)
    with pytest.raises(ValueError, match="'auto', 'published'"):
        nd.NewtonFlow(bowl(1.0), shift="large")


@pytest.mark.slow
def test_nor_does_it_in_single_precision():
    with jax.enable_x64(False):
        network = nd.NewtonFlow(nd.Problem(lambda x: 1e25 * (x[0] ** 2 + 2 * x[1] ** 2)))
        assert_allclose(nd.simulate(network, [1, 1], [5.0]).x, np.exp(-5), rtol=1e-2)


@pytest.mark.slow
def test_nor_does_it_while_it_acts():
    f = lambda x, c: c * (jnp.cos(x[0]) + x[1] ** 4 - x[1] * x[2] + x[2] ** 2)
    paths = [
        nd.simulate(nd.NewtonFlow(nd.Problem(f, args=(np.array(c),))), [0.3, 0.1, 2], 4 * TS).x
        for c in (1.0, 1e-9, 1e7)
    ]
    assert_allclose(paths[1:], paths[:1] * 2, atol=1e-6)
    assert_allclose(paths[0][-1, 0], np.pi, atol=1e-3)


@pytest.mark.slow
def test_an_ill_conditioned_minimum_keeps_the_rate():
    network = nd.NewtonFlow(nd.Problem(lambda x: x[0] ** 2 + 1e-4 * x[1] ** 2), rho=3.0)
    x = nd.simulate(network, [1, 1], [2.0]).x
    assert_allclose(x, np.exp(-6), rtol=1e-6)


@pytest.mark.slow
def test_newton_flow_on_the_spiral():
    """It winds towards x₃ = 1, and was published at 0.9148."""
    spiral = nd.examples.load("spiral")
    network = nd.NewtonFlow(spiral.problem, 1e5)
    path = nd.simulate(network, network.init(spiral.x0, 1.0), [0.1])
    assert path.status == "finished" and 0.9 < path.x[0, 2] < 1
