"""One trajectory, by diffrax: solvers, stopping and statuses. Private."""
