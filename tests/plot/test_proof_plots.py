import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from flows import BASIN, BOX, SQUARE, flow, quadratic, squares, van_der_pol
from legibility import faults

import neurodyn as nd


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def labels(ax):
    return {text.get_text() for text in ax.get_legend().get_texts()}


def area(collection):
    x, y = collection.get_paths()[0].to_polygons()[0].T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_the_region_lies_over_the_simulated_basin():
    region = nd.region_of_attraction(van_der_pol, BOX, [0, 0], quadratic)
    ax = nd.plot.region(region)
    assert np.allclose(list(map(area, ax.collections)), [BASIN, region.volume], rtol=0.01)
    assert labels(ax) == {"proved region", "simulated basin", "equilibrium"}
    assert not faults(ax.figure)


@pytest.mark.parametrize("box", [(-1, 1), SQUARE, (-np.ones(3), 1)])
@pytest.mark.parametrize(
    "fn, shown",
    [
        (lambda y: -y, "V falls"),
        (lambda y: y * (2 * y**2 - 1), "counterexample"),
        (lambda y: -y * (1 + 1 / (jnp.sum(y) - 0.3) ** 2), "undecided"),
    ],
)
def test_each_result_of_a_proof(fn, shown, box):
    ax = nd.plot.proof(nd.prove_lyapunov(flow(fn), box, squares, max_boxes=2000))
    assert shown in labels(ax) and not faults(ax.figure)


def test_no_region_and_bad_input():
    none = nd.region_of_attraction(flow(lambda y: y), (-1, 1), np.zeros(3))
    assert "x₂ = 0" in nd.plot.region(none, coordinates=(2, 0)).get_title()
    with pytest.raises(ValueError, match="two different entries"):
        nd.plot.region(none, coordinates=(0, 3))
    with pytest.raises(TypeError, match="prove_lyapunov"):
        nd.plot.proof(none)
