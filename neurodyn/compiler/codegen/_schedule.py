"""Dead code elimination, loop fusion and instruction scheduling.

1. Liveness is propagated backwards from the outputs, element by element.
2. Maps and reductions of equal length are fused into one loop, where their dependences allow.
   A cheap map is then repeated in the loops that read it, and not stored.
3. Runs of scalar instructions are ordered as expression trees, to lower register pressure.
4. The tasks are split into short functions. That keeps LLVM's time linear in the size of the
   program, and bounds each stack frame.
"""

import collections
import heapq
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeGuard

import numpy as np

from ..scalars import (
    POSITION,
    SHIFT,
    CannotLower,
    GraphBlock,
    Instruction,
    Nodes,
    ScalarGraph,
    Subroutine,
    producers,
)
from ._rematerialise import rematerialise

# The estimated size of a simple loop or a call, in instructions.
_LOOP_SIZE = 8
# The estimated size of a routine, or of a loop with a body of its own.
_ROUTINE_SIZE = 25


@dataclass(eq=False, slots=True)
class FusedLoop:
    """A loop over maps and reductions, which read each other's results only at the loop's index."""

    length: int
    instrs: list[Instruction] = field(default_factory=list)
    carries: dict[Instruction, Instruction] = field(default_factory=dict)
    """Carries that are updated in place, from one of the maps, at the end of each iteration."""
    repeated: set[Instruction] = field(default_factory=set)
    """Maps of earlier loops, which this one computes again and does not store."""


@dataclass(eq=False, slots=True)
class CopyTask:
    """A copy of nodes into an instruction's storage, or into one iteration's part of a stack."""

    target: Instruction
    nodes: Nodes
    unrolled: bool


@dataclass(eq=False, slots=True)
class LoopTask:
    """A loop of the graph, with its body as a list of functions."""

    instr: Instruction
    body: list[list["Task"]]


@dataclass(eq=False, slots=True)
class CallTask:
    """A call of a subroutine. All its calls share one such task."""

    subroutine: Subroutine
    body: list[list["Task"]]


Task = Instruction | FusedLoop | CopyTask | LoopTask | CallTask


