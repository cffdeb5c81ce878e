"""Adding loops and subroutines to a graph."""

from collections.abc import Callable, Sequence

import numpy as np

from ._graph import ScalarGraph
from ._ir import BOOL, SHIFT, Carried, GraphBlock, Loop, Nodes, Subroutine


def loop(
    graph: ScalarGraph, initial: Sequence[Nodes], body: Callable[[list], tuple], length: int | None
) -> tuple[list[Nodes], list[Nodes]]:
    """A loop, as `Loop` describes. Returns the final carries, and the stacked arrays.

    `body(carries)` returns the next carries, and the arrays to stack.
    """
    outer = graph.block
    record = Loop(body=GraphBlock(outer.depth + 1), length=length)
    instr = graph.append("loop", BOOL, 0, outer, detail=record)
    for array in initial:
        carry = graph.append("carry", graph.dtype(array), array.size, record.body)
        carry.detail = Carried(
            loop=instr, carry=carry, initial=graph.same_variability(array.ravel())
        )
        record.carried.append(carry.detail)
    reshaped = lambda instr, like: instr.nodes.reshape(like.shape)
    graph.block = record.body
    following, stacked = body(list(map(reshaped, (c.carry for c in record.carried), initial)))
    carries = [carried.carry.number for carried in record.carried]
    for carried, array in zip(record.carried, following, strict=True):
        array, carry = array.flatten(), carried.carry
        # The carries are assigned one after another, so one that feeds another is copied first.
        moved = np.isin(array >> SHIFT, carries) & (array != carry.nodes)
        array[moved] = graph.apply("copy", array[moved])
        carried.following = graph.same_variability(array)
        carried.result = graph.append("result", carry.dtype, carry.size, outer, detail=carried)
    for array in stacked:
        size, args = (length or 0) * array.size, (graph.same_variability(array.ravel()),)
        graph.spend(size)
        record.stacks.append(
            graph.append("stack", graph.dtype(array), size, outer, args=args, detail=instr)
        )
    graph.block = outer
    outer.instrs.append(instr)
    pairs = zip(record.stacks, stacked, strict=True)
    stacks = [stack.nodes.reshape(length or 0, *like.shape) for stack, like in pairs]
    return list(map(reshaped, (c.result for c in record.carried), initial)), stacks


def define(
    graph: ScalarGraph, examples: Sequence[Nodes], body: Callable[[list], list]
) -> Subroutine:
    """A subroutine whose arguments have the shapes and dtypes of `examples`."""
    outer, block = graph.block, GraphBlock(2)
    slot = lambda like, *args: graph.append("slot", graph.dtype(like), like.size, block, args=args)
    subroutine = Subroutine(body=block, inputs=list(map(slot, examples)))
    graph.block = block
    pairs = zip(subroutine.inputs, examples, strict=True)
    for result in body([instr.nodes.reshape(like.shape) for instr, like in pairs]):
        subroutine.outputs.append(slot(result, graph.same_variability(result.ravel())))
        subroutine.shapes.append(result.shape)
    graph.block = outer
    return subroutine


def call(graph: ScalarGraph, subroutine: Subroutine, args: Sequence[Nodes]) -> list[Nodes]:
    block, passed = graph.block, tuple(graph.same_variability(arg.ravel()) for arg in args)
    instr = graph.append("call", BOOL, 0, block, args=passed, detail=subroutine)
    block.instrs.append(instr)
    returned = (
        graph.append("returned", s.dtype, s.size, block, args=(s,), detail=instr)
        for s in subroutine.outputs
    )
    # The results are copied at once, since the next call overwrites the slots.
    pairs = zip(returned, subroutine.shapes, strict=True)
    return [graph.apply("copy", value.nodes).reshape(shape) for value, shape in pairs]
