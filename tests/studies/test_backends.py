"""A study gives the same answers from the native kernel as from XLA."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from built_in import NETWORKS, STARTS, TARGET, Ordinary, network_of
from numpy.testing import assert_allclose, assert_array_equal

import neurodyn as nd
from neurodyn.compiler.codegen import _elementary

sphere = nd.examples.load("cubic-sphere")


def both(network, starts, *args, **options):
    native, xla = (
        nd.study(network, starts, *args, backend=b, **options) for b in ("native", "xla")
    )
    assert (native.backend, xla.backend) == ("native", "xla")
    return native, xla


@pytest.mark.slow
@pytest.mark.sample(2)
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("cls", NETWORKS, ids=lambda cls: cls.__name__)
def test_every_network_ends_alike(cls, double):
    with jax.enable_x64(double):
        network, starts = network_of(cls)
        starts = np.r_[starts, np.full((1, 4), np.nan)]
        native = nd.study(network, starts, backend="native")
        xla = nd.study(network, starts, backend="xla", diagnostics=False)
    assert native.x.dtype == (np.float64 if double else np.float32)
    # In float32 a breach of a few roundings can decide whether a stall is called infeasible.
    named = lambda s: s if double else np.where(s == "infeasible", "stalled", s)
    assert_array_equal(named(native.status), named(xla.status))
    assert_allclose(native.x, xla.x, atol=1e-5 if double else 1e-2)
    # A penalty ends a little way outside.
    assert native.success[:-1].mean() >= (1 if double else 0.9) or cls is nd.KennedyChua
    assert native.lyapunov.checked and native.lyapunov.counterexample is None


@pytest.mark.slow
def test_the_diagnostics_agree():
    native, xla = both(sphere.network, sphere.starts(0, 200), sphere.t1)
    assert_array_equal(native.attractor, xla.attractor)
    assert_array_equal(native.decay, xla.decay)
    assert_allclose(native.x, xla.x, atol=1e-8)
    assert_allclose(native.rate, xla.rate, rtol=5e-3)
    assert_allclose(native.predicted_rate, xla.predicted_rate, rtol=1e-6)
    assert native.lyapunov.holds and xla.lyapunov.holds
    assert_allclose(*(result._picture().traces.x for result in (native, xla)), atol=1e-6)


@pytest.mark.slow
def test_a_users_own_network_runs_natively():
    network = Ordinary(nd.Problem(lambda x: jnp.sum((x - TARGET) ** 2)))
    native, xla = both(network, STARTS, 3.0, diagnostics=False)
    assert_allclose(native.x, xla.x, atol=1e-6)
    assert_allclose(nd.study(network, STARTS, backend="native").x - TARGET, 0, atol=1e-5)


@pytest.mark.slow
def test_anything_else_falls_back_or_is_named(tmp_path):
    network = nd.GradientProjection(nd.Problem(lambda x: jax.lax.lgamma(x).sum()))
    result = nd.study(network, [[1.0], [3.0]], 30.0, diagnostics=False)
    assert result.backend == "xla" and "gamma" in result.fallback
    assert f"ran on XLA, and not as a native kernel, because {result.fallback}." in str(result)
    result.save(tmp_path / "study")
    assert nd.Study.load(tmp_path / "study").fallback == result.fallback
    asked = nd.study(network, [[1.0], [3.0]], 30.0, diagnostics=False, backend="xla")
    assert asked.fallback is None and "XLA" not in str(asked)
    assert_allclose(result.x, 1.4616321449683623, atol=1e-6)
    with pytest.raises(ValueError, match="native.*digamma"):
        nd.study(network, [[1.0]], 30.0, diagnostics=False, backend="native")
    with pytest.raises(ValueError, match="native.*Dopri5"):
        nd.study(sphere.network, np.ones((1, 3)), solver=diffrax.Dopri5(), backend="native")
    with pytest.raises(ValueError, match='backend must be "auto"'):
        nd.study(network, [[1.0]], backend="gpu")


@pytest.mark.slow
def test_a_sweep_and_its_checkpoint_say_why_they_fell_back(tmp_path):
    network = nd.GradientProjection(nd.Problem(lambda x: jax.lax.lgamma(x).sum()))
    for _ in range(2):
        options = dict(diagnostics=False, checkpoint=tmp_path / "progress")
        result = nd.sweep(network, [[1.0]], {"mu": [1, 2]}, 30.0, **options)
        assert "gamma" in result.fallback and result.fallback in str(result)
    result.save(tmp_path / "sweep")
    assert nd.Sweep.load(tmp_path / "sweep").fallback == result.fallback


def test_a_small_solve_runs_natively(caplog):
    with caplog.at_level("INFO", "neurodyn"), jax.log_compiles():
        result = nd.solve(nd.Problem(lambda x: jnp.cosh(x[0] - 1) + x[1] ** 2), [0, 1])
    assert result.success and not re.search("XLA runs|Compiling.*_solve", caplog.text)


@pytest.mark.slow
def test_a_kernel_that_differs_from_jax_is_not_used(monkeypatch):
    monkeypatch.setitem(_elementary.FUNCTIONS, "exp", lambda x: 1.001 * _elementary.exp(x))
    network = nd.GradientProjection(nd.Problem(lambda x: jnp.sum(jnp.exp(x) - 7.25 * x)))
    result = nd.study(network, [[1.0], [3.0]], 30.0, diagnostics=False)
    assert result.backend == "xla" and "does not give JAX's results" in result.fallback
    assert_allclose(result.x, np.log(7.25), atol=1e-6)
    with pytest.raises(ValueError, match="native.*does not give JAX's results"):
        nd.study(network, [[1.0]], backend="native")


def test_new_counts_gains_and_horizons_compile_nothing(compiled):
    nd.study(sphere.network, sphere.starts, 9.0, count=100)
    faster = nd.GradientProjection(sphere.problem, mu=3.0, rho=5.0)
    compiled.clear()
    for network, count, t1 in (faster, 1, 9.0), (sphere.network, 777, 11.0), (faster, 2_000, 7):
        assert nd.study(network, sphere.starts, t1, count=count).success.all()
    assert not compiled


def test_a_large_study_agrees_with_a_small_one_and_is_compiled_once(compiled):
    """One inlines the problem's functions, and the other calls them."""
    starts = np.asarray(sphere.starts(0, 5_000))
    small, large = (nd.study(sphere.network, starts[:count], 9.0) for count in (2_000, 2_001))
    assert_allclose(large.x[:2_000], small.x, atol=1e-7)
    assert_allclose(large.rate[:2_000], small.rate, 1e-2)
    compiled.clear()
    assert nd.study(sphere.network, starts, 11.0).success.all() and not compiled


