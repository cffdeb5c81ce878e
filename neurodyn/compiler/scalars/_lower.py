"""Lowering a jaxpr to a graph: the dispatch on primitives, and calls, branches and loops.

Control flow that depends on a row is handled by predication, as under `vmap`. Both sides of a
branch are computed, and a select chooses between them (if-conversion). A `while` loop runs until
every lane's condition is false, and a lane mask keeps the carries of the lanes that have finished.
"""

from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr
from .._interpreter import aval_of, callee, interpret, scan_counts, shaped
from .._jax_functions import library_call
from .._primitive_parameters import unknown_parameter
from .._rearrange import REARRANGEMENTS
from ..linking import EXTERNAL
from . import _along_axes, _arithmetic, _control, _indexing, _matrices
from ._external import call_external
from ._graph import ScalarGraph
from ._inlining import MAX_ARGUMENT_SIZE, MIN_INSTRUCTIONS, is_short_scan, repeated
from ._ir import BOOL, DTYPES, INDEX, CannotLower, Nodes, Subroutine, producers

_RULES = _arithmetic.RULES | _along_axes.RULES | _indexing.RULES | _matrices.RULES
_IDENTITIES = {"copy", "stop_gradient", "pvary", "optimization_barrier", "keep_calls"}
_IDENTITIES |= {"name", "device_put"}
# From JAX 0.12 these choose pivots, which a proof would see as branches and divisions.
_SMALL_DETERMINANTS = ("_det_2x2", "_det_3x3")
_TYPES = frozenset(DTYPES)


