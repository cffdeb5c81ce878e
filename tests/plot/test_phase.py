"""A phase portrait shows the equilibria that the mathematics gives, and no others."""

import json
from collections import Counter

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from legibility import faults
from numpy.testing import assert_allclose
from own_networks import descent, heavy_ball, towards_one

import neurodyn as nd
from neurodyn.studies._phase_plane import phase_plane

wells = lambda x: jnp.sum((x**2 - 1) ** 2)
bowl = lambda x: (x[0] - 1.5) ** 2 + 3 * (x[1] - 1) ** 2
NINE = {
    "stable": [(-1, -1), (-1, 1), (1, -1), (1, 1)],
    "saddle": [(-1, 0), (0, -1), (0, 1), (1, 0)],
    "unstable": [(0, 0)],
}


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def found(network, box=(-2, 2)):
    return phase_plane(network, box, None, None, None, 0.0).equilibria


def shows(ax, expected):
    marks = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert marks.keys() == expected.keys()
    for kind, points in expected.items():
        assert_allclose(marks[kind], points, atol=1e-6)
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_every_equilibrium_is_marked_by_its_stability():
    ax = nd.plot.phase(descent(wells), (-2, 2))
    assert shows(ax, NINE)[:2] == ["flow", "energy levels"]
    assert "slice" not in ax.get_title() and not faults(ax)
    # Each streamline runs downhill.
    streams = np.concatenate([[s[:-1], s[1:]] for s in ax.collections[0].get_segments()], 1)
    before, after = jax.vmap(jax.vmap(wells))(streams)
    assert (after <= before + 1e-3).all()


def test_units_origin_and_precision_change_nothing():
    origin, unit = np.array([1e5, 0]), np.array([1, 1e-3])
    with jax.enable_x64(False):
        network = descent(lambda x: 1e-9 * wells((x - origin) / unit))
        points = found(network, (origin - 2 * unit, origin + 2 * unit))
    for kind, expected in NINE.items():
        own = [(e.state - origin) / unit for e in points if e.stability == kind]
        assert_allclose(own, expected, atol=1e-6)


def test_a_users_own_state_of_one_variable_and_its_velocity():
    ax = nd.plot.phase(heavy_ball(lambda x: (x[0] ** 2 - 1) ** 2, 0.5), ((-2, -3), (2, 3)))
    shows(ax, {"stable": [(-1, 0), (1, 0)], "saddle": [(0, 0)]})
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()) == ("x", "v", (-3, 3))


def test_a_multiplier_and_an_energy_that_needs_the_equilibrium():
    problem = nd.Problem(lambda x: jnp.sum((x - 1) ** 2), ineq=lambda x: x[0])
    ax = nd.plot.phase(nd.PrimalDual(problem), ((-2, 0), (2, 4)))
    labels = shows(ax, {"stable": [(0, 2)]})
    assert {"energy levels about (0, 2)", "inequality", "infeasible"} <= set(labels)
    assert ax.get_ylabel() == "u" and not faults(ax)


def test_bounds_are_drawn_where_they_are():
    network = nd.ProjectionNetwork(nd.Problem(bowl, bounds=(-1, 0.5)), alpha=0.2)
    ax = nd.plot.phase(network, (-2, 2))
    assert "bound" in shows(ax, {"stable": [(0.5, 0.5)]})
    edge = ax.collections[-2].get_paths()[0].vertices
    assert_allclose(np.abs(edge + 0.25).max(1), 0.75, atol=0.02)


def test_a_curve_of_equilibria():
    *ring, centre = sorted(found(descent(lambda x: (x @ x - 1) ** 2)), key=lambda e: e.isolated)
    assert centre[1:] == ("unstable", True) and {e[1:] for e in ring} == {("stable", False)}
    x, y = np.transpose([e.state for e in ring])
    assert_allclose(np.hypot(x, y), 1)
    assert np.diff(np.sort(np.r_[-np.pi, np.arctan2(y, x), np.pi])).max() < 0.06


