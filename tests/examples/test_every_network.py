"""Every exported network on every example that it accepts."""

import jax
import numpy as np
import pytest
from _reference import kkt_residual
from built_in import NETWORKS
from jax.flatten_util import ravel_pytree

import neurodyn as nd

KINKED = {"nonsmooth-exp", "nonsmooth-cos", "least-deviation"}
CONVEX = {"hs50", "least-norm"}
# The known answer is the only one.
UNIQUE = {"cournot", "river-basin", "bilinear", "lasso", "ring", "dispatch"}
# These are drawn to a minimum of any smooth problem. The rest promise one only if it is convex.
DESCENDING = {
    "FeasibleProjection",
    "GradientProjection",
    "NewtonFlow",
    "AugmentedLagrangian",
    "SafeGradientFlow",
    "FixedTime",
}
# These take only problems of their own form, and no general constraints.
SPECIALISED = {
    nd.Allocation,
    nd.Consensus,
    nd.Inertial,
    nd.LocallyCompetitive,
    nd.ProjectionNetwork,
    nd.ProximalFlow,
}
OWN = {name: type(nd.examples.load(name).network) for name in nd.examples.names()}
PAIRS = [(cls, name) for cls in NETWORKS for name in OWN]
FEASIBLE = {
    "cubic-sphere": [0, 1, 0],
    "cubic-disc": [0, 0.5],
    "trig-box": [0.8, 0.8, 0.6, 0.6],
    "box-volume": [0.6, 0.48, 0.64],
}


def must_solve(cls, name):
    if name in UNIQUE or name in ("kojima-shindo", "arm") or cls in SPECIALISED:
        smooth_and_unique = name in UNIQUE - {"lasso"}
        return cls is OWN[name] or (cls is nd.ComplementarityNewton and smooth_and_unique)
    if cls in (nd.Extragradient, nd.ForwardBackwardForward):  # Their α must suit the problem.
        return name == "least-norm"
    if name in KINKED:
        return cls is nd.SubgradientInclusion
    if name in ("rastrigin", "schwefel", "easom"):
        return cls in (nd.AugmentedLagrangian, nd.SafeGradientFlow)
    if name == "markowitz":
        return cls in (nd.FischerBurmeister, nd.AugmentedLagrangian, nd.ComplementarityNewton)
    if name == "spiral" or cls is nd.KennedyChua:
        return False
    return name in CONVEX or cls.__name__ in DESCENDING


def independent_residual(problem, x):
    def part(fn):
        rows = lambda x: ravel_pytree([x[:0], fn and fn(x, *problem.args)])[0]
        return rows(x), jax.jacobian(rows)(x)

    at = jax.jit(
        lambda x: (
            jax.grad(problem.objective)(x, *problem.args),
            part(problem.eq),
            part(problem.ineq),
        )
    )
    return kkt_residual(x, *jax.tree.map(np.asarray, at(x)), problem.bounds or (-np.inf, np.inf))


def posed(cls, name):
    """The network for the example, and a start that it accepts."""
    example = nd.examples.load(name)
    x0 = np.array(FEASIBLE.get(name, example.x0), float)
    if name == "least-norm":
        x0 = np.r_[
            np.linalg.solve(example.problem.args[0][:, :3], example.problem.args[1]), 0, 0, 0
        ]
    subject = example.network if cls is nd.FixedTime else example.problem
    graph = [None] * (cls in (nd.Consensus, nd.Allocation))
    network = example.network if isinstance(example.network, cls) else cls(subject, *graph)
    network.init(x0)
    return network, x0


def pair(cls, name):
    """Those that must be solved are sampled apart from the rest, which are five times as many."""
    mark = pytest.mark.sample(10 if must_solve(cls, name) else 6)
    return pytest.param(cls, name, marks=mark, id=f"{cls.__name__}-{name}")


@pytest.mark.slow
def test_no_network_refuses_what_it_must_solve():
    for cls, name in PAIRS:
        if must_solve(cls, name):
            assert isinstance(posed(cls, name)[0], cls)


@pytest.mark.slow
@pytest.mark.parametrize("cls, name", [pair(*one) for one in PAIRS])
def test_network_on_example(cls, name):
    example = nd.examples.load(name)
    try:
        network, x0 = posed(cls, name)
    except ValueError as refusal:
        assert not must_solve(cls, name) and cls.__name__ in str(refusal)
        return
    # A study of one start compiles far less than `solve`, and there are hundreds of pairs.
    # Those that theory does not promise to solve may orbit or chatter, so they get few steps.
    steps = 50_000 if must_solve(cls, name) else 2_500
    solver = None if cls is nd.Allocation else nd.Rodas4()
    result = nd.study(network, x0[None], diagnostics=False, solver=solver, max_steps=steps)
    assert result.success[0] or not must_solve(cls, name), result
    if not result.success[0]:
        assert result.kkt_error[0] > 1e-6 and result.status[0] in nd.STATUSES[2:]
    elif name == "markowitz":
        assert result.objective[0] == pytest.approx(example.objective, abs=1e-6)
    elif name == "arm":
        assert np.abs(example.problem.eq(result.x[0], result.time[0])).max() < 1e-5
    elif name == "kojima-shindo":
        x = result.x[0]
        assert np.abs(np.minimum(x, example.problem.operator(x))).max() < 1e-5
    elif name in KINKED | CONVEX | UNIQUE:
        np.testing.assert_allclose(result.x[0], example.x, atol=2e-4)
    else:
        # tol = 1e-6 bounds the distance, so the gradient may be that times the curvature.
        curvature = np.abs(jax.jit(jax.hessian(example.problem.objective))(result.x[0])).max()
        assert independent_residual(example.problem, result.x[0]) < max(1e-5, 1e-6 * curvature)
