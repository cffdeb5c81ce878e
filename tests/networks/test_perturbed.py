"""Noise, disturbances and integral action, against the linear theory of each."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from built_in import NETWORKS, simple_network
from numpy.testing import assert_allclose, assert_array_equal
from oracles import qp_answer, random_qp

import neurodyn as nd
from neurodyn.integrate._wiener import Wiener

bowl = lambda x, a, c: jnp.sum(a * (x - c) ** 2) / 2
flow = lambda a=2.0, mu=3.0, c=0.0: nd.GradientProjection(nd.Problem(bowl, args=(a, c)), mu)
# These runs are long enough to repay the compiler.
OPTIMISED = dict(xla_backend_optimization_level=3)
keys = lambda count: jax.random.split(jax.random.key(0), count)


def test_the_path_has_a_wiener_processs_covariance():
    ts = np.array([0.013, 0.0131, 0.3, 0.7, 1.0])
    steps = lambda key: jax.vmap(Wiener(jax.random.key_data(key), 3, 20).evaluate)(
        np.r_[0, ts[:-1]], ts
    )
    found = jax.jit(jax.vmap(steps))(keys(10_000)) / np.sqrt(np.diff(ts, prepend=0))[:, None]
    assert_allclose(np.cov(found.reshape(10_000, -1).T), np.eye(15), atol=0.05)


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("solver", [None, diffrax.ShARK()], ids=["Heun", "ShARK"])
def test_the_covariance_of_a_coupled_network_solves_lyapunovs_equation(solver):
    """States with no noise of their own get it from the others."""
    problem = nd.Problem(lambda x: x @ x, eq=lambda x: x[0] + 2 * x[1])
    network = nd.Noisy(nd.Lagrange(problem), np.array([0.3, 0.1]))
    last = lambda key: nd.simulate(network, [0.0, 0.0], [4.0], solver=solver, key=key).states
    ends = jax.jit(jax.vmap(last), compiler_options=OPTIMISED)(
        keys(4_000 if solver is None else 300)
    )
    drift = -np.array([[2, 0, 1], [0, 2, 2], [-1, -2, 0]])
    theory = scipy.linalg.solve_continuous_lyapunov(drift, -np.diag([0.09, 0.01, 0]))
    found = np.var(np.c_[ends.x[:, 0], ends.lam[:, 0]], 0)
    assert_allclose(found, np.diag(theory), rtol=0.05 if solver is None else 0.25)


def test_a_key_fixes_the_path_and_noise_is_differentiable():
    end = lambda sigma, key: nd.simulate(nd.Noisy(flow(), sigma), [0.0], [0, 0.4, 1], key=key).x
    assert_array_equal(end(0.5, 1), end(0.5, jax.random.key(1)))
    assert end(0.5, 1)[0, 0] == 0 and (end(0.5, 1) != end(0.5, 2))[1:].all()
    # From the minimum of a quadratic the path is linear in σ.
    assert_allclose(jax.grad(lambda s: end(s, 1)[-1, 0])(0.5), end(0.5, 1)[-1, 0] / 0.5, 1e-9)
    assert_allclose(nd.simulate(nd.Noisy(flow(), 0.0), [1.0], [0, 0.4, 1]).x[1], np.exp(-2.4), 1e-3)


def test_a_disturbance_shifts_and_shakes_the_limit():
    held = nd.simulate(nd.Disturbed(flow(), [0.6, -1.2]), [1.0, 1.0], [10.0])
    assert_allclose(held.x[0], [0.1, -0.2], 1e-8)
    ts = np.linspace(8, 10, 5)
    shaken = nd.simulate(nd.Disturbed(flow(), lambda t: jnp.sin(8 * t)), [1.0], ts)
    assert_allclose(shaken.x[:, 0], (6 * np.sin(8 * ts) - 8 * np.cos(8 * ts)) / 100, atol=1e-8)


@pytest.mark.slow
def test_a_pulse_is_not_leapt():
    pulse = lambda width: lambda t: jnp.where((t > 30) & (t < 30 + width), 5.0, 0.0)
    for width, max_step in (1.0, None), (0.01, 0.01):
        network = nd.Disturbed(flow(1.0, 1.0), pulse(width), max_step)
        left = 5 * (1 - np.exp(-width)) * np.exp(width - 5)
        assert_allclose(nd.simulate(network, [0.0], [35.0]).x[0], left, 1e-5)
        result = nd.study(network, [[0.0], [1.0], [-0.3]], 35.0)
        assert_allclose(result.x, left, 1e-3)
        assert not result.success.any()
    with pytest.raises(TypeError, match="written with jax.numpy"):
        nd.Disturbed(flow(), lambda t: np.sin(t))


def test_integral_action_obeys_its_law():
    """Ψ = x, so ẍ + 3ẋ + 2x = 0, with ẋ(0) = −3."""
    network, ts = nd.Zeroing(flow(1.0).problem, 3.0, integral=2.0), np.linspace(0, 4, 9)
    assert_allclose(
        nd.simulate(network, [1.0], ts).x[:, 0], 2 * np.exp(-2 * ts) - np.exp(-ts), atol=1e-8
    )
    assert nd.Zeroing(network.problem).init(np.ones(1)).z is None


@pytest.mark.slow
def test_integral_action_rejects_a_constant_disturbance():
    data = random_qp(0, n=3, m=1, p=0)
    qp, starts = nd.QuadraticProgram(**data), np.random.default_rng(0).normal(size=(8, 3))
    plain, cured = (nd.Zeroing(qp, 5.0, integral=iota) for iota in (0.0, 4.0))
    result = nd.study(nd.Disturbed(plain, 0.5), starts, 30.0)
    assert not result.success.any() and "disturbance" in result.message[0]
    assert_allclose(result.x - qp_answer(**data)[0], 0.1, 1e-6)
    assert nd.study(nd.Disturbed(cured, 0.5), starts, 30.0).success.all()
    result = nd.study(cured, starts)
    assert result.success.all() and result.lyapunov.holds
    assert_allclose([result.rate, result.predicted_rate], 1, 0.02)


def test_any_network_can_be_wrapped():
    qp = nd.QuadraticProgram(np.eye(2), [1, 2], bounds=(-3, 3))
    for cls in NETWORKS:
        problem = (
            nd.QuadraticProgram(np.eye(2), [1, 2]) if cls in (nd.Lagrange, nd.NewtonFlow) else qp
        )
        inner = simple_network(cls, 2) or cls(nd.PrimalDual(qp) if cls is nd.FixedTime else problem)
        network = nd.Noisy(nd.Disturbed(inner, 0.25), 0.1)
        both = lambda x, n=network, i=inner: [m(0.5, m.init(x)) for m in (n, i)]
        pushed, own = jax.eval_shape(both, np.ones(2) / 2)
        assert pushed == own, cls
        assert (network.integrator, network.matrix_free) == (inner.integrator, inner.matrix_free)


def test_the_forms_of_a_disturbance():
    inner = nd.Lagrange(nd.Problem(lambda x: x["a"] ** 2 + x["b"] @ x["b"], eq=lambda x: x["a"]))
    state = inner.init(dict(a=0.0, b=[0.0, 0.0]))
    push = lambda d: np.hstack(jax.tree.leaves(nd.Disturbed(inner, d)(0.0, state))).tolist()
    assert push(2) == [2, 2, 2, 2] and push([1, 2, 3]) == [1, 2, 3, 0]
    assert push(dict(a=1, b=[2, 3])) == [1, 2, 3, 0] and push([1, 2, 3, 4]) == [1, 2, 3, 4]
    assert push(nd.State(None, lam=5)) == [0, 0, 0, 5]
    with pytest.raises(ValueError, match="does not fit"):
        push([1, 2])


def test_noise_is_never_dropped():
    noisy = nd.Noisy(flow(), 0.1)
    for run in nd.solve, nd.check_lyapunov, lambda n, x: nd.compare([n], x):
        with pytest.raises(ValueError, match="never settles"):
            run(noisy, np.ones((1, 1)))
    with pytest.raises(ValueError, match="Put Noisy outside"):
        nd.simulate(nd.FixedTime(noisy), [1.0], [1.0])
    with pytest.raises(TypeError, match="Heun"):
        nd.simulate(noisy, [1.0], [1.0], solver=diffrax.Tsit5())
    for sigma in -1, np.nan, None:
        with pytest.raises(ValueError, match="sigma must"):
            nd.Noisy(flow(), sigma)
