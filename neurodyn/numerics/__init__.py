"""Arrays and small linear algebra. Private."""
