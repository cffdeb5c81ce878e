"""Comparisons from many starts."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
import scipy
from legibility import faults
from numpy.testing import assert_allclose, assert_array_equal

import neurodyn as nd
from neurodyn.studies._many_starts import ManyStarts, Runs
from neurodyn.studies.attractors import median_interval

STARTS = np.random.default_rng(0).uniform(-2, 2, (40, 2))
problem = nd.Problem(lambda x: x @ x / 2)


@pytest.fixture(scope="module")
def result():
    networks = {"=slow_1": nd.GradientProjection(problem), "$x$": nd.GradientProjection(problem, 8)}
    return nd.compare(networks, starts=np.r_[STARTS, [[np.nan, 0]]])


def test_gain_buys_time_but_not_time_at_equal_effort(result):
    """x = x₀exp(−μt) takes ln(1/tol)/μ, and spends μ‖x₀‖²/2."""
    for runs, mu in zip(result.entries, (1, 8), strict=True):
        assert_allclose(runs.settling_time, [np.log(1e6) / mu] * 40 + [np.nan], 0.005)
        assert_allclose(runs.equal_effort_time[:40], np.log(1e6) * (STARTS**2).sum(1) / 2, 0.01)
        assert_array_equal(runs.evaluations, 6 * runs.steps + 1)
    assert_allclose(*(runs.steps for runs in result.entries), atol=1)
    assert "bought with gain" in str(result) and "1 bad start" in str(result)


def test_the_table(result):
    table = pd.read_csv(io.StringIO(result.to_csv()))
    assert table.network.tolist() == ["'=slow_1", "$x$"] and r"=slow\_1" in result.to_latex()
    wilson = scipy.stats.binomtest(40, 41).proportion_ci(method="wilson")
    assert_allclose(table.loc[0, ["success_low", "success_high"]].tolist(), wilson)
    assert list(table) == list(result.to_pandas())
    assert not faults(nd.plot.comparison(result))


def test_the_interval_of_a_median():
    for count in 6, 7, 40, 1_001:
        values = np.random.default_rng(count).normal(size=count)
        assert median_interval(values) == scipy.stats.quantile_test(values).confidence_interval()
    assert np.isnan(median_interval(np.array([1, 2, 3, 4, 5, np.nan]))).all()


def test_a_profile_counts_failures_and_ties():
    runs = lambda *costs: Runs("", 1, np.array([]), *[np.array(costs)] * 4)
    entries = [runs(1, 4, np.nan, np.nan, 0), runs(2, 1, 5, np.nan, 0)]
    ratios, shares = ManyStarts(entries, 1e-6).profile()
    assert ratios.tolist() == [1, 2, 4] and (5 * shares).tolist() == [[2, 2, 3], [3, 4, 4]]


@pytest.mark.slow
def test_evaluations_are_about_those_that_a_counter_sees():
    calls = []

    class Counted(nd.GradientProjection):
        def __call__(self, t, state, args=None):
            jax.debug.callback(lambda t: calls.append(float(t)), t)
            return -state

    Counted.__name__ = "_Counted"
    (runs,) = nd.compare([Counted(problem)], starts=STARTS[:1]).entries
    calls.clear()
    nd.simulate(Counted(problem), STARTS[0], runs.settling_time, 1e-8, 1e-10)
    assert_allclose(runs.evaluations, len(calls), 0.15)


def test_bad_requests(result):
    with pytest.raises(ValueError, match="not both"):
        nd.compare(problem, STARTS[0], starts=STARTS)
    with pytest.raises(ValueError, match="by must be one of"):
        result.profile("seconds")
