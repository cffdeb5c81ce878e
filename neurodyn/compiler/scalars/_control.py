"""Loops and subroutines in a graph."""

from collections.abc import Callable, Sequence

import numpy as np

from ._graph import Graph
from ._steps import BOOL, SHIFT, Block, Carried, Loop, Nodes, Subroutine


def loop(
    graph: Graph, initial: Sequence[Nodes], body: Callable[[list], tuple], length: int | None
) -> tuple[list[Nodes], list[Nodes]]:
    """`body` gives the next carries, and arrays to stack. See `Loop` for when it ends."""
    outer = graph.block
    own = Loop(Block(outer.depth + 1), length)
    step = graph.step("loop", BOOL, 0, outer, "", (), own)
    for array in initial:
        carry = graph.step("carry", graph.dtype(array), array.size, own.body)
        carry.detail = Carried(step, carry, graph.alike(array.ravel()))
        own.carried.append(carry.detail)
    shaped = lambda step, like: step.nodes.reshape(like.shape)
    graph.block = own.body
    following, stacked = body(list(map(shaped, (c.carry for c in own.carried), initial)))
    carries = [carried.carry.number for carried in own.carried]
    for carried, array in zip(own.carried, following, strict=True):
        array, carry = array.flatten(), carried.carry
        # A carry may be overwritten before another is set from it.
        moved = np.isin(array >> SHIFT, carries) & (array != carry.nodes)
        array[moved] = graph.apply("copy", array[moved])
        carried.following = graph.alike(array)
        carried.result = graph.step("result", carry.dtype, carry.size, outer, "", (), carried)
    for array in stacked:
        size, args = (length or 0) * array.size, (graph.alike(array.ravel()),)
        graph.spend(size)
        own.stacks.append(graph.step("stack", graph.dtype(array), size, outer, "", args, step))
    graph.block = outer
    outer.steps.append(step)
    pairs = zip(own.stacks, stacked, strict=True)
    stacks = [stack.nodes.reshape(length or 0, *like.shape) for stack, like in pairs]
    return list(map(shaped, (c.result for c in own.carried), initial)), stacks


def define(graph: Graph, examples: Sequence[Nodes], body: Callable[[list], list]) -> Subroutine:
    outer, block = graph.block, Block(2)
    slot = lambda like, *args: graph.step("slot", graph.dtype(like), like.size, block, "", args)
    own = Subroutine(block, list(map(slot, examples)))
    graph.block = block
    pairs = zip(own.inputs, examples, strict=True)
    for result in body([step.nodes.reshape(like.shape) for step, like in pairs]):
        own.outputs.append(slot(result, graph.alike(result.ravel())))
        own.shapes.append(result.shape)
    graph.block = outer
    return own


def call(graph: Graph, own: Subroutine, args: Sequence[Nodes]) -> list[Nodes]:
    block, passed = graph.block, tuple(graph.alike(arg.ravel()) for arg in args)
    step = graph.step("call", BOOL, 0, block, "", passed, own)
    block.steps.append(step)
    answers = (graph.step("answer", s.dtype, s.size, block, "", (s,), step) for s in own.outputs)
    # They are copied at once, since the next call will overwrite them.
    pairs = zip(answers, own.shapes, strict=True)
    return [graph.apply("copy", answer.nodes).reshape(shape) for answer, shape in pairs]
