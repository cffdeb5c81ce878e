import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import neurodyn as nd

pytestmark = pytest.mark.slow


def integrate(field, y0, ts, **options):
    term, saveat = diffrax.ODETerm(field), diffrax.SaveAt(ts=jnp.array(ts))
    return diffrax.diffeqsolve(term, nd.Rodas4(), ts[0], ts[-1], y0=y0, saveat=saveat, **options)


@pytest.mark.parametrize("ts", [(0, 0.7137, 2.0), (2.0, 0.7137, 0)], ids=["forward", "backward"])
def test_order_four_on_a_time_dependent_problem(ts):
    exact = lambda t: 2 + jnp.sin(2 * t)
    field = lambda t, y, args: {"y": 2 * jnp.cos(2 * t) + (exact(t) ** 2 - y["y"] ** 2) / 10}
    sizes = np.sign(ts[-1] - ts[0]) / np.array([10, 20, 40, 80])
    runs = [integrate(field, {"y": jnp.array(exact(ts[0]))}, ts, dt0=jnp.array(dt)) for dt in sizes]
    errors = np.abs([run.ys["y"] - exact(np.array(ts)) for run in runs])
    dense, final = np.polyfit(np.log(np.abs(sizes)), np.log(errors[:, 1:]), 1)[0]
    assert 3.8 < final < 4.5 and dense > 3.3


def robertson(t, y, args=None):
    a, b, c = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [b - a, a - b - c, c]


def van_der_pol(t, y, args=None):
    return [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]]


@pytest.mark.parametrize(
    "field, y0, ts",
    [
        (robertson, [1.0, 0, 0], [0, 1e-2, 1, 40, 1e5]),
        (van_der_pol, [2.0, 0], [0, 300, 1000, 2000.0]),
    ],
)
def test_stiff_equations_agree_with_radau(field, y0, ts):
    reference = solve_ivp(field, (0, ts[-1]), y0, "Radau", ts, rtol=1e-10, atol=1e-13)
    controller = diffrax.PIDController(1e-8, 1e-12)
    stacked = lambda t, y, args: jnp.stack(field(t, y))
    ours = integrate(
        stacked, jnp.array(y0), ts, dt0=None, stepsize_controller=controller, max_steps=10_000
    )
    assert_allclose(ours.ys, reference.y.T, rtol=1e-5, atol=1e-11)
