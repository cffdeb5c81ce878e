"""Every figure reads at one column's width and in grey, and saves as a small vector PDF.

The test of the report checks its pictures, which include those of circuits and perceptrons.
"""

import dataclasses
import io

import equinox as eqx
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from legibility import drawn_texts, faults, lightness
from matplotlib.backends.backend_pdf import PdfPages
from numpy.testing import assert_allclose
from own_networks import descent

import neurodyn as nd
from neurodyn.plot._style import COLOURS, axes, thinned, title

NAMES = ["$x$", "_hidden", r"$\bad{$", "A fund with a very long name indeed, class A"]
NAMES += ["A fund with a very long name indeed, class B", *(f"Asset {i}" for i in range(15))]
wells = descent(lambda x: jnp.sum((x**2 - 1) ** 2))


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def study():
    return nd.study(wells, np.random.default_rng(0).uniform(-2, 2, (100_000, 2)), 3.0)


@pytest.mark.parametrize(
    "name", ["study", "trajectories", "basins", "rates", "convergence", "energy"]
)
def test_a_study_of_many_starts(study, name):
    assert not faults(getattr(nd.plot, name)(study))


@pytest.mark.parametrize("layout", ["screen", "column"])
def test_a_long_name_fits_and_stays_text(study, layout):
    named = dataclasses.replace(study, settings=study.settings | dict(network=r"$\bad{$WIDE" * 20))
    figure = nd.plot.study(named, layout=layout)
    width, height = figure.get_size_inches()
    assert not faults(figure) and "100,000" in figure.get_suptitle()
    assert height < min(width, 7) and width < 12 if layout == "screen" else height > 2 * width


def test_a_title_fits_over_axes_of_a_fixed_aspect():
    ax = axes(None, 1.0)
    ax.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xlabel="x", ylabel="y")
    title(ax, "W" * 45, "A slice", "of a state", pad=22)
    assert not faults(ax)


def test_time_axes_end_with_their_curves(study):
    traces = study._picture().traces
    # The same runs, with a long tail at the integrator's error.
    later = traces.ts[:, -1:] * np.linspace(1.1, 30, 50)
    tail = lambda values, level: np.c_[values, np.full_like(later, level)]
    longer = traces._replace(
        ts=np.c_[traces.ts, later], error=tail(traces.error, 2e-9), energy=tail(traces.energy, 0)
    )
    result = dataclasses.replace(study, _portrait=study._picture()._replace(traces=longer))
    for ax in (nd.plot.convergence(result), nd.plot.energy(result)):
        ts, values = np.concatenate([line.get_xydata() for line in ax.lines[:8]]).T
        assert 0.7 < ts[values > 30 * ax.get_ylim()[0]].max() / ax.get_xlim()[1] < 1


def test_each_basin_has_its_own_marker_and_its_own_starts(study):
    basins = nd.plot.basins(study).collections[-4:]
    assert len({basin.get_paths()[0].vertices.tobytes() for basin in basins}) == 4
    for basin, attractor in zip(basins, study.attractors, strict=True):
        assert len(basin.get_offsets()) > 500
        assert (np.sign(basin.get_offsets()) == np.sign(attractor.x)).all()


@pytest.mark.slow
def test_an_energy_is_not_measured_from_a_point_of_an_orbit():
    network = nd.ProjectionNetwork(nd.examples.load("bilinear").problem)
    figure = nd.plot.study(nd.study(network, np.eye(2), 20.0))
    assert not figure.axes[4].lines and not faults(figure)


def test_thinning_keeps_an_outlier():
    points = np.r_[np.random.default_rng(0).normal(size=(50_000, 2)), [[9, 9], [np.nan, 0]]]
    rows = thinned(points, 30)
    assert len(rows) <= 900 and rows[-1] == 50_000


def test_neighbouring_colours_differ_in_lightness():
    assert np.abs(np.diff(lightness(COLOURS))).min() > 15


@pytest.mark.slow
def test_trajectories_solutions_and_comparisons():
    x0 = np.linspace(0.1, 2, 8)
    assert not faults(nd.plot.trajectory(nd.simulate(wells, x0, np.linspace(0, 3, 200))))
    solution, rng = nd.solve(wells, x0), np.random.default_rng(0)
    for x in (solution.x, rng.normal(size=100_000), rng.normal(size=(600, 500))):
        assert not faults(nd.plot.solution(eqx.tree_at(lambda s: s.x, solution, x)))
    networks = {n: nd.GradientProjection(wells.problem, 2.0**i) for i, n in enumerate(NAMES[:8])}
    assert not faults(nd.plot.comparison(nd.compare(networks, x0)))


def test_portfolios():
    rng, count = np.random.default_rng(0), len(NAMES)
    market = nd.portfolio.Market(
        pd.Series(rng.normal(1e-3, 1e-3, count), NAMES), np.diag(rng.uniform(1e-4, 4e-4, count))
    )
    gain = np.linspace(0, 2e-3, 20)
    weights = pd.DataFrame(np.linspace(*rng.normal(1 / count, 0.1, (2, count)), 20), columns=NAMES)
    line = nd.portfolio.Frontier(gain, weights, 2e-5 + 9 * gain**2, gain, gain >= 0, [], market)
    lower = dataclasses.replace(line, expected_return=gain - 5e-4, max_assets=18)
    one = nd.portfolio.Portfolio(1e5 * weights.iloc[0], 1e-4, 1e-3, True, "", None)
    for result in (line, nd.portfolio.Band(line, lower), one):
        assert not faults(nd.plot.portfolio(result))
    assert not faults(nd.plot.weights(line))
    ax = nd.plot.frontier(line)
    assert len({text.get_text() for text in ax.texts}) == count
    # A name with no room is left out, but most have some.
    assert len(set(ax.texts) & set(drawn_texts(ax.figure))) >= 0.75 * count and not faults(ax)


def test_searches():
    found = nd.chaos_search(lambda x: x @ x, (-np.ones(2), np.ones(2)))
    assert not faults(nd.plot.search(found))
    r, c = nd.plot.bifurcation().lines[-1].get_data()
    # Before the first doubling, the orbit is the map's fixed point.
    assert_allclose(c[r < 0.7], (1 - r * c)[r < 0.7] ** 2, atol=0.004)


def test_a_spread_of_many_draws():
    x = np.random.default_rng(0).normal(size=(2000, 30))
    spread = nd.circuit.Spread(x, np.zeros(30), 0.01, "conductance", [], [""] * 2000)
    assert not faults(nd.plot.spread(spread))


@pytest.mark.slow
def test_tuning():
    tuned = nd.tune(descent(lambda x: x @ x), np.eye(2), t1=1.0, dt=0.1, steps=5)
    assert not faults(nd.plot.tuning(tuned)) + faults(nd.plot.loss(tuned))


def test_the_users_settings_are_followed_and_left_alone(study):
    before = dict(plt.rcParams)
    with plt.rc_context({"font.size": 14}):
        assert not faults(figure := nd.plot.rates(study).figure)
    assert dict(plt.rcParams) == before
    # Here the user's own type of font is used throughout, since a mixture would be unreadable.
    with PdfPages(file := io.BytesIO()) as pages:
        pages.savefig(figure)
    assert b"/Type3" in file.getvalue() and b"/CIDFontType2" not in file.getvalue()
    own, ax = plt.subplots(figsize=(3, 2))
    assert nd.plot.basins(study, ax) is ax and own.get_figheight() == 2
