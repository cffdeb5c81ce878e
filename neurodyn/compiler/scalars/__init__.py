"""A traced function as a graph of typed scalars, with its loops kept as loops."""
