"""Many starts: rates, attractors, comparisons and saved studies. Private."""
