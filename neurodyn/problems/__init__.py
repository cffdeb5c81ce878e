"""What is asked: problems, their scaling and their optimality test. Private."""
