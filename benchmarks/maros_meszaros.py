"""solve(qp) and FischerBurmeister against the published optima of the Maros–Mészáros QPs."""

import argparse
from pathlib import Path

import jax
import numpy as np
from _reference import optima, qp_residual, read_mat
from _timing import header, row

import neurodyn as nd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds the .mat files and optima.csv")
    parser.add_argument("--fischer-burmeister", action="store_true", help="on those with n ≤ 32")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header("problem", "status", "steps", "error in f", "KKT error", "independent KKT check")
    reached, residuals = [], []
    for name, optimum in optima(options.folder).items():
        data = read_mat(options.folder / f"{name}.mat")
        if name not in (options.only or [name]) or (
            options.fischer_burmeister and data["q"].size > 32
        ):
            continue
        qp = nd.QuadraticProgram(**data)
        result = nd.solve(
            nd.FischerBurmeister(qp) if options.fischer_burmeister else qp, max_steps=5_000
        )
        error = abs(result.objective - optimum) / max(1, abs(optimum))
        residual = qp_residual(np.asarray(result.x), data)
        reached.append(bool(result.success and error <= 1e-6))
        residuals += [residual] * bool(result.success)
        row(
            name,
            result.status,
            result.steps,
            f"{error:.0e}",
            f"{result.kkt_error:.0e}",
            f"{residual:.0e}",
        )
    print(
        f"\n{sum(reached)} of {len(reached)} reached. Worst check "
        f"of a success: {max(residuals):.0e}."
    )


if __name__ == "__main__":
    main()