class Lowering:
    """The interpreter's rule for lowering to `graph`."""

    def __init__(self, graph: ScalarGraph, mask: Nodes | None = None) -> None:
        self.graph = graph
        self._repeated: set[int] = set()
        self._defined: dict[tuple, tuple[ClosedJaxpr, Subroutine | None]] = {}
        self.mask = graph.const(True) if mask is None else mask
        """The mask of the lanes that use the code being lowered. A loop waits for those only."""

    def program(self, closed: ClosedJaxpr, args: Sequence[Nodes]) -> list[Nodes]:
        """As `call`, but functions that are used repeatedly become subroutines."""
        self._repeated = repeated(closed.jaxpr)
        return self.call(closed, args)

    def _call_subroutine(self, closed: ClosedJaxpr, args: Sequence[Nodes]) -> list[Nodes]:
        """Call a subroutine, specialised to the row-invariant arguments, or else inline it."""
        graph, avals = self.graph, [*closed.in_avals, *closed.out_avals]
        shared = lambda x: all(graph.instrs[i].block is graph.once for i in producers(x))
        passed = {i: arg for i, arg in enumerate(args) if not shared(arg)}
        sizes = [array.size for array in (*passed.values(), *map(shaped, closed.out_avals))]
        plain = all(shaped(aval).dtype in _TYPES for aval in avals)
        if not (plain and passed) or max(sizes) > MAX_ARGUMENT_SIZE:
            return self.call(closed, args)
        key = (id(closed), *(None if i in passed else a.tobytes() for i, a in enumerate(args)))
        given = [self.mask, *passed.values()]

        def body(inputs: list[Nodes]) -> list[Nodes]:
            own = dict(enumerate(args)) | dict(zip(passed, inputs[1:], strict=True))
            return Lowering(graph, inputs[0]).call(closed, list(own.values()))

        if key not in self._defined:
            first = len(graph.instrs)
            own = _control.define(graph, given, body)
            self._defined[key] = (
                closed,
                own if len(graph.instrs) - first > MIN_INSTRUCTIONS else None,
            )
        own = self._defined[key][1]
        return self.call(closed, args) if own is None else _control.call(graph, own, given)

    def call(self, closed: ClosedJaxpr, args: Sequence[Nodes]) -> list[Nodes]:
        if closed.effects:
            raise CannotLower("a call back to Python")
        return interpret(closed, args, self.rule, self.lift)

    def lift(self, value: ArrayLike) -> Nodes:
        return self.graph.const(value, self.graph.checked(jax.typeof(value).dtype))

    def rule(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        if eqn.primitive is EXTERNAL:
            return call_external(self.graph, self.mask, eqn, args)
        name = eqn.primitive.name
        try:
            results = self._dispatch(name, eqn, args)
        except (AttributeError, KeyError, TypeError, ValueError, IndexError) as error:
            # Another release of JAX may give a known parameter another form.
            raise CannotLower(f"{name}, whose rule failed with {error!r}") from error
        if (unknown := unknown_parameter(eqn)) is not None:
            raise CannotLower(f"{name}[{unknown}]")
        for result, var in zip(results, eqn.outvars, strict=True):
            if result.shape != aval_of(var).shape:
                raise CannotLower(name)
        return results

    def _dispatch(self, name: str, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        params = eqn.params
        if name in REARRANGEMENTS:
            if (size := aval_of(eqn.outvars[0]).size) > aval_of(eqn.invars[0]).size:
                self.graph.spend(size // 4)
            return [np.asarray(array) for array in REARRANGEMENTS[name](*args, **params)]
        small_determinant = name == "custom_jvp_call" and library_call(eqn) in _SMALL_DETERMINANTS
        if small_determinant and self.graph.is_formula:
            return [np.asarray(_matrices.determinant(self.graph, args[0]))]
        if (body := callee(eqn)) is not None:
            return (self._call_subroutine if id(body.jaxpr) in self._repeated else self.call)(
                body, args
            )
        if name == "custom_vmap_call":
            return self.call(params["call"], args)
        if name in _IDENTITIES:
            return args
        if name in ("real", "imag"):
            return [np.asarray(getattr(args[0], name)).astype(np.int64)]
        if name == "abs" and args[0].dtype.kind == "c":
            return [
                self.graph.apply(
                    "hypot", *(x.astype(np.int64) for x in (np.real(args[0]), np.imag(args[0])))
                )
            ]
        if name not in _RULES and name not in _HIGHER_ORDER:
            raise CannotLower(name)
        for var in (*eqn.invars, *(() if name == "eig" else eqn.outvars)):
            if aval_of(var).dtype not in _TYPES:
                raise CannotLower(f"{name} of {aval_of(var).dtype}")
        if name in _HIGHER_ORDER:
            return _HIGHER_ORDER[name](self, eqn, args)
        first = aval_of(eqn.outvars[0])
        if not any(aval_of(var).size for var in eqn.outvars):
            return [np.zeros(aval_of(var).shape, np.int64) for var in eqn.outvars]
        params = {key: value for key, value in params.items() if key != "dtype"}
        results = _RULES[name](self.graph, first.dtype, *args, **params)
        return results if isinstance(results, list) else [np.asarray(results)]

    def _masked(self, mask: Nodes, closed: ClosedJaxpr, args: Sequence[Nodes]) -> list[Nodes]:
        """Lower a jaxpr under this lane mask."""
        before, self.mask = self.mask, mask
        results = self.call(closed, args)
        self.mask = before
        return results

    def _cond(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        graph, which, branches = self.graph, args[0], eqn.params["branches"]
        if (fixed := graph.values(which)) is not None:
            return self.call(branches[int(fixed)], args[1:])
        taken = (graph.apply("eq", which, graph.like(which, i)) for i in range(len(branches)))
        sides = [
            self._masked(graph.apply("and", self.mask, own), branch, args[1:])
            for own, branch in zip(taken, branches, strict=True)
        ]
        return [
            _arithmetic.choose(graph, INDEX, which, *cases) for cases in zip(*sides, strict=True)
        ]

    def _while(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        graph, params = self.graph, eqn.params
        split, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

        def condition(mask: Nodes, carry: list[Nodes]) -> Nodes:
            """Under an inner `vmap` this is an array, whose elements end separately."""
            own = self._masked(mask, params["cond_jaxpr"], args[:split] + carry)[0]
            return graph.apply("and", mask, own)

        def state(mask: Nodes, carry: list[Nodes]) -> list[Nodes]:
            own = condition(mask, carry)
            return [graph.reduce("or", BOOL, own.reshape(1, -1)).reshape(()), own, *carry]

        def body(carries: list[Nodes]) -> tuple[list, list]:
            active, own, *old = carries
            # With one thread for each row, the body runs only while that row is active.
            active = active if graph.lockstep else graph.const(True)
            own = own if own.ndim else active
            new = self._masked(active, params["body_jaxpr"], args[split:end] + old)
            expand = lambda x: own.reshape(own.shape + (1,) * (x.ndim - own.ndim))
            new = [graph.apply("select", expand(a), a, b) for a, b in zip(new, old, strict=True)]
            return state(active, new), []

        return _control.loop(graph, state(self.mask, args[end:]), body, None)[0][2:]

    def _scan(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        graph, (fixed, carried) = self.graph, scan_counts(eqn)
        length, direction = eqn.params["length"], -1 if eqn.params["reverse"] else 1
        carry, xs = args[fixed : fixed + carried], [x[::direction] for x in args[fixed + carried :]]
        if length == 0:
            return carry + [np.zeros(aval_of(var).shape, np.int64) for var in eqn.outvars[carried:]]

        def body(carry: list[Nodes], items: list[Nodes]) -> tuple[list, list]:
            out = self.call(eqn.params["jaxpr"], args[:fixed] + carry + items)
            return out[:carried], out[carried:]

        flat = is_short_scan(eqn) and all(graph.values(x) is not None for x in xs)
        carry, stacks = _indexing.scan(graph, carry, xs, length, body, flat)
        return carry + [stack[::direction] for stack in stacks]

    def _scatter(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        """`.at[].apply` has an update function of its own."""
        params = eqn.params

        def join(*pair: Nodes) -> Nodes:
            own = ClosedJaxpr(params["update_jaxpr"], params["update_consts"])
            each = [self.call(own, list(map(np.asarray, one)))[0] for one in np.broadcast(*pair)]
            return np.reshape(each, pair[0].shape)

        op = None if params["update_jaxpr"] is None else join
        return [_indexing.scatter(op, self.graph, *args, **params)]

    def _linear_solve(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        counts = eqn.params["const_lengths"]
        first = counts.matvec + counts.vecmat
        own = args[first : first + counts.solve] + args[sum(counts) :]
        return self.call(eqn.params["jaxprs"].solve, own)

    def _platform_index(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        applies = [names is None or "cpu" in names for names in eqn.params["platforms"]]
        return [self.graph.const(applies.index(True), aval_of(eqn.outvars[0]).dtype)]

    def _empty(self, eqn: JaxprEqn, args: list[Nodes]) -> list[Nodes]:
        aval = aval_of(eqn.outvars[0])
        return [np.full(aval.shape, self.graph.const(0, aval.dtype))]


_HIGHER_ORDER = {
    "cond": Lowering._cond,
    "while": Lowering._while,
    "scan": Lowering._scan,
    "scatter": Lowering._scatter,
    "custom_linear_solve": Lowering._linear_solve,
    "platform_index": Lowering._platform_index,
    "empty": Lowering._empty,
    "empty2": Lowering._empty,
}
