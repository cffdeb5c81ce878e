"""From files to a table of returns. It knows no finance beyond that. Private."""
