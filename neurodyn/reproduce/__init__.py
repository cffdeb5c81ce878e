"""The published experiments, run again and set beside their published results. Private."""

from ._report import VERDICTS, reproduce, tally

__all__ = ["VERDICTS", "reproduce", "tally"]
