"""Saved studies, sweeps and checkpoints."""

from ._archive import read, write
from ._checkpoint import Checkpoint, numeric_settings
from ._identity import digest, evenly_spaced_rows

__all__ = ["Checkpoint", "digest", "evenly_spaced_rows", "numeric_settings", "read", "write"]
