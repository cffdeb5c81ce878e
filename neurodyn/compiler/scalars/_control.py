"""Adding loops and subroutines to a graph."""

from collections.abc import Callable, Sequence

import numpy as np

from ._graph import Graph
from ._ir import BOOL, SHIFT, Block, Carried, Loop, Nodes, Subroutine


def loop(
    graph: Graph, initial: Sequence[Nodes], body: Callable[[list], tuple], length: int | None
) -> tuple[list[Nodes], list[Nodes]]:
    """A loop, as `Loop` describes. Returns the final carries, and the stacked arrays.

    `body(carries)` returns the next carries, and the arrays to stack.
    """
    outer = graph.block
    own = Loop(Block(outer.depth + 1), length)
    instr = graph.append("loop", BOOL, 0, outer, detail=own)
    for array in initial:
        carry = graph.append("carry", graph.dtype(array), array.size, own.body)
        carry.detail = Carried(
            loop=instr, carry=carry, initial=graph.same_variability(array.ravel())
        )
        own.carried.append(carry.detail)
    shaped = lambda instr, like: instr.nodes.reshape(like.shape)
    graph.block = own.body
    following, stacked = body(list(map(shaped, (c.carry for c in own.carried), initial)))
    carries = [carried.carry.number for carried in own.carried]
    for carried, array in zip(own.carried, following, strict=True):
        array, carry = array.flatten(), carried.carry
        # The carries are assigned one after another, so one that feeds another is copied first.
        moved = np.isin(array >> SHIFT, carries) & (array != carry.nodes)
        array[moved] = graph.apply("copy", array[moved])
        carried.following = graph.same_variability(array)
        carried.result = graph.append("result", carry.dtype, carry.size, outer, detail=carried)
    for array in stacked:
        size, args = (length or 0) * array.size, (graph.same_variability(array.ravel()),)
        graph.spend(size)
        own.stacks.append(
            graph.append("stack", graph.dtype(array), size, outer, args=args, detail=instr)
        )
    graph.block = outer
    outer.instrs.append(instr)
    pairs = zip(own.stacks, stacked, strict=True)
    stacks = [stack.nodes.reshape(length or 0, *like.shape) for stack, like in pairs]
    return list(map(shaped, (c.result for c in own.carried), initial)), stacks


def define(graph: Graph, examples: Sequence[Nodes], body: Callable[[list], list]) -> Subroutine:
    """A subroutine whose arguments have the shapes and dtypes of `examples`."""
    outer, block = graph.block, Block(2)
    slot = lambda like, *args: graph.append("slot", graph.dtype(like), like.size, block, args=args)
    own = Subroutine(block, list(map(slot, examples)))
    graph.block = block
    pairs = zip(own.inputs, examples, strict=True)
    for result in body([instr.nodes.reshape(like.shape) for instr, like in pairs]):
        own.outputs.append(slot(result, graph.same_variability(result.ravel())))
        own.shapes.append(result.shape)
    graph.block = outer
    return own


def call(graph: Graph, own: Subroutine, args: Sequence[Nodes]) -> list[Nodes]:
    block, passed = graph.block, tuple(graph.same_variability(arg.ravel()) for arg in args)
    instr = graph.append("call", BOOL, 0, block, args=passed, detail=own)
    block.instrs.append(instr)
    returned = (
        graph.append("returned", s.dtype, s.size, block, args=(s,), detail=instr)
        for s in own.outputs
    )
    # The results are copied at once, since the next call overwrites the slots.
    pairs = zip(returned, own.shapes, strict=True)
    return [graph.apply("copy", value.nodes).reshape(shape) for value, shape in pairs]
