"""Lyapunov checks, and the search for counterexamples. Private."""
