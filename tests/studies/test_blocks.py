"""The passes over whole blocks of starts, against plain NumPy and known rates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_networks import descent, towards_one, uniform

import neurodyn as nd
from neurodyn.batching import RunRecord
from neurodyn.batching._backend import Backend
from neurodyn.studies import _passes, _totals
from neurodyn.studies._one_start import measure_start
from neurodyn.studies._predictions import measure_and_predict, start_program
from neurodyn.studies.attractors import Group
from neurodyn.studies.attractors._matching import certain_matches
from neurodyn.studies.rates._decay import DECAYS
from neurodyn.studies.rates._fit import Rate

precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])
bowl = lambda x: (x[0] ** 2 + 3 * x[1] ** 2) / 2


@pytest.fixture(autouse=True)
def short_slices(monkeypatch):
    monkeypatch.setattr(_passes, "_CACHED", 200)


@precisions
@pytest.mark.parametrize("count", [1, 2, 7, 500])
def test_the_medians_of_columns_are_numpys(dtype, count):
    rng = np.random.default_rng(count)
    values, chosen = rng.lognormal(size=(600, 3)).astype(dtype), rng.permutation(600) < count
    before, medians = values.copy(), _passes.column_medians(values, chosen)
    np.testing.assert_array_equal(medians, np.median(values[chosen], 0), strict=True)
    assert (values == before).all()


def test_a_row_is_within_reach_only_if_every_entry_is():
    x = np.random.default_rng(0).normal(size=(333, 3))
    x[0], x[1], x[2] = [1, -2, 3], [0, np.nan, 0], [np.inf, 0, 0]
    reach = np.array([1.0, 2, 3])
    found = _passes.by_slices(lambda i: _passes.within(x[i], np.zeros(3), reach), *x.shape)
    assert found[:3].tolist() == [True, False, False]
    assert (found == (np.abs(x) <= reach).all(1)).all()


@precisions
@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (20, 1), (2, 2), (5, 4)])
def test_ends_are_matched_to_the_points_of_a_lattice_in_any_units(dtype, shape):
    rng, unit = np.random.default_rng(0), np.array([1e-6, 1e3])
    places = rng.permutation(np.indices(shape).reshape(2, -1).T)
    own, errors = rng.integers(len(places), size=500), rng.uniform(-1.4, 1.4, (500, 2))
    errors[np.abs(np.abs(errors) - 1) < 0.05] = 0  # Rounding would decide these.
    limits, solved = places[own] + 1e-4 * errors, rng.random(500) < 0.9
    resolution = np.full((500, 2), 1e-4)
    limits[~solved] = resolution[~solved] = np.inf
    arrays = (limits, resolution, places, np.full(places.shape, 1e-4))
    found = certain_matches(*((unit * array).astype(dtype) for array in arrays), solved)
    assert (found == np.where(solved & (np.abs(errors) <= 1).all(1), own, -1)).all()


@pytest.mark.parametrize("seed", range(20))
def test_a_match_is_the_nearest_point_even_where_points_crowd(seed):
    rng = np.random.default_rng(seed)
    places = rng.normal(size=(12, 2)) * np.geomspace(0.1, 1e4, 12)[:, None]
    radii, resolution = rng.uniform(0.2, 0.5, (12, 2)), rng.uniform(0.5, 1, (600, 2))
    limits = places[rng.integers(12, size=600)] + rng.uniform(-0.7, 0.7, (600, 2))
    found = certain_matches(limits, resolution, places, radii, np.ones(600, bool))
    assert 100 < (found >= 0).sum() < 600
    for unit in radii.max(0), np.median(resolution, 0), [radii[:, 0].max(), 1]:
        nearest = np.linalg.norm((limits[:, None] - places) / unit, axis=2).argmin(1)
        assert ((found == nearest) | (found == -1)).all()


@pytest.mark.parametrize("keep", [True, False])
def test_each_attractor_counts_its_starts_and_samples_the_first(monkeypatch, keep):
    monkeypatch.setattr(_totals, "SAMPLE", 50)
    rng, zero = np.random.default_rng(0), np.zeros(1)
    labels = rng.choice([-1, 0, 1, 3], 900, p=[0.1, 0.7, 0.03, 0.17]).astype(np.int32)
    rates, decays = rng.random((900, 3)), rng.integers(len(DECAYS), size=900, dtype=np.int8)
    status = np.where(labels < 0, 2, 0).astype(np.int8)
    groups = [Group(None, zero, 0.0, "minimum", zero, 0.0) for _ in range(4)]
    totals = _totals.Totals(keep, groups=groups)
    for block in np.split(np.arange(900), 9):
        value, predicted, error = rates[block].T
        given = dict.fromkeys(RunRecord._fields - RunRecord._field_defaults.keys(), value)
        rate = Rate(value=value, error=error, decay=decays[block])
        runs = RunRecord(**given, rate=rate, predicted_rate=predicted)
        totals.add(value, runs._replace(status=status[block]), labels[block])
    for index, group in enumerate(groups):
        own = labels == index
        assert group.count == own.sum()
        assert (group.decays == np.bincount(decays[own], minlength=len(DECAYS))).all()
        np.testing.assert_array_equal(group.rates, rates[own][: None if keep else 50])
    assert (totals.decays == np.bincount(decays)).all()
    assert totals.statuses[:3].tolist() == [(labels >= 0).sum(), 0, (labels < 0).sum()]


def program(network, size, backend="auto"):
    with Backend(backend).in_use():
        return start_program(network, np.ones(size))


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_a_prediction_in_the_starts_kernel_is_the_slowest_mode_of_those_near_the_end(double):
    starts = np.array([[1.0, 1], [-0.5, 2], [1e9, 1]])
    with jax.enable_x64(double):
        assert program(descent(bowl), 2) is measure_and_predict
        assert program(descent(bowl), 2, "xla") is measure_start
        result = nd.study(descent(bowl), starts, 18.0, backend="native")
    np.testing.assert_allclose(result.predicted_rate, [1, 1, np.nan], rtol=1e-5)
    np.testing.assert_allclose(result.rate[:2], 1, rtol=0.05)


def test_an_eigenvalue_problem_stays_out_of_the_starts_kernel():
    assert program(descent(lambda x: x @ x), 8) is measure_start


@pytest.mark.slow
def test_a_prediction_with_no_native_form_leaves_the_starts_their_kernel():
    class _Asks(nd.GradientProjection):
        def predicted_rate(self, t, start, end):
            return jax.pure_callback(np.ones_like, t, t, vmap_method="broadcast_all")

    result = nd.study(_Asks(nd.Problem(bowl)), uniform(2), backend="native")
    assert result.backend == "native" and (result.predicted_rate == 1).all()


@pytest.mark.slow
def test_a_faulty_prediction_raises_only_once_a_start_needs_it():
    class _Lacks(nd.GradientProjection):
        def predicted_rate(self, t, start, end):
            raise NotImplementedError("no theory")

    network = _Lacks(nd.Problem(bowl))
    assert nd.study(network, uniform(2), 0.01).statuses == {"unfinished": 32}
    with pytest.raises(NotImplementedError, match="no theory"):
        nd.study(network, uniform(2), 30.0)


def test_a_field_of_the_wrong_shape_is_named_before_its_prediction_fails():
    with pytest.raises(ValueError, match=r"returns shape \(5,\) for a state of shape \(2,\)"):
        nd.study(towards_one(lambda t, g: jnp.ones(5)), uniform(2))
