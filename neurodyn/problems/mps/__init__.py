"""From the text of an MPS file to a quadratic program. Private."""

from ._errors import LineError
from ._formats import FORMATS, parse

__all__ = ["FORMATS", "LineError", "parse"]
