"""From a jaxpr to a graph of scalars, or to a function with its kinks rounded. Private."""
