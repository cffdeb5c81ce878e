import jax
import jax.numpy as jnp
import numpy as np
import pytest
from built_in import NETWORKS, simple_network
from oracles import random_qp

import neurodyn as nd

pytestmark = pytest.mark.slow

descent = nd.GradientProjection(nd.Problem(lambda x: x @ x / 2))
STARTS = np.random.default_rng(0).uniform(-2, 2, (16, 6))
SPOT, AXIS = np.array([1, -0.5, 0.7, 1.2, -1, 0.3]), np.ones(6) / 6**0.5
PLANTED = {
    "bump": lambda t, x: x @ x + jnp.exp(-jnp.sum((x - SPOT) ** 2) / 0.1**2 / 2),
    "cone": lambda t, x: x @ x - 1.002 * (x @ AXIS) ** 2,
}


@pytest.mark.parametrize("name", PLANTED)
def test_the_search_finds_what_sampling_misses(name):
    V = PLANTED[name]
    assert nd.check_lyapunov(descent, STARTS, V, samples=10_000).holds
    report = nd.check_lyapunov(descent, STARTS, V, search=True)
    x = report.counterexample
    assert not report.holds and jax.grad(V, 1)(0.0, x) @ -x > 0


def test_v_must_be_least_at_the_equilibrium():
    # In this region V falls, but it must climb again to reach the origin.
    V = lambda t, x: (x[0] - 1) ** 2
    options = dict(t1=0.1, region=(1.5, 3.0))
    assert nd.check_lyapunov(descent, [[2.0], [3.0]], V, **options).holds
    report = nd.check_lyapunov(descent, [[2.0], [3.0]], V, search=True, **options)
    assert not report.holds and "not least" in str(report)


def test_a_claimed_rate():
    check = lambda rate: nd.check_lyapunov(descent, STARTS, search=True, rate=rate)
    assert check(2.0).holds and "not proof" in str(check(2.0)) and not check(2.01).holds


@pytest.mark.sample(2)
@pytest.mark.parametrize("cls", NETWORKS, ids=lambda cls: cls.__name__)
def test_no_false_alarm(cls):
    m, p = {nd.Lagrange: (1, 0), nd.NewtonFlow: (1, 0), nd.ProjectionNetwork: (0, 0)}.get(
        cls, (1, 2)
    )
    data = random_qp(1, n=3, m=m, p=p)
    qp = nd.QuadraticProgram(**data, bounds=(-1, 1) if cls is nd.ProjectionNetwork else None)
    network = simple_network(cls, 3) or cls(nd.PrimalDual(qp) if cls is nd.FixedTime else qp)
    starts = STARTS[:4, :3]
    if cls is nd.FeasibleProjection:
        project = lambda x: nd.solve(nd.QuadraticProgram(**data | dict(P=np.eye(3), q=-x))).x
        starts = np.array([project(x) for x in starts])
    report = nd.check_lyapunov(network, starts, t1=10.0, search=True, samples=1_000)
    assert report.holds, report


def test_the_rounding_of_a_conserved_energy_is_no_jump():
    duffing = lambda t, y, args: jnp.array([y[1], -y[0] - y[0] ** 3])
    system = nd.System(duffing, energy=lambda t, y: y @ y / 2 + y[0] ** 4 / 4 + 1e3)
    assert nd.check_lyapunov(system, np.random.default_rng(0).uniform(-2, 2, (32, 2)), t1=5.0).holds
