"""Gains by gradient: the loss, the constraints on gains, and their files. Private."""
