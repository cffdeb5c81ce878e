"""Bad input gets an error that names its cause."""

import math
import subprocess
import sys

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import neurodyn as nd

square = lambda x: x @ x
plain = nd.Problem(square)
network = nd.GradientProjection(plain)
attempt = lambda *a, **k: nd.solve(nd.GradientProjection(nd.Problem(*a, **k)), [1.0, 2.0])


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: attempt(lambda x: np.exp(x[0])), "jax.numpy"),
        (lambda: attempt(lambda x: math.exp(x[0])), "jax.numpy"),
        (lambda: attempt(lambda x: max(x[0], x[1])), "jnp.maximum"),
        (lambda: attempt(lambda x: x), "one number"),
        (lambda: attempt(lambda x: x[2] ** 2), "past the end"),
        (lambda: attempt(square, ineq=lambda x: x[0] <= 1), "not a comparison"),
        (lambda: attempt(square, eq=lambda x: jnp.ones((1, 3)) @ x), "eq fails for x of shape"),
        (lambda: attempt(square, eq=[square]), "must be a function"),
        (lambda: attempt(square, bounds=([0, 0, 0], 1)), "do not fit"),
        (lambda: attempt(square, bounds=(1, 0)), "above the upper"),
        (lambda: attempt(square, bounds=(np.nan, 0)), "NaN"),
        (lambda: attempt(square, bounds=[(0, 1)] * 3), "do not fit.*pair"),
        (lambda: attempt(lambda x, t: x @ x, time_varying=True), "Zeroing"),
        (lambda: nd.GradientProjection(plain, mu=-1), "mu must be positive"),
        (lambda: nd.GradientProjection(plain, rho=np.nan), "rho must be positive"),
        (lambda: nd.GradientProjection(plain, guide=lambda t: 1 + t), "fall towards 0"),
        (lambda: nd.GradientProjection(square), "needs a Problem"),
        (lambda: nd.ProjectionNetwork(nd.Problem(square, eq=square)), "only bounds"),
        (lambda: nd.solve(network), "x0 is needed"),
        (lambda: nd.solve(network, "12"), "real numbers"),
        (lambda: nd.solve(network, [1], tol=0), "tol must be positive"),
        (lambda: nd.solve(network, [1], solver=diffrax.Euler()), "adaptive"),
        (lambda: nd.simulate(network, [1], [1, 0]), "rising"),
        (lambda: nd.simulate(network, [1], [1], solver=diffrax.KenCarp4()), "two parts.*Rodas4"),
        (lambda: nd.simulate(network, [1], [1], adjoint=diffrax.BacksolveAdjoint()), "backwards"),
        (lambda: nd.simulate(network, [1], [1], adjoint=diffrax.ImplicitAdjoint()), "solve"),
        (lambda: nd.study(plain, [[1]]), "Expected a network"),
        (lambda: nd.study(network, np.zeros((0, 2))), "one row for each"),
        (lambda: nd.study(network, [[1], [1, 2]]), "different lengths"),
        (lambda: nd.study(network, [[1]], t1=-1), "t1 must be positive"),
        (lambda: nd.check_lyapunov(network, [[1, 2]], lambda t, x: x), "one number"),
        (lambda: nd.examples.load("cubic"), "cubic-sphere"),
    ],
)
def test_the_error_names_the_cause(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_importing_changes_nothing():
    # Setting the device count fails once any device has been touched.
    script = (
        "import jax, sys; before = dict(jax.config.values); import neurodyn;"
        "assert all(jax.config.values[k] == v for k, v in before.items());"
        "assert 'matplotlib' not in sys.modules; jax.config.update('jax_num_cpu_devices', 3)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
