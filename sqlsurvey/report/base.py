"""`Report`, the input to every output format, and the conversion of its values to text."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal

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
    has_shares: bool = False
    """True if a logistic or probit response is not only 0 and 1."""


@dataclass(frozen=True)
class TableLayout:
    """What it takes to show a long table wide, with variables one way and groups the other.

    The report's last two keys are the breakdown and the group, which is null for the total.
    """

    kinds: Mapping[
        str, Literal["share", "levels", "mean", "median", "gini", "poverty", "share_ratio"]
    ]
    """For each variable, in order, what its rows hold."""
    titles: Mapping[str, str]
    """The labels that the data gives to variables, breakdowns and `by` columns, by their names."""
    tests: pa.Table | None = None
    """The `by` columns, `breakdown`, `variable`, `statistic`, `df1`, `df2` and `p`."""
    letters: float | None = None
    """The level of the tests behind the column `letters`, if there is one."""
    group_letters: Mapping[tuple[str, str], str] = field(default_factory=dict)
    """The letter that stands for each breakdown and group in that column."""
    names_of_tests: str = ""
    """Which tests gave `tests`, for a footnote."""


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
    wide: TableLayout | None = None
    flags: Mapping[str, str] = field(default_factory=dict)
    """If the table has the column `flag`, what "suppress" and "caution" mean, as footnotes."""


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
