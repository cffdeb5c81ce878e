"""`prove_lyapunov`: true claims are proved, and false ones never are."""

import itertools
import re
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flows import BOX, SQUARE, P, flow, quadratic, squares, van_der_pol
from mpmath import mp

import neurodyn as nd
from neurodyn.compiler.intervals._calculus import Differentiator
from neurodyn.compiler.intervals._interval import Interval
from neurodyn.lyapunov.proofs._definiteness import DefinitenessTest
from neurodyn.lyapunov.proofs._task import started

SPOT = np.array([0.3137, -0.571])
turn = lambda y: jnp.array([y[1], -y[0]])
from_spot = lambda y: jnp.sum((y - SPOT) ** 2)


def prove(fn, candidate=squares, box=SQUARE, **options):
    proof = nd.prove_lyapunov(flow(fn), box, candidate, **(dict(max_boxes=30_000) | options))
    assert proof.proved + (proof.counterexample is not None) + (proof.undecided > 0) == 1
    assert bool(proof.reason) != proof.proved
    return proof


def change(fn, candidate, y):
    return jax.jvp(lambda y: candidate(0.0, y), (y,), (fn(y),))[1]


def huber(t, y):
    return jnp.where(jnp.abs(y) < 0.5, y**2 / 2, jnp.abs(y) / 2 - 0.125).sum()


TRUE = {
    "sinc": (lambda y: -y * (2 + jnp.sinc(3 * y[::-1] + 4)), squares),
    "the gradient of a determinant": (
        lambda y: -y * jax.grad(lambda z: jnp.linalg.det(jnp.diag(jnp.append(3 + z, 1)) + 0.1))(y),
        squares,
    ),
    "clip and abs": (lambda y: -jnp.clip(3 * y, -1, 1) + 0.1 * jnp.abs(y[::-1]), squares),
    "a switch through the equilibrium": (lambda y: jnp.where(y[::-1] > 0, -y, -2 * y), squares),
    "a jump away from it": (lambda y: jnp.where(y[0] > 0.4, -y, turn(y) - 2 * y), squares),
    "opposite turns": (lambda y: jnp.where(y[0] > 0.4, 9 * turn(y), -9 * turn(y)) - y, squares),
    "the same through it": (lambda y: jnp.where(y[0] > 0, 9 * turn(y), -9 * turn(y)) - y, squares),
    "a jump with a V that uses each entry twice": (
        lambda y: jnp.where(y[::-1] > 0.1, -y, -30 * y),
        lambda t, y: jnp.cosh(y).sum(),
    ),
    "a penalty's gradient": (jax.grad(lambda y: -y @ y - jnp.maximum(y[0] - 0.2, 0) ** 2), squares),
    "a solve": (lambda y: -jnp.linalg.solve(jnp.array([[2, y[0]], [-y[0], 1]]), y), squares),
    "a fast oscillation": (lambda y: -y * (1.01 + jnp.sin(300 * y[0])), squares),
    "fast turning": (lambda y: 1e6 * turn(y) - y, squares),
    "a V with where": (lambda y: -y, huber),
    "a V that is not zero there": (lambda y: -y, lambda t, y: jnp.cosh(y).sum() + np.pi),
    "an angle": (lambda y: -y * (3.2 + jnp.arctan2(y[0] + 2, y[1])), squares),
    "a sort": (lambda y: -y * (1.2 + jnp.sort(y)[0]), squares),
    "no Jacobian": (lambda y: turn(y) - y**3, squares),
    "x − sin x": (lambda y: jnp.sin(y) - y, squares),
    "finite time": (lambda y: -jnp.sign(y) * jnp.abs(y) ** 0.5, squares),
    "the 1-norm": (lambda y: 0.5 * turn(y) - y, lambda t, y: jnp.abs(y).sum()),
    "the largest entry": (lambda y: 0.5 * y[::-1] - y, lambda t, y: jnp.abs(y).max()),
    "the 2-norm": (lambda y: 0.3 * y[::-1] ** 2 - y, lambda t, y: jnp.linalg.norm(y)),
    "a quartic": (lambda y: -jnp.tanh(y), lambda t, y: jnp.sum(y**4)),
}


