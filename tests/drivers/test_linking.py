"""A driver is compiled once for each shape, and gives the right answer for every later function."""

import logging

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_networks import descent, heavy_ball, uniform

import neurodyn as nd
from neurodyn.compiler import reaches_output, rounding_error, smoothed, traits
from neurodyn.drivers import _links, linked_kernel
from neurodyn.problems import as_pytree, call, traced

STARTS = uniform(3)


@pytest.fixture(autouse=True)
def drivers(monkeypatch, caplog):
    """A list that gains the name of each driver that is compiled. None may be compiled whole."""
    from neurodyn.drivers import _native, _xla

    names, trace = [], _native.traced
    for module in (_native, _xla):
        monkeypatch.setattr(module, "traced", lambda p: names.append(p.fn.__name__) or trace(p))
    with caplog.at_level(logging.INFO, _links._log.name):
        yield names
        assert not [r.message for r in caplog.get_records("call") if "whole" in r.message]


def linked(program, function, rows):
    snapshot = traced(as_pytree(function, "function"), rows[0])
    return linked_kernel(program, (snapshot,), rows, alone=True)(rows)


def vector(x):
    """It has a constant result, an integer one, a loop, and arrays of its own."""
    weights = jnp.array([0.3, -1.2, 2.0])
    series = jax.lax.fori_loop(0, 7, lambda _, s: 1 + s * x[1] / 4, 1.0)
    return dict(a=jnp.sin(x * weights) * x[::-1], b=jnp.ones(2), c=jnp.argmax(x), d=series * x[0])


TRANSFORMS = [
    jax.jacfwd,
    jax.jacrev,
    lambda f: lambda x: jax.vmap(f)(jnp.stack([x, 2 * x, x[::-1]], 1).T),
    lambda f: lambda x: jax.vmap(f, 1)(jnp.stack([x, x / 3], 1)),
    lambda f: lambda x: jax.linear_transpose(jax.linearize(f, x)[1], x)(f(x / 2))[0],
    lambda f: lambda x: jax.vmap(jax.linearize(f, x)[1])(jnp.outer(x, x)),
    lambda f: lambda x: jax.lax.map(jax.jit(f), jnp.stack([x, -x])),
]


@pytest.mark.parametrize("seed", range(6))
def test_any_composition_of_derivatives_and_batches_agrees_with_jax(seed):
    def composed(function):
        fn = lambda x: (lambda y: y["a"] * y["d"] + y["b"][0] * y["c"])(function(x))
        for index in np.random.default_rng(seed).integers(len(TRANSFORMS), size=3):
            fn = TRANSFORMS[index](fn)
        return fn

    found = linked(lambda f, x: composed(lambda x: call(f, x))(x), vector, STARTS[:5])
    assert_allclose(found, jax.jit(jax.vmap(composed(vector)))(STARTS[:5]), 1e-11, 1e-12)


def analyses(function, x):
    fn = lambda x: call(function, x)
    curved = reaches_output(jax.make_jaxpr(jax.grad(lambda x: fn(x).sum()))(x), [True])
    return traits(fn, x).value, curved, smoothed(fn, x, 0.5), rounding_error(fn, x)


def test_a_driver_is_reused_only_where_its_assumptions_hold(drivers):
    x = STARTS[:1]
    run = lambda function: [part[0] for part in linked(analyses, function, x)]
    linear, square, kinked = run(lambda x: 3 * x), run(lambda x: x**2), run(lambda x: abs(x))
    assert [linear[1], square[1], kinked[1]] == [False, True, True] and len(drivers) == 3
    assert linear[0] == square[0] != kinked[0]
    assert_allclose(kinked[2], np.hypot(x[0], 0.5))
    assert_allclose(run(lambda x: 2 * abs(x))[2], 2 * np.hypot(x[0], 0.5))
    # The estimate must see the cancellation inside the function.
    assert run(lambda x: (x**2 + 1e8) - 1e8)[3].min() > 1e6 * square[3].max()
    assert not run(lambda x: -x)[1] and len(drivers) == 3


