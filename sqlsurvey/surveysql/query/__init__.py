"""Survey SQL: one plain SELECT, answered for the population."""
