"""Survey SQL: one SELECT (`query`), scripts (`scripts`), and plain SQL (`compiling`)."""