class TaskSchedule:
    """The tasks of a graph, in the order of execution. A function is a list of tasks.

    Attributes:
        once: The functions that compute the row-invariant values.
        before: The functions that each row runs before `main`.
        main: The largest `while` loop, if there is one. In a study it is the solver's step loop.
        after: The functions that each row runs after `main`.
    """

    max_function_size = 600
    """A new function is begun once the current one has about this many instructions."""
    max_fused = 120
    """The most instructions in one fused loop."""
    max_loop_depth = 32
    """Loops that are nested more deeply are refused."""

    def __init__(self, graph: ScalarGraph, outputs: list[Nodes]) -> None:
        self.graph, self.outputs = graph, outputs
        self.live: set[int] = set()
        """The numbers of the live instructions."""
        self.live_elements: dict[int, np.ndarray] = {}
        """For each live map, the mask of its live elements."""
        self.readers: dict[int, set[int]] = collections.defaultdict(set)
        """For each live map, the numbers of the instructions that read it, or −1 for an output."""
        self.invoked: dict[Subroutine, CallTask] = {}
        self._mark(outputs)
        tasks = self._tasks(graph.each_row)
        loops = [t for t in tasks if isinstance(t, LoopTask) and t.instr.loop.length is None]
        self.main = max(loops, key=_total_size, default=None)
        first, last = (0, 0) if self.main is None else np.add(tasks.index(self.main), (0, 1))
        parts = (self._tasks(graph.once), tasks[:first], tasks[last:])
        self.once, self.before, self.after = map(_functions, parts)

    def _mark(self, roots: list[Nodes]) -> None:
        """Mark what the roots depend on. The worklist takes the latest instruction first."""
        instrs, live = self.graph.instrs, self.live
        queue: list[int] = []
        fresh: dict[int, np.ndarray] = {}

        def need(number: int) -> None:
            if number not in live:
                live.add(number)
                heapq.heappush(queue, -number)

        def need_nodes(nodes: Nodes, reader: int = -1) -> None:
            for number in producers(nodes):
                if instrs[number].kind != "map":
                    need(number)
                    continue
                self.readers[number].add(reader)
                if number not in fresh:
                    fresh[number] = np.zeros(instrs[number].size, bool)
                    heapq.heappush(queue, -number)
                fresh[number][nodes[nodes >> SHIFT == number] & POSITION] = True

        for nodes in roots:
            need_nodes(nodes)
        while queue:
            instr = instrs[-heapq.heappop(queue)]
            args: Sequence = instr.args
            if instr.kind == "map":
                live.add(instr.number)
                marked = self.live_elements.setdefault(instr.number, np.zeros(instr.size, bool))
                new = fresh.pop(instr.number) & ~marked
                marked |= new
                args = [column[new] for column in args]
            elif instr.kind == "scalar":
                for node in args:
                    if instrs[node >> SHIFT].kind != "map":
                        need(node >> SHIFT)
                args = [np.array([a]) for a in args if instrs[a >> SHIFT].kind == "map"]
            elif instr.kind in ("part", "stack"):
                need(instr.parent.number)
                args = args if instr.kind == "stack" else []
            elif instr.kind == "returned":
                need(instr.parent.number)
                need(args[0].number)
                args = []
            elif instr.kind in ("carry", "result"):
                need(instr.carried.loop.number)
                need(instr.carried.carry.number)
                args = [instr.carried.initial, instr.carried.following]
            elif instr.kind == "loop" and instr.loop.length is None:
                need(instr.loop.carried[0].carry.number)
            for nodes in args:
                need_nodes(nodes, instr.number)

    def columns(self, instr: Instruction) -> list[Nodes]:
        """The operands of the live elements of a map or a reduction."""
        kept = self.live_elements.get(instr.number)
        return list(instr.args) if kept is None else [column[kept] for column in instr.args]

    def is_aligned(self, column: Nodes) -> bool:
        """Whether these are all the live elements of one map, in order."""
        source = self.graph.instrs[int(column[0]) >> SHIFT]
        return source.kind == "map" and np.array_equal(
            column, source.nodes[self.live_elements[source.number]]
        )

    def _move(self, target: Instruction, nodes: Nodes) -> CopyTask:
        no_maps = all(self.graph.instrs[i].kind != "map" for i in producers(nodes))
        return CopyTask(target, nodes, nodes.size <= (self.graph.unrolled(2) if no_maps else 2))

    def _tasks(self, block: GraphBlock) -> list[Task]:
        """Greedy fusion: a loop stays open until something needs its results at another index."""
        tasks: list[Task] = []
        waiting: dict[int, FusedLoop] = {}
        owner: dict[int, FusedLoop] = {}
        # A scalar instruction that reads an open loop is deferred, so that more maps can join it.
        deferred: dict[FusedLoop, list[Instruction]] = collections.defaultdict(list)

        def close(fused: FusedLoop) -> None:
            tasks.extend([waiting.pop(fused.length), *deferred[fused]])
            for instr in fused.instrs + deferred.pop(fused):
                del owner[instr.number]

        def close_sources(numbers: Iterable[int]) -> None:
            for number in numbers:
                if number in owner:
                    close(owner[number])

        for instr in block.instrs:
            if instr.number not in self.live:
                continue
            if instr.kind == "scalar":
                loops = {owner[a >> SHIFT]: None for a in instr.args if a >> SHIFT in owner}
                for fused in list(loops)[1:]:
                    close(fused)
                if loops:
                    owner[instr.number] = next(iter(loops))
                (deferred[owner[instr.number]] if loops else tasks).append(instr)
            elif instr.kind == "routine":
                close_sources(number for arg in instr.args for number in sorted(producers(arg)))
                tasks.append(instr)
            elif instr.kind in ("loop", "call"):
                close_sources(list(owner))
                tasks += self._loop(instr) if instr.kind == "loop" else self._call(instr)
            else:
                columns = self.columns(instr)
                for column in columns:
                    sources = sorted(producers(column) & owner.keys())
                    if sources and not self.is_aligned(column):
                        close_sources(sources)
                fused = waiting.setdefault(len(columns[0]), FusedLoop(len(columns[0])))
                fused.instrs.append(instr)
                owner[instr.number] = fused
                if len(fused.instrs) >= self.max_fused:
                    close(fused)
        close_sources(list(owner))
        rematerialise(self, [task for task in tasks if isinstance(task, FusedLoop)])
        runs = itertools.groupby(tasks, _is_scalar)
        return [
            task
            for scalar, run in runs
            for task in (_tree_order(filter(_is_scalar, run)) if scalar else run)
        ]

    def _call(self, instr: Instruction) -> list[Task]:
        own = instr.subroutine
        if own not in self.invoked:
            last = [self._move(s, s.args[0]) for s in own.outputs if s.number in self.live]
            self.invoked[own] = CallTask(own, _functions(self._tasks(own.body) + last))
        pairs = zip(own.inputs, instr.args, strict=True)
        return [*(self._move(s, x) for s, x in pairs if s.number in self.live), self.invoked[own]]

    def _loop(self, instr: Instruction) -> list[Task]:
        loop = instr.loop
        if loop.body.depth > self.max_loop_depth:
            raise CannotLower("loops nested too deeply")
        carried = [c for c in loop.carried if c.carry.number in self.live]
        last = [self._move(s, s.args[0]) for s in loop.stacks if s.number in self.live]
        changed = (c for c in carried if not np.array_equal(c.following, c.carry.nodes))
        moves = [self._move(c.carry, c.following) for c in changed]
        body = self._tasks(loop.body) + last
        body += [move for move in moves if not self._in_place(move, body)]
        first = [self._move(c.carry, c.initial) for c in carried]
        return [*first, LoopTask(instr, _functions(body))]

    def _in_place(self, move: CopyTask, body: list[Task]) -> bool:
        """Let a map write directly to its carry, if the old values are dead by then."""
        source, old = self.graph.instrs[int(move.nodes[0]) >> SHIFT], move.target
        if not self.is_aligned(move.nodes):
            return False
        for task in reversed(body):
            if isinstance(task, FusedLoop):
                columns = [column for instr in task.instrs for column in self.columns(instr)]
                reads = [column for column in columns if old.number in producers(column)]
                if source in task.instrs and all(np.array_equal(c, old.nodes) for c in reads):
                    task.carries[old] = source
                    return True
            else:
                reads = not _is_scalar(task) or old.number in (node >> SHIFT for node in task.args)
            if reads:
                break
        return False


