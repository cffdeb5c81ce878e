"""What every network is."""

import abc
import inspect
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..compiler import reaches_output
from ..numerics import by_precision, eigvals, float_tree, largest, machine_eps, probe_direction
from ..problems import Flat, Multipliers, Problem, Vector

# A rate that varies by less than this fraction, over time or across a kink, is one rate.
_STEADY = 0.05
# Past this many states, a network that forms no matrix is not made to form its Jacobian.
MOST_LINEARISED = 2_000
# A limit within this relative distance of a kink, in float64 and in float32, lies on it.
_KINK_DISTANCE = (1e-8, 1e-5)
# That is looked for in networks of up to this many states.
_MOST_KINK_STATES = 200


class State(eqx.Module):
    """The state of a network that needs more than x. The parts that it does not need are None.

    Attributes:
        x: The variables, in the user's own structure.
        s: Slacks, one for each inequality and finite bound.
        lam: Multipliers of the equalities.
        u: Multipliers of the inequalities and finite bounds.
        weight: A penalty weight.
        v: A velocity, shaped like x.
        z: The states of integral action.
    """

    x: PyTree
    s: PyTree = None
    lam: PyTree = None
    u: PyTree = None
    weight: PyTree = None
    v: PyTree = None
    z: PyTree = None


def as_start(x0: PyTree) -> PyTree:
    return jax.tree.map(jnp.asarray, float_tree(x0, "x0"))


