"""A netlist computes the function that it was written from, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn.circuit import _expressions, netlist, run
from neurodyn.circuit._spice import evaluate

pytestmark = pytest.mark.usefixtures("ngspice")
square = lambda x: (x * x).sum()
A = np.array([3, 0, 1.5])


def circuit(objective, x0, t1, form=None):
    return run(netlist(nd.GradientProjection(nd.Problem(objective)), x0, t1, form=form))


@pytest.mark.parametrize("form", ["implicit", "integrators"])
def test_the_slope_of_a_maximum(form):
    objective = lambda x: jnp.maximum(x[0] ** 2 + x[1], x[0] - 9) + square(x - 1)
    # The first piece is the larger throughout, so the flow is linear.
    expected = 0.5 + np.array([0.5 * np.exp(-20), 1.5 * np.exp(-10)])
    assert_allclose(circuit(objective, [1, 2], 5.0, form).x[-1], expected, atol=1e-5)


def test_sliding_along_a_tie():
    # The larger falls at speed 1 until they meet, and then both fall at ½.
    real = circuit(jnp.max, [1, 2], 3.0)
    together = 1 - (real.ts - 1) / 2
    expected = np.c_[np.minimum(1, together), np.maximum(2 - real.ts, together)]
    assert_allclose(real.x, expected, atol=1e-3)


@pytest.mark.parametrize("z0", [-40.0, -100.0])
def test_the_tail_of_a_sigmoid(z0):
    # ż = 1/(1 + eᶻ), so z + eᶻ − t is constant.
    real = circuit(lambda z: -jnp.log(jax.nn.sigmoid(z)).sum(), [z0], 5 - z0)
    z = real.x[:, 0]
    assert_allclose(z + np.exp(z) - real.ts, z0, atol=5e-3)


FLOWS = {
    "a kink at the answer": (lambda x: jnp.max(x) + square(x), [1, 2, -1]),
    "two-way maximum": (lambda x: jnp.maximum(x[0], 2 * x[1]) + square(x), [1, 2]),
    "abs": (lambda x: jnp.abs(x).sum() + square(x - 0.2), [1, -2]),
    "clip": (lambda x: square(jnp.clip(x, -1, 1) - 3) + square(x - 2), [-3, 0]),
    "a lasting tie": (lambda x: jnp.where(jax.nn.relu(x[0]) > 0, x[1], 0) + square(x + 1), [1, 0]),
    "a moving mask": (lambda x: x.max(where=x < 2, initial=-jnp.inf) + square(x - A), [1, -1, 0]),
    "nanmax": (lambda x: jnp.nanmax(x) + square(x - A), [1, -1, 0]),
    "the largest size": (lambda x: jnp.linalg.norm(x, jnp.inf) + square(x - A), [1, -4, 0]),
    "a huge part": (lambda x: jnp.log(jnp.exp(x).sum()) + jax.nn.relu(x[0]), [40, 39]),
    "a tiny part": (lambda x: square(1e14 * (jnp.log1p(x / 1e14) + jnp.expm1(x / 1e14)) - 1), [3]),
    "a long number": (lambda x: square(x + 123456789.123456 - 123456789), [3]),
    "log2": (lambda x: square(jnp.log2(x) - 1), [1]),
    "polyval": (lambda x: jnp.polyval(jnp.array([0.25, 0, -1, 0.5, 0]), x).sum(), [3]),
    "sinc": (lambda x: jnp.sinc(x).sum(), [0.2]),
    "det": (lambda x: square(jnp.linalg.det(jnp.diag(x) + 0.1) - 2), [1, 1.2, 0.9]),
    "softmax": (lambda x: square(jax.nn.softmax(x) - A / 4.5), [0, 1, 2]),
    "single precision": (lambda x: square(x.astype(jnp.float32) - 1), [3]),
}


@pytest.mark.slow
@pytest.mark.sample(6)
@pytest.mark.parametrize("name", FLOWS)
def test_a_circuit_follows_short_steps_down_the_gradient(name):
    objective, x0 = FLOWS[name]
    step = lambda x, _: (x - 2e-5 * jax.grad(objective)(x), x)
    expected = jax.lax.scan(step, jnp.array(x0, float), length=100_000)[1][5_000::5_000]
    real = circuit(objective, x0, 2.0)
    found = [np.interp(0.1 * np.arange(1, 20), real.ts, column) for column in real.x.T]
    assert_allclose(np.transpose(found), expected, atol=1e-3)


@pytest.mark.parametrize(
    "objective, x0",
    [
        (lambda x: x[0] ** jnp.floor(x[1]), [-1, 2.5]),
        # Right at the start, and wrong once x passes 228.
        (lambda x: jnp.log(jnp.exp(x).sum()) - 2 * x.sum(), [226, 223]),
    ],
    ids=["a negative base", "an exponential"],
)
def test_what_spice_would_get_wrong_is_refused(objective, x0):
    with pytest.raises(ValueError, match="no faithful circuit"):
        circuit(objective, x0, 5.0)


def test_a_start_outside_the_domain_is_refused():
    with pytest.raises(ValueError, match="not finite at x0"):
        circuit(lambda x: jnp.sqrt(x).sum(), [-1], 1.0)


def test_the_check_reads_the_text(monkeypatch):
    monkeypatch.setitem(_expressions._FORMS, "cos", "cosh({0})")
    with pytest.raises(ValueError, match="no faithful circuit"):
        circuit(lambda x: jnp.sin(x).sum(), [1], 1.0)


def test_the_model_of_spice_agrees_with_ngspice():
    texts = [
        "exp(100 * v(a))",
        "(1e-31 / (1e-32 * v(a)))",
        "pow((-v(a)), 0.5)",
        "pwr((-v(a)), 1 / 3)",
        "(v(a) * 1234567.890123456 - 2469135)",
        "(((v(a) > 1) && (v(a) <= 3)) ? max(v(a), 3) : ln(-v(a)))",
    ]
    sources = [f"B{i} x{i} 0 V = {text}" for i, text in enumerate(texts, 1)]
    lines = ["* test", "Va a 0 2", *sources, ".ic v(a)=2", ".tran 1 2 uic", ".end"]
    expected = [evaluate(text, {"a": 2.0}) for text in texts]
    assert_allclose(run("\n".join(lines)).x[-1], expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["river-basin", "lasso", "ring"])
def test_games_regularizers_and_agents(name, ngspice):
    example = nd.examples.load(name)
    run = nd.circuit.run(nd.circuit.netlist(example.network, example.x0, 10.0))
    flow = nd.simulate(example.network, example.x0, [10.0])
    np.testing.assert_allclose(run.x[-1], flow.x[0], atol=1e-4)
