"""The published experiments, run again and set beside their published results. Private."""