@pytest.mark.parametrize(
    ("field", "kinds"),
    [
        (lambda g: jnp.array([g[1], -g[0]]), {"neutral": 1}),
        (lambda g: -(g**3), {"neutral": 1}),
        (lambda g: jnp.array([g[0] ** 2, -g[1]]), {"neutral": 1}),
        (lambda g: jnp.array([g[0] ** 2 + 1e-6, -g[1]]), {}),
        (lambda g: g / (g @ g), {}),
        (lambda g: -g * jnp.exp(-200 * g @ g), {"stable": 1}),
        (lambda g: -jnp.log(g + 1), {"stable": 1}),
    ],
    ids=["centre", "cubic", "fold", "slow spot", "pole", "plain", "no value"],
)
def test_only_a_zero_is_an_equilibrium_and_only_a_slope_decides(field, kinds):
    points = found(towards_one(lambda t, g: field(g)), (-1.03, 2.1))
    assert Counter(e.stability for e in points) == kinds
    assert all(e.isolated and np.abs(e.state - 1).max() < 1e-4 for e in points)


def test_a_narrow_well_in_a_wide_plain():
    points = found(nd.examples.load("easom").network, (-100, 100))
    assert any(e.stability == "stable" and np.allclose(e.state, np.pi) for e in points)


def test_a_steep_penalty():
    problem = nd.Problem(lambda x: jnp.sum((x - np.array([3, 4])) ** 2), ineq=lambda x: x @ x - 1)
    (point,) = found(nd.KennedyChua(problem))
    assert point.stability == "stable"
    assert_allclose(point.state, [0.6, 0.8], atol=1e-3)


def test_a_field_that_reads_time_is_frozen():
    ax = nd.plot.phase(towards_one(lambda t, g: jnp.sin(t) - g), (0, 3), t=1)
    shows(ax, {"stable": [[1 + np.sin(1)] * 2]})
    assert "frozen at t = 1" in ax.get_title()


def test_slices():
    network = nd.Lagrange(nd.Problem(bowl, eq=lambda x: x[0] + x[1] - 1))
    ax = nd.plot.phase(network, (-2, 2))
    assert "flow, projected on the slice" in shows(ax, {"stable": [(0.375, 0.625)]})
    assert ax.get_title().endswith("A slice through an equilibrium\nλ = 2.25") and not faults(ax)
    ax = nd.plot.phase(network, (-3, 3), coordinates=(0, 2), through=[0, 0])
    shows(ax, {})
    assert ax.get_title().endswith("A slice\nx₂ = 0\nNo equilibrium was found here")


def test_stability_in_a_slice_is_that_of_the_whole_state():
    network = descent(lambda x: x[0] ** 2 + x[1] ** 2 - x[2] ** 2)
    ax = nd.plot.phase(network, (-1, 1), through=[0, 0, 0])
    shows(ax, {"saddle": [(0, 0)]})
    assert "An invariant slice" in ax.get_title()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(box=3), "box must be"),
        (dict(box=((0, 1), (0, 1))), "lower < upper"),
        (dict(box=(0, np.inf)), "finite"),
        (dict(box=(1e9, 1e9 + 1)), "too narrow"),
        (dict(coordinates=(0, 2)), "0 is x₁, 1 is x₂"),
        (dict(coordinates=(1, 1)), "two different"),
        (dict(x0=[1.0]), "this one has 1"),
        (dict(x0=[0, 0], through=[0, 0, 0]), "through must"),
        (dict(t=-1), "t must"),
        (dict(ax="left"), "ax must"),
        (dict(network=nd.Problem(wells)), "Expected a network"),
        (dict(network=descent(lambda x: x[2] ** 2)), "Pass x0"),
        (dict(network=nd.Inertial(nd.Problem(bowl)), through=[0, 0]), "which are x₁ and v₁"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        nd.plot.phase(**dict(network=descent(wells), box=(-2, 2)) | options)


def test_the_command(command, tmp_path):
    status, out, _ = command("phase", "bilinear", "--lower=-1,-2", "--json", "--plot", "p.pdf")
    (point,) = json.loads(out)["equilibria"]
    assert status == 0 and point["isolated"] and np.abs(point["state"]).max() < 1e-9
    assert b"/FontFile2" in (tmp_path / "p.pdf").read_bytes()
    assert "No equilibrium" in command("phase", "bilinear", "--lower", 1)[1]
    status, _, error = command("phase", "bilinear", "--coordinates", "0,0.5")
    assert status == 2 and "two different entries" in error