def _is_scalar(task: Task) -> TypeGuard[Instruction]:
    return isinstance(task, Instruction) and task.kind == "scalar"


def _tree_order(scalars: Iterable[Instruction]) -> Iterator[Instruction]:
    """Compute each value that has one use just before that use, so that it stays in a register."""
    waiting = {instr.number: instr for instr in scalars}
    sources = lambda instr: dict.fromkeys(node >> SHIFT for node in instr.args)
    readers = collections.Counter(n for instr in waiting.values() for n in sources(instr))
    for root in [instr for number, instr in waiting.items() if readers[number] != 1]:
        path = [waiting.pop(root.number)]
        while path:
            needed = waiting.keys() & sources(path[-1]).keys()
            if needed:
                path.append(waiting.pop(max(needed)))
            else:
                yield path.pop()


def _size(task: Task) -> int:
    if isinstance(task, FusedLoop):
        return len(task.instrs) + _LOOP_SIZE
    if isinstance(task, CallTask):
        return _LOOP_SIZE
    if isinstance(task, CopyTask):
        return task.nodes.size if task.unrolled else _LOOP_SIZE
    return 1 if isinstance(task, Instruction) and task.kind == "scalar" else _ROUTINE_SIZE


def _total_size(task: Task) -> int:
    """The size of a task, including its body."""
    inner = task.body if isinstance(task, LoopTask | CallTask) else []
    return _size(task) + sum(_total_size(own) for function in inner for own in function)


def _functions(tasks: list[Task]) -> list[list[Task]]:
    functions: list[list[Task]] = []
    size = TaskSchedule.max_function_size
    for task in tasks:
        if size >= TaskSchedule.max_function_size:
            functions.append([])
            size = 0
        functions[-1].append(task)
        size += _size(task)
    return functions
