"""Reading the public test sets, and a KKT check that shares no code with the library."""

import csv
import itertools
from pathlib import Path

import numpy as np
import scipy.io
from scipy.optimize import lsq_linear, minimize


def optima(folder: Path) -> dict[str, float]:
    with open(folder / "optima.csv") as file:
        return {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}


def read_mat(path: Path) -> dict:
    """The arguments of `QuadraticProgram`. The last n rows of a file are its bounds."""
    file = scipy.io.loadmat(path, spmatrix=False)
    P, C = (file[name].astype(float).toarray() for name in "PA")
    q, low, high = (file[name].astype(float).ravel() for name in "qlu")
    low[low < -1e19], high[high > 1e19] = -np.inf, np.inf
    n = q.size
    assert np.array_equal(C[-n:], np.eye(n))
    bounds, C, low, high = (low[-n:], high[-n:]), C[:-n], low[:-n], high[:-n]
    equal = low == high
    upper, lower = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
    G, h = np.r_[C[upper], -C[lower]], np.r_[high[upper], -low[lower]]
    offset = float(file["r"].item())
    return dict(P=P, q=q, G=G, h=h, A=C[equal], b=high[equal], bounds=bounds, offset=offset)


def kkt_residual(
    x: np.ndarray, gradient: np.ndarray, eq: tuple, ineq: tuple, bounds: tuple
) -> float:
    """The usual residual, with multipliers fitted afresh. A constraint is (value, Jacobian)."""
    identity = np.eye(x.size)
    g = np.r_[ineq[0], bounds[0] - x, x - bounds[1]]
    G = np.r_[ineq[1], -identity, identity]
    size = lambda rows: np.maximum(1, np.abs(rows) @ np.abs(x))
    violation = max(np.max(np.abs(eq[0]) / size(eq[1]), initial=0), np.max(g / size(G)))
    active = g > -1e-6 * size(G)
    normals = np.r_[eq[1], G[active]]
    left = gradient
    if len(normals):
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        normals = normals / np.where(lengths > 0, lengths, 1)
        least = np.r_[np.full(len(eq[0]), -np.inf), np.zeros(active.sum())]
        left = lsq_linear(normals.T, -gradient, (least, np.inf), method="bvls", tol=1e-14).fun
    return max(violation, np.abs(left).max() / max(1, np.abs(gradient).max()))


def qp_residual(x: np.ndarray, qp: dict) -> float:
    eq, ineq = (qp["A"] @ x - qp["b"], qp["A"]), (qp["G"] @ x - qp["h"], qp["G"])
    return kkt_residual(x, qp["P"] @ x + qp["q"], eq, ineq, qp["bounds"])


def read_orlib(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The means and the covariance of one of OR-Library's portfolio files."""
    count, *values = np.array(path.read_text().split(), float)
    n = int(count)
    mean, deviation = np.reshape(values[: 2 * n], (n, 2)).T
    i, j, correlation = np.reshape(values[2 * n :], (-1, 3)).T
    matrix = np.zeros((n, n))
    rows, columns = i.astype(int) - 1, j.astype(int) - 1
    matrix[rows, columns] = matrix[columns, rows] = correlation
    return mean, matrix * np.outer(deviation, deviation)


PLANE = np.array([1, 2, -1, 0.5, 1.5])


def least_rastrigin_on_plane() -> float:
    """The minimum on PLANE·x = 4.2, by SLSQP from the lattice points nearest it and the origin."""
    lattice = np.array(list(itertools.product(range(-2, 3), repeat=5)), float)
    near = lattice[np.argsort((lattice**2).sum(1) + 20 * (lattice @ PLANE - 4.2) ** 2)[:40]]
    scaled = lambda x: np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x)) / 100
    plane = dict(type="eq", fun=lambda x: PLANE @ x - 4.2)
    return 100 * min(
        minimize(scaled, x, constraints=plane, method="SLSQP", tol=1e-13).fun for x in near
    )


def best_of_every_subset(
    a: np.ndarray, V: np.ndarray, most: int, targets: np.ndarray
) -> np.ndarray:
    """The least variance of long portfolios. It lies inside some face, where the QP is linear."""
    least = np.full(len(targets), np.inf)
    for size in range(1, most + 1):
        held = np.array(list(itertools.combinations(range(len(a)), size)))
        cov, rows = V[held[:, :, None], held[:, None]], np.stack([a[held], np.ones(held.shape)], 2)
        both = np.linalg.solve(cov, rows)
        for i, target in enumerate(targets):
            weights = [both[..., 1] / both[..., 1].sum(1, keepdims=True)]
            if size > 1:
                weights.append((both @ np.linalg.pinv(rows.mT @ both)) @ [target, 1])
            for z in weights:
                fits = (z.min(1) >= 0) & ((z * a[held]).sum(1) >= target - 1e-12)
                fits &= np.abs(z.sum(1) - 1) < 1e-9
                variance = np.einsum("si,sij,sj->s", z, cov, z)
                least[i] = variance[fits].min(initial=least[i])
    return least
