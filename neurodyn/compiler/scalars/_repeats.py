"""Which loops are written out, and which functions are compiled once and called.

A step of a solver calls the field several times. One copy of it stays in the processor's cache of
instructions, where six would not, and takes LLVM less time.
"""

import collections

from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

# A scan over a table this short is a solver's stages, whose zeros are worth folding.
_STAGES = 6
# A function is called if it is used this often, and has at least this many equations.
_USES, _EQUATIONS = 3, 30
# With more numbers than this its code is loops, which are short, and passing them would cost more.
MOST_PASSED = 16
# One that comes to fewer steps than this is written out after all, and keeps its registers.
FEWEST_STEPS = 200


def is_short_scan(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name != "scan" or eqn.params["length"] > _STAGES:
        return False
    pairs = zip(eqn.invars, eqn.params["jaxpr"].in_avals, strict=True)
    return any(var.aval.ndim != aval.ndim for var, aval in pairs)  # pyright: ignore


def repeated(jaxpr: Jaxpr) -> set[int]:
    """The ids of the jaxprs, within this one, that are worth calling."""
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
    return {key for key, count in uses.items() if count >= _USES and sizes[key] >= _EQUATIONS}
