"""The order of a graph's work: dead elements go, batches of one length share a loop, and the
whole is cut into short functions, which keeps LLVM's time linear and each stack frame small.
"""

import collections
import heapq
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..scalars import (
    POSITION,
    SHIFT,
    Block,
    CannotLower,
    Graph,
    Nodes,
    Step,
    Subroutine,
    step_numbers,
)

# The most operations in one function, and in one loop over a batch.
_FUNCTION, _FUSED = 600, 120
# About how many operations a plain loop is worth, and a routine.
_LOOP, _STATEMENT = 8, 25


@dataclass(eq=False, slots=True)
class Fused:
    """Batches and totals of one length, each of which reads the others only at its own index."""

    length: int
    steps: list[Step] = field(default_factory=list)
    carries: dict[Step, Step] = field(default_factory=dict)
    """Each of these takes the values of one of the batches, once an index is done with."""


@dataclass(eq=False, slots=True)
class Move:
    """Copies nodes into a step's memory. A stack takes them at the count of its loop."""

    target: Step
    nodes: Nodes
    unrolled: bool


@dataclass(eq=False, slots=True)
class Repeat:
    step: Step
    body: list[list[Any]]


@dataclass(eq=False, slots=True)
class Invoke:
    """One of these stands for every call of a subroutine."""

    subroutine: Subroutine
    body: list[list[Any]]


class Schedule:
    """`once`, `before` and `after` are lists of functions, and a function is a list of tasks.

    A row's work is `before`, then `main`, which is its largest `while` loop, and then `after`.
    """

    def __init__(self, graph: Graph, outputs: list[Nodes]) -> None:
        self.graph, self.outputs = graph, outputs
        self.live: dict[int, Any] = {}
        """For each step that is needed: True, or for a batch, which of its elements are."""
        self.invoked: dict[Subroutine, Invoke] = {}
        self._mark(outputs)
        tasks = self._tasks(graph.each_row)
        loops = [t for t in tasks if isinstance(t, Repeat) and t.step.detail.length is None]
        self.main = max(loops, key=_weight, default=None)
        first, last = (0, 0) if self.main is None else np.add(tasks.index(self.main), (0, 1))
        parts = (self._tasks(graph.once), tasks[:first], tasks[last:])
        self.once, self.before, self.after = map(_functions, parts)

    def _mark(self, roots: list[Nodes]) -> None:
        steps, live = self.graph.steps, self.live
        queue: list[int] = []
        fresh: dict[int, Any] = {}

        def need(number: int) -> None:
            if number not in live:
                live[number] = True
                heapq.heappush(queue, -number)

        def need_nodes(nodes: Nodes) -> None:
            for number in step_numbers(nodes):
                if steps[number].kind != "batch":
                    need(number)
                    continue
                if number not in fresh:
                    fresh[number] = np.zeros(steps[number].size, bool)
                    heapq.heappush(queue, -number)
                fresh[number][nodes[nodes >> SHIFT == number] & POSITION] = True

        for nodes in roots:
            need_nodes(nodes)
        while queue:
            step = steps[-heapq.heappop(queue)]
            args: Any = step.args
            if step.kind == "batch":
                had = live.setdefault(step.number, np.zeros(step.size, bool))
                new = fresh.pop(step.number) & ~had
                had |= new
                args = [column[new] for column in args]
            elif step.kind == "single":
                for node in args:
                    if steps[node >> SHIFT].kind != "batch":
                        need(node >> SHIFT)
                args = [np.array([a]) for a in args if steps[a >> SHIFT].kind == "batch"]
            elif step.kind in ("part", "stack"):
                need(step.detail.number)
                args = args if step.kind == "stack" else []
            elif step.kind == "answer":
                need(step.detail.number)
                need(args[0].number)
                args = []
            elif step.kind in ("carry", "result"):
                need(step.detail.loop.number)
                need(step.detail.carry.number)
                args = [step.detail.initial, step.detail.following]
            elif step.kind == "loop" and step.detail.length is None:
                need(step.detail.carried[0].carry.number)
            for nodes in args:
                need_nodes(nodes)

    def columns(self, step: Step) -> list[Nodes]:
        """The operands of the elements of a batch or a total that are needed."""
        kept = self.live[step.number]
        return list(step.args) if kept is True else [column[kept] for column in step.args]

    def is_aligned(self, column: Nodes) -> bool:
        """Whether these are all the needed elements of one batch, in order."""
        source = self.graph.steps[int(column[0]) >> SHIFT]
        return source.kind == "batch" and np.array_equal(
            column, source.nodes[self.live[source.number]]
        )

    def _move(self, target: Step, nodes: Nodes) -> Move:
        written_out = all(self.graph.steps[i].kind != "batch" for i in step_numbers(nodes))
        return Move(target, nodes, nodes.size <= (self.graph.unrolled(2) if written_out else 2))

    def _tasks(self, block: Block) -> list[Any]:
        tasks: list[Any] = []
        waiting: dict[int, Fused] = {}
        owner: dict[int, Fused] = {}
        # A single that reads an open loop waits for it, so that more batches can still join.
        behind: dict[Fused, list[Step]] = collections.defaultdict(list)

        def close(fused: Fused) -> None:
            tasks.extend([waiting.pop(fused.length), *behind[fused]])
            for step in fused.steps + behind.pop(fused):
                del owner[step.number]

        def close_sources(numbers: Any) -> None:
            for number in numbers:
                if number in owner:
                    close(owner[number])

        for step in block.steps:
            if step.number not in self.live:
                continue
            if step.kind == "single":
                loops = {owner[a >> SHIFT]: None for a in step.args if a >> SHIFT in owner}
                for fused in list(loops)[1:]:
                    close(fused)
                if loops:
                    owner[step.number] = next(iter(loops))
                (behind[owner[step.number]] if loops else tasks).append(step)
            elif step.kind == "routine":
                close_sources(number for arg in step.args for number in sorted(step_numbers(arg)))
                tasks.append(step)
            elif step.kind in ("loop", "call"):
                close_sources(list(owner))
                tasks += self._loop(step) if step.kind == "loop" else self._call(step)
            else:
                columns = self.columns(step)
                for column in columns:
                    sources = sorted(step_numbers(column) & owner.keys())
                    if sources and not self.is_aligned(column):
                        close_sources(sources)
                fused = waiting.setdefault(len(columns[0]), Fused(len(columns[0])))
                fused.steps.append(step)
                owner[step.number] = fused
                if len(fused.steps) >= _FUSED:
                    close(fused)
        close_sources(list(owner))
        runs = itertools.groupby(tasks, _is_single)
        return [task for single, run in runs for task in (_by_trees(run) if single else run)]

    def _call(self, step: Step) -> list[Any]:
        own = step.detail
        if own not in self.invoked:
            last = [self._move(s, s.args[0]) for s in own.outputs if s.number in self.live]
            self.invoked[own] = Invoke(own, _functions(self._tasks(own.body) + last))
        pairs = zip(own.inputs, step.args, strict=True)
        return [*(self._move(s, x) for s, x in pairs if s.number in self.live), self.invoked[own]]

    def _loop(self, step: Step) -> list[Any]:
        loop = step.detail
        if loop.body.depth > 32:
            raise CannotLower("loops nested too deeply")
        carried = [c for c in loop.carried if c.carry.number in self.live]
        last = [self._move(s, s.args[0]) for s in loop.stacks if s.number in self.live]
        changed = (c for c in carried if not np.array_equal(c.following, c.carry.nodes))
        moves = [self._move(c.carry, c.following) for c in changed]
        body = self._tasks(loop.body) + last
        body += [move for move in moves if not self._in_place(move, body)]
        first = [self._move(c.carry, c.initial) for c in carried]
        return [*first, Repeat(step, _functions(body))]

    def _in_place(self, move: Move, body: list[Any]) -> bool:
        """Have a batch write straight to its carry, if nothing needs the old values by then."""
        source, old = self.graph.steps[int(move.nodes[0]) >> SHIFT], move.target
        if not self.is_aligned(move.nodes):
            return False
        for task in reversed(body):
            if isinstance(task, Fused):
                columns = [column for step in task.steps for column in self.columns(step)]
                reads = [column for column in columns if old.number in step_numbers(column)]
                if source in task.steps and all(np.array_equal(c, old.nodes) for c in reads):
                    task.carries[old] = source
                    return True
            else:
                reads = not _is_single(task) or old.number in (node >> SHIFT for node in task.args)
            if reads:
                break
        return False


