"""Small linear algebra and the jaxpr interpreter. Private."""