@pytest.mark.parametrize("name", TRUE)
def test_a_true_claim_is_proved(name):
    proof = prove(*TRUE[name])
    assert proof.proved and not proof.equilibrium.any() and repr(proof).startswith("Proved")


@pytest.mark.parametrize(
    "gain",
    [
        lambda y: 1 - 2 * jnp.maximum(0, 1 - from_spot(y) / 2e-8),
        lambda y: 1 - jnp.exp(1 - from_spot(y) / 1e-8),
        lambda y: 1 - 2e-8 / (from_spot(y) + 1e-8),
        lambda y: jnp.where(from_spot(y) < 1e-8, -1, 1),
    ],
)
def test_it_refutes_a_rise_in_a_ball_that_sampling_misses(gain):
    fn = lambda y: -gain(y) * y
    samples = np.random.default_rng(0).uniform(-1, 1, (100_000, 2))
    assert (jax.jit(jax.vmap(gain))(samples) > 0).all()
    y = prove(fn).counterexample
    assert from_spot(y) < 1e-8 and change(fn, squares, y) > 0


@pytest.mark.parametrize("size", [1e-3, 1e-7, 1e-20])
@pytest.mark.parametrize(
    "fn",
    [
        lambda y, size: y * (size**2 - y @ y),
        lambda y, size: turn(y) - y**3 + size**2 * y,
        lambda y, size: -y * (1 - 2 * jnp.exp(-((y @ y / size**2 - 4) ** 2))),
        lambda y, size: -(y**3) * jnp.tanh(jnp.abs(y).sum() / size - 1),
    ],
)
def test_there_is_no_hole_at_the_equilibrium(fn, size):
    proof = prove(lambda y: fn(y, size), equilibrium=[0, 0])
    assert not proof.proved
    assert size < 1e-7 or 0 < np.abs(proof.counterexample).max() < 3 * size


def test_an_equilibrium_that_is_no_float_is_proved_to_exist():
    rest = float(mp.findroot(lambda x: mp.cos(x) - x, 0.7))
    around = lambda offset: lambda t, y: jnp.sum((y - rest - offset) ** 2)
    proof = prove(lambda y: jnp.cos(y) - y, around(0.0), equilibrium=[0.74, 0.74])
    assert proof.proved and np.allclose(proof.equilibrium, rest, rtol=1e-15, atol=0)
    for offset in (1e-6, 1e-10):
        proof = prove(lambda y: jnp.cos(y) - y, around(offset))
        assert "not least at the equilibrium" in proof.reason
        assert change(lambda y: jnp.cos(y) - y, around(offset), proof.counterexample) > 0


@pytest.mark.parametrize(
    "fn, words",
    [
        (lambda y: -y - 1e-13 * jnp.where(y >= 0, 1, -1), "exist|no equilibrium"),
        (lambda y: -(y**2) - 1e-30, "exist|no equilibrium"),
        (lambda y: 0.3 - y, "there is one at \\(0.3\\)"),
    ],
)
def test_an_equilibrium_is_not_taken_on_trust(fn, words):
    for candidate in (squares, None):
        proof = prove(fn, candidate, (-1, 1), equilibrium=0.0)
        assert not proof.proved and proof.equilibrium is None and re.search(words, proof.reason)


@jax.custom_jvp
def sly(y):
    return y @ y + jnp.sin(5 * y[0]) ** 2


sly.defjvp(lambda ys, dys: (sly(*ys), 2 * ys[0] @ dys[0]))


