"""Saved studies, sweeps and checkpoints."""

from ._archive import read, write
from ._checkpoint import Checkpoint, numbers
from ._identity import digest, spread

__all__ = ["Checkpoint", "digest", "numbers", "read", "spread", "write"]
