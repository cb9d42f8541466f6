"""Read the columns and expressions that a user names, as the first steps of a query."""
