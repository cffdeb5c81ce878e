"""Heuristics for which scans are unrolled, and which functions are called instead of inlined.

One step of an ODE solver evaluates the field several times. One copy of the field stays in the
instruction cache, where six would not, and takes LLVM less time to compile.
"""

import collections

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from .._interpreter import aval_of

# A scan of up to this length over a table is a Runge–Kutta tableau, whose zeros are worth folding.
_MAX_UNROLLED_SCAN = 6
# A function becomes a subroutine only if it is used at least this often.
_MIN_USES = 3
# A function with fewer equations is inlined.
_MIN_EQUATIONS = 30
# So is one that lowers to at most this many instructions, which keeps its values in registers.
MIN_INSTRUCTIONS = 200
# So is one with larger arrays. Its code is short loops, and copying arguments would cost more.
MAX_ARGUMENT_SIZE = 16


def is_short_scan(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name != "scan" or eqn.params["length"] > _MAX_UNROLLED_SCAN:
        return False
    pairs = zip(eqn.invars, eqn.params["jaxpr"].in_avals, strict=True)
    return any(aval_of(var).ndim != aval.ndim for var, aval in pairs)


def repeated(jaxpr: Jaxpr) -> set[int]:
    """The ids of the nested jaxprs that are candidates for subroutines."""
    uses: collections.Counter[int] = collections.Counter()
    sizes: dict[int, int] = {}

    def visit(jaxpr: Jaxpr, times: int) -> int:
        uses[id(jaxpr)] += times
        if id(jaxpr) not in sizes:
            sizes[id(jaxpr)] = len(jaxpr.eqns) + sum(
                visit(inner, times * eqn.params["length"] if is_short_scan(eqn) else times)
                for eqn in jaxpr.eqns
                for inner in jaxprs_in_params(eqn.params)
            )
        return sizes[id(jaxpr)]

    visit(jaxpr, 1)
    return {
        key for key, count in uses.items() if count >= _MIN_USES and sizes[key] >= _MIN_EQUATIONS
    }