@pytest.mark.parametrize(
    "candidate",
    [
        lambda t, y: sly(y),
        lambda t, y: y @ y + jax.lax.stop_gradient(jnp.sin(5 * y[0]) ** 2),
    ],
)
def test_a_false_derivative_does_not_mislead_it(candidate):
    y = prove(lambda y: -y, candidate).counterexample
    assert candidate(0.0, 0.9999 * y) > candidate(0.0, y)


def test_a_function_that_falls_but_has_no_minimum_is_refuted():
    proof = prove(lambda y: y, lambda t, y: -y @ y)
    assert proof.counterexample.any() and "under its value at the equilibrium" in proof.reason


OPEN = {
    "a divisor may be zero": (lambda y: -y * (1 + 1 / (y[0] - 0.3) ** 2), squares),
    "divisor": (lambda y: -y + 0 / (y[0] - 0.3), squares),
    "a divisor": (
        lambda y: -y * jnp.linalg.solve(jnp.diag(jnp.array([1, y[0] - 0.5])), jnp.ones(2))[0],
        squares,
    ),
    "divisor may be": (lambda y: -y * (4 + jnp.arctan2(y[0] - 0.3, y[1])), squares),
    "root's argument": (lambda y: -y * (1 + jnp.sqrt(y[0] + 0.9)), squares),
    "told from zero": (lambda y: jnp.where(y[0] == 0.3, y, -y), squares),
    "may jump": (lambda y: -y, lambda t, y: y @ y + 1e-9 * (y[0] < 0.5)),
    "no rule for erf": (lambda y: -jax.scipy.special.erf(y), squares),
    "no rule for floor": (lambda y: -y, lambda t, y: y @ y + jnp.floor(y[0] / 9 + 0.5)),
    "no rule for a loop": (
        lambda y: -jax.lax.while_loop(lambda z: z[0] > 5, lambda z: z / 2, y),
        squares,
    ),
    "no rule for pure_callback|call back": (lambda y: -jax.pure_callback(np.copy, y, y), squares),
    "does not surely fall": (turn, squares),
}


@pytest.mark.parametrize("why", OPEN)
def test_what_cannot_be_bounded_is_undecided_and_says_why(why):
    proof = prove(*OPEN[why], max_boxes=200_000)
    assert proof.undecided and re.search(why, proof.reason) and repr(proof).startswith("Undecided")


def test_it_says_where_it_is_undecided():
    proof = prove(*OPEN["a divisor may be zero"])
    assert np.allclose(proof.where, [[0.3, -1], [0.3, 1]], atol=1e-3) and proof.undecided < 1e-3
    assert proof.where[0][0] <= 0.3 <= proof.where[1][0]


@pytest.mark.parametrize("beyond", [jnp.greater, jnp.greater_equal])
def test_a_slide_along_a_kink_of_v_is_not_missed(beyond):
    """On each side of the diagonal V falls. Where the flow slides along it, V rises."""
    fn = lambda y: jnp.where(beyond(*y), jnp.array([-1.0, 3]), jnp.array([3.0, -1]))
    candidate = lambda t, y: jnp.maximum(*y)
    for y in ([1.5, 1.501], [1.501, 1.5]):
        assert change(fn, candidate, jnp.array(y)) < 0
    assert prove(fn, candidate, ([1, 1], [2, 2])).undecided


def test_a_field_that_reads_time_is_not_proved_at_one_instant():
    assert "reads t" in nd.prove_lyapunov(lambda t, y, _: (t - 1) * y, SQUARE, squares).reason


def test_the_rate_is_sharp():
    A = np.array([[0, -1], [1, -1.0]])
    best = np.linalg.eigvals(np.linalg.solve(P, -(A.T @ P + P @ A))).real.min()
    assert prove(lambda y: A @ y, quadratic, rate=best * (1 - 1e-9)).proved
    y = prove(lambda y: A @ y, quadratic, rate=best * (1 + 1e-9)).counterexample
    assert 2 * y @ P @ A @ y > -best * (1 + 1e-9) * (y @ P @ y)
    assert "rate must be under 1," in prove(lambda y: A @ y, None, rate=1.1).reason


