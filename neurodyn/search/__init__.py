"""Global search. Private."""
