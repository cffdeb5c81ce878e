"""Each kind of work, run on this machine and checked against known answers."""

from ._run import available, outcomes

__all__ = ["available", "outcomes"]