def test_a_box_with_no_equilibrium():
    proof = prove(lambda y: -y, box=([1, 1], [2, 2]))
    assert proof.proved and proof.equilibrium is None and "leaves" in repr(proof)
    assert prove(lambda y: -y, box=([1, 1], [2, 2]), rate=2.1).counterexample is not None


@pytest.mark.parametrize(
    "units, origin, speed, height",
    [((1e-6, 1e5), (0, 0), 1e-7, 1e20), ((1, 1), (1e6 + 0.1, -3e7 / 7), 1e6, 1e-20)],
)
def test_units_and_origins_change_no_verdict(units, origin, speed, height):
    units, origin = np.array(units), np.array(origin)
    own = lambda y: (y - origin) / units
    fn = lambda y: speed * units * van_der_pol(0, own(y), None)
    candidate = lambda t, y: height * quadratic(t, own(y))
    # On the diagonal, dV/dt = −2x² + x⁴; across it, −2x² + 3x⁴, which is zero at 0.8165.
    for half, true in ((0.8, True), (0.82, False)):
        proof = prove(fn, candidate, (origin - half * units, origin + half * units))
        assert proof.proved == true and (proof.counterexample is None) == true


def test_random_flows_get_the_verdict_of_a_fine_grid():
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 400)] * 2), -1).reshape(-1, 2)
    verdicts = []
    for seed in range(20):
        A, B, C = np.random.default_rng(seed).normal(size=(3, 2, 2))
        fn = lambda y, xp=jnp: -y + 0.2 * (xp.sin(3 * y @ A) + xp.maximum(y @ B, y @ C) ** 2)  # noqa: B023
        worst = np.max((fn(grid, np) * grid).sum(1) / (grid**2).sum(1))
        proof = prove(fn, equilibrium=[0, 0])
        assert not proof.undecided and proof.proved == (worst < 0), seed
        verdicts.append(proof.proved)
    assert 3 < sum(verdicts) < 17


def test_in_float32_the_bounds_are_still_in_float64():
    with jax.enable_x64(False):
        rest = jnp.log(jnp.array([2.0, 2.0]))
        proof = prove(lambda y: 2 - jnp.exp(y), lambda t, y: jnp.sum((y - rest) ** 2))
        assert proof.proved and np.allclose(proof.equilibrium, np.log(2), rtol=1e-15, atol=0)
        assert not prove(lambda y: y * (1e-14 - y @ y)).proved


def test_in_float32_a_proof_is_about_the_function_that_runs_and_leaves_it_working():
    centre = np.array([1000.00004])
    fn = lambda y: centre - y
    with jax.enable_x64(False):
        proofs = [prove(fn, None, ([999], [1001]))]
        compiled = jax.jit(fn)
        rest = compiled(jnp.zeros(1))
        proofs.append(prove(fn, None, ([999], [1001])))
        for proof in proofs:
            assert proof.proved and proof.equilibrium == np.array(rest) != centre
            assert jax.jit(proof.candidate)(0, rest) == 0 == fn(rest)


@pytest.mark.parametrize(
    "candidate",
    [
        lambda t, y: jnp.sum(jnp.sqrt(y**2 + 1e-18) + 2 * y),
        lambda t, y: jnp.sum(y**2 + 4e-9 * (1 - jnp.exp(-((y / 1e-9) ** 2))) + y),
        # These fail only within 1e-5 of the equilibrium.
        lambda t, y: jnp.sum(y**2 + 1e-5 * (jnp.sqrt(y**2 + 1e-18) + 2 * y)),
        lambda t, y: jnp.sum(y**2 + 1e-5 * (jnp.sqrt(y**2 + 1e-26) + 1.1 * y)),
    ],
)
def test_a_sharp_bend_at_the_equilibrium_does_not_excuse_a_slope(candidate):
    y = prove(lambda y: -y, candidate, ([-1], [1]), equilibrium=[0]).counterexample
    assert change(lambda y: -y, candidate, y) > 0
    assert not nd.region_of_attraction(flow(lambda y: -y), (-1, 1), [0], candidate).proved


