"""Read what a user has as a `Relation` that an engine can scan, and write rows to files."""
