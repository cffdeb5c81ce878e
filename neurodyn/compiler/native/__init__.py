"""A graph of scalars as machine code, in which each lane of a vector holds one row of a batch."""