def test_a_loop_in_a_function_does_not_wait_for_the_other_branch():
    halved = lambda x: jax.lax.while_loop(lambda v: v[0] < 8, lambda v: 2 * v, x)
    program = lambda f, x: jax.lax.cond(x[0] > 0, lambda: call(f, x), lambda: x)
    assert linked(program, halved, np.array([[3.0], [-1], [0.5]])).tolist() == [[12], [-1], [8]]


def test_an_edit_compiles_no_driver_and_gives_the_new_answer(drivers):
    def explore(objective, centre, curvature):
        """The minimum on the plane Σx = 0 is the projection of the centre."""
        network = descent(objective, eq=jnp.sum)
        answer, result = centre - np.mean(centre), nd.study(network, STARTS)
        assert_allclose(result.attractors[0].x, answer, atol=1e-5)
        assert_allclose(result.attractors[0].predicted_rate, min(curvature, float(network.rho)))
        assert result.to_pandas().settling_time.gt(0).all()
        assert_allclose(nd.solve(network.problem, STARTS[0]).x, answer, atol=1e-7)
        path = nd.simulate(network, answer + np.array([1, -1, 0]), [0.5])
        assert_allclose(
            path.x[0] - answer, np.exp(-curvature / 2) * np.array([1, -1, 0]), atol=1e-8
        )

    explore(lambda x: jnp.sum((x - 1) ** 2) / 4, np.ones(3), 0.5)
    drivers.clear()
    centre = np.array([1.0, 5, -3])
    explore(lambda x: (x - centre) @ (x - centre) / 8, centre, 0.25)
    centre[0] = 4
    explore(lambda x: (x - centre) @ (x - centre) / 8, centre, 0.25)
    # Only a run whose energy seems to rise needs this program.
    assert set(drivers) <= {"_confirm"}


def test_a_users_network_and_its_problem_are_both_linked(drivers):
    def position(stiffness, centre):
        """Critical damping."""
        network = heavy_ball(
            lambda x: stiffness * jnp.sum((x - centre) ** 2) / 2, 2 * stiffness**0.5
        )
        found, rate = nd.simulate(network, np.zeros(3), [1.0]).x[0], stiffness**0.5
        assert_allclose(found, centre * (1 - (1 + rate) * np.exp(-rate)), 1e-8)

    position(1.0, 1.0)
    position(4.0, np.arange(1.0, 4))
    assert drivers == ["_simulate"]


@pytest.mark.slow
def test_an_edit_that_adds_a_kink_or_a_pulse_is_seen():
    assert (
        nd.solve(nd.Problem(lambda x: jnp.sum((x - 1) ** 2)), STARTS[0]).network == "BarrierNewton"
    )
    for centre in (1.0, -2.0):
        found = nd.solve(nd.Problem(lambda x, c=centre: jnp.sum(abs(x - c))), STARTS[0])
        assert found.success and found.network == "SubgradientInclusion"
        assert_allclose(found.x, centre, atol=1e-5)
    end = lambda field: nd.simulate(field, np.zeros(1), [10.0]).x[0, 0]
    assert end(lambda t, y, args: -y) == 0
    pulse = lambda t, y, args: 0 * y + jnp.exp(-(((t - 7) / 0.05) ** 2))
    assert_allclose(end(pulse), 0.05 * np.pi**0.5, 1e-7)


def test_a_systems_eigenvalues_need_no_new_program(compiled):
    for rate in (1.0, 2.0):
        compiled.clear()
        spiral = lambda t, y, args, rate=rate: -rate * y + jnp.cross(jnp.ones(3), y)
        assert_allclose(nd.study(spiral, STARTS).attractors[0].predicted_rate, rate)
    assert set(compiled) == {"kernel"}


@pytest.mark.slow
def test_diffraxs_implicit_solvers_and_float32(single):
    for rate in (2.0, 3.0):
        field = lambda t, y, args, rate=rate: -rate * y
        found = nd.simulate(field, np.ones(2), [1.0], solver=diffrax.Kvaerno5()).x
        assert found.dtype == np.float32
        assert_allclose(found, np.exp(-rate), 1e-3)
