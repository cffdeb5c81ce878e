"""Checkpoints of every format resume for the study that wrote them, and for no other."""

import json
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from formats import make_first, make_small
from numpy.testing import assert_allclose, assert_array_equal

import neurodyn as nd
from neurodyn.studies import _request
from neurodyn.studies.saved import _archive

FORMATS = Path(__file__).parents[1] / "formats"


@pytest.fixture
def copy(tmp_path):
    return lambda name: Path(shutil.copy(FORMATS / f"{name}.npz", tmp_path))


def refused(path, words, **study):
    data = path.read_bytes()
    with pytest.raises(ValueError, match=f"different .*{words}"):
        nd.study(**study, checkpoint=path)
    assert path.read_bytes() == data


def wells(**changes):
    options = dict(t1=8.0, count=make_first.COUNT, key=3, keep=False)
    return dict(network=make_first.wells(), starts=make_first.draw, **options) | changes


@pytest.mark.slow
def test_a_half_finished_checkpoint_of_format_one(copy, tmp_path):
    path = copy("checkpoint-1")
    for _ in range(2):  # The second time, the file is of the present format.
        with pytest.warns(UserWarning, match="65,536 starts .* old verdict"):
            result = nd.study(**wells(), checkpoint=path)
        assert _archive.read(path, "checkpoint", 5)[1] == 5
        assert result.count == sum(result.statuses.values()) == make_first.COUNT
        first, second = result.attractors[:2]
        assert_allclose(sorted([first.x[0], second.x[0]]), [-1, 1], atol=1e-5)
        assert_allclose([first.share, second.share], 0.5, atol=0.01)
        assert "65,536 starts come from a file of format 1" in str(result)
        # The residual x₂ falls as exp(−3t), from at most 2.
        assert 0 < result._remarks.violation < 2 * np.exp(-24) + 1e-8
    result.save(tmp_path / "study")
    assert str(nd.Study.load(tmp_path / "study")) == str(result)


@pytest.mark.slow
def test_format_one_is_refused_to_another_study(copy):
    path, problem = copy("checkpoint-1"), make_first.wells().problem
    cut = nd.Problem(problem.objective, problem.eq, bounds=([-0.99, None], None))
    for changes, words in [
        (dict(network=make_first.wells(depth=1.01)), "problem"),
        (dict(network=nd.GradientProjection(cut, mu=2.0, rho=3.0)), "problem"),
        (dict(network=make_first.wells(mu=2.5)), "gain"),
        (dict(t1=9.0), "setting"),
        (dict(keep=True), "setting"),
        (dict(key=4), "starts"),
        (dict(count=80_000), "starts"),
    ]:
        refused(path, words, **wells(**changes))


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_small_checkpoints_resume(copy, version):
    with warnings.catch_warnings(record=True, action="always") as heard:
        tree = nd.study(**make_small.tree(), checkpoint=copy(f"tree-{version}"))
        own = nd.study(**make_small.own(), checkpoint=copy(f"own-{version}"))
    assert sum("old verdict" in str(w.message) for w in heard) == 2 * (version == 1)
    assert_allclose([tree.x["a"], *tree.x["b"].T], [[1] * 3, [0] * 3, [0] * 3], atol=1e-5)
    assert_allclose(own.x, 1, atol=1e-5)
    for result in tree, own:
        assert ("old verdict" in str(result)) == (version == 1)
        assert ("Their rates have no error" in str(result)) == (version < 3)
        assert np.isnan(result.violation).tolist() == [version == 1] * result.count


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3, 4, 5])
def test_small_checkpoints_are_refused(copy, version):
    path = copy(f"tree-{version}")
    for changes in dict(limit=1.001), dict(offset=1e-6), dict(nu=0.5):
        refused(path, "problem or network", **make_small.tree(**changes))
    refused(path, "gain", **make_small.tree(mu=1.6))
    for changes in dict(tol=1e-5), dict(max_steps=999), dict(solver=diffrax.Dopri5()):
        refused(path, "setting", **make_small.tree() | changes)
    path = copy(f"own-{version}")
    refused(path, "problem or network", **make_small.own(drag=3.0))
    refused(path, "gain", **make_small.own(friction=3.0))
    refused(path, "starts", **make_small.own() | dict(starts=lambda key, n: jnp.ones((n, 1))))


def test_a_checkpoint_outlasts_our_own_changes(copy, monkeypatch):
    field, defaults = nd.GradientProjection.__call__, _request.make_settings
    other = lambda *given: replace(defaults(*given), rtol=np.asarray(1e-9))
    monkeypatch.setattr(_request, "make_settings", other)
    monkeypatch.setattr(nd.GradientProjection, "__call__", lambda *args: jax.jit(field)(*args))
    # Adding 1e-16 stands for another compiler's rounding.
    result = nd.study(**make_small.tree(limit=1 + 2e-16, offset=1e-16), checkpoint=copy("tree-3"))
    assert result.settings["rtol"] == 1e-8


def test_a_default_may_be_spelt_out(copy):
    assert nd.study(**make_small.tree(), tol=1e-6, checkpoint=copy("tree-3")).count == 3


@pytest.mark.slow
def test_options_bounds_and_data_are_part_of_a_study(tmp_path):
    path, options = tmp_path / "progress", dict(starts=np.ones((2, 2)), t1=1.0, diagnostics=False)
    make = lambda upper=9.0, data=0.0: nd.Problem(
        lambda x, unread: x @ x, bounds=(-9, upper), args=(data,)
    )
    nd.study(nd.KKTMerit(make(), epsilon=1e-3), **options, checkpoint=path)
    for network, words in [
        (nd.KKTMerit(make(), epsilon=1e-2), "option"),
        (nd.FischerBurmeister(make(), epsilon=1e-3), "network"),
        (nd.KKTMerit(make(upper=8.0), epsilon=1e-3), "problem"),
        (nd.KKTMerit(make(data=1.0), epsilon=1e-3), "problem"),
    ]:
        refused(path, words, network=network, **options)


@pytest.mark.slow
def test_the_command_says_what_is_old(command, tmp_path):
    words = "study cubic-sphere --starts 4 --summary-only --json --checkpoint".split()  # noqa: SIM905
    data = json.loads(command(*words, "new.npz")[1])
    assert data["old_verdict"] == 0 and 0 <= data["violation"] < 1e-5
    shutil.copy(FORMATS / "command-1.npz", tmp_path)
    with pytest.warns(UserWarning, match="old verdict"):
        data = json.loads(command(*words, "command-1.npz")[1])
    assert data["old_verdict"] == 4 and data["violation"] is None


@pytest.mark.slow
def test_violations_are_in_the_users_units():
    """A residual falls as exp(−t), here from 1000(x₁ − 1)."""
    network = nd.GradientProjection(nd.Problem(lambda x: x[1] ** 2, lambda x: 1000 * (x[0] - 1)))
    starts = np.array([[3.0, 1.0], [0.0, 1.0], [1e7, 1.0], [np.nan, 0.0]])
    run = lambda **more: nd.study(network, starts, 10.0, 1e-2, 1e-11, 1e-12, False, **more)
    result, expected = run(), 1000 * np.abs(starts[:, 0] - 1) * np.exp(-10)
    assert_allclose(result.violation, expected, rtol=1e-5)
    assert_array_equal(result.to_pandas()["violation"], result.violation)
    largest = expected[result.success].max()
    assert largest < expected[2]
    for summary in result, run(keep=False):
        assert f"among solved starts, is {nd._text.number(largest)}" in str(summary)
