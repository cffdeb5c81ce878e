"""Sweeps of gains and of data."""

import io
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from legibility import faults
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import neurodyn as nd
from neurodyn.studies import _sweep
from neurodyn.studies._grid import ParameterGrid

FORMATS = Path(__file__).parents[1] / "formats"
least = nd.examples.load("least-norm")
STARTS = np.random.default_rng(0).uniform(-2, 2, (16, 6))
GAINS = dict(mu=np.geomspace(0.5, 20, 7), rho=np.geomspace(0.7, 30, 6))
bowl = lambda x, a: jnp.sum(a * x**2) / 2
flow = nd.GradientProjection(nd.Problem(bowl, args=(1.0,)))


@pytest.fixture(scope="module")
def gains():
    return nd.sweep(least.network, STARTS, GAINS)


@pytest.fixture(scope="module")
def data():
    return nd.sweep(flow, STARTS[:, :2], dict(args=[2, -9, 0.01, 5], mu=[1, 3]), 10.0)


def test_the_rate_is_the_slower_of_two(gains):
    table = gains.to_pandas()
    assert list(table)[:7] == [
        "mu",
        "rho",
        "success",
        "rate",
        "predicted_rate",
        "settling_time",
        "steps",
    ]
    assert table.mu.tolist() == np.repeat(GAINS["mu"], 6).tolist() and (table.success == 1).all()
    assert_allclose(table.rate, np.minimum(table.rho, 2 * table.mu), 0.02)
    assert_allclose(table.predicted_rate, np.minimum(table.rho, 2 * table.mu), 1e-9)
    assert (gains.best.mu, gains.best.rho) == (20, 30)


def test_a_cell_that_fails_is_a_row(data):
    table = data.to_pandas()
    assert table.success.tolist() == [1, 1, 0, 0, 0, 0, 1, 1]
    assert table.status[2:6].tolist() == ["diverged"] * 2 + ["unfinished"] * 2
    speed = np.where(table.success == 1, table.args * table.mu, np.nan)
    assert_allclose(table.settling_time, np.log(1e6) / speed, 0.005)
    assert table.rate[table.args < 0].isna().all()
    assert data.best.problem.args == (5,) and data.best.mu == 3 and "diverged" in str(data)


def test_another_grid_compiles_nothing(data, compiled):
    other = nd.sweep(flow, STARTS[:5, :2], dict(args=[3, 4, 6], mu=[2.5]), 8.0).to_pandas()
    assert_allclose(other.rate, [7.5, 10, 15], 0.02)
    assert "kernel" not in compiled


def test_it_is_saved_whole(gains, tmp_path):
    gains.save(tmp_path / "sweep")
    loaded = nd.Sweep.load(tmp_path / "sweep")
    assert_frame_equal(loaded.to_pandas(), gains.to_pandas())
    assert str(loaded) == str(gains) and loaded.best is None and loaded.best_cell == 41
    assert_frame_equal(pd.read_csv(io.StringIO(gains.to_csv())), gains.to_pandas())
    assert gains.to_latex().count("solved \\\\") == 42 and "…" in str(gains)


def test_a_dataset_has_a_dimension_for_each_name(gains, tmp_path):
    grid = gains.to_xarray()
    assert dict(grid.sizes) == dict(mu=7, rho=6) and grid.attrs["starts"] == 16
    assert_allclose(grid.rate, np.minimum(2 * grid.mu, grid.rho), 0.02)
    assert_frame_equal(grid.to_dataframe().reset_index(), gains.to_pandas())
    gains.save(tmp_path / "sweep")
    assert nd.Sweep.load(tmp_path / "sweep").to_xarray().identical(grid)
    grid.to_netcdf(tmp_path / "sweep.nc", engine="scipy")


@pytest.mark.parametrize("shape", [(2,), (2, 2)])
def test_a_dataset_keeps_values_that_are_arrays(data, shape, tmp_path):
    values = np.arange(4.0 * np.prod(shape)).reshape(4, *shape)
    wrapped = ParameterGrid(nd.Noisy(flow, 0.1), dict(args=list(values), mu=[1, 3])).axes
    replace(data, _axes=wrapped).save(tmp_path / "sweep")
    grid = nd.Sweep.load(tmp_path / "sweep").to_xarray()
    assert grid.rate.dims == ("args", "mu") and grid.args.values.tolist() == [0, 1, 2, 3]
    assert_allclose(grid.sel(args=2).args_value, values[2])


def test_a_dataset_of_a_gain_named_like_a_figure_and_of_text(data):
    named = nd.GradientProjection(nd.Problem(lambda x, name: x @ x, args=("a",)))
    text = ParameterGrid(named, dict(args=["b"])).axes
    odd = replace(data, _axes=[data._axes[0]._replace(name="rate"), data._axes[1], *text])
    assert odd.to_xarray().rate.dims == ("rate (swept)", "mu", "args") and "[0]" in str(odd)
    with pytest.raises(TypeError, match="must hold real numbers"):
        ParameterGrid(named, dict(args=["a", "b"]))


def test_a_dataset_needs_xarray(gains, monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match="pip install xarray"):
        gains.to_xarray()


