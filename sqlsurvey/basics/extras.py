"""Import what only some users need, with an error that says how to get it."""

from importlib import import_module
from typing import Any

from sqlsurvey.errors import SurveyError


class MissingPackageError(SurveyError, ImportError):
    """An optional package is not installed."""


def require(module: str, purpose: str, extra: str | None = None) -> Any:
    """Import a module that belongs to one of the project's extras, or to none."""
    try:
        return import_module(module)
    except ImportError as error:
        remedy = (
            f'the extra {extra!r}: in sqlsurvey\'s folder, run pip install ".[{extra}]"'
            if extra
            else f"{module}: run pip install {module}"
        )
        raise MissingPackageError(f"{purpose} needs {remedy}. ({error})") from None
