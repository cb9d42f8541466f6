"""Import optional dependencies, with an error that says how to install them."""

from importlib import import_module
from typing import Any

from sqlsurvey.errors import SurveyError


class MissingPackageError(SurveyError, ImportError):
    """An optional package is not installed."""


def require(module: str, purpose: str, extra: str | None = None) -> Any:
    """Import `module`, or raise an error that says `purpose` needs it.

    `extra` is the sqlsurvey extra that installs the module, if there is one.
    """
    try:
        return import_module(module)
    except ImportError as error:
        remedy = (
            f'the extra {extra!r}: in sqlsurvey\'s folder, run pip install ".[{extra}]"'
            if extra
            else f"{module}: run pip install {module}"
        )
        raise MissingPackageError(f"{purpose} needs {remedy}. ({error})") from None
