"""A traced function as a formula: its graph of scalars, with every number a plain real."""

import numpy as np

from ..compiler import shaped
from ..compiler.scalars import POSITION, SHIFT, CannotLower, Instruction, Lowering, ScalarGraph
from ..numerics import ClosedJaxpr, float_type
from ._formula import OPERATIONS, CircuitFormula, Node

# ngspice takes minutes over a circuit of this many operations.
_MOST_NODES = 20_000
_RENAMED = {"select": "where", "pick": "an index that is not constant", "loop": "while"}
_RENAMED |= {"substitute": "triangular_solve", "lapack": "an eigenvalue problem, SVD or QR"}
_ON_TRUTHS = {"max": "or", "min": "and", "xor": "ne"}


def formula_of(closed: ClosedJaxpr) -> tuple[CircuitFormula, list[int]]:
    """The formula, whose inputs are the scalars of the arguments, and the nodes of its results."""
    graph, formula = ScalarGraph(lambda depth: np.inf), CircuitFormula(_MOST_NODES, float_type())
    avals = list(map(shaped, closed.in_avals))
    args = [graph.given("input", aval.dtype, aval.shape) for aval in avals]
    flat = lambda arrays: [node for array in arrays for node in array.ravel().tolist()]
    new = {node: formula.add(Node("input", value=i)) for i, node in enumerate(flat(args))}
    outputs = flat(Lowering(graph).call(closed, args))
    needed, queue = set(), list(outputs)
    while queue:
        if (node := queue.pop()) not in needed and node not in new:
            needed.add(node)
            instr = graph.instrs[node >> SHIFT]
            queue += instr.args if instr.kind == "scalar" else ()
    for node in sorted(needed):
        instr = graph.instrs[node >> SHIFT]
        if instr.kind == "const":
            new[node] = formula.const(graph.pools[instr.number][node & POSITION])
        elif instr.kind == "scalar":
            source = graph.instrs[instr.args[0] >> SHIFT].dtype
            new[node] = _restated(formula, instr, source, [new[arg] for arg in instr.args])
        else:
            name = instr.parent.op if instr.kind == "part" else "loop"
            raise CannotLower(_RENAMED.get(name, name))
    return formula, [new[node] for node in outputs]


def _restated(
    formula: CircuitFormula, instr: Instruction, source: np.dtype, args: list[int]
) -> int:
    """Whole numbers are taken not to overflow. The caller checks the text that comes of this."""
    op, kind, apply = _RENAMED.get(instr.op, instr.op), instr.dtype.kind, formula.apply
    op = _ON_TRUTHS.get(op, op) if kind == "b" else op

    def truncated(node: int) -> int:
        negative = apply("lt", node, formula.const(0))
        return apply("where", negative, apply("ceil", node), apply("floor", node))

    if op in ("convert", "copy"):
        return truncated(args[0]) if source.kind == "f" and kind != "f" else args[0]
    if op not in OPERATIONS or (op in ("and", "or", "not") and kind != "b"):
        raise CannotLower(op)
    if op in ("div", "rem") and kind != "f":
        # The half keeps a rounded quotient on the right side of the whole number.
        half = apply("mul", apply("sign", args[0]), formula.const(0.5))
        quotient = truncated(apply("div", apply("add", args[0], half), args[1]))
        return quotient if op == "div" else apply("sub", args[0], apply("mul", quotient, args[1]))
    return apply(op, *args)