class AbstractNetwork(eqx.Module):
    """A differential equation whose equilibria solve `problem`.

    A subclass defines `__call__` and `lyapunov`. If its state is more than x, it also defines
    `init` and `output`. Every float field other than `problem` is a gain that `tune` may change.
    The other methods have defaults that work for any network.

    Attributes:
        integrator: "explicit" for Tsit5, or "rosenbrock" for a stiff field.
        tracks_time: Whether it accepts a problem that varies in time.
        needs_objective: Whether it refuses a variational inequality and a game.
        proximal: Whether it accepts a problem with a regulariser.
        matrix_free: Whether its field and energy form no matrix. It then takes any number of
            variables.
    """

    problem: Problem
    integrator: ClassVar[str] = "explicit"
    tracks_time: ClassVar[bool] = False
    needs_objective: ClassVar[bool] = False
    proximal: ClassVar[bool] = False
    matrix_free: ClassVar[bool] = False
    _gain_properties: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        name = type(self).__name__
        if not isinstance(self.problem, Problem):
            raise TypeError(f"{name} needs a Problem, but got a {type(self.problem).__name__}.")
        if self.problem.time_varying and not self.tracks_time:
            raise ValueError(f"{name} cannot follow a problem that varies in time. Use Zeroing.")
        if self.needs_objective:
            others = "Use Extragradient, ForwardBackwardForward or solve(problem)."
            self.problem.require_objective(name, others)
        if self.problem.regularizer is not None and not self.proximal:
            raise ValueError(
                f"{name} cannot take a regularizer. Use ProximalFlow or LocallyCompetitive, "
                "Extragradient if there is eq or ineq too, or solve(problem)."
            )

    def __repr__(self) -> str:
        from ._repr import network_repr  # It imports a subclass.

        return network_repr(self)

    def init(self, x0: PyTree) -> PyTree:
        """The state that starts from x0."""
        return as_start(x0)

    @abc.abstractmethod
    def __call__(self, t: ArrayLike, state: PyTree, args: None = None) -> PyTree:
        """The derivative of the state. `args` is diffrax's, and is not used."""

    def output(self, state: PyTree) -> PyTree:
        """The x that a state stands for."""
        return state.x if isinstance(state, State) else state

    def copies(self, state: PyTree) -> PyTree:
        """Each agent's own x, with a row for each, if they must all agree with `output`."""
        return None

    @abc.abstractmethod
    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        """The energy. If it reads `equilibrium`, a state, the checker finds one and passes it."""

    def lyapunov_applies(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        """Whether the energy is claimed to fall at this state."""
        return jnp.array(True)

    def lyapunov_margin(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        """How fast theory lets the energy rise, if the field only approximates the ideal one."""
        return jnp.zeros(())

    def kink_width(self, t: ArrayLike) -> Array | None:
        """The width ε over which the field rounds the problem's kinks, if it does."""
        return None

    def restrict(self, state: PyTree) -> PyTree:
        """Move a state onto the thin set, if any, that the flow or the energy's claim needs."""
        return state

    def along(self, states: PyTree) -> "AbstractNetwork":
        """This network, with any constant in its energy fitted to one trajectory."""
        return self

    def multipliers(self, t: ArrayLike, state: PyTree) -> Multipliers | None:
        """The `toolkit.Multipliers` that the state implies, or None to have them fitted."""
        return None

    def predicted_rate(self, t: ArrayLike, start: PyTree, end: PyTree) -> Array:
        """The exponential rate from state `start` to its limit `end`, reached at time t.

        NaN means that theory gives none, and infinity that it arrives in finite time. The default
        is the slowest decaying mode of the linearised field, unless that changes with time, or the
        network is `matrix_free` and has over 2,000 states.
        """
        y, unravel = ravel_pytree(end)
        if self.matrix_free and y.size > MOST_LINEARISED:
            return jnp.array(jnp.nan)
        if not reads_time(self, end):
            if not self.matrix_free or y.size > _MOST_KINK_STATES:
                return slowest(self.decay_rates(t, end), t)
            # A projection that only just touches a bound has another slope on each side.
            nudge = by_precision(*_KINK_DISTANCE) * probe_direction(y.size) * jnp.abs(y)
            nudge = jnp.maximum(nudge, by_precision(*_KINK_DISTANCE) * jnp.minimum(largest(y), 1))
            near = lambda side: slowest(self.decay_rates(t, unravel(y + side * nudge)), t)
            return _if_steady(jax.lax.map(near, jnp.array([0.0, 1, -1], y.dtype)))
        # Uneven times, which no period fits.
        times = t * jnp.array([1, 0.93, 0.79, 0.62])
        return _if_steady(jax.lax.map(lambda s: slowest(self.decay_rates(s, end), t), times))

    def decay_rates(self, t: ArrayLike, state: PyTree) -> Vector:
        """The real parts of the eigenvalues of −∂(field)/∂(state)."""
        y, unravel = ravel_pytree(state)
        matrix = jax.jacfwd(lambda y: ravel_pytree(self(t, unravel(y), None))[0])(y)
        return -eigvals(matrix).real

    def overshoots(self, t: ArrayLike, state: PyTree) -> Array | None:
        """Whether a step inside the field is too long here. A failure is then blamed on it."""
        return None

    def refuses(self, x0: PyTree) -> Array:
        """Whether this start is one that the network cannot take; `advice` says why."""
        return jnp.array(False)

    def advice(self, status: str) -> str:
        """What to try after a failure with this status, beyond the general advice."""
        return ""

    def judged(self, t: ArrayLike, state: PyTree) -> tuple[Flat, Multipliers | None]:
        """What the KKT test sees: the `toolkit.Flat` problem at this state, and its multipliers."""
        return Flat(self.problem, self.output(state), t), self.multipliers(t, state)


def _if_steady(rates: Vector) -> Array:
    return jnp.where(jnp.ptp(rates) < _STEADY * rates[0], rates[0], jnp.nan)


def slowest(rates: Vector, t: ArrayLike) -> Array:
    """The least positive of these decay rates, or NaN, for a run that reached its limit by time t.

    Zero rates belong to a curve of minimisers, and negative ones to a saddle. A mode much slower
    than 1/t took no part in the run.
    """
    top = largest(rates)
    # A mode shows after three time constants. One within 100 times of the fastest always counts.
    least = jnp.clip(3 / jnp.asarray(t, top.dtype), 100 * machine_eps() * top, 1e-2 * top)
    decaying = rates > jnp.where(jnp.greater(t, 0), least, by_precision(1e-6, 1e-3) * top)
    return jnp.where(decaying.any(), jnp.min(rates, where=decaying, initial=jnp.inf), jnp.nan)


def reads_time(network: AbstractNetwork, state: PyTree) -> bool:
    """Whether the field depends on t. It is read from the traced code, for states of this shape."""
    return reaches_output(jax.make_jaxpr(lambda t: network(t, state, None))(0.0), [True])


def check_network(network: object) -> None:
    """Raise a clear error unless this is a network."""
    if not isinstance(network, AbstractNetwork):
        raise TypeError(
            f"Expected a network, such as GradientProjection(problem), but got {network!r:.40}."
        )


def network_classes() -> dict[str, type[AbstractNetwork]]:
    """Every concrete network defined so far, the user's too."""
    found, queue = {}, [AbstractNetwork]
    while queue:
        cls = queue.pop()
        queue += cls.__subclasses__()
        hidden = cls.__name__.startswith(("_", "Abstract")) or inspect.isabstract(cls)
        # `solve` builds networks of its own, which take more than a problem.
        ours = cls.__module__.startswith("neurodyn.")
        if not hidden and (not ours or cls.__module__.startswith(f"{__package__}.")):
            found[cls.__name__] = cls
    return dict(sorted(found.items()))


def network_named(name: str) -> type[AbstractNetwork]:
    squeeze = lambda text: text.lower().replace("-", "").replace("_", "")
    for known, cls in network_classes().items():
        if squeeze(known) == squeeze(name):
            return cls
    raise ValueError(f"There is no network {name!r}. Choose from {', '.join(network_classes())}.")
