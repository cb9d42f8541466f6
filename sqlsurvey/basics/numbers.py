"""Tell whether an argument is a usable number."""

from numbers import Rational, Real
from typing import Any

from sqlsurvey.errors import QueryError, argument

_LARGEST: Any = 1e308


def is_number(value: object) -> bool:
    """Whether a value is a finite number, and not a boolean."""
    if isinstance(value, Real) and not isinstance(value, Rational):
        value = float(value)  # Compared with a 32-bit float, the bound would overflow.
    return isinstance(value, Real) and not isinstance(value, bool) and -_LARGEST < value < _LARGEST


def read_confidence(confidence: Any) -> float:
    """Check the level of confidence limits."""
    if not (is_number(confidence) and 0 < confidence < 1):
        raise QueryError(
            argument("confidence")
            + f" must be strictly between 0 and 1, like 0.95, not {confidence!r}."
        )
    return float(confidence)
