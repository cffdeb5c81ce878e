"""Noisy studies. Gradient flow on ½ax² is Ornstein and Uhlenbeck's process."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from legibility import faults
from numpy.testing import assert_allclose, assert_array_equal

import neurodyn as nd
from neurodyn.batching import _starts
from neurodyn.batching._chunks import chunk_function, split_shared
from neurodyn.batching._runs import make_settings
from neurodyn.studies import _noisy_runs

pytestmark = pytest.mark.slow

bowl = lambda x, a, c: jnp.sum(a * (x - c) ** 2) / 2
STARTS = np.random.default_rng(0).uniform(1, 2, (6_000, 1))


def noisy(sigma=0.05, a=2.0, mu=3.0, c=0.0):
    return nd.Noisy(nd.GradientProjection(nd.Problem(bowl, args=(a, c)), mu), sigma)


@pytest.mark.sample(1)
@pytest.mark.parametrize(
    ("unit", "clock", "origin"), [(1.0, 1.0, 0.0), (1e-9, 1e6, 0.0), (1.0, 1e-4, 1e6)]
)
def test_the_variance_and_the_floor(unit, clock, origin):
    sigma = 0.05 * unit * clock**0.5
    result = nd.study(noisy(sigma, 2 * clock, c=origin), origin + unit * STARTS, 3 / clock, key=1)
    variance = sigma**2 / (12 * clock)
    assert_allclose([np.var(result.x), np.mean(result.scatter**2)], variance, 0.05)
    # The KKT error is the distance as a share of the way come.
    assert_allclose(np.mean((result.error_floor * unit * STARTS[:, 0]) ** 2), variance, 0.07)
    assert result.statuses == {"noise floor": len(STARTS)} and not result.attractors
    assert np.isnan([result.rate, result.predicted_rate, result.settling_time]).all()
    assert result.backend == "native" and result.fallback is None
    assert "floor of the KKT error is" in str(result) and result.lyapunov is None


def test_a_slow_error_is_no_floor():
    for starts, t1 in (STARTS, 1e-4), (STARTS, 0.5), (0 * STARTS, 0.05):
        result = nd.study(noisy(), starts[:4_096], t1)
        assert "floor is not known" in str(result) and set(result.statuses) == {"no floor"}
    assert nd.study(noisy(1e-9), STARTS[:4_096], 4.0).success.all()


@pytest.mark.parametrize("c", [0.0, 3.0])
def test_a_start_at_the_answer_has_a_floor(c):
    result = nd.study(noisy(c=c), np.full((4_096, 1), c), 1.5)
    assert result.statuses == {"noise floor": 4_096}
    scatter = float(result.to_csv().split(",")[-1])
    assert_allclose(scatter**2, 0.05**2 / 12, 0.05)


def test_a_random_walk_is_no_floor():
    problem = nd.Problem(lambda x: x @ x, eq=lambda x: x.sum() - 1)
    starts = np.tile([2.0, -1.0], (300, 1))
    result = nd.study(nd.Noisy(nd.FeasibleProjection(problem), 0.01), starts, 10.0)
    assert result.statuses == {"no floor": 300}


def test_paths_do_not_depend_on_chunks_or_blocks(monkeypatch, tmp_path):
    run = lambda count, **options: nd.study(noisy(), STARTS[:count], 3.0, **dict(key=5) | options)
    many = run(600)
    monkeypatch.setattr(_starts, "_BLOCK_ROWS", 4)
    few = run(7, checkpoint=tmp_path / "progress")
    assert_allclose(few.x, many.x[:7], 1e-9)
    assert (run(7, key=6).x != few.x).all()
    with pytest.raises(ValueError, match="different setting"):
        run(7, key=6, checkpoint=tmp_path / "progress")
    few.save(tmp_path / "study")
    loaded = nd.Study.load(tmp_path / "study")
    assert_array_equal(loaded.error_floor, few.error_floor)
    assert str(loaded) == str(few) and not faults(nd.plot.study(loaded))
    picture = loaded._picture()
    assert_allclose(picture.traces.x[:, -1], few.x[picture.rows], atol=3e-3)


def test_a_key_keeps_its_released_paths():
    """These are from diffrax's own Heun under XLA, with every level of the path summed."""
    result = nd.study(noisy(), np.ones((3, 3)), 3.0, key=5)
    released = [
        [-0.01683962146111218, 0.021375755869547302, -0.004258530524006516],
        [-0.022612919392632755, 0.024591292812320607, 0.0016133621873436008],
        [-0.002210013636881323, 0.008940591255962698, -0.0008402404157826838],
    ]
    assert_allclose(result.x, released, rtol=0, atol=1e-14)


def test_the_variance_in_float32():
    with jax.enable_x64(False):
        result = nd.study(noisy(), STARTS, 3.0, key=1, backend="native")
    assert_allclose([np.var(result.x), np.mean(result.scatter**2)], 0.05**2 / 12, 0.05)


def test_a_sweep_of_noise_and_gain():
    over = dict(sigma=[0.01, 0.05], mu=[0.01, 2.0, 4.0])
    result = nd.sweep(noisy(), STARTS[:2_500], over, 3.0)
    table = result.to_pandas()
    theory = np.where(table.mu > 1, table.sigma / np.sqrt(4 * table.mu), np.nan)
    assert_allclose(table.scatter, theory, 0.05)
    assert table.rate.isna().all() and (result.best.sigma, result.best.network.mu) == (0.01, 4)


def test_bad_requests():
    with pytest.raises(ValueError, match="give t1"):
        nd.study(noisy(), STARTS)
    with pytest.raises(ValueError, match="holds the solver ShARK"):
        nd.study(noisy(), STARTS, 1.0, solver=diffrax.ShARK(), backend="native")


def test_a_noisy_chunk_never_calls_the_host():
    settings = make_settings(1.0, None, None, None)
    noise = _noisy_runs.Noise.of(0, None, None, None, settings)
    static, shared = split_shared((noisy(), settings, noise))
    chunk = chunk_function(_noisy_runs._noisy_start, static)
    rows = STARTS[:8], np.arange(8, dtype=np.uint32)
    assert "python_" not in jax.export.export(chunk, platforms=["cuda"])(shared, rows).mlir_module()
