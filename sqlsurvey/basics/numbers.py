"""Tell whether an argument is a usable number."""

from numbers import Real
from typing import Any

_LARGEST: Any = 1e308


def is_number(value: object) -> bool:
    """Whether a value is a finite number, and not a boolean."""
    return isinstance(value, Real) and not isinstance(value, bool) and -_LARGEST < value < _LARGEST
