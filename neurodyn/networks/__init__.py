"""The networks: field, state, energy and predicted rate. Private."""
