"""From files to a table of returns. It knows no finance beyond that. Private."""

from ._options import option
from ._read import read_returns

__all__ = ["option", "read_returns"]
