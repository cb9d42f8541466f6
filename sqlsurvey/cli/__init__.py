"""The `sqlsurvey` command.

DuckDB, NumPy and Arrow are slow to import. These modules import the code that needs them inside
functions, so that `--help` does not wait for them.
"""

from sqlsurvey.cli.program import main

__all__ = ["main"]
