"""Rematerialisation (Briggs, Cooper and Torczon, 1992) between the fused loops of one block.

A map that is a few cheap operations on an array that is stored anyway is computed again by each
loop that reads it. That saves a store for each element, and room in the cache.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..scalars import SHIFT, Instruction, producers

if TYPE_CHECKING:
    from ._schedule import FusedLoop, TaskSchedule

_CHEAP = ("add", "sub", "mul", "neg", "abs")
# The most operations that are repeated to save one store.
_MAX_REPEATED = 3


def rematerialise(schedule: "TaskSchedule", loops: Sequence["FusedLoop"]) -> None:
    """Put the instructions that each loop repeats at its head. The loops are in order."""
    instrs = schedule.graph.instrs
    loop_of = {instr.number: loop for loop in loops for instr in loop.instrs}

    def reads_in_order(number: int, source: Instruction) -> bool:
        if number not in loop_of:
            return False
        columns = (c for c in schedule.columns(instrs[number]) if source.number in producers(c))
        return all(map(schedule.is_aligned, columns))

    def may_contract(instr: Instruction) -> bool:
        """A product and a sum might be fused in one loop and not in another, and so differ."""
        sources = (instrs[n] for column in schedule.columns(instr) for n in producers(column))
        return instr.op in ("add", "sub") and any(s.op in ("mul", "neg") for s in sources)

    for loop in loops:
        # For each map that is not stored, the maps that compute it and the arrays that those load.
        recipes: dict[int, tuple[list[Instruction], set[bytes]]] = {}
        for instr in list(loop.instrs):
            if instr.kind != "map":
                continue
            steps, loads = [], set()
            for column in schedule.columns(instr):
                if (recipe := recipes.get(int(column[0]) >> SHIFT)) is not None:
                    steps, loads = steps + recipe[0], loads | recipe[1]
                elif column[0] >= schedule.graph.shared_end and (column != column[0]).any():
                    loads.add(column.tobytes())
            steps = list(dict.fromkeys([*steps, instr]))[-_MAX_REPEATED - 1 :]
            later = [n for n in schedule.readers[instr.number] if loop_of.get(n) is not loop]
            if not later or instr in loop.repeated:
                recipes[instr.number] = steps, loads
                continue
            cheap = len(steps) <= _MAX_REPEATED and len(loads) <= 1
            cheap = cheap and all(step.op in _CHEAP and not may_contract(step) for step in steps)
            if cheap and all(reads_in_order(n, instr) for n in later):
                recipes[instr.number] = steps, loads
                for reader in {loop_of[n] for n in later}:
                    reader.repeated.update(steps)
                    reader.instrs = sorted({*steps, *reader.instrs}, key=lambda i: i.number)