def _is_single(task: Any) -> bool:
    return isinstance(task, Step) and task.kind == "single"


def _by_trees(singles: Iterable[Step]) -> Iterator[Step]:
    """A value with one reader is made just before it, so that it need not leave its register."""
    waiting = {step.number: step for step in singles}
    sources = lambda step: dict.fromkeys(node >> SHIFT for node in step.args)
    readers = collections.Counter(n for step in waiting.values() for n in sources(step))
    for root in [step for number, step in waiting.items() if readers[number] != 1]:
        path = [waiting.pop(root.number)]
        while path:
            needed = waiting.keys() & sources(path[-1]).keys()
            if needed:
                path.append(waiting.pop(max(needed)))
            else:
                yield path.pop()


def _size(task: Any) -> int:
    if isinstance(task, Fused):
        return len(task.steps) + _LOOP
    if isinstance(task, Invoke):
        return _LOOP
    if isinstance(task, Move):
        return task.nodes.size if task.unrolled else _LOOP
    return 1 if isinstance(task, Step) and task.kind == "single" else _STATEMENT


def _weight(task: Any) -> int:
    inner = task.body if isinstance(task, Repeat | Invoke) else []
    return _size(task) + sum(_weight(own) for function in inner for own in function)


def _functions(tasks: list[Any]) -> list[list[Any]]:
    functions: list[list[Any]] = []
    size = _FUNCTION
    for task in tasks:
        if size >= _FUNCTION:
            functions.append([])
            size = 0
        functions[-1].append(task)
        size += _size(task)
    return functions
