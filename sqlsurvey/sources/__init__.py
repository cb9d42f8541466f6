"""Sources turn what a user has into a `Relation`: a table that an engine can scan."""
