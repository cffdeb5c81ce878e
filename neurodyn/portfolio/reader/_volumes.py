"""Columns that jump about a level, as a volume does and no price."""

import numpy as np

from ._evidence import finite, spreading, steps

# A sure volume is left out, and a likely one asked about. The least sure only backs a bar.
PERHAPS, LIKELY, SURELY = range(3)
# Typical moves: any under the first is a price's, and no price keeps up the last from day to day.
_STIRRING, _JUMPING, _WILD = 0.04, 0.1, 0.15
# A volume moves this many times as much as the prices beside it.
_LIVELIER = 3
# Levels of whole numbers, each less usual for a price than the last.
_LARGE, _VAST, _HUGE, _MILLIONS = 50, 1e4, 2e5, 1e6
# The days between rows that still count as daily, weekly and monthly.
_DAILY, _WEEKLY, _MONTHLY = 4, 7, 34
# The variance ratio needs this many moves. For a price it is 1, with a standard error of 1.9 over
# the root of their number.
_LEAST_MOVES, _CHANCE = 20, 3.5
_STEADY, _RETURNING, _WANDERING = 0.35, 0.45, 0.7


def jumping(values: np.ndarray, moves: dict[int, float], days: float | None) -> dict[int, int]:
    """How sure it is, for each column that may be a volume. `moves` has their typical moves."""
    broken = np.sum(np.abs(values - np.round(values)) > 0, 0)
    fractional = [move for j, move in moves.items() if move < _WILD and broken[j]]
    calm, span, found = max(fractional, default=min(moves.values())), days or 0, {}
    for j, move in moves.items():
        if move < _STIRRING:
            continue
        column = values[:, j]
        count, ratio = len(finite(steps(column))), spreading(column)
        level = 0 if broken[j] else np.median(column[column > 0])
        large, vast, jumps = level >= _LARGE, level >= _VAST, move > _JUMPING
        wild = move > _WILD and days is not None and days <= _DAILY and count > 2
        returning = count >= _LEAST_MOVES and ratio < min(_RETURNING, 1 - _CHANCE / count**0.5)
        wandering = count >= _LEAST_MOVES and ratio > _WANDERING
        unlike = jumps and (level >= _HUGE or (vast and span <= _WEEKLY) or (large and wild))
        if move < _LIVELIER * calm:
            # Over months a price moves as much as a volume, but it is seldom in millions.
            if level >= _MILLIONS and jumps and not wandering and broken.any():
                found[j] = LIKELY
        elif vast and ((wild and not wandering) or (jumps and returning)):
            found[j] = SURELY
        elif (returning and (large or wild or ratio < _STEADY)) or (unlike and not wandering):
            found[j] = LIKELY
        elif (large or wild) and span <= _MONTHLY:
            found[j] = PERHAPS
    return found
