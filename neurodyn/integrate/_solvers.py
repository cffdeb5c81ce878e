"""Choosing and preparing a diffrax solver."""

import typing
from collections.abc import Callable
from typing import ClassVar

import diffrax
import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from .._types import Real
from ..networks import AbstractNetwork
from ._rodas import Rodas4


def _linear(*, secant: tuple, **ends: PyTree) -> diffrax.LocalLinearInterpolation:
    """A step's dense output. Its `secant` is only for the control of stability."""
    return diffrax.LocalLinearInterpolation(**ends)


class UnrolledTsit5(diffrax.AbstractAdaptiveSolver):
    """Tsitouras's 5(4) pair (2011), as in diffrax but without its slow buffer of stages."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable] = staticmethod(_linear)

    def order(self, terms: PyTree) -> int:
        return 5

    def func(self, terms: PyTree, t0: Real, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def init(self, terms: PyTree, t0: Real, t1: Real, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Real,
        t1: Real,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: ArrayLike,
    ) -> tuple:
        tableau, dt = diffrax.Tsit5.tableau, t1 - t0
        slopes, before, y1 = [solver_state], y0, y0

        def combine(weights: np.ndarray) -> PyTree:
            return dt * sum(float(w) * k for w, k in zip(weights, slopes, strict=True))

        for weights, time in zip(tableau.a_lower, tableau.c, strict=True):
            before, y1 = y1, y0 + combine(weights)
            slopes.append(terms.vf(t0 + float(time) * dt, y1, args))
        error = combine(tableau.b_error)
        # The last two stages are at the same time, so they differ by the Jacobian alone.
        secant = y1 - before, slopes[-1] - slopes[-2]
        return y1, error, dict(y0=y0, y1=y1, secant=secant), slopes[-1], diffrax.RESULTS.successful


def is_stiff(network: AbstractNetwork) -> bool:
    if network.integrator not in ("explicit", "rosenbrock"):
        raise ValueError(
            f'integrator must be "explicit" or "rosenbrock": got {network.integrator!r}.'
        )
    return network.integrator == "rosenbrock"


def own_solver(network: AbstractNetwork) -> diffrax.AbstractSolver:
    return Rodas4() if is_stiff(network) else diffrax.Tsit5()


def check_solver(solver: diffrax.AbstractSolver | None) -> None:
    if solver is not None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise TypeError(
            "solver must be an adaptive diffrax solver, such as diffrax.Tsit5() or "
            f"neurodyn.Rodas4(), but it is {solver!r:.40}."
        )
    if solver is not None and typing.get_origin(solver.term_structure) is not None:
        raise ValueError(
            f"{type(solver).__name__} needs an equation in two parts, such as a stiff and a mild "
            "one, and a network's field is a single part. Use neurodyn.Rodas4() or "
            "diffrax.Kvaerno5() if it is stiff, and otherwise diffrax.Tsit5()."
        )


def check_adjoint(adjoint: object) -> None:
    if adjoint is not None and not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise TypeError(f"adjoint must be one of diffrax's adjoints, but it is {adjoint!r:.40}.")
    if isinstance(adjoint, diffrax.BacksolveAdjoint):
        raise ValueError(
            "BacksolveAdjoint runs the network backwards, where a flow that settles is unstable, "
            "so its gradients would be wrong. Leave adjoint out. To save memory, pass "
            "diffrax.RecursiveCheckpointAdjoint(checkpoints=...)."
        )
    if isinstance(adjoint, diffrax.ImplicitAdjoint):
        raise ValueError(
            "ImplicitAdjoint differentiates a limit, and simulate gives a trajectory. "
            "Leave adjoint out, or differentiate solve, which uses that rule."
        )


def in_both_modes(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """The solver with a loop over its stages that has a forward derivative and a reverse one."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, in_both_modes(solver.solver))
    if not isinstance(solver, diffrax.AbstractRungeKutta | diffrax.AbstractSRK):
        return solver
    return eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda leaf: leaf is None)


def with_tolerances(
    solver: diffrax.AbstractSolver, rtol: Real, atol: Real
) -> diffrax.AbstractSolver:
    """Give an implicit solver's root finder its tolerances, as `diffeqsolve` would."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, with_tolerances(solver.solver, rtol, atol))
    if not isinstance(solver, diffrax.AbstractImplicitSolver):
        return solver
    if eqx.is_array_like(solver.root_finder.rtol):
        return solver
    where = lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm)
    return eqx.tree_at(where, solver, (rtol, atol, diffrax.PIDController(1, 1).norm))
