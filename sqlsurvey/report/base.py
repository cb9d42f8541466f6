"""`Report`, the input to every output format, and the conversion of its values to text."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import pyarrow as pa


@dataclass(frozen=True)
class ModelLayout:
    """What it takes to show a model's coefficients as a paper would."""

    family: str
    response: str
    names: tuple[str, ...]
    """Each column of the design matrix, as the column `term` names it."""
    terms: tuple[tuple[str, ...], ...]
    """For each of those, the names of its term's factors. The intercept has none."""
    column_levels: tuple[tuple[int, ...], ...]
    """For each of those, the place of its level in each of the term's categorical factors."""
    levels: Mapping[str, tuple[tuple[str, ...], int]]
    """For each categorical factor, its levels and the place of the reference among them."""
    labels: Mapping[str, str]
    """The variable labels of the response and the factors that have one, by name."""
    response_levels: tuple[str, ...]
    """Empty unless the model is multinomial or ordinal."""
    response_reference: str | None
    r_squared: float | None
    exponentiated: bool = False


@dataclass(frozen=True)
class Report:
    """A long table of estimates, with what a reader needs to know about it."""

    table: pa.Table
    keys: tuple[str, ...] = ()
    """The columns that name a row's domain."""
    heading: tuple[str, ...] = ()
    """Lines that name the design and the subpopulation."""
    confidence: float = 0.95
    interval: str = "wald"
    subtotals: bool = False
    """True if the last key is a GROUPING bit mask, which marks the keys that a row sums over."""
    named: bool = False
    """True if `variable` names the whole estimate, as in a query, and not the column analysed."""
    model: ModelLayout | None = None


def spelled(value: Any) -> str:
    """A value as text, with all of its digits."""
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.decode("ascii", "backslashreplace")
    return str(value)
