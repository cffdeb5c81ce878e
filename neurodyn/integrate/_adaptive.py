"""An initial value problem, solved by adaptive steps, with a derivative that is as accurate."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..numerics import constant, differentiated_part, undefined_where
from ._error_control import ErrorControl, flat
from ._replay import choose_mesh, replay
from ._sensitivity_control import SensitivityControl
from ._solvers import in_both_modes


class InitialValueProblem(NamedTuple):
    """From t = 0 to t1. The terms must hold their data as leaves, and not in closures."""

    terms: Any
    solver: Any
    control: Any
    y0: PyTree
    t1: Any
    ts: Array | None
    """None if the control keeps the states. They then have no derivative."""
    max_steps: int


class Path(NamedTuple):
    ys: PyTree
    """At each of `ts`. They are not finite after a failure."""
    t: Array
    last: PyTree
    steps: Array
    result: Any
    """One of diffrax's `RESULTS`."""
    memory: Any
    """The control's last state."""


def integrate(problem: InitialValueProblem, ended: eqx.Partial, adjoint: Any = None) -> Path:
    """Solve it, unless `ended(t, y, args)` stops it first. Only `ys` has a derivative."""
    fixed, ended = constant((problem, ended))
    path, assumed = _solve_refined(fixed, ended)
    if problem.ts is None:
        return path
    control = fixed.control if assumed is None else fixed.control.assuming(assumed)
    tolerances = control.sensitivity_tolerances(path.memory)
    problem = problem._replace(control=control, solver=fixed.solver)
    return path._replace(ys=_differentiable(problem, path.ys, tolerances, adjoint=adjoint))


def _diffeqsolve(problem: InitialValueProblem, **options: Any) -> Any:
    terms, solver, control, y0, t1, _, max_steps = problem
    options |= dict(stepsize_controller=control, max_steps=max_steps, throw=False)
    return diffrax.diffeqsolve(terms, solver, 0.0, t1, None, y0, **options)


def _solve(problem: InitialValueProblem, ended: eqx.Partial) -> Path:
    times = [] if problem.ts is None else [diffrax.SubSaveAt(ts=problem.ts)]
    saveat = diffrax.SaveAt(subs=[*times, diffrax.SubSaveAt(t1=True)], controller_state=True)
    found = _diffeqsolve(problem, saveat=saveat, event=diffrax.Event(ended))
    t, last = jax.tree.map(lambda a: a[0], (found.ts[-1], found.ys[-1]))
    steps, ys = found.stats["num_steps"], found.ys[0] if times else None
    return Path(ys, t, last, steps, found.result, found.controller_state)


def _solve_refined(problem: InitialValueProblem, ended: eqx.Partial) -> tuple[Path, Array | None]:
    """The path, and the sizes assumed. A state that starts at zero shows its size only in a run."""
    control = problem.control
    if not isinstance(control, ErrorControl) or control.assumed is None:
        return _solve(problem, ended), None

    @jax.jit
    def run(assumed: Array) -> tuple[Path, Array, Array]:
        own = control.assuming(assumed)
        path = _solve(problem._replace(control=own), ended)
        assumed, again = own.refined(path.memory)
        return path, assumed, again & (path.result != diffrax.RESULTS.max_steps_reached)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, control.assumed)[0])
    first = blank, control.assumed, jnp.array(True)
    return jax.lax.while_loop(lambda c: c[2], lambda c: run(c[1]), first)[:2]


@eqx.filter_custom_jvp
def _differentiable(
    problem: InitialValueProblem, ys: PyTree, tolerances: tuple, *, adjoint: Any
) -> PyTree:
    """`ys`, which solve the problem, as a function of its data."""
    return ys


@_differentiable.def_jvp
def _(primals: tuple, tangents: tuple, *, adjoint: Any) -> tuple[PyTree, PyTree]:
    (problem, ys, tolerances), change = primals, tangents[0]
    solver = in_both_modes(problem.solver)
    data = differentiated_part(constant(problem.terms), change.terms)
    control = SensitivityControl(problem.control, solver, *data, *tolerances)
    varied, fixed = differentiated_part(problem, change)
    reached = _finite_rows(ys)

    def solve(varied: InitialValueProblem) -> tuple[PyTree, Array]:
        """The states again, and at which times they were found."""
        p = eqx.combine(varied, fixed)._replace(control=control)
        if adjoint is not None:
            again = _diffeqsolve(p, saveat=diffrax.SaveAt(ts=p.ts), adjoint=adjoint).ys
            return again, _finite_rows(again)
        terms, _, _, y0, _, ts, most = constant(problem)
        assert ts is not None and p.ts is not None
        mesh = choose_mesh(terms, solver, control, y0, ts, reached.sum(), most + ts.size)
        return replay(p.terms, solver, p.y0, p.ts, mesh), jnp.arange(ts.size) < mesh.saved

    _, slopes, found = jax.jvp(solve, (varied,), (change,), has_aux=True)
    # The derivative may run out of steps where the state did not. No step then leads to those
    # times, so they are tied to all of the data, for a gradient to be NaN too.
    lost, everything = reached & ~found, sum(jnp.sum(leaf) for leaf in jax.tree.leaves(change))
    unknown = undefined_where(lost, jnp.where(lost, everything, 0))
    slopes = jax.vmap(lambda row, nan: jax.tree.map(lambda a: a + nan, row))(slopes, unknown)
    return _differentiable(*primals, adjoint=adjoint), slopes


def _finite_rows(ys: PyTree) -> Array:
    return jax.vmap(lambda y: jnp.isfinite(flat(y)).all())(ys)
