"""An initial value problem, solved by adaptive steps, with a derivative that is as accurate."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._types import Real
from ..numerics import constant, differentiated_part, undefined_where
from ._error_control import ErrorControl, flat
from ._replay import choose_mesh, replay
from ._sensitivity_control import SensitivityControl
from ._solvers import in_both_modes


class StepOptions(NamedTuple):
    """The user's choices about the steps."""

    rtol: Real
    atol: Real
    solver: diffrax.AbstractSolver | None
    max_steps: int
    max_step: Real | None = None
    scaled: bool = False
    """Whether `atol` is to be multiplied by the size of each small state."""


class InitialValueProblem(NamedTuple):
    """From t = 0 to t1. The terms must hold their data as leaves, and not in closures."""

    terms: PyTree[diffrax.AbstractTerm]
    solver: diffrax.AbstractSolver
    control: PyTree
    """A diffrax controller that also has `sensitivity_tolerances`."""
    y0: PyTree
    t1: Array | float
    ts: Array
    max_steps: int


class Path(NamedTuple):
    ys: PyTree
    """At each of `ts`. They are not finite after a failure."""
    t: Array
    last: PyTree
    steps: Array
    result: diffrax.RESULTS
    memory: PyTree
    """The control's last state."""

    @property
    def finished(self) -> Array:
        return jnp.asarray(self.result == diffrax.RESULTS.successful)

    @property
    def out_of_steps(self) -> Array:
        return jnp.asarray(self.result == diffrax.RESULTS.max_steps_reached)


def integrate(
    problem: InitialValueProblem, ended: eqx.Partial, adjoint: diffrax.AbstractAdjoint | None = None
) -> Path:
    """Solve it, unless `ended(t, y, args)` stops it first. Only `ys` has a derivative."""
    fixed, ended = constant((problem, ended))
    path, assumed = _solve_refined(fixed, ended)
    control = fixed.control if assumed is None else fixed.control.assuming(assumed)
    tolerances = control.sensitivity_tolerances(path.memory)
    problem = problem._replace(control=control, solver=fixed.solver)
    return path._replace(ys=_differentiable(problem, path.ys, tolerances, adjoint=adjoint))


def _diffeqsolve(problem: InitialValueProblem, **options: Any) -> Any:
    terms, solver, control, y0, t1, _, max_steps = problem
    options |= dict(stepsize_controller=control, max_steps=max_steps, throw=False)
    return diffrax.diffeqsolve(terms, solver, 0.0, t1, None, y0, **options)


def _solve(problem: InitialValueProblem, ended: eqx.Partial) -> Path:
    subs = [diffrax.SubSaveAt(ts=problem.ts), diffrax.SubSaveAt(t1=True)]
    saveat = diffrax.SaveAt(subs=subs, controller_state=True)
    found = _diffeqsolve(problem, saveat=saveat, event=diffrax.Event(ended))
    t, last = jax.tree.map(lambda a: a[0], (found.ts[-1], found.ys[-1]))
    return Path(
        ys=found.ys[0],
        t=t,
        last=last,
        steps=found.stats["num_steps"],
        result=found.result,
        memory=found.controller_state,
    )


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
        return path, assumed, again & ~path.out_of_steps

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, control.assumed)[0])
    first = blank, control.assumed, jnp.array(True)
    return jax.lax.while_loop(lambda c: c[2], lambda c: run(c[1]), first)[:2]


@eqx.filter_custom_jvp
def _differentiable(
    problem: InitialValueProblem,
    ys: PyTree,
    tolerances: tuple,
    *,
    adjoint: diffrax.AbstractAdjoint | None,
) -> PyTree:
    """`ys`, which solve the problem, as a function of its data."""
    return ys


@_differentiable.def_jvp
def _(
    primals: tuple, tangents: tuple, *, adjoint: diffrax.AbstractAdjoint | None
) -> tuple[PyTree, PyTree]:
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
