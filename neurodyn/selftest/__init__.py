"""Each kind of work, run on this machine and checked against known answers."""
