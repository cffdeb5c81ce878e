"""Global search. Private."""

from ._chaos import METHODS, chaos_search
from ._collaborative import collaborative_search
from ._evolution import evolutionary_search
from ._result import Search

__all__ = ["METHODS", "Search", "chaos_search", "collaborative_search", "evolutionary_search"]
