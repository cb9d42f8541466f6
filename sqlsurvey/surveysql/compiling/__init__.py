"""Write estimates and their errors as plain SQL, which needs no Python when it runs."""