def test_the_definiteness_test_does_not_pass_a_box_in_which_only_w_falls():
    """Sampled points usually refute such a V first, but no proof may rest on them."""
    candidate = lambda t, y: y**2 + 1e-18 * jnp.exp(y / 1e-13) + 1e-6 * y
    with started(flow(lambda y: -y), (-1, 0), 0.0, 0, (1, 100, 1), False) as task:
        task.prepare(candidate)
        energy = [task.energy, *Differentiator().jacobian([task.energy], task.system.variables)]
        hessian, slope = np.array([[2 + 1e8]]), Interval([1.09e-5], [1.11e-5])
        test = DefinitenessTest(
            task.system, task.equilibrium, energy, (), hessian, slope, 0.0, np.zeros(1)
        )
        assert candidate(0, -4e-7) < candidate(0, 0.0) and test.inner_radius < 1e-7
        passes = lambda lo, hi: test.passes(np.array([[lo]]), np.array([[hi]]))
        assert passes(-1e-15, 1e-15) and not passes(-4e-7, -4e-7)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("origin, unit", [(0, 1), (0, 1e-9), (1000, 1), (-7e6, 1e5)])
@pytest.mark.parametrize("half", [1, 1e6, 1e12])
def test_no_box_is_so_wide_that_it_excuses_a_rise(half, origin, unit, double):
    """ż = 0.03 − z, so z² rises on (0, 0.03)."""
    own, box = lambda y: (y - origin) / unit, (origin - half * unit, origin + half * unit)
    with jax.enable_x64(double):
        fn, candidate = lambda y: unit * (0.03 - own(y)), lambda t, y: own(y) ** 2
        proof = prove(fn, candidate, box)
        assert not nd.region_of_attraction(flow(fn), box, None, candidate, max_boxes=999).proved
    assert not proof.proved and 0 < own(proof.counterexample) < 0.03


def test_what_is_excused_is_rounding_on_any_box():
    """The equilibrium is log 2, and V is centred on the nearest float."""
    fn, candidate = lambda y: 2 - jnp.exp(y), lambda t, y: (y - np.log(2)) ** 2
    summaries = [repr(prove(fn, candidate, (0.69 - half, 0.7))) for half in (0.01, 1, 1e9)]
    excused = {re.search(r"Within (\S+) of the equilibrium", text)[1] for text in summaries}
    assert len(excused) == 1 and float(*excused) < 1e-12
    assert "of one variable" in summaries[0] and "Within" not in repr(prove(lambda y: -y))


def test_a_stiff_flow_about_an_equilibrium_that_is_no_float():
    turned = np.array([[0.8, 0.6], [-0.6, 0.8]])
    A = turned.T @ np.array([[-1, 0], [30, -1e4]]) @ turned
    assert prove(lambda y: A @ (jnp.exp(y) - 2), None, ([0.69, 0.69], [0.7, 0.7])).proved


def test_an_equilibrium_that_is_known_only_roughly_is_not_called_proved():
    fn = lambda y: (1 + 1e-12) - jnp.exp(1e-12 * y)
    proof = prove(fn, lambda t, y: (y - 1.02) ** 2, (0, 2), equilibrium=1.0)
    assert not proof.proved and proof.equilibrium is None


def test_an_equilibrium_that_newtons_method_misses_is_found():
    fn = lambda y: -jnp.clip(50 * (y - 0.3), -1, 1)
    proof = prove(fn, lambda t, y: jnp.sum((y - 0.3) ** 2) - 1, max_boxes=100_000)
    assert proof.proved and np.allclose(proof.equilibrium, 0.3)


