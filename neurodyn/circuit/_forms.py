"""The circuits. Each draws one on a board, and returns the nodes that hold x.

`path` is the network's state at some moments of its flow, with time as the first axis.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork, Lifted, NewtonFlow, State
from ..numerics import dot, float_type
from ..problems import Flat, Smoothed, jacobian
from ._board import Board

# Volts. Real comparators and rectifiers are no sharper, and SPICE could not step across one.
KINK_WIDTH = 1e-3
_LOOP_GAIN = 0.2


def _first(path: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], path)


def _along(fn: Callable, path: PyTree) -> np.ndarray:
    """`fn(state)` as a flat vector, with a row for each moment."""
    return np.asarray(jax.jit(jax.vmap(lambda state: ravel_pytree(fn(state))[0]))(path))


def _nodes(board: Board, network: AbstractNetwork, path: PyTree) -> tuple[Lifted, list[str]]:
    lifted = Lifted(network.problem, _first(path))
    z = _along(lambda state: Lifted(network.problem, state).z, path)
    return lifted, board.start("x", z[:, : lifted.n]) + board.start("s", z[:, lifted.n :])


def _stiffest(network: NewtonFlow, path: PyTree) -> float:
    """A bound on the Lagrangian's curvature along the flow."""
    sums = lambda state: jnp.abs(Lifted(network.problem, state).hessian(state.lam)).sum(1)
    return float(np.nanmax(_along(sums, path))) or 1.0


def implicit(board: Board, network: Any, path: PyTree) -> list[str]:
    """Barbarosou and Maratos's circuits, in which feedback finds λ and nothing inverts a matrix."""
    (lifted, z), newton = _nodes(board, network, path), isinstance(network, NewtonFlow)
    rho = float(network.rho) if hasattr(network, "rho") else None
    projected = lambda state: Lifted(network.problem, state).project(network.mu, rho or 0.0)[1]
    lam = board.start("lam", path.lam if newton else _along(projected, path))

    board.section("Sources that make each -h(x).")
    constraints = board.sources("h", lambda t, z: -lifted.h(z), z)
    # Newton's flow does not depend on the size of f, but a tiny slope is lost in an op-amp's error.
    boost = 10.0 ** max(round(-np.log10(_stiffest(network, path))) - 1, 0) if newton else 1.0
    times = f", times {boost:g}" * (boost > 1)
    board.section(f"Sources that make each dL/dx{times}, with L = f + lam.h.")
    slope = jax.grad(lambda z, lam: lifted.f(z) + dot(lam, lifted.h(z)))
    slopes = board.sources("dl", lambda t, z, lam: boost * slope(z, lam), z, lam)

    law = "holds h at zero" if rho is None else f"forces dh/dt = -{rho:g} h through R || C"
    board.section(f"Each op-amp {law}. Its output is the multiplier.")
    J = np.asarray(jacobian(lifted.h, lifted.z)[1])
    loop = (
        None
        if newton or not J.size
        else float(network.mu) * (float(np.linalg.norm(J, 2)) ** 2 or 1)
    )
    for node, out in zip(constraints, lam, strict=True):
        board.servo(node, out, rho, loop)
    if newton:
        board.section(f"Each op-amp forces dL/dx to decay at the rate {rho:g}. Its output is x.")
    else:
        board.section(
            f"Inverting integrators with 1/RC = {float(network.mu):g}. Their outputs are x."
        )
    for node, out in zip(slopes, z, strict=True):
        if newton:
            board.servo(node, out, rho)
        else:
            board.integrator(out, {node: float(network.mu)})
    return z[: lifted.n]


def _conductances(
    board: Board,
    x: list[str],
    slopes: list[str],
    first: np.ndarray,
    second: np.ndarray,
    offset: np.ndarray,
) -> None:
    """ẋ = −first·slopes − second·x + offset."""
    board.section(
        "A matrix of conductances in front of the integrators, whose outputs are x.",
        "A negative entry goes through an inverter.",
    )
    nodes = [*slopes, *x, board.reference()]
    for out, row in zip(x, np.c_[first, second, -offset], strict=True):
        board.integrator(out, dict(zip(nodes, row.tolist(), strict=True)))


def _affine(flat: Flat) -> tuple[np.ndarray, np.ndarray]:
    h, A = map(np.asarray, jacobian(flat.h, flat.x))
    return A, A @ np.asarray(flat.x) - h


