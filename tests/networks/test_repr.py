"""Problems and networks print their gains and sizes, in any state, and compile nothing for it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from built_in import NETWORKS, network_of

import neurodyn as nd
from neurodyn.networks import gains_of

QP = nd.QuadraticProgram(np.eye(4), np.ones(4), np.ones((2, 4)), [1, 2], np.ones(4), 1, (0, None))
square = lambda x, *args: jnp.sum(x**2)
text = lambda value: " ".join(repr(value).split())


class Own(nd.AbstractNetwork):
    speed: float = 2.5
    coupling: dict = nd.signed(default=None)

    def __call__(self, t, state, args=None):
        return -self.speed * state

    def lyapunov(self, t, state, equilibrium=None):
        return square(state)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: QP, "(4 variables, 1 equality, 2 inequalities, 4 bounds (0, None))"),
        (
            lambda: nd.Problem(square, lambda x: x[:2], bounds=([0, 0, None], 1)),
            "3 variables, 2 equalities, no inequalities, 5 bounds ([0, 0, -inf], 1)",
        ),
        (
            lambda: nd.Problem(square, lambda x: x, bounds=([0], [1])),
            "variables set by the start, equalities (number unknown), no inequalities, bounds=",
        ),
        (
            lambda: nd.Problem(square, ineq=lambda x: 1 / 0, bounds=(np.zeros((2, 3)), None)),
            "6 variables (2×3), no equalities, inequalities (number unknown), 6 bounds",
        ),
        (lambda: nd.Problem(square, regularizer=nd.prox.L1(0.25)), "regularizer=L1(weight=0.25)"),
        (lambda: nd.Problem(square, args=(0.5, "a\n"), time_varying=True), r"args=(0.5, 'a\n')"),
        (lambda: nd.Game([square] * 3), "Game(3 players, variables set by the start,"),
        (lambda: nd.VariationalInequality(jnp.sinh), "no bounds, operator=sinh)"),
        (lambda: nd.SumProblem(square, np.ones((5, 2))), "(5 agents, variables set by the start"),
        (lambda: nd.ResourceProblem(square, [1, 2, 3], 7), "(3 agents, 3 variables, 1 equality"),
        (lambda: nd.PrimalDual(QP, 3.5), "PrimalDual(gain=3.5, 11 states, problem=Quadratic"),
        (lambda: nd.Noisy(Own(QP), 0.01), "Noisy(sigma=0.01, 4 states, network=Own(speed=2.5,"),
        (
            lambda: Own(QP, coupling=dict(w=np.arange(-1.0, 19).reshape(4, 5), b=np.ones(2) / 4)),
            "coupling={'w': <4×5 array, from -1 to 18>, 'b': [0.25, 0.25]}",
        ),
        (
            lambda: nd.System(lambda t, y, a: -y, dict(a=1.5, key=jax.random.key(0))),
            "System(field=<lambda>, args={'a': 1.5, 'key': <random key>})",
        ),
    ],
)
def test_what_is_shown(make, expected, compiled):
    value = make()
    compiled.clear()
    assert expected in text(value) and str(value) == repr(value) and not compiled


@pytest.mark.parametrize("cls", NETWORKS)
def test_every_network_shows_its_gains_and_survives_any_leaves(cls, compiled):
    network = network_of(cls)[0]
    compiled.clear()
    for name, gain in gains_of(network).items():
        assert f"{name.rpartition('.')[2]}={float(gain):g}" in text(network)
    batched = lambda leaf: np.stack([leaf] * 3)
    shape = lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), float)
    for change in (lambda _: None, lambda _: object(), lambda _: 0, batched, shape):
        assert repr(jax.tree.map(change, network)).startswith(cls.__name__)
    eqx.filter_eval_shape(repr, network)
    assert not compiled


def test_a_batch_is_not_mistaken_for_variables_nor_a_tracer_for_a_value():
    stacked = lambda tree: jax.tree.map(lambda leaf: np.stack([leaf] * 3), tree)
    assert "4 variables, 1 equality" in text(stacked(QP))
    assert "set by the start" in text(stacked(nd.Problem(square, bounds=(0, 1))))
    assert "gain=<number, traced>" in eqx.filter_eval_shape(text, nd.PrimalDual(QP))


def test_a_network_that_is_not_yet_built():
    assert repr(object.__new__(nd.Noisy)) == "Noisy(network=None)"
    assert repr(object.__new__(nd.Game)) == "Game(<not yet initialised>)"
