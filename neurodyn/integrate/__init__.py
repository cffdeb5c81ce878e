"""Running a network: solvers, stopping, statuses and batches. Private."""
