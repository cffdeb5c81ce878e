"""Studies, rates, attractors, Lyapunov checks and tuning. Private."""