def conductance(board: Board, network: Any, path: PyTree) -> list[str]:
    """With linear constraints, the projection is a constant matrix."""
    lifted, x = _nodes(board, network, path)
    A, b = _affine(lifted.flat)
    board.section("Sources that make each df/dx.")
    slopes = board.sources("df", lambda t, x: jax.grad(lifted.f)(x), x)
    if isinstance(network, NewtonFlow):
        _newton_conductances(board, network, path, x, slopes, (A, b))
        return x
    mu, rho = np.asarray(network.mu), float(getattr(network, "rho", 0))
    M = mu if mu.ndim == 2 else mu * np.eye(len(x))
    inverse = M @ A.T @ np.linalg.pinv(A @ M @ A.T)
    _conductances(board, x, slopes, M - inverse @ A @ M, rho * inverse @ A, rho * inverse @ b)
    return x


def _newton_conductances(
    board: Board, network: Any, path: PyTree, x: list[str], slopes: list[str], affine: tuple
) -> None:
    """Π∇f and A⁺(Ax − b) are orthogonal, so if their sum decays at the rate ρ, then each does.

    That is Newton's flow in x, with no multipliers.
    """
    (A, b), rho = affine, float(network.rho)
    inverse = np.linalg.pinv(A)
    # A loop through three op-amps with one pole each is stable only at a low gain.
    gain = 1.0 if board.opamp.bandwidth is None else _LOOP_GAIN / max(map(board.scale, x))
    rows = np.c_[
        (np.eye(len(x)) - inverse @ A) / _stiffest(network, path), inverse @ A, -inverse @ b
    ]
    board.section(
        "A matrix of conductances makes each e: the projected gradient plus the way to Ax = b.",
        "A positive entry goes through an inverter.",
    )
    nodes = [*slopes, *x, board.reference()]
    errors = [
        board.summer(f"e{i + 1}", dict(zip(nodes, (-gain * row).tolist(), strict=True)))
        for i, row in enumerate(rows)
    ]
    board.section(f"Each op-amp forces e to decay at the rate {rho:g}. Its output is x.")
    for error, out in zip(errors, x, strict=True):
        board.servo(error, out, rho)


def comparator(board: Board, network: Any, path: PyTree) -> list[str]:
    """`SubgradientInclusion`: the conductance form, with a comparator for each inequality."""
    width, state = max(KINK_WIDTH, float(network.epsilon)), _first(path)
    sharp = (jnp.zeros(()), jnp.asarray(width, float_type()))
    network = eqx.tree_at(lambda n: (n.smoothing, n.epsilon), network, sharp)
    flat, gain = Smoothed(network.problem, network.output(state), 0.0, width), float(network.gain)
    (A, b), x = _affine(flat), board.start("x", _along(network.output, path))
    weight = board.start("weight", path.weight[:, None]) if network.weight is None else []

    board.section(
        "Sources that make each g(x), and comparators that give 1 V while it is positive."
    )
    limits = board.sources("g", lambda t, x: flat.g(x), x)
    steps = [board.comparator(node, f"on{i + 1}", width) for i, node in enumerate(limits)]

    def slope(t: Array, x: Array, steps: Array, weight: Array) -> Array:
        sigma = weight[0] if network.weight is None else network.weight
        return jax.grad(lambda x: flat.f(x) + sigma * dot(steps, flat.g(x)))(x)

    board.section(f"Sources that make the subgradient. Kinks are {width:g} V wide.")
    slopes = board.sources("df", slope, x, steps, weight)
    tangent = np.eye(len(x)) - np.linalg.pinv(A) @ A
    _conductances(board, x, slopes, gain * tangent, gain * A.T @ A, gain * A.T @ b)
    if weight:
        board.section("The weight, which grows while an inequality is violated.")
        growth = lambda t, x, w: -network(t, State(flat.unravel(x), weight=w[0])).weight / gain
        board.integrator(weight[0], {board.sources("dw", growth, x, weight)[0]: gain})
    return x


def integrators(board: Board, network: AbstractNetwork, path: PyTree, t1: float) -> list[str]:
    """Any network: a source for each entry of the field, and an integrator for each state."""
    unravel = ravel_pytree(_first(path))[1]
    nodes, rate = (
        board.start("y", _along(lambda state: state, path)),
        10.0 ** round(np.log10(10 / t1)),
    )
    board.section(f"Sources that make each -(dy/dt)/{rate:g}, where y is the network's state.")
    field = board.sources(
        "dy", lambda t, y: -ravel_pytree(network(t, unravel(y), None))[0] / rate, nodes
    )
    board.section(f"Inverting integrators with 1/RC = {rate:g}.")
    for node, out in zip(field, nodes, strict=True):
        board.integrator(out, {node: rate})
    board.section("The output.")
    return board.sources("x", lambda t, y: ravel_pytree(network.output(unravel(y)))[0], nodes)
