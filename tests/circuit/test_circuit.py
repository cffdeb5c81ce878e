import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn.circuit import OpAmp, netlist, run, spread

pytestmark = pytest.mark.usefixtures("ngspice")
least, cubic, deviation = map(nd.examples.load, ("least-norm", "cubic-sphere", "least-deviation"))
A, B = map(np.asarray, least.problem.args)
ON_PLANE = np.r_[np.linalg.solve(A[:, :3], B), 0, 0, 0]
bowl = nd.GradientProjection(
    nd.Problem(lambda x: x[0] ** 2 + 3 * x[1] ** 2, eq=lambda x: x.sum() - 1)
)


def gap(network, x0, t1, form=None, **parts):
    text = netlist(network, x0, t1, form=form, **parts)
    real = run(text)
    assert real.ts[-1] == pytest.approx(t1)
    ts = np.linspace(0, t1, 200)[1:]
    voltages = np.stack([np.interp(ts, real.ts, column) for column in real.x.T], 1)
    return np.abs(voltages - nd.simulate(network, x0, ts).x).max()


@pytest.mark.slow
@pytest.mark.sample(2)
@pytest.mark.parametrize(
    "network, x0, t1",
    [
        (nd.FeasibleProjection(least.problem, 10.0), ON_PLANE, 0.5),
        (least.network, least.x0, 1.0),
        (nd.NewtonFlow(least.problem, 10.0), least.x0, 1.0),
        (nd.FeasibleProjection(cubic.problem), [0.6, 0, 0.8], 1.0),
        (cubic.network, [2, 2, 0.5], 3.0),
        (nd.NewtonFlow(cubic.problem, 2.0), [-0.7, 1, 0.2], 3.0),
    ],
)
def test_the_implicit_circuits_follow_the_flow(network, x0, t1):
    assert gap(network, x0, t1, "implicit") < 1e-3


def test_the_reference_circuit():
    real = run(netlist(bowl, [2, 2], 15.0))
    assert_allclose(np.interp(1, real.ts, real.x.sum(1) - 1), 3 / np.e, atol=1e-4)
    assert_allclose(real.x[-1], [0.7500005, 0.2500001], atol=1e-6)


@pytest.mark.slow
@pytest.mark.sample(2)
@pytest.mark.parametrize(
    "network, x0, form",
    [
        (least.network, least.x0, "conductance"),
        (nd.FeasibleProjection(least.problem, np.arange(1.0, 7)), ON_PLANE, "conductance"),
        (nd.GradientProjection(cubic.problem, guide=nd.PowerGuide()), [-1, -1, 0.5], "integrators"),
        (nd.NewtonFlow(cubic.problem, shift=5.0), [1, 0.2, 0.1], None),
        (
            nd.PrimalDual(nd.QuadraticProgram(np.eye(2), [1, -2], [1, 1], 0, bounds=(-1, np.inf))),
            [2, 2],
            None,
        ),
        (nd.ProjectionNetwork(nd.Problem(lambda x: x @ x, bounds=([1, None], None))), [2, 2], None),
        (nd.examples.load("arm").network, nd.examples.load("arm").x0, None),
    ],
)
def test_the_other_forms(network, x0, form):
    assert gap(network, x0, 1.0, form) < 1e-3


def test_the_comparator_circuit():
    text = netlist(deviation.network, [3, -2, 4], 20.0)
    assert "comparator" in text
    assert_allclose(run(text).x[-1], [-1, 1, 0], atol=1e-2)
    published = netlist(nd.SubgradientInclusion(deviation.problem, weight=1.0), [3, -2, 4], 20.0)
    assert_allclose(run(published).x[-1], [-17 / 12, 7 / 12, 5 / 6], atol=1e-2)


def test_powers_of_negative_numbers_keep_their_sign():
    objective = lambda x: (
        x[0] ** 4 + jnp.power(x[1], 4.0) + jnp.power(x[2], 20.0) + jnp.cbrt(x[3]) ** 4
    )
    assert gap(nd.GradientProjection(nd.Problem(objective)), [-1, -1, -1, -2], 0.5) < 1e-3


