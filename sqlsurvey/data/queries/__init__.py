"""A user's own SELECT over other sources."""
