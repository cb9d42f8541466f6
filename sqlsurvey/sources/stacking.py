"""What the readers of several stacked files share."""

from collections.abc import Sequence

from sqlsurvey.engines.base import Engine
from sqlsurvey.errors import listing


def warn_of_absent(engine: Engine, column: str, file_names: Sequence[str]) -> None:
    """Warn, once for a survey, that the files `file_names` lack a column in use, if any do."""
    if file_names:
        engine.warn_once(
            f"The column {column!r} is not in {listing(file_names)}, so it is missing in every row "
            "from there. If it has another name there, rename it with Query. If that is intended, "
            "stack the files with Query and UNION ALL BY NAME, which gives no warning."
        )
