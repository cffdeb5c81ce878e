"""dV/dt along trajectories and at sampled states."""

import jax
import pytest
from numpy.testing import assert_allclose
from oracles import feasible

import neurodyn as nd

cubic = nd.examples.load("cubic-sphere")


def test_the_checker_rejects_f_from_infeasible_starts():
    f = cubic.problem.objective
    report = nd.check_lyapunov(cubic.network, cubic.starts(0, 32), lambda t, x: f(x), t1=9.0)
    assert not report.holds
    x = report.counterexample
    assert_allclose(jax.grad(f)(x) @ cubic.network(0.0, x), report.worst, rtol=1e-9)
    assert f(x + 1e-6 * cubic.network(0.0, x)) > f(x)


@pytest.mark.slow
@pytest.mark.sample(3)
@pytest.mark.parametrize(
    "network, partly",
    [
        (cubic.network, False),
        (nd.GradientProjection(cubic.problem, c=20.0), True),
        (nd.FeasibleProjection(cubic.problem), False),
        (nd.NewtonFlow(cubic.problem, shift=None), False),
        (nd.NewtonFlow(cubic.problem), True),
        (nd.ProjectionNetwork(nd.Problem(cubic.problem.objective, bounds=(-1, 1))), True),
    ],
)
def test_own_functions_hold_where_claimed(network, partly):
    starts = (
        feasible(cubic, 16) if isinstance(network, nd.FeasibleProjection) else cubic.starts(0, 16)
    )
    report = nd.check_lyapunov(network, starts, t1=9.0, samples=2_000)
    assert report.holds and (report.left_out > 0) == partly
