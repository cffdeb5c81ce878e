"""Regions of attraction for chains of reversed Van der Pol oscillators, and their levels by Z3."""

import argparse
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import z3
from _timing import header, row, timed

import neurodyn as nd

P = np.kron(np.eye(3), [[1.5, -0.5], [-0.5, 1]])
CORNER = np.array([2.5, 3.5] * 3)
BASIN, STARTS, Z3_SECONDS = 13.7222, 400_000, 120


def chain(y: list) -> list:
    """Each oscillator is coupled to the one before it. An odd state is driven by the first."""
    pairs = [(y[i], y[i + 1]) for i in range(0, len(y) - 1, 2)]
    field = []
    for (p, v), (before, _) in zip(pairs, pairs[-1:] + pairs[:-1], strict=True):
        field += [-v, p + (p * p - 1) * v + (before - p) / 8]
    return field + [z * (z * z / 4 - 1) + y[0] * y[1] / 2 for z in y[len(field) :]]


def basin(n: int) -> float:
    """The volume of the starts in the box that converge, by Runge and Kutta's rule in NumPy."""
    y = np.random.default_rng(0).uniform(-CORNER[:n], CORNER[:n], (STARTS, n)).T
    field, dt, arrived = lambda y: np.array(chain(list(y))), 0.02, 0
    for _ in range(5000):
        a = field(y)
        b = field(y + dt / 2 * a)
        c = field(y + dt / 2 * b)
        y = y + dt / 6 * (a + 2 * b + 2 * c + field(y + dt * c))
        size = np.abs(y).max(0, initial=0)
        arrived, y = arrived + np.sum(size < 0.05), y[:, (size >= 0.05) & (size < 8)]
    return arrived / STARTS * np.prod(2 * CORNER[:n])


def by_z3(n: int, level: float) -> str:
    """Whether the quadratic stops falling anywhere under this level, in exact arithmetic."""
    y, solver = z3.Reals(" ".join(f"y{i}" for i in range(n))), z3.SolverFor("QF_NRA")
    form = lambda a, b: sum(a[i] * b[j] * P[i, j] for i, j in np.argwhere(P[:n, :n]))
    solver.set(timeout=1000 * Z3_SECONDS)
    solver.add(z3.Or([entry != 0 for entry in y]), form(y, chain(y)) >= 0)
    solver.add(form(y, y) <= z3.RealVal(Fraction(level)))
    return {"unsat": "confirms", "sat": "REFUTES"}.get(str(solver.check()), "gives up")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    field = lambda t, y, args: jnp.stack(chain(list(y)))
    quadratic = lambda t, y: y @ P[: y.size, : y.size] @ y
    region = lambda n, V: nd.region_of_attraction(field, (-CORNER[:n], CORNER[:n]), np.zeros(n), V)
    levels = {}
    header("states", "V", "fraction of the basin", "boxes", "seconds")
    for n in (2, 3, 4, 6):
        volume = BASIN if n == 2 else basin(n)
        given, learned = region(n, quadratic), region(n, None)
        for name, own in (
            ("the given quadratic", given),
            (f"{learned.candidate}, learned", learned),
        ):
            row(n, name, f"{own.volume / volume:.1%}", f"{own.boxes:,}", f"{own.seconds:.1f}")
        levels[n] = given.level
    header("states", "finding and proving the level, s", "Z3, given that level", "s")
    for n, level in levels.items():
        ours = timed(lambda n=n: region(n, quadratic), 1)
        theirs = timed(lambda n=n, level=level: by_z3(n, level), 0)
        row(n, f"{ours.later:.2f}", theirs.result, f"{theirs.first:.2f}")


if __name__ == "__main__":
    main()