@pytest.mark.slow
def test_real_parts_cost_accuracy():
    by_gain = [gap(bowl, [2, 2], 5.0, opamp=OpAmp(gain)) for gain in (1e5, 1e4, 1e3, 1e2)]
    assert (np.diff(np.log10(by_gain)) > 0.4).all()
    by_speed = [gap(bowl, [2, 2], 5.0, opamp=OpAmp(bandwidth=hertz)) for hertz in (1e6, 1e3)]
    assert by_speed[0] < 1e-2 and by_speed[1] > 5 * by_speed[0]
    feasible = nd.FeasibleProjection(bowl.problem)
    assert gap(feasible, [2, -1], 5.0, opamp=OpAmp(1e6, 1e6, 15)) < 1e-2
    assert gap(nd.NewtonFlow(bowl.problem), [2, 2], 5.0, opamp=OpAmp(1e6, 1e6, 15)) < 1e-2
    assert 1e-3 < gap(least.network, least.x0, 1.0, "conductance", tolerance=0.01) < 0.1
    far = nd.GradientProjection(nd.Problem(lambda x: (x[0] - 9) ** 2))
    assert_allclose(
        run(netlist(far, [0], 5.0, opamp=OpAmp(rails=5), scale=False)).x.max(), 5, atol=1e-3
    )


curved = nd.Problem(
    lambda x: jnp.sum(jnp.cosh(x - jnp.arange(4.0))),
    eq=lambda x: jnp.array([[1.0, 2, -1, 0], [0, 1, 1, -3]]) @ x - 1,
)


@pytest.mark.parametrize(
    "network, x0",
    [
        (nd.NewtonFlow(least.problem, 10.0), least.x0),
        pytest.param(nd.NewtonFlow(curved, 4.0), [2, -1, 0, 1], marks=pytest.mark.slow),
    ],
)
def test_newton_flow_by_conductances(network, x0):
    assert "lam" not in netlist(network, x0, 1.0, form="conductance")
    assert gap(network, x0, 1.0, "conductance") < 1e-3
    assert gap(network, x0, 1.0, "conductance", opamp=OpAmp(1e6, 1e6, 15)) < 1e-2


@pytest.mark.slow
@pytest.mark.sample(4)
@pytest.mark.parametrize("bandwidth", [None, 1e6])
@pytest.mark.parametrize(
    "network, form",
    [
        (nd.GradientProjection, "implicit"),
        (nd.GradientProjection, "conductance"),
        (nd.NewtonFlow, "implicit"),
        (nd.NewtonFlow, "conductance"),
        (nd.SubgradientInclusion, "comparator"),
        (nd.Lagrange, "integrators"),
    ],
)
def test_signals_stay_inside_the_rails(network, form, bandwidth):
    """x ends at (75, 25), and the multiplier at −150."""
    large = network(nd.Problem(bowl.problem.objective, eq=lambda x: x.sum() - 100))
    parts = dict(opamp=OpAmp(bandwidth=bandwidth, rails=5))
    assert gap(large, [-40, 3], 4.0, form, **parts) < 0.2
    if bandwidth:  # ngspice cannot always follow an ideal op-amp into its rail.
        assert gap(large, [-4, 3], 4.0, form, scale=False, **parts) > 10


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("size", [1e-8, 1e8])
def test_newtons_circuit_whatever_the_size_of_f(size):
    problem = nd.Problem(lambda x: size * bowl.problem.objective(x), bowl.problem.eq)
    assert gap(nd.NewtonFlow(problem), [2, 2], 15.0) < 1e-3


