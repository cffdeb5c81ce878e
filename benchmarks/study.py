"""A study against plain jit(vmap(diffeqsolve)) and loops over SciPy, on the same starts."""

import argparse
import time
from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from _timing import header, in_turns, row, timed
from jaxtyping import Array
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import neurodyn as nd

RTOL, ATOL = 1e-8, 1e-10


def plain_field(network: nd.GradientProjection) -> Callable:
    """The same flow, as one would first write it."""
    f, h = network.problem.objective, lambda x: jnp.atleast_1d(network.problem.eq(x))

    def field(t: float, x: Array, args: None) -> Array:
        gradient, J = network.mu * jax.grad(f)(x), jax.jacobian(h)(x)
        return J.T @ jnp.linalg.solve(J @ J.T, J @ gradient - network.rho * h(x)) - gradient

    return field


def baseline(network: nd.GradientProjection, t1: float) -> Callable:
    def one(x0: Array) -> Array:
        controller = diffrax.PIDController(RTOL, ATOL)
        term, solver = diffrax.ODETerm(plain_field(network)), diffrax.Tsit5()
        return diffrax.diffeqsolve(
            term, solver, 0, t1, None, x0, stepsize_controller=controller, throw=False
        ).ys[0]

    return jax.jit(jax.vmap(one))


def chain(n: int) -> nd.GradientProjection:
    """A chain of quartic springs on a sphere."""
    target = np.cos(np.arange(n))
    f = lambda x: jnp.sum((x - target) ** 2) + jnp.sum(jnp.diff(x) ** 4) / 10
    return nd.GradientProjection(nd.Problem(f, eq=lambda x: x @ x - n / 4), mu=1.0, rho=2.0)


def compare(
    name: str,
    network: nd.GradientProjection,
    starts: np.ndarray,
    t1: float,
    clock: Callable[[], float],
) -> float:
    run = baseline(network, t1)
    study = lambda full: nd.study(network, starts, t1, rtol=RTOL, atol=ATOL, diagnostics=full)
    slow, fast, full = in_turns(
        lambda: run(starts), lambda: study(False), lambda: study(True), repeats=5, clock=clock
    )
    each = 1e6 / len(starts)
    row(
        name,
        f"{len(starts):,}",
        f"{slow.later * each:.0f}",
        f"{fast.later * each:.1f}",
        f"{slow.later / fast.later:.1f}×",
        f"{full.later / fast.later:.2f}×",
        f"{fast.first - fast.later:.1f} s",
        f"{np.abs(fast.result.x - slow.result).max():.0e}",
    )
    return fast.later * each


def scipy_loops(starts: np.ndarray, ours: float) -> None:
    """cubic-sphere in plain NumPy with exact gradients, which is SciPy at its fastest."""
    f = lambda x: x[0] ** 3 + (x[0] - 2 * x[1]) ** 3 + np.exp(x[0] + x[1])

    def gradient(x: np.ndarray) -> np.ndarray:
        square, e = 3 * (x[0] - 2 * x[1]) ** 2, np.exp(x[0] + x[1])
        return np.array([3 * x[0] ** 2 + square + e, e - 2 * square, 0])

    def field(t: float, x: np.ndarray) -> np.ndarray:
        g = gradient(x)
        return x * (2 * x @ g - (x @ x - 1)) / (x @ x) - 2 * g

    sphere = dict(type="eq", fun=lambda x: x @ x - 1, jac=lambda x: 2 * x)
    loops = {
        "solve_ivp (LSODA)": lambda x: solve_ivp(field, (0, 9), x, "LSODA", rtol=RTOL, atol=ATOL),
        "SLSQP": lambda x: minimize(
            f, x, jac=gradient, constraints=sphere, method="SLSQP", tol=RTOL
        ),
    }
    header("loop over cubic-sphere", "µs a start", "study is faster by")
    for name, one in loops.items():
        each = 1e6 * timed(lambda one=one: [one(x).success for x in starts], 0).later / len(starts)
        row(name, f"{each:.0f}", f"{each / ours:.0f}×")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=10_240)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    options = parser.parse_args()
    count, clock = options.starts, time.process_time if options.cpu_time else time.perf_counter
    np.seterr(all="ignore")  # SLSQP overflows from some starts.
    jax.config.update("jax_enable_x64", True)
    header(
        "problem",
        "starts",
        "baseline, µs a start",
        "study",
        "speed-up",
        "cost of diagnostics",
        "first call adds",
        "largest gap in x",
    )
    times = {}
    for name in ("cubic-sphere", "trig-box", "hs50"):
        example = nd.examples.load(name)
        times[name] = compare(
            name, example.network, np.asarray(example.starts(0, count)), example.t1, clock
        )
    for n in (8, 16, 17, 20, 32, 50, 100):
        starts = np.random.default_rng(0).uniform(-1, 1, (max(count // 5, 1), n))
        compare(f"{n} variables", chain(n), starts, 9.0, clock)
    scipy_loops(
        np.asarray(nd.examples.load("cubic-sphere").starts(0, count))[:200], times["cubic-sphere"]
    )


if __name__ == "__main__":
    main()