def test_a_start_does_not_depend_on_the_others(tmp_path):
    starts = np.asarray(sphere.starts(0, 150))
    order = np.random.default_rng(0).permutation(150)
    first, second = (nd.study(sphere.network, rows, 9.0) for rows in (starts, starts[order]))
    for name in "x", "steps", "kkt_error", "rate", "predicted_rate":
        assert_array_equal(getattr(first, name)[order], getattr(second, name))
    for _ in range(2):
        result = nd.study(sphere.network, starts, 9.0, checkpoint=tmp_path / "c")
        assert result.backend == "native" and result.fallback is None


@pytest.mark.slow
def test_a_shared_prediction_is_each_starts_own():
    """Two wells and a line of minima, with a rate that is known at every point of them."""
    bowl = lambda x: jnp.sum(x[1:] ** 2 * np.array([5, 6, 7]))
    wells = nd.Problem(lambda x: x[0] ** 4 / 4 + x[0] ** 3 / 6 - x[0] ** 2 / 4 + bowl(x))
    line = nd.Problem(lambda x: (2 + jnp.sin(x[0])) * x[1] ** 2 + bowl(x) - 5 * x[1] ** 2)
    starts = np.random.default_rng(0).uniform(-1, 1, (300, 4))
    result = nd.study(nd.GradientProjection(wells), starts)
    assert_allclose(result.predicted_rate, np.where(starts[:, 0] > 0, 0.75, 1.5), rtol=1e-5)
    result = nd.study(nd.GradientProjection(line), starts)
    assert_allclose(result.predicted_rate, 2 * (2 + np.sin(result.x[:, 0])), rtol=1e-5)
