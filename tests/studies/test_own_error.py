"""The user's own `error(t, x)`, and the figures of a network that ends only near the answer."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import neurodyn as nd

STARTS = np.random.default_rng(0).uniform(-2, 2, (8, 2))
bowl = nd.GradientProjection(nd.Problem(lambda x: x @ x))
# In units a thousand times smaller than x's, so that it settles after the KKT error does.
distance = lambda t, x: 1e3 * jnp.linalg.norm(x)
TIMES = np.log(1e9 * np.linalg.norm(STARTS, axis=1)) / 2


def test_settling_times_and_tables_use_it(tmp_path):
    result = nd.study(bowl, STARTS, error=distance)
    assert_allclose(result.settling_time, TIMES, rtol=0.005)
    assert_allclose(result.to_pandas().error, 1e3 * np.linalg.norm(result.x, axis=1))
    assert_allclose(result.kkt_residual, 2 * np.abs(result.x).max(1))
    traces = result._picture().traces
    assert_allclose(traces.error[:, 0], 1e3 * np.linalg.norm(traces.x[:, 0], axis=1))
    result.save(tmp_path / "study")
    assert_array_equal(nd.Study.load(tmp_path / "study").error, result.error)


@pytest.mark.slow
def test_it_neither_earns_nor_loses_success():
    cut_short = nd.study(bowl, STARTS, 1.0, error=lambda t, x: 0 * x[0])
    assert not cut_short.success.any() and (cut_short.settling_time == 0).all()
    elsewhere = nd.study(bowl, STARTS, error=lambda t, x: x[0] - 1)
    assert elsewhere.success.all() and np.isnan(elsewhere.settling_time).all()


@pytest.mark.slow
def test_a_sweep_uses_it_and_its_checkpoint_knows_it(tmp_path):
    run = lambda error: nd.sweep(
        bowl, STARTS, dict(mu=[1, 4]), error=error, checkpoint=tmp_path / "grid"
    )
    assert_allclose(run(distance).to_pandas().settling_time, np.median(TIMES) / [1, 4], rtol=0.005)
    for other in None, lambda t, x: x[0]:
        with pytest.raises(ValueError, match="different setting"):
            run(other)


@pytest.mark.slow
def test_a_penalty_network_is_compared_by_where_it_ends():
    """On min ½‖x‖² with x₁ + x₂ ≥ 1, the penalty k leaves each entry at k/(1 + 2k)."""
    qp, end = nd.QuadraticProgram(np.eye(2), [0, 0], G=[-1, -1], h=-1), 1e4 / (1 + 2e4)
    error, networks = lambda t, x: jnp.abs(x - 0.5).max(), [nd.KennedyChua(qp)]
    # While the constraint is violated, x₁ − x₂ decays as exp(−t), and the sum is soon at its end.
    starts = np.array([[-1.0, 0.0]] * 6)
    time = np.log(0.5 / (1e-4 - (0.5 - end)))
    (one,) = nd.compare(networks, starts[0], 1e-4, error=error).entries
    assert_allclose([one.error, one.kkt_residual], [0.5 - end, 1 - 2 * end], rtol=0.01)
    assert_allclose(one.settling_time, time, rtol=0.01)
    many = nd.compare(networks, starts=starts, error=error, tol=1e-5)
    (row,) = many.to_pandas().itertuples()
    assert row.success == 0 and np.isnan(row.settling_time) and "final error" in str(many)
    assert_allclose([row.error, row.objective], [0.5 - end, end**2], rtol=0.01)


def test_a_bad_error_is_named():
    with pytest.raises(ValueError, match="one number"):
        nd.study(bowl, STARTS, error=lambda t, x: x)
    with pytest.raises(TypeError, match=r"error\(t, x\)"):
        nd.study(bowl, STARTS, error=lambda x: x[0])