def test_a_printed_rate_is_true():
    assert "−1.999999·" in repr(prove(lambda y: -y, rate=1.9999999))


def test_a_state_may_be_a_tree():
    field = lambda t, y, _: dict(p=y["v"], v=-y["p"] - y["v"] - y["p"] ** 3)
    box = dict(p=-0.3, v=-0.3), dict(p=0.3, v=0.3)
    proof = nd.prove_lyapunov(field, box)
    assert proof.proved and proof.equilibrium == dict(p=0, v=0)


@pytest.mark.parametrize(
    "limit", [dict(max_boxes=1000), dict(max_seconds=1e-9), dict(max_memory=1000)]
)
def test_it_stops_at_its_budget(limit):
    fn = lambda y: -y * (1e-3 + jnp.sin(90 * y[0] * y[1]) ** 2 + jnp.sin(90 * y[0] * y[1]) ** 3)
    proof = prove(fn, **(dict(max_boxes=10**7) | limit))
    assert proof.undecided and f"raise {next(iter(limit))}" in proof.reason and proof.boxes <= 1000


def test_a_long_setup_is_broken_off(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks) / 100)
    fn = lambda y: -jax.lax.fori_loop(0, 300, lambda i, z: z + 1e-4 * jnp.sin(z), y)
    proof = prove(fn, max_seconds=1)
    region = nd.region_of_attraction(flow(fn), SQUARE, [0, 0], max_seconds=1)
    for result in (proof, region):
        assert not result.proved and "raise max_seconds" in result.reason and result.seconds < 4


def test_it_shows_progress(capsys):
    nd.prove_lyapunov(van_der_pol, (-0.5, 0.5), quadratic, [0, 0], progress=True)
    assert "box" in capsys.readouterr().err
    nd.prove_lyapunov(van_der_pol, (-0.5, 0.5), quadratic, [0, 0])
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    "change, words",
    [
        (dict(system=3), "system must be a network"),
        (dict(system=nd.PrimalDual), "system must be a network"),
        (dict(system=lambda t, y, args: y[:1]), "shaped like the state"),
        (dict(system=lambda t, y, args: np.sin(y)), "jax.numpy"),
        (dict(system=lambda t, y, args: -y, box=(np.zeros(33), 1)), "up to 32"),
        (dict(box=3), r"\(lower, upper\)"),
        (dict(box=([0, 1], [1, 1])), "x₂ runs from 1 to 1"),
        (dict(box=([0, 0], [1, np.inf])), "finite"),
        (dict(box=([0, 0], [1, 1, 1])), "entries|shaped"),
        (dict(box=([0, 0], [1, 1e200])), "Change units"),
        (dict(system=nd.Lagrange(nd.Problem(jnp.sum)), box=(-1, 1)), "shape of x"),
        (dict(equilibrium=[9, 0]), "outside the box"),
        (dict(equilibrium=[np.nan, 0]), "finite"),
        (dict(candidate=P), "candidate must be a function"),
        (dict(candidate=lambda t, y: y), "one number"),
        (dict(rate=-1), "rate must be zero or more"),
        (dict(max_boxes=0), "max_boxes"),
        (dict(max_seconds=np.nan), "max_seconds"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        nd.prove_lyapunov(**(dict(system=van_der_pol, box=BOX, candidate=quadratic) | change))


@pytest.mark.slow
def test_it_learns_a_v_for_a_box_that_no_quadratic_covers():
    proof = nd.prove_lyapunov(van_der_pol, ([-1.15] * 2, [1.15] * 2))
    points = np.random.default_rng(0).uniform(-1.15, 1.15, (10_000, 2))
    rates = jax.vmap(lambda y: change(lambda y: van_der_pol(0, y, None), proof.candidate, y))
    assert proof.proved and (rates(points) < 0).all()
    assert "no V that was learned" in nd.prove_lyapunov(van_der_pol, BOX).reason