def test_format_1_opens():
    table = nd.Sweep.load(FORMATS / "sweep-1.npz").to_pandas()
    assert table.mu.tolist() == [1.5, 3] and (table.success == 1).all()


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(FORMATS / "grid-1.npz", tmp_path)
    case = runpy.run_path(str(FORMATS / "make_small.py"))["tree"]()
    resumed = nd.sweep(**case, over=dict(mu=[1.5, 3]), checkpoint=path)
    assert_frame_equal(resumed.to_pandas(), nd.Sweep.load(FORMATS / "sweep-1.npz").to_pandas())


def test_the_plots(gains, data):
    heat, curves = nd.plot.sweep(gains), nd.plot.sweep(data, value="settling_time")
    theory = np.minimum(GAINS["rho"][:, None], 2 * GAINS["mu"])
    assert_allclose(heat.collections[0].get_array(), theory, 0.02)
    assert_allclose(curves.lines[0].get_ydata(), np.log(1e6) / [np.nan, np.nan, 2, 5], 0.005)
    assert not faults(heat) and not faults(curves)
    with pytest.raises(ValueError, match="value must be one of"):
        nd.plot.sweep(gains, value="speed")


@pytest.mark.parametrize(
    ("over", "words"),
    [
        ({}, "over must be a dictionary"),
        (dict(muu=[1]), "Did you mean 'mu'"),
        (dict(mu=3), "must be a list"),
        (dict(mu=[]), "is empty"),
        (dict(mu=[1, -1]), "mu must be positive"),
        (dict(mu=[1, [1, 2]]), "one shape"),
        (dict(guide=[1]), "without compiling again"),
        (dict(args=[(1, 2)]), "has 1 args"),
        (dict(args=[1, np.nan]), "holds NaN"),
        (dict(args=[least.problem]), "same functions"),
    ],
)
def test_bad_grids(over, words):
    with pytest.raises((ValueError, TypeError), match=words):
        nd.sweep(flow, STARTS, over)


def test_a_value_that_the_constructor_refuses():
    with pytest.raises(ValueError, match="between 0 and 1"):
        nd.sweep(nd.FixedTime(flow), STARTS, dict(alpha=[0.5, 1.5]))


@pytest.mark.slow
def test_a_cell_is_a_study_even_if_it_rings_or_is_stiff():
    problem = nd.Problem(bowl, args=(np.array([1.0, 3.0]),))
    table = nd.sweep(nd.Inertial(problem), STARTS[:, :2], dict(damping=[0.4, 300.0])).to_pandas()
    for row in table.itertuples():
        alone = nd.study(nd.Inertial(problem, row.damping), STARTS[:, :2])
        for name in "rate", "predicted_rate", "settling_time", "steps":
            assert_allclose(getattr(row, name), np.nanmedian(getattr(alone, name)), 0.01)
    assert_allclose(table.rate, [0.2, 1 / 300], 0.02)


@pytest.mark.slow
def test_problems_wrappers_and_gains_that_were_off():
    qps = [nd.QuadraticProgram(a * np.eye(2), [1, a]) for a in (1, 4)]
    over = dict(args=qps, disturbance=[0, 0.5], integral=[0, 4.0])
    result = nd.sweep(nd.Disturbed(nd.Zeroing(qps[0], 5.0), 0.0), STARTS[:4, :2], over, 25.0)
    table = result.to_pandas()
    assert table.args.tolist() == [0] * 4 + [1] * 4 and table.success.tolist() == [1, 1, 0, 1] * 2
    assert_allclose(table.rate[table.success == 1], [5, 1, 1] * 2, 0.02)
    assert result.best.problem.P[0, 0] == result.best.network.problem.P[0, 0]


KILLED = """
import os, sys, jax, numpy as np, neurodyn as nd
from neurodyn.studies.saved._checkpoint import Checkpoint
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
save = Checkpoint.save
Checkpoint.save = lambda *a: (save(*a), os.kill(os.getpid(), 9))
least, over = nd.examples.load("least-norm"), dict(mu=[1, 2, 3], rho=[3, 5])
nd.sweep(least.network, least.starts, over, 9.0, count=128, checkpoint=sys.argv[1], backend="xla")
"""


@pytest.mark.slow
def test_a_sweep_on_four_devices_resumes_after_a_kill(tmp_path, monkeypatch, capsys):
    path, over = tmp_path / "progress", dict(mu=[1, 2, 3], rho=[3, 5])
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == -9
    ran, run = [], _sweep._run_cells
    monkeypatch.setattr(_sweep, "_run_cells", lambda *a: ran.extend(a[5]) or run(*a))
    sweep = lambda over: nd.sweep(
        least.network, least.starts, over, 9.0, count=128, checkpoint=path, progress=True
    )
    with pytest.raises(ValueError, match="different"):
        sweep(over | dict(rho=[3, 6]))
    assert_allclose(sweep(over).to_pandas().rate, [2, 2, 3, 4, 3, 5], 0.02)
    assert ran == [2, 3, 4, 5] and "/768" in capsys.readouterr().err