def test_the_spread_of_many_draws(command):
    """For ẋ = −(3x − 6), the answer is 2 whatever the resistor, but x(t) shows its error."""
    network = nd.GradientProjection(nd.Problem(lambda x: 1.5 * (x[0] - 2) ** 2))
    found = spread(network, [0.0], 1 / 3, 60, 0.05, key=3)
    ohms = -1 / np.log(1 - found.x[:, 0] / 2)
    assert found.success.all() and "60 of 60 draws" in repr(found)
    assert 0.04 < np.abs(ohms - 1).max() < 0.0501
    assert_allclose(found.std, 2 / np.e * 0.05 / 3**0.5, rtol=0.2)
    assert_allclose(found.ideal, 2 - 2 / np.e)
    assert found.netlists[0] == netlist(network, [0.0], 1 / 3, tolerance=0.05, key=3)
    assert (spread(network, [0.0], 1 / 3, 3, 0.05, key=3).x == found.x[:3]).all()
    failed = spread(network, [0.0], 1 / 3, 2, timeout=1e-6)
    assert not failed.success.any() and "time limit" in repr(failed)
    assert command("circuit", "least-norm", "--draws", 3)[0] == 2


def test_component_values_are_sensible():
    example = nd.examples.load("hs50")
    for text in netlist(example.network, example.x0, example.t1), netlist(bowl, [2, 2], 5.0):
        values = re.findall(r"(?m)^[RC]\S+ \S+ \S+ (\S+)", text)
        assert values and all(re.fullmatch(r"1(k|meg|u)|10+[kn]", value) for value in values)


@pytest.mark.parametrize(
    "fn, name", [(jax.scipy.special.gammaln, "gamma"), (lambda x: x * jax.lax.erf(x), "erf")]
)
def test_an_operation_that_spice_lacks_is_named(fn, name):
    with pytest.raises(ValueError, match=name):
        netlist(nd.GradientProjection(nd.Problem(lambda x: fn(x).sum())), [1.0], 1.0)


def test_text_stays_a_comment(tmp_path):
    nasty = f"a\n.control\r\nshell touch {tmp_path}/ran\u2028.endc\n.end\\\\"
    clean, text = (
        netlist(bowl, [2, 2], 1.0),
        netlist(bowl, [2, 2], 1.0, title=nasty, names=[nasty, "*# quit"]),
    )
    code = lambda text: [line for line in text.splitlines() if not line.startswith("* ")]
    assert code(text) == code(clean)
    assert_allclose(run(text).x, run(clean).x)
    assert not (tmp_path / "ran").exists()


def test_the_environment_cannot_change_ngspices_output(monkeypatch):
    text = netlist(bowl, [2, 2], 1.0)
    usual = run(text)
    monkeypatch.setenv("SPICE_ASCIIRAWFILE", "1")
    assert_allclose(run(text).x, usual.x)


def test_failures_of_ngspice(monkeypatch):
    text = netlist(bowl, [2, 2], 1.0)
    with pytest.raises(RuntimeError, match="time limit"):
        run(text.replace(".tran 0.001", ".tran 1e-9"), timeout=0.3)
    with pytest.raises(RuntimeError, match="ngspice failed"):
        run(text.replace(" opamp start", " nothing start"))
    monkeypatch.setenv("PATH", "")
    with pytest.raises(FileNotFoundError, match="apt-get install ngspice"):
        run(text)


@pytest.mark.slow
def test_the_command(command, tmp_path):
    assert command("circuit", "least-norm")[1].endswith(".end\n")
    status, out, _ = command(*["circuit", "least-norm", "-o", "n.cir", "--plot", "n.png", "--json"])
    assert status == 0 and json.loads(out)["largest_gap"] < 1e-3
    line = "circuit least-norm --form conductance --draws 8 --tolerance 0.01 --plot s.png --json"
    assert 1e-4 < max(json.loads(command(*line.split())[1])["std"]) < 0.05
    assert (tmp_path / "n.cir").read_text() == json.loads(out)["netlist"]


@pytest.mark.slow
def test_the_multipliers_are_the_circuits():
    text = netlist(cubic.network, [2, 2, 0.5], 2.0)
    real = run(text.replace(".end\n", "Bx4 x4 0 V = v(lam1)\n.print tran v(x4)\n.end\n"))
    ts = np.linspace(0.01, 2, 50)
    states = nd.simulate(cubic.network, [2, 2, 0.5], ts).states
    own = jax.vmap(cubic.network.multipliers)(ts, states).eq[:, 0]
    assert_allclose(np.interp(ts, real.ts, real.x[:, 3]), own, rtol=2e-3, atol=1e-2)
