import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from neurodyn.numerics import DenseKKTSolver, KKTSystem, KrylovKKTSolver, solve_once

rng = np.random.default_rng(0)
ROOT, C, D, RHS = (jnp.asarray(rng.random(shape)) for shape in [(3, 3), (2, 3), 2, 5])
H = ROOT @ ROOT.T
EXPECTED = np.linalg.solve(np.block([[H, C.T], [C, -np.diag(D)]]), RHS)


@pytest.mark.parametrize(
    "solver", [DenseKKTSolver(scale_diagonal=True), DenseKKTSolver(solve=solve_once)]
)
def test_a_dense_solver(solver):
    step = solver.factor(KKTSystem(H, C, D))(RHS[:3], RHS[3:])
    assert_allclose(np.r_[step.dx, step.dw], EXPECTED, rtol=1e-10)


def test_the_krylov_solver_needs_only_products():
    system = KKTSystem(lambda v: H @ v, lambda v: C @ v, D, jacobian_t=lambda w: w @ C)
    solver = KrylovKKTSolver(lambda at: jnp.abs(at.residual).max() > 1e-13, jnp.array(1e-14), 50)
    step = solver.factor(system)(RHS[:3], RHS[3:])
    assert_allclose(np.r_[step.dx, step.dw], EXPECTED, rtol=1e-9)
    with pytest.raises(TypeError, match="as matrices"):
        DenseKKTSolver().factor(system)
