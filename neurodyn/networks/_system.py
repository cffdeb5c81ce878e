"""A plain ODE, with no optimisation problem behind it."""

import inspect
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..numerics import float_type
from ..problems import EquilibriumCondition, Flat, Multipliers, as_pytree, call
from ._base import AbstractNetwork
from ._gains import setting
from ._wrapper import unwrapped

Field = Callable[[Array, PyTree, PyTree], PyTree]


class System(AbstractNetwork):
    """An ODE with no problem behind it, such as a Hopfield network.

        ẏ = field(t, y, args)

    A start is solved when it rests at an equilibrium, and the kind of that point is its stability:
    "stable", "saddle", "unstable", or "neutral" if the eigenvalues do not decide. The floats in
    `args`, and the arrays of a field that is an equinox module, are its gains. They may have any
    sign, and `sweep` and `tune` change them.

    Args:
        field: `field(t, y, args)`, as for diffrax. y is an array or a pytree of arrays.
        args: Any pytree. New floats in it do not recompile.
        energy: `energy(t, y)`, a function that is claimed not to rise along the flow. Studies then
            check that, and `check_lyapunov` and the proofs use it.
    """

    problem: EquilibriumCondition
    energy: Callable | None = setting()
    matrix_free: ClassVar[bool] = True
    _gain_properties: ClassVar[tuple[str, ...]] = ("args", "field")

    def __init__(
        self,
        field: Field,
        args: PyTree = None,
        energy: Callable[[Array, PyTree], Array] | None = None,
    ) -> None:
        _check_arguments(field, "field", ("t", "y", "args"))
        if energy is not None:
            _check_arguments(energy, "energy", ("t", "y"))
        self.problem = EquilibriumCondition(field, args)
        self.energy = None if energy is None else as_pytree(energy, "energy")

    @property
    def field(self) -> Field:
        """The function `field(t, y, args)`."""
        return self.problem.operator.field

    @property
    def args(self) -> PyTree:
        """Its last argument."""
        return self.problem.args[0]

    def __call__(self, t: ArrayLike, state: PyTree, args: None = None) -> PyTree:
        return self.problem.operator.velocity(t, state, self.args)

    def output(self, state: PyTree) -> PyTree:
        return state

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        """The energy, or NaN if there is none."""
        if self.energy is None:
            return jnp.full((), jnp.nan, float_type())
        value = jnp.asarray(call(self.energy, jnp.asarray(t, float_type()), state))
        if value.size != 1:
            raise ValueError(f"energy must return one number, but its shape is {value.shape}.")
        return value.reshape(()).astype(float_type())

    def predicted_rate(self, t: ArrayLike, start: PyTree, end: PyTree) -> Array:
        if self.problem.jacobian_reads_time(end):
            return jnp.array(jnp.nan)
        return super().predicted_rate(t, start, end)

    def judged(self, t: ArrayLike, state: PyTree) -> tuple[Flat, Multipliers | None]:
        return Flat(self.problem.at_time(t), state, t), None


def _check_arguments(fn: object, name: str, parameters: tuple[str, ...]) -> None:
    if not _takes(fn, len(parameters)):
        raise TypeError(
            f"{name} must be a function {name}({', '.join(parameters)}), not {_described(fn)}."
        )


def _described(value: object) -> str:
    if inspect.isfunction(value):
        return f"a function of {inspect.signature(value)}"
    return f"{value!r:.40}"


def _takes(fn: object, count: int) -> bool:
    if isinstance(fn, type) or not callable(fn):
        return False
    try:
        inspect.signature(fn).bind(*[None] * count)
    except TypeError:
        return False
    return True


def as_network(network: AbstractNetwork | Field) -> AbstractNetwork:
    """A network as it is, and a function `field(t, y, args)` as a `System`."""
    if isinstance(network, AbstractNetwork):
        return network
    if not _takes(network, 3):
        raise TypeError(
            "Expected a network, such as GradientProjection(problem), or a function "
            f"field(t, y, args), but got {_described(network)}."
        )
    return System(network)


def is_system(network: AbstractNetwork) -> bool:
    """Whether it is a `System`, or a wrapper of one."""
    return isinstance(network.problem, EquilibriumCondition)


def has_energy(network: AbstractNetwork) -> bool:
    inner = unwrapped(network)
    return not isinstance(inner, System) or inner.energy is not None
